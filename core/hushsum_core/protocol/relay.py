"""What a member and the relay say on a new WebSocket, before it carries a stream of bytes."""

from typing import Any

import msgspec

from hushsum_core.protocol.control import Token

# The most bytes of a stream in one WebSocket message, and the most messages that wait unread.
CHUNK_BYTES = 2**16
QUEUED_CHUNKS = 4
# Often enough that a proxy does not take a connection for idle.
PING_SECONDS = 5.0
# A peer from which no byte has come in this many intervals between pings is taken for dead.
SILENT_INTERVALS = 4
# How long a caller is kept waiting for the member that it has called.
ANSWER_SECONDS = 10.0
# The `call` of a member that answers the next one in advance, which spares its caller the wait.
NEXT_CALL = b"next"
# For both ends of every WebSocket. Ciphertext does not compress.
WEBSOCKET_OPTIONS: dict[str, Any] = {
    "compression": None,
    "ping_interval": PING_SECONDS,
    # A ping waits behind data, so a late answer does not show that the peer is dead.
    "ping_timeout": None,
    "max_size": CHUNK_BYTES,
    "max_queue": QUEUED_CHUNKS,
}


class Challenge(msgspec.Struct, frozen=True):
    """The relay's first message. It keeps this shape in every protocol version."""

    version: int
    nonce: Token


class SignIn(msgspec.Struct, frozen=True):
    """A member's wish: to call the member with the key `to`, or to answer the call `call`.

    With neither it listens, and is sent the id of each call for it.
    """

    key: Token
    to: Token
    call: Token
    signature: Token

    def claims(self, relay: str, nonce: bytes) -> tuple[bytes | str, ...]:
        return (relay, nonce, self.to, self.call)


class Reply(msgspec.Struct, frozen=True):
    """The relay's answer. A stream follows if the caller is `admitted` and was `connected`."""

    admitted: bool
    connected: bool
