"""The dialling end of a link."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import zmq
import zmq.backend

from hushsum_agent.transport.sockets import AddressWithFallback, TunnelAddress, resolve
from hushsum_core.limits import LINK_WINDOW_MESSAGES
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.timeouts import Timeouts
from hushsum_core.protocol.watch import TRANSFER_SECONDS, Watch
from hushsum_core.study.members import Member
from hushsum_keydist.records import PROBE

# From this size on, sharing a buffer with ZeroMQ costs less than copying it.
ZERO_COPY_BYTES = 2**16

Socket = zmq.Socket[bytes]

_SCOUT_SECONDS = 1.0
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
        self.peer = peer
        self.ticket = ticket
        self._timeouts = timeouts
        self._tunnelled = isinstance(peer.address, TunnelAddress)
        self._dials = 0
        self._dialled_at = 0.0
        self._patience = TRANSFER_SECONDS
        self.backlog: list[Buffer] = []
        # While the relay stands in, this keeps trying the peer's own address.
        self.scout: Dealer | None = None
        self._dial()

    def _dial(self) -> None:
        """Each dial tries the next of the peer's addresses, which may have changed."""
        self._address = None
        address = self.peer.address
        if self.scout is not None and isinstance(address, AddressWithFallback):
            address = address.tunnel
        with contextlib.suppress(OSError):
            candidates = resolve(address) if address else []
            self._address = candidates[self._dials % len(candidates)]
        self._dials += 1
        self._open(proven=self._tunnelled)

    def _open(self, *, proven: bool) -> None:
        self.socket: Socket = self._context.socket(zmq.DEALER)
        self.socket.plain_username = b"hushsum"
        self.socket.plain_password = self.ticket
        self.socket.sndhwm = 4 * LINK_WINDOW_MESSAGES
        self.socket.maxmsgsize = 1024
        self.proven = proven
        self.socket.conflate = not proven
        self.socket.reconnect_ivl = -1 if proven else 50
        # TCP's own retries back off for minutes, which would outlast a short partition.
        self.socket.tcp_maxrt = self.socket.connect_timeout = int(self._timeouts.reconnect * 1000)
        if self._address is not None:
            self.socket.ipv6 = ":" in self._address.host
            with contextlib.suppress(zmq.ZMQError):
                self.socket.connect(f"tcp://{self._address}")

    @property
    def connected(self) -> bool:
        """Or still connecting. It is false as well while the socket's queue is full."""
        return bool(self.socket.poll(0, zmq.POLLOUT))

    def redial(self) -> None:
        self.socket.close()
        self._dial()

    def mute(self) -> None:
        """Hear no more of an impostor until the next redial."""
        self.socket.close()
        self._address = None
        self._open(proven=False)

    def trust(self, challenge: Buffer) -> None:
        """Go on at the address that has just been proved, which may be the scout's."""
        self.close()
        if self.scout is not None:
            self._address = self.scout._address
            self._tunnelled = False
            self.scout = None
        self._open(proven=True)
        self.challenge(challenge)
        while self.backlog:
            self.transmit(self.backlog.pop(0))

    def close(self) -> None:
        self.socket.close()
        if self.scout is not None:
            self.scout.close()

    def challenge(self, record: Buffer) -> None:
        with contextlib.suppress(zmq.Again):
            self.socket.send(record, zmq.NOBLOCK)

    def transmit(self, record: Buffer) -> None:
        if not self.proven:
            # A probe that came late would report a gap that is none.
            self.backlog += [record] if record[0] != PROBE else []
            return
        try:  # noqa: SIM105 (a context manager is too slow here)
            _send(self.socket, record, _NOBLOCK, len(record) < ZERO_COPY_BYTES)
        except zmq.Again:
            # As good as lost, and resent in the same way.
            pass

    def look_after(self, watch: Watch, now: float, *, transferring: bool) -> None:
        """Dial anew at once after a reset, and often while the link is known to be out of order.

        TCP itself would wait ever longer before it found that the link is back.
        """
        waited = min(watch.silence, now - self._dialled_at)
        if watch.down:
            self.backlog.clear()
        if self.scout is not None:
            self.scout.redial_after(_SCOUT_SECONDS + watch.dial_seconds, now)
        if not self._tunnelled and watch.down and not (self.proven and transferring):
            self.redial_after(watch.dial_seconds, now)
        elif waited > self._patience:
            if transferring or not watch.answered_before:
                # The next try gets twice as long, so that a slow path can finish.
                longest = max(TRANSFER_SECONDS, self._timeouts.timeout / 2)
                self._patience = min(2 * self._patience, longest)
            self.redial_after(0, now)
        elif watch.silent and watch.answered_before and not self.proven:
            self.redial_after(watch.dial_seconds, now)
        elif watch.waiting and self.proven and not self.connected:
            self._dials -= 1
            self.redial_after(0, now)

    def fall_back(self, now: float) -> None:
        """Go through the relay, if the study has one."""
        if isinstance(self.peer.address, AddressWithFallback) and self.scout is None:
            self.scout = Dealer(self._context, self.peer, self.ticket, self._timeouts)
            self._tunnelled = True
            self.redial_after(0, now)

    def redial_after(self, seconds: float, now: float) -> None:
        if now - self._dialled_at >= seconds:
            self._dialled_at = now
            self.redial()
