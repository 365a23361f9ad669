"""A party's long-term Ed25519 identity, and the file that holds it."""

import logging
import os
import re
import subprocess
import sys
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from hushsum_core.errors import InputError
from hushsum_core.files import read_text
from hushsum_keydist.derive import ForgeryError, framed

KEY_FILE_VERSION = 1
_FIRST_LINE = "Hushsum private key, format "
# On Windows, whoever owns the file.
_OWNER_SID = "S-1-3-4"

_log = logging.getLogger("hushsum")


class Identity:
    def __init__(self, private: Ed25519PrivateKey | None = None) -> None:
        self._private = private or Ed25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    def sign(self, purpose: str, *parts: bytes | str) -> bytes:
        return self._private.sign(framed(purpose, *parts))

    def save(self, path: Path) -> None:
        """Write a version line and PKCS #8, for the owner only. Never overwrites."""
        pem = self._private.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise InputError(
                f"{path} exists already, and a key is never overwritten. Choose another name."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot create {path}: {error.strerror}. Check its folder.") from None
        try:
            with os.fdopen(descriptor, "wb") as file:
                _shut_others_out(path)
                file.write(f"{_FIRST_LINE}{KEY_FILE_VERSION}\n".encode() + pem)
                file.flush()
                os.fsync(descriptor)
        except OSError as error:
            path.unlink()
            raise InputError(f"Cannot write {path}: {error.strerror}. Check its disk.") from None

    @classmethod
    def load(cls, path: str | Path) -> "Identity":
        path = Path(path)
        text = read_text(path, "key file")
        version = re.match(_FIRST_LINE + r"(\d+)", text.lstrip())
        if version and version[1] != str(KEY_FILE_VERSION):
            raise InputError(f"{path} is a key of format {version[1]}. Upgrade Hushsum to use it.")
        try:
            private = serialization.load_pem_private_key(text.encode(), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            private = None
        if not (version and isinstance(private, Ed25519PrivateKey)):
            raise InputError(
                f"{path} is not a Hushsum private key, or is damaged. Give the file that "
                "`hushsum keygen` wrote, not the line that it printed."
            )
        if os.name == "posix" and path.stat().st_mode & 0o004:
            _log.warning("Anyone on this machine can read the key %s. Run chmod 600 on it.", path)
        return cls(private)


def _shut_others_out(path: Path) -> None:
    """Windows ignores a file's mode, and gives it the access list of its folder."""
    if sys.platform == "win32":
        icacls = Path(os.environ["SYSTEMROOT"], "System32", "icacls.exe")
        words = [
            str(icacls),
            str(path.absolute()),
            "/inheritance:r",
            "/grant:r",
            f"*{_OWNER_SID}:F",
        ]
        if subprocess.run(words, capture_output=True, check=False).returncode:
            raise OSError(None, "others could read it there")


def verify(public: bytes, signature: bytes, purpose: str, *parts: bytes | str) -> None:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, framed(purpose, *parts))
    except (InvalidSignature, ValueError):
        raise ForgeryError from None
