"""The encrypted channel between an agent and the coordinator: signed X25519, one round trip.

The greeting and the reply have fixed sizes and start alike in every protocol version, so a
stranger's bytes cost nothing and any two versions can name their difference. A replayed
greeting gets a reply, but not the keys to say anything.
"""

import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from hushsum_core.errors import NotAdmittedError
from hushsum_core.protocol import Buffer, wire
from hushsum_core.protocol.control import PROTOCOL_VERSION
from hushsum_core.study import Study
from hushsum_keydist import records
from hushsum_keydist.derive import EphemeralKey, ForgeryError, derive_key, digest
from hushsum_keydist.identity import Identity, verify

_MAGIC = b"HUSHSUM\x00"
# Magic, protocol version, hash of the claimed name, identity key, fresh key, signature.
GREETING = struct.Struct("<8sH32s32s32s64s")
# Magic, protocol version, admitted, identity key, fresh key, signature.
REPLY = struct.Struct("<8sH?32s32s64s")
LENGTH = struct.Struct("<I")


class Channel:
    """A stream of encrypted frames: a length and a record. A gap, repeat or change ends it."""

    def __init__(self, secret: bytes, transcript: bytes, *, at_coordinator: bool) -> None:
        up, down = (derive_key(secret, way, transcript) for way in ("channel up", "channel down"))
        outward, inward = (down, up) if at_coordinator else (up, down)
        self._sealer = records.Sealer(outward, transcript, records.CONTROL, 0)
        self._opener = records.FreshOpener(inward, transcript, records.CONTROL, 0)

    def frame(self, message: object) -> bytes:
        record = self._sealer.seal(wire.pack(message))
        return LENGTH.pack(len(record)) + record

    def open(self, record: Buffer) -> Buffer:
        return self._opener.open_fresh(record, gapless=True)

    async def read(self, read_exactly: Callable[[int], Awaitable[bytes]], limit: int) -> Buffer:
        """The next frame's plaintext. A length over `limit` is refused before it is read."""
        (length,) = LENGTH.unpack(await read_exactly(LENGTH.size))
        if length > limit:
            raise ForgeryError
        return self.open(await read_exactly(length))


class Caller:
    """The agent's side of opening a channel."""

    def __init__(self, study: Study, identity: Identity, name: str) -> None:
        self._coordinator = study.coordinator
        self._name = name
        self._ephemeral = EphemeralKey()
        signature = identity.sign("greeting", self._ephemeral.public)
        claim = (digest("name", name), identity.public, self._ephemeral.public, signature)
        self.greeting = GREETING.pack(_MAGIC, PROTOCOL_VERSION, *claim)

    def finish(self, reply: bytes) -> Channel:
        """Raises ForgeryError for noise, and NotAdmittedError for a refusal."""
        magic, version, admitted, key, ephemeral_key, signature = REPLY.unpack(reply)
        if magic != _MAGIC:
            raise ForgeryError
        transcript = digest("channel", self.greeting, reply[:-64])
        verify(key, signature, "reply", transcript)
        there = f"The coordinator at {self._coordinator.address or 'the relay'}"
        if key != self._coordinator.key:
            raise NotAdmittedError(
                f"{there} has a different key from the one in {self._name}'s study file. Check "
                "the address and the key under [coordinator] with whoever runs it."
            )
        if version != PROTOCOL_VERSION:
            raise NotAdmittedError(
                f"{there} speaks protocol version {version}, and {self._name} speaks version "
                f"{PROTOCOL_VERSION}. Install the same Hushsum on both."
            )
        if not admitted:
            raise NotAdmittedError(
                f"{there} has a different key for {self._name} in its study file, or no such "
                "member. Ask whoever runs it to compare the two study files."
            )
        return Channel(self._ephemeral.agree(ephemeral_key), transcript, at_coordinator=False)


@dataclass(frozen=True)
class Answer:
    """A reply to a greeting. `party` is a place in the study's `callers`.

    Without a `channel`, it is only who the caller claimed to be.
    """

    reply: bytes
    party: int | None
    channel: Channel | None = None
    objection: str = ""


def answer(study: Study, identity: Identity, greeting: bytes) -> Answer:
    """The coordinator's side. Raises ForgeryError if this is no greeting."""
    magic, version, name_hash, key, their_ephemeral_key, signature = GREETING.unpack(greeting)
    if magic != _MAGIC:
        raise ForgeryError
    verify(key, signature, "greeting", their_ephemeral_key)
    party = study.caller_with(key)
    objection = ""
    if party is None:
        hashes = [digest("name", name) for name in study.names]
        party = hashes.index(name_hash) if name_hash in hashes else None
        objection = "a caller gave its name with a different key from the study's"
    elif version != PROTOCOL_VERSION:
        objection = f"it speaks protocol version {version}, not {PROTOCOL_VERSION}"
    fresh = EphemeralKey()
    fields = (_MAGIC, PROTOCOL_VERSION, not objection, identity.public, fresh.public)
    transcript = digest("channel", greeting, REPLY.pack(*fields, b"")[:-64])
    reply = REPLY.pack(*fields, identity.sign("reply", transcript))
    if objection:
        return Answer(reply, party, objection=objection)
    return Answer(
        reply, party, Channel(fresh.agree(their_ephemeral_key), transcript, at_coordinator=True)
    )
