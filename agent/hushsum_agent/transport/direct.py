"""The direct transport: a ZeroMQ connection along each out-edge, and a port for the in-edges."""

import asyncio
import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import cast

import zmq

from hushsum_agent.transport import Peers
from hushsum_agent.transport.dealer import ZERO_COPY_BYTES, Dealer, Socket
from hushsum_agent.transport.links import Links
from hushsum_agent.transport.sockets import cannot_listen, resolve
from hushsum_core.limits import LINK_WINDOW_MESSAGES, MAX_COLUMNS, MAX_PARTIES
from hushsum_core.network.parcels import LONGEST_LABEL, PARCEL
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.envelope import largest_message
from hushsum_core.protocol.timeouts import PROBE_AFTER, Timeouts
from hushsum_core.protocol.watch import TRANSFER_SECONDS
from hushsum_core.study.members import Address, Member
from hushsum_keydist.records import OVERHEAD

_QUEUE_BYTES = 2**28
_POLLIN = int(zmq.POLLIN)
_ZAP = "inproc://zeromq.zap.01"
_WAKE = "inproc://wake"


def largest_frame(dimension: int) -> int:
    """That of a parcel, whose record is sealed twice."""
    return largest_message(dimension) + 2 * OVERHEAD + LONGEST_LABEL


