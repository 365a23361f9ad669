"""The direct transport: a ZeroMQ connection along each out-edge, and a port for the in-edges."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Iterator
from typing import Any, cast

import zmq
import zmq.backend

from hushsum_agent.transport import Peers
from hushsum_agent.transport.links import Links
from hushsum_agent.transport.sockets import cannot_listen, resolve
from hushsum_core.limits import LINK_WINDOW_MESSAGES, MAX_COLUMNS, MAX_PARTIES
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.envelope import largest_message
from hushsum_core.protocol.timeouts import PROBE_AFTER, Timeouts
from hushsum_core.study.members import Address, Member
from hushsum_keydist.records import OVERHEAD

# From this size on, sharing a buffer with ZeroMQ costs less than copying it.
ZERO_COPY_BYTES = 2**16
_QUEUE_BYTES = 2**28
_ZAP = "inproc://zeromq.zap.01"
_WAKE = "inproc://wake"

Socket = zmq.Socket[bytes]

_FIRST_REDIAL = 2.0
_NOBLOCK = int(zmq.NOBLOCK)
# Without the Python wrapper, whose options no link uses.
_send: Callable[[Socket, Buffer, int, bool], object] = cast(Any, zmq.backend.Socket.send)

_log = logging.getLogger("hushsum")


class DirectTransport:
    """The `Transport` between parties that can dial each other. Senders dial its ROUTER socket.

    ZeroMQ buffers a multipart message without limit before the application sees any of it. So
    a caller must first show a ticket, as its PLAIN password, and only then can it send frames.
    """

    def __init__(self, listen: Address, dimension: int | None) -> None:
        self.context = context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, 2 * MAX_PARTIES + 16)
        context.setsockopt(zmq.LINGER, 0)
        self._accepted = self._admitted = self._unproven = 0
        self.connections: dict[int, Connection] = {}
        self._copy = True
        self._zap = context.socket(zmq.ROUTER)
        self._zap.bind(_ZAP)
        self.router = self._open_router(largest_message(dimension or MAX_COLUMNS) + OVERHEAD)
        self._events = self.router.get_monitor_socket(
            zmq.EVENT_ACCEPTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        )
        self._waker = context.socket(zmq.DEALER)
        self._waker.connect(_WAKE)
        try:
            self.address = Address(listen.host, self._bind(listen))
        except (zmq.ZMQError, OSError) as error:
            context.destroy()
            raise cannot_listen(listen, error.errno) from None

    def _open_router(self, largest: int) -> Socket:
        router = self.context.socket(zmq.ROUTER)
        router.plain_server, router.zap_domain = True, b"links"
        # ZeroMQ does not otherwise promise to refuse callers once the authenticator has closed.
        router.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        router.maxmsgsize = largest
        router.rcvhwm = max(8, min(2 * LINK_WINDOW_MESSAGES, _QUEUE_BYTES // largest))
        router.rcvtimeo = int(PROBE_AFTER * 1000)
        router.handshake_ivl, router.backlog = 20_000, 1024
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, 60
        router.bind(_WAKE)
        return router

    def _bind(self, listen: Address) -> int:
        host = resolve(listen)[0].host if listen.host else "*"
        self.router.ipv6 = ":" in host or (host == "*" and socket.has_dualstack_ipv6())
        self.router.bind(f"tcp://{Address(host, listen.port)}")
        return int(self.router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    @contextlib.contextmanager
    def authenticating(self, admits: Callable[[bytes], bool]) -> Iterator[None]:
        """Answer ZeroMQ's authentication requests from the running event loop."""
        loop = asyncio.get_running_loop()
        readers = {self._zap: lambda: self._answer(admits), self._events: self._count}
        for watched, reader in readers.items():
            loop.add_reader(watched.FD, reader)
            # The descriptor signals only changes, so look once before relying on it.
            reader()
        try:
            yield
        finally:
            for watched in readers:
                loop.remove_reader(watched.FD)

    def _answer(self, admits: Callable[[bytes], bool]) -> None:
        for frames in pending(self._zap):
            route, _, version, request = frames[:4]
            status = b"200" if admits(frames[-1]) else b"400"
            self._zap.send_multipart([route, b"", version, request, status, b"", b"", b""])

    def _count(self) -> None:
        for event, _ in pending(self._events):
            accepted = memoryview(event)[:2].cast("H")[0] == zmq.EVENT_ACCEPTED
            self._accepted += accepted
            self._admitted += not accepted

    def count_rejected(self) -> int:
        """Connections that did not get in. One in mid-handshake counts a heartbeat later."""
        before, self._unproven = self._unproven, self._accepted - self._admitted
        return max(0, min(before, self._unproven))

    def wake(self) -> None:
        """Interrupt the computing thread's wait with an empty record."""
        with contextlib.suppress(zmq.Again, zmq.ContextTerminated):
            self._waker.send(b"", zmq.NOBLOCK)

    def stop_accepting(self) -> None:
        self._zap.close()
        self._waker.close()

    def connect(self, peers: Peers, timeouts: Timeouts) -> None:
        self._disconnect()
        for place, (peer, ticket) in peers.items():
            self.connections[place] = Connection(self.context, peer, ticket, timeouts)

    def reconnect_if_silent(self, receiver: int, unanswered_probes: int) -> None:
        self.connections[receiver].redial_if_silent(unanswered_probes)

    def transmitter(self, receiver: int) -> Callable[[Buffer], None]:
        return self.connections[receiver].transmit

    def reply(self, route: bytes, record: Buffer) -> None:
        # A ROUTER drops what it cannot deliver, and never blocks.
        self.router.send_multipart([route, record])

    def receive(self, links: Links) -> bool | None:
        recv = self.router.recv
        try:
            route = recv()
            record: Buffer = recv() if self._copy else recv(0, False).buffer
        except zmq.Again:
            return None
        if record and links.receive(route, record):
            self._copy = len(record) < ZERO_COPY_BYTES
            return True
        while self.router.rcvmore:
            recv()
            links.refused += 1
        return False

    def poll(self, links: Links, seconds: float) -> bool:
        receivers = {connection.socket: place for place, connection in self.connections.items()}
        poller, news = zmq.Poller(), False
        for watched in (self.router, *receivers):
            poller.register(watched, zmq.POLLIN)
        for ready, _ in poller.poll(max(0, int(1000 * seconds) + 1)):
            if ready is self.router:
                frames = ready.recv_multipart()
                news |= bool(frames[-1]) and links.receive(frames[0], frames[-1])
            else:
                for frames in pending(ready):
                    news |= links.receive_ack(receivers[ready], frames[0])
        return news

    def _disconnect(self) -> None:
        while self.connections:
            self.connections.popitem()[1].socket.close()

    def close(self) -> None:
        """Returns once the port is free, which also takes `stop_accepting`."""
        self._disconnect()
        # ZeroMQ's own thread would block for ever on an event that nobody can take.
        self._count()
        self.router.disable_monitor()
        self._events.close()
        self.router.close()
        self.context.term()


