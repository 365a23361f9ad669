"""The authenticated key exchange that starts every attempt: X25519 and ML-KEM-768 together.

The coordinator relays each step and is trusted with none:

1. Each party signs fresh keys of both kinds, with its name and the study's hash (`hello`).
2. All hash the full set. It holds one's own fresh keys, so an old set cannot be replayed.
3. Each encapsulates a secret for every later member (`grants`). A pair's secret comes from that
   and their X25519 secret, so it holds while either does. A record under it follows the
   ciphertext, to authenticate it; the first member's records carry the shared key.
4. Each proves that it has the same transcript and shared key (`proof`), and checks all proofs.
"""

import hmac
import os
from collections.abc import Sequence

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from msgspec.structs import replace

from hushsum_core.errors import PartyError, peer_fault
from hushsum_core.network import ring
from hushsum_core.network.graphs import LEADER
from hushsum_core.protocol.control import Hello
from hushsum_core.study import Study
from hushsum_keydist import records
from hushsum_keydist.derive import (
    KEY_BYTES,
    EphemeralKemKey,
    EphemeralKey,
    ForgeryError,
    derive_key,
    digest,
    encapsulate,
    framed,
)
from hushsum_keydist.identity import Identity, verify


class AttemptKeys:
    """One attempt's keys, in memory only. Parties are numbered by their place among its members.

    `pair_secrets` holds this party's hybrid secret with each other one.
    """

    def __init__(
        self,
        *,
        me: int,
        names: Sequence[str],
        transcript: bytes,
        shared_key: bytes,
        pair_secrets: dict[int, bytes],
        pairwise: bool,
    ) -> None:
        self.me = me
        self.names = names
        self.transcript = transcript
        self._shared_key = shared_key
        self._pair_secrets = pair_secrets
        self.pairwise = pairwise
        self._mask_streams = {
            other: Cipher(
                algorithms.AES(derive_key(secret, "masks", transcript)), modes.CTR(bytes(16))
            ).encryptor()
            for other, secret in pair_secrets.items()
        }

    def link(self, sender: int, receiver: int, *, private: bool = False) -> tuple[bytes, bytes]:
        """A directed link's secret and context, as far as this party can derive them.

        With pairwise keys or if `private`, that fails for a link of which it is neither end.
        """
        ends = (self.transcript, self.names[sender], self.names[receiver])
        secret = self._shared_key
        if (self.pairwise or private) and self.me in (sender, receiver):
            secret += self._pair_secrets[receiver if sender == self.me else sender]
        return derive_key(secret, "link", *ends), framed("link", *ends)

    def add_masks(self, limbs: ring.Limbs) -> None:
        """Add each pair's next mask at its lower-numbered end, and subtract it at the other.

        Masks are AES-CTR streams that only ever advance, so none is used twice. They come from
        the pair's own secret whatever the link keys are.
        """
        zeros = bytes(4 * limbs.size)
        for other, stream in self._mask_streams.items():
            mask = ring.from_bytes(stream.update(zeros), len(limbs))
            if self.me < other:
                limbs += mask
            else:
                limbs -= mask


