"""Telling a dead WebSocket from a slow one, at a member and at the relay.

Pings and the closing handshake queue behind data, so a deadline on either cuts a slow stream.
Here a connection has no deadline for as long as anything arrives on it.
"""

import asyncio
import contextlib

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from hushsum_core.protocol import relay


class WatchedConnection(Connection):
    """A connection that is dropped once its peer, who pings all the time, has fallen silent."""

    _heard = False
    # Counted and not timed, so that a pause of this process is not held against the peer.
    _silent_intervals = 0
    _next_check: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._check_later()

    def data_received(self, data: bytes) -> None:
        self._heard = True
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._next_check is not None:
            self._next_check.cancel()
        super().connection_lost(exc)

    def _check_later(self) -> None:
        if self.ping_interval is not None:
            self._next_check = self.loop.call_later(self.ping_interval, self._check)

    def _check(self) -> None:
        # While this end holds the peer back, it could not hear a live one either.
        holding_back = not self.transport.is_closing() and not self.transport.is_reading()
        if self._heard or holding_back:
            self._silent_intervals = 0
        else:
            self._silent_intervals += 1
        self._heard = False
        if self._silent_intervals < relay.SILENT_INTERVALS:
            self._check_later()
        else:
            self.transport.abort()


async def close_when_delivered(socket: Connection) -> None:
    """Close once the peer has all that was sent. Another task must keep reading meanwhile."""
    with contextlib.suppress(ConnectionClosed):
        # The answer to a ping shows that everything before it has arrived.
        answer = await socket.ping()
        await answer
    await socket.close()


async def discard_the_rest(socket: Connection) -> None:
    """Read to the end, since unread messages would keep answers and silence from being noticed."""
    with contextlib.suppress(ConnectionClosed):
        while True:
            await socket.recv(decode=False)