class DirectTransport:
    """The `Transport` between parties that can dial each other. Senders dial its ROUTER socket.

    ZeroMQ buffers a multipart message without limit before the application sees any of it. So
    a caller must first show a ticket, as its PLAIN password, and only then can it send frames.
    """

    def __init__(self, listen: Address, dimension: int | None) -> None:
        self.context = context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, 4 * MAX_PARTIES + 16)
        context.setsockopt(zmq.LINGER, 0)
        self._accepted = self._admitted = self._unproven = 0
        self.dealers: dict[int, Dealer] = {}
        self._unproven_links: list[Dealer] = []
        self._copy = True
        self._zap = context.socket(zmq.ROUTER)
        self._zap.bind(_ZAP)
        self.router = self._open_router(largest_frame(dimension or MAX_COLUMNS))
        self._events = self.router.get_monitor_socket(
            zmq.EVENT_ACCEPTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        )
        self._waker = context.socket(zmq.DEALER)
        self._waker.connect(_WAKE)
        self._waker_lock = threading.Lock()
        try:
            self.address = Address(listen.host, self._bind(listen))
        except (zmq.ZMQError, OSError) as error:
            context.destroy()
            raise cannot_listen(listen, error.errno) from None

    def _open_router(self, largest: int) -> Socket:
        router = self.context.socket(zmq.ROUTER)
        router.plain_server = True
        router.zap_domain = b"links"
        # ZeroMQ does not otherwise promise to refuse callers once the authenticator has closed.
        router.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        router.maxmsgsize = largest
        router.rcvhwm = max(8, min(2 * LINK_WINDOW_MESSAGES, _QUEUE_BYTES // largest))
        router.rcvtimeo = int(PROBE_AFTER * 1000)
        router.handshake_ivl = 20_000
        router.backlog = 1024
        router.tcp_keepalive = 1
        router.tcp_keepalive_idle = 60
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
        before = self._unproven
        self._unproven = self._accepted - self._admitted
        return max(0, min(before, self._unproven))

    def wake(self) -> None:
        """Interrupt the computing thread's wait with an empty record."""
        with self._waker_lock, contextlib.suppress(zmq.Again, zmq.ContextTerminated):
            if not self._waker.closed:
                self._waker.send(b"", zmq.NOBLOCK)

    def stop_accepting(self) -> None:
        self._zap.close()
        with self._waker_lock:
            self._waker.close()

    def connect(self, peers: Peers, timeouts: Timeouts) -> None:
        self._disconnect()
        self.router.rcvtimeo = int(timeouts.tick * 1000)
        for place, (peer, ticket) in peers.items():
            self.dealers[place] = self._dial(peer, ticket, timeouts)

    def _dial(self, peer: Member, ticket: bytes, timeouts: Timeouts) -> Dealer:
        return Dealer(self.context, peer, ticket, timeouts)

    def start(self, links: Links) -> None:
        for receiver, dealer in self.dealers.items():
            dealer.challenge(links.challenge(receiver))
        self._note_unproven()
        deadline = time.monotonic() + PROBE_AFTER
        while self._unproven_links and (left := deadline - time.monotonic()) > 0:
            self.poll(links, left)

    def probe(self, links: Links) -> bool:
        # First the answers that have come, or their links would pass for silent.
        news = self._poll(links, 0, self._answering())
        links.relayed = frozenset(
            receiver
            for receiver, dealer in self.dealers.items()
            if dealer.scout is not None and not links.outgoing[receiver].watch.silent
        )
        links.probe()
        for receiver in self.dealers:
            self._look_after(links, receiver)
        self._note_unproven()
        return news

    def _look_after(self, links: Links, receiver: int) -> None:
        dealer = self.dealers[receiver]
        end = links.outgoing[receiver]
        transferring = end.watch.silent and end.transferring
        if end.unreached_for > TRANSFER_SECONDS and not (dealer.proven and transferring):
            dealer.fall_back(links.now())
        dealer.look_after(end.watch, links.now(), transferring=transferring)
        if dealer.scout is not None or (end.watch.waiting and not dealer.proven):
            dealer.challenge(links.challenge(receiver))
        if dealer.scout is not None:
            dealer.scout.challenge(links.challenge(receiver))

    def _note_unproven(self) -> None:
        self._unproven_links = [each for each in self.dealers.values() if not each.proven]

    def transmitter(self, receiver: int) -> Callable[[Buffer], None]:
        return self.dealers[receiver].transmit

    def reply(self, route: bytes, record: Buffer) -> None:
        # A ROUTER drops what it cannot deliver, and never blocks.
        self.router.send_multipart([route, record])

    def receive(self, links: Links) -> bool | None:
        if self._unproven_links and any(each.backlog for each in self._unproven_links):
            return False
        if links.troubled and links.until_due() <= 0:
            return False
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
        # A parcel for someone else is no reason to leave the fast way.
        return links.troubled and bool(record) and record[0] == PARCEL

    def poll(self, links: Links, seconds: float) -> bool:
        milliseconds = max(0, int(1000 * seconds) + 1)
        return self._poll(links, milliseconds, self._answering() | {self.router: None})

    def _answering(self) -> dict[Socket, tuple[int, Dealer] | None]:
        return {
            each.socket: (receiver, each)
            for receiver, dealer in self.dealers.items()
            for each in (dealer, dealer.scout)
            if each is not None
        }

    def _poll(
        self, links: Links, milliseconds: int, sources: dict[Socket, tuple[int, Dealer] | None]
    ) -> bool:
        news = False
        watched = [(each, _POLLIN) for each in sources]
        for ready, _ in cast(list[tuple[Socket, int]], zmq.zmq_poll(watched, milliseconds)):
            if (source := sources[ready]) is None:
                frames = ready.recv_multipart()
                news |= bool(frames[-1]) and links.receive(frames[0], frames[-1])
            elif not ready.closed:
                news |= self._take_acks(links, *source)
        return news

    def _take_acks(self, links: Links, receiver: int, dealer: Dealer) -> bool:
        if dealer.proven:
            room = [links.receive_ack(receiver, frames[0]) for frames in pending(dealer.socket)]
            return any(room)
        # One frame only: to ask this socket for the rest of a multipart message could abort.
        frame = dealer.socket.recv()
        refused = links.refused
        news = links.receive_ack(receiver, frame)
        if links.refused == refused:
            self.dealers[receiver].trust(links.challenge(receiver))
        else:
            dealer.mute()
        self._note_unproven()
        return news

    def _disconnect(self) -> None:
        while self.dealers:
            self.dealers.popitem()[1].close()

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
