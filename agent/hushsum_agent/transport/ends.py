"""The two ends of one link, each of which talks directly or through carriers. No sockets.

What goes through carriers is sealed under the pair's own secret, whatever the link keys are, and
so are probes and acknowledgements.
"""

import struct
from collections.abc import Callable

from hushsum_agent.transport.carrier import Hop
from hushsum_core.limits import MAX_NAMED_CARRIERS
from hushsum_core.network.parcels import Parcel
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.delivery import (
    ACK_LAYOUT,
    PROBE_LAYOUT,
    ReliableReceiver,
    ReliableSender,
)
from hushsum_core.protocol.envelope import FRAGMENT_BYTES
from hushsum_core.protocol.watch import Watch
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import (
    ACK,
    CARRIED_ACK,
    CARRIED_DATA,
    CARRIED_PROBE,
    DATA,
    HEADER,
    OVERHEAD,
    PROBE,
    FreshOpener,
    Opener,
    Sealer,
)

_MICROSECONDS = 1_000_000
_LONGEST_PROBE_PAUSE = 1.0


class Incoming:
    """One in-edge. Acknowledgements go back the way that the newest authentic record came: by its
    connection, `route`, or `around` the link. None is opened against the direction of an edge."""

    def __init__(
        self,
        keys: AttemptKeys,
        sender: int,
        reply: Callable[[bytes, Buffer], None],
        post: Callable[[Parcel], None],
    ) -> None:
        private = keys.link(sender, keys.me, private=True)
        self.route = b""
        self.around = False
        self.data = Opener(*keys.link(sender, keys.me), DATA, sender)
        self.in_link = ReliableReceiver(keys.names[sender], self._acknowledge)
        self._sender = sender
        self._reply = reply
        self._post = post
        self._carriers: tuple[int, ...] = ()
        self._probes = FreshOpener(*private, PROBE, sender)
        self._acks = Sealer(*private, ACK, keys.me)
        self._carried_data = Opener(*private, CARRIED_DATA, sender)
        self._carried_probes = FreshOpener(*private, CARRIED_PROBE, sender)
        self._carried_acks = Sealer(*private, CARRIED_ACK, keys.me)

    def take_probe(self, route: bytes, record: Buffer) -> None:
        probe = self._probes.open_fresh(record)
        self.route = route
        self.around = False
        self.in_link.on_probe(probe)

    def take_parcel(self, parcel: Parcel) -> bool:
        """True if it holds a new message. Copies are expected, and are no fault."""
        kind, _, epoch, _ = HEADER.unpack_from(parcel.record)
        if kind == CARRIED_PROBE:
            if (probe := self._carried_probes.open_unless_stale(parcel.record)) is not None:
                self._came_around(parcel)
                self.in_link.on_probe(probe)
            return False
        record = self._carried_data.open(parcel.record, epoch)
        if len(record) < OVERHEAD:
            raise ForgeryError
        _, _, epoch, sequence = HEADER.unpack_from(record)
        if news := self.in_link.put(sequence, self.data.open(record, epoch)):
            self._came_around(parcel)
        return news

    def _came_around(self, parcel: Parcel) -> None:
        self.around = True
        self._carriers = tuple(dict.fromkeys(parcel.carriers))[:MAX_NAMED_CARRIERS]

    def _acknowledge(self, ack: bytes) -> None:
        if not self.around:
            self._reply(self.route, self._acks.seal(ack))
        else:
            carriers = struct.pack(f"<{len(self._carriers)}H", *self._carriers)
            self._post(Parcel(self._sender, (), (), self._carried_acks.seal(ack + carriers)))


class Outgoing:
    """One out-edge. `carriers` are those of the latest parcel that its receiver told of.

    `unreached_for` is how long the receiver has been asked in vain, by every way.
    """

    def __init__(
        self,
        keys: AttemptKeys,
        receiver: int,
        transmit: Callable[[Buffer], None],
        post: Callable[[Parcel], None],
    ) -> None:
        me = keys.me
        private = keys.link(me, receiver, private=True)
        seal = Sealer(*keys.link(me, receiver), DATA, me).seal
        self.out_link = ReliableSender(keys.names[receiver], seal, transmit, self._send_probe)
        self.watch = Watch(len(keys.names))
        self.hop = Hop(self.watch, transmit)
        self.carriers: tuple[int, ...] = ()
        self._parties = len(keys.names)
        self._edge = (me, receiver)
        self._transmit = transmit
        self._post = post
        self.unreached_for = 0.0
        self._probe_at = self._reached_at = 0.0
        self._probes = Sealer(*private, PROBE, me)
        self._acks = FreshOpener(*private, ACK, receiver)
        self._carried_data = Sealer(*private, CARRIED_DATA, me)
        self._carried_probes = Sealer(*private, CARRIED_PROBE, me)
        self._carried_acks = FreshOpener(*private, CARRIED_ACK, receiver)

    @property
    def transferring(self) -> bool:
        return self.out_link.bytes_on_the_way + self.hop.held_bytes > FRAGMENT_BYTES

    def ping(self, now: float) -> Buffer:
        """A probe that asks only for its time back, which none but the receiver can give."""
        self.watch.ask(now)
        self.hop.latest_ping = 1 + int(now * _MICROSECONDS)
        return self._probes.seal(PROBE_LAYOUT.pack(self.hop.latest_ping, 0))

    def tick(self, now: float) -> None:
        watch = self.watch
        was_down = watch.down
        watch.judge(now, transferring=watch.silent and self.transferring)
        if watch.down and not was_down:
            self.out_link.transmit = self._send_around
            self._probe_at = now
        if not self.out_link.unanswered_probes:
            self._reached_at = now
        self.unreached_for = min(watch.silence, now - self._reached_at)
        if watch.waiting or self.hop.held or self.out_link.in_doubt:
            self._transmit(self.ping(now))
        if now >= self._probe_at or not watch.silent:
            # Ever more rarely, since a receiver that only computes would draw them from all sides.
            self._probe_at = now + min(watch.silence / 8, _LONGEST_PROBE_PAUSE)
            self.out_link.probe()

    def take_ack(self, record: Buffer, now: float) -> None:
        ack = self._acks.open_fresh(record)
        self.out_link.transmit = self._transmit
        self.out_link.on_ack(ack)
        _, _, stamp, sent_at_probe = ACK_LAYOUT.unpack(ack)
        ping = 0 if sent_at_probe else stamp
        self.hop.answered(ping)
        if ping:
            self.watch.time(now - ping / _MICROSECONDS)

    def take_carried_ack(self, record: Buffer) -> None:
        if (plaintext := self._carried_acks.open_unless_stale(record)) is None:
            return
        ack = plaintext[: ACK_LAYOUT.size]
        named = plaintext[ACK_LAYOUT.size :]
        carriers = struct.unpack_from(f"<{min(len(named) // 2, MAX_NAMED_CARRIERS)}H", named)
        self.carriers = tuple(c for c in carriers if c < self._parties) or self.carriers
        self.watch.answered_around()
        # Until the link is known to be down, what is missing may still be on its way.
        self.out_link.on_ack(ack, resend=self.watch.down)

    def _send_probe(self, probe: bytes) -> None:
        if self.watch.silent:
            self._post_around(self._carried_probes.seal(probe))
        else:
            self._transmit(self._probes.seal(probe))

    def _send_around(self, record: Buffer) -> None:
        self._post_around(self._carried_data.seal(record))

    def _post_around(self, record: Buffer) -> None:
        self._post(Parcel(self._edge[1], (), (self._edge,), record))