class Handshake:
    """One party's side of one attempt. `party` is its place in the study's roster."""

    def __init__(
        self, study: Study, identity: Identity, party: int, snapshots: tuple[bytes, ...] = ()
    ) -> None:
        self._study = study
        self._ephemeral = EphemeralKey()
        self._kem = EphemeralKemKey()
        unsigned = Hello(party, self._ephemeral.public, self._kem.public, snapshots, b"")
        signature = identity.sign("hello", *self._claims(unsigned))
        self.hello = replace(unsigned, signature=signature)
        self.hellos: tuple[Hello, ...] = ()
        self._shared_key: bytes | None = None
        self._x25519: dict[int, bytes] = {}
        self._secrets: dict[int, bytes] = {}

    def _claims(self, hello: Hello) -> tuple[bytes | str, ...]:
        name = self._study.names[hello.party]
        return (self._study.digest, name, hello.ephemeral_key, hello.kem_key, *hello.snapshots)

    @property
    def members(self) -> tuple[int, ...]:
        return tuple(hello.party for hello in self.hellos)

    @property
    def common_snapshot(self) -> bytes | None:
        """The latest agreed point that every member still holds."""
        held = [
            label
            for label in self.hellos[0].snapshots
            if all(label in hello.snapshots for hello in self.hellos)
        ]
        return held[-1] if held else None

    def begin(self, hellos: Sequence[Hello]) -> None:
        members = [hello.party for hello in hellos]
        if self.hellos:
            raise _tampering("began a second attempt with the same fresh key")
        if self.hello not in hellos:
            raise _tampering("replaced this party's own handshake key")
        if members != sorted(set(members)) or members[-1] >= len(self._study.parties):
            raise _tampering("listed members that the study does not have")
        me = members.index(self.hello.party)
        secrets = {}
        for place, hello in enumerate(hellos):
            member = self._study.parties[hello.party]
            try:
                if place != me:
                    verify(member.key, hello.signature, "hello", *self._claims(hello))
                    secrets[place] = self._ephemeral.agree(hello.ephemeral_key)
            except ForgeryError:
                raise _tampering(f"passed on a key that {member.name} did not sign") from None
        self.hellos = tuple(hellos)
        self.me = me
        self._x25519 = secrets
        self._names = [self._study.names[member] for member in members]
        signed = [digest("hello", *self._claims(hello)) for hello in hellos]
        self._transcript = digest("transcript", *signed)

    def grants(self) -> tuple[bytes, ...]:
        """For each later member in turn."""
        if self.me == LEADER:
            self._shared_key = os.urandom(KEY_BYTES)
        payload = self._shared_key if self._shared_key and self.me == LEADER else b""
        grants = []
        for other in range(self.me + 1, len(self.hellos)):
            try:
                secret, ciphertext = encapsulate(self.hellos[other].kem_key)
            except ForgeryError:
                raise peer_fault(self._names[other], "signed a key that is not valid") from None
            sealer = records.Sealer(*self._grant_stream(other, secret, ciphertext))
            grants.append(ciphertext + bytes(sealer.seal(payload)))
        return tuple(grants)

    def accept(self, grants: Sequence[bytes]) -> None:
        """From each earlier member in turn."""
        if not self.hellos or len(grants) != self.me:
            raise _tampering("sent a shared key out of turn")
        for other, grant in enumerate(grants):
            ciphertext = grant[: self._kem.CIPHERTEXT_BYTES]
            record = grant[self._kem.CIPHERTEXT_BYTES :]
            try:
                stream = self._grant_stream(other, self._kem.decapsulate(ciphertext), ciphertext)
                payload = bytes(records.FreshOpener(*stream).open_fresh(record))
            except ForgeryError:
                raise _tampering(f"changed the shared key from {self._names[other]}") from None
            if other == LEADER:
                self._shared_key = payload

    def _grant_stream(
        self, other: int, kem_secret: bytes, ciphertext: bytes
    ) -> tuple[bytes, bytes, int, int]:
        """Settle the pair's secret, which can be done only once."""
        if other not in self._x25519:
            raise _tampering("sent a shared key out of turn")
        both = kem_secret + self._x25519.pop(other)
        self._secrets[other] = derive_key(both, "pair", self._transcript, ciphertext)
        key = derive_key(self._secrets[other], "grant", self._transcript)
        return key, self._transcript, records.GRANT, min(self.me, other)

    def proof(self, place: int | None = None) -> bytes:
        if self._shared_key is None:
            raise _tampering("skipped the shared key")
        name = self._names[self.me if place is None else place]
        return derive_key(self._shared_key, "confirm", self._transcript, name)

    def finish(self, proofs: Sequence[bytes]) -> AttemptKeys:
        """Call once: two sets of keys from one handshake would repeat nonces and masks."""
        if self._shared_key is None or self._x25519 or len(proofs) != len(self.hellos):
            raise _tampering("skipped a confirmation")
        for place, proof in enumerate(proofs):
            if not hmac.compare_digest(proof, self.proof(place)):
                raise _tampering(f"showed {self._names[place]} other keys than this party")
        shared_key = self._shared_key
        self._shared_key = None
        secrets = self._secrets
        self._secrets = {}
        return AttemptKeys(
            me=self.me,
            names=self._names,
            transcript=self._transcript,
            shared_key=shared_key,
            pair_secrets=secrets,
            pairwise=self._study.run.pairwise_keys,
        )


def _tampering(what: str) -> PartyError:
    message = (
        f"The key exchange failed: the coordinator {what}. No data has moved in this attempt. "
        "Do not use that coordinator until you know why."
    )
    return PartyError(message, public=message)


def issue_ticket(identity: Identity, party: int, receiver_ephemeral_key: bytes) -> bytes:
    """What lets a sender connect. It expires with the attempt, and only protects the receiver's
    memory from strangers; records protect the messages."""
    return party.to_bytes(2) + identity.sign("ticket", receiver_ephemeral_key)


def ticket_is_valid(ticket: bytes, study: Study, own_ephemeral_key: bytes) -> bool:
    try:
        verify(
            study.parties[int.from_bytes(ticket[:2])].key, ticket[2:], "ticket", own_ephemeral_key
        )
    except (ForgeryError, IndexError):
        return False
    return True