def pending(source: Socket) -> Iterator[list[bytes]]:
    while True:
        try:
            yield source.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return


class Connection:
    """One out-edge's DEALER socket. ZeroMQ reconnects after a reset; redialling covers a silent
    path, a refused ticket and a host name that resolves anew."""

    def __init__(
        self, context: "zmq.Context[Socket]", peer: Member, ticket: bytes, timeouts: Timeouts
    ) -> None:
        self._context, self._peer, self._ticket, self._timeouts = (
            context,
            peer,
            ticket,
            timeouts,
        )
        self._dials = self._silent_probes = 0
        self._patience = _FIRST_REDIAL
        self._dial()

    def _dial(self) -> None:
        self.socket: Socket = self._context.socket(zmq.DEALER)
        self.socket.plain_username, self.socket.plain_password = b"hushsum", self._ticket
        self.socket.sndhwm = 4 * LINK_WINDOW_MESSAGES
        self.socket.maxmsgsize = 1024
        self.socket.reconnect_ivl = 50
        # TCP's own retries back off for minutes, which would outlast a short partition.
        self.socket.tcp_maxrt = self.socket.connect_timeout = int(self._timeouts.reconnect * 1000)
        try:
            candidates = resolve(self._peer.address)
            address = candidates[self._dials % len(candidates)]
            self.socket.ipv6 = ":" in address.host
            self.socket.connect(f"tcp://{address}")
        except (OSError, zmq.ZMQError) as error:
            _log.info("Cannot dial %s at %s yet: %s.", self._peer.name, self._peer.address, error)
        self._dials += 1

    def transmit(self, record: Buffer) -> None:
        try:  # noqa: SIM105 (a context manager is too slow here)
            _send(self.socket, record, _NOBLOCK, len(record) < ZERO_COPY_BYTES)
        except zmq.Again:
            # As good as lost, and resent in the same way.
            pass

    def redial_if_silent(self, unanswered_probes: int) -> None:
        """Each redial doubles the patience, so a long transfer on a slow path can finish."""
        self._silent_probes = min(self._silent_probes + 1, unanswered_probes)
        if self._silent_probes * PROBE_AFTER > self._patience:
            self._silent_probes = 0
            self._patience = min(2 * self._patience, max(_FIRST_REDIAL, self._timeouts.timeout / 2))
            self.socket.close()
            self._dial()
