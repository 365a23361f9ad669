"""Key derivation. Every key and signature is bound to a purpose and an unambiguous context."""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey, MLKEM768PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32


class ForgeryError(Exception):
    """Bytes that the expected sender did not write. It carries no detail, on purpose."""


def framed(purpose: str, *parts: bytes | str) -> bytes:
    """Length-prefixed parts, so that no two contexts give the same bytes."""
    fields = [part.encode() if isinstance(part, str) else part for part in (purpose, *parts)]
    return b"hushsum 1" + b"".join(len(field).to_bytes(4) + field for field in fields)


def digest(purpose: str, *parts: bytes | str) -> bytes:
    state = hashes.Hash(hashes.SHA256())
    state.update(framed(purpose, *parts))
    return state.finalize()


def derive_key(secret: bytes, purpose: str, *context: bytes | str) -> bytes:
    """HKDF-SHA-256 with no salt, and the framed purpose and context as its info."""
    return HKDF(hashes.SHA256(), KEY_BYTES, None, framed(purpose, *context)).derive(secret)


class EphemeralKey:
    """An X25519 key for one handshake."""

    def __init__(self) -> None:
        self._private = X25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    def agree(self, public: bytes) -> bytes:
        try:
            return self._private.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError:
            raise ForgeryError from None


class EphemeralKemKey:
    """An ML-KEM-768 key for one handshake."""

    CIPHERTEXT_BYTES = 1088

    def __init__(self) -> None:
        self._private = MLKEM768PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    def decapsulate(self, ciphertext: bytes) -> bytes:
        """A changed ciphertext gives another secret, not an error."""
        if len(ciphertext) != self.CIPHERTEXT_BYTES:
            raise ForgeryError
        return self._private.decapsulate(ciphertext)


def encapsulate(public: bytes) -> tuple[bytes, bytes]:
    """A new secret, and the ciphertext that gives it to the holder of this ML-KEM-768 key."""
    try:
        return MLKEM768PublicKey.from_public_bytes(public).encapsulate()
    except ValueError:
        raise ForgeryError from None
