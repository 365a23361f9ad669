"""The dialling end of a link."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import zmq
import zmq.backend

from hushsum_agent.transport.sockets import TunnelAddress, resolve
from hushsum_core.limits import LINK_WINDOW_MESSAGES
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.timeouts import PROBE_AFTER, Timeouts
from hushsum_core.study.members import Member
from hushsum_keydist.records import DATA

# From this size on, sharing a buffer with ZeroMQ costs less than copying it.
ZERO_COPY_BYTES = 2**16

Socket = zmq.Socket[bytes]

_FIRST_REDIAL = 2.0
_NOBLOCK = int(zmq.NOBLOCK)
# Without the Python wrapper, whose options no link uses.
_send: Callable[[Socket, Buffer, int, bool], object] = cast(Any, zmq.backend.Socket.send)


class Dealer:
    """One out-edge's DEALER socket.

    ZeroMQ would buffer an endless multipart message from whoever listens at the peer's address.
    So the first socket holds only one frame, and carries only a challenge. Records wait in
    `backlog` until the peer has proved its keys, and the socket that then carries them never
    reconnects by itself. No stranger can listen behind a tunnel, which spares it those steps.
    """

    def __init__(
        self, context: "zmq.Context[Socket]", peer: Member, ticket: bytes, timeouts: Timeouts
    ) -> None:
        self._context = context
        self._peer = peer
        self._ticket = ticket
        self._timeouts = timeouts
        self._tunnelled = isinstance(peer.address, TunnelAddress)
        self._dials = self._silent_probes = 0
        self._patience = _FIRST_REDIAL
        self.backlog: list[Buffer] = []
        self._dial()

    def _dial(self) -> None:
        """Each dial tries the next of the peer's addresses, which may have changed."""
        self._address = None
        with contextlib.suppress(OSError):
            candidates = resolve(self._peer.address) if self._peer.address else []
            self._address = candidates[self._dials % len(candidates)]
        self._dials += 1
        self._open(proven=self._tunnelled)

    def _open(self, *, proven: bool) -> None:
        self.socket: Socket = self._context.socket(zmq.DEALER)
        self.socket.plain_username = b"hushsum"
        self.socket.plain_password = self._ticket
        self.socket.sndhwm = 4 * LINK_WINDOW_MESSAGES
        self.socket.maxmsgsize = 1024
        self.proven = proven
        self.socket.conflate = not proven
        self.socket.reconnect_ivl = -1 if proven and not self._tunnelled else 50
        # TCP's own retries back off for minutes, which would outlast a short partition.
        self.socket.tcp_maxrt = self.socket.connect_timeout = int(self._timeouts.reconnect * 1000)
        if self._address is not None:
            self.socket.ipv6 = ":" in self._address.host
            with contextlib.suppress(zmq.ZMQError):
                self.socket.connect(f"tcp://{self._address}")

    def redial(self) -> None:
        self.socket.close()
        self._dial()

    def mute(self) -> None:
        """Hear no more of an impostor until the next redial."""
        self.socket.close()
        self._address = None
        self._open(proven=False)

    def trust(self) -> None:
        self.socket.close()
        self._open(proven=True)
        while self.backlog:
            self.transmit(self.backlog.pop(0))

    def challenge(self, record: Buffer) -> None:
        with contextlib.suppress(zmq.Again):
            self.socket.send(record, zmq.NOBLOCK)

    def transmit(self, record: Buffer) -> None:
        if not self.proven:
            # A probe that came late would report a gap that is none.
            self.backlog += [record] if record[0] == DATA else []
            return
        try:  # noqa: SIM105 (a context manager is too slow here)
            _send(self.socket, record, _NOBLOCK, len(record) < ZERO_COPY_BYTES)
        except zmq.Again:
            # As good as lost, and resent in the same way.
            pass

    def redial_if_silent(self, unanswered_probes: int) -> None:
        """At once after a reset. Otherwise each redial waits twice as long as the last, so that a
        long transfer on a slow path can finish."""
        self._silent_probes = min(self._silent_probes + 1, unanswered_probes)
        if self._silent_probes * PROBE_AFTER > self._patience:
            self._silent_probes = 0
            self._patience = min(2 * self._patience, max(_FIRST_REDIAL, self._timeouts.timeout / 2))
            self.redial()
        elif unanswered_probes and self.proven and not self.socket.poll(0, zmq.POLLOUT):
            self._dials -= 1
            self.redial()
