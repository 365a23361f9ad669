"""The relay's listening socket, which bounds the callers that have not yet finished TLS."""

import contextlib
import socket
from typing import Any


class Entrance(socket.socket):
    """A copy of `listener` that keeps at most `most_waiting` callers. The oldest makes way.

    asyncio tells a server of a caller only after the TLS handshake, which an idle one never
    starts. But a selector loop takes every caller from `accept`.
    """

    def __init__(self, listener: socket.socket, most_waiting: int) -> None:
        super().__init__(fileno=listener.dup().detach())
        self._most_waiting = most_waiting
        # By file descriptor, the oldest first.
        self._waiting: dict[int, socket.socket] = {}

    def accept(self) -> tuple[socket.socket, Any]:
        caller, address = super().accept()
        # A caller that has left may have had the same descriptor.
        self.forget(caller.fileno())
        if len(self._waiting) >= self._most_waiting:
            self._forget_the_closed()
        if len(self._waiting) >= self._most_waiting:
            self._send_away_the_oldest()
        self._waiting[caller.fileno()] = caller
        return caller, address

    def forget(self, descriptor: int) -> None:
        self._waiting.pop(descriptor, None)

    def _forget_the_closed(self) -> None:
        for descriptor, caller in list(self._waiting.items()):
            if caller.fileno() == -1:
                self.forget(descriptor)

    def _send_away_the_oldest(self) -> None:
        oldest = self._waiting.pop(next(iter(self._waiting)))
        # The loop owns the socket. It sees the end of the stream, and closes it.
        with contextlib.suppress(OSError):
            oldest.shutdown(socket.SHUT_RDWR)
