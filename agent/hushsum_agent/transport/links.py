"""One attempt's links: encrypted records joined to exactly-once delivery. No sockets."""

import time
from collections.abc import Callable

from hushsum_agent.transport import Transport
from hushsum_agent.transport.carrier import Carrier
from hushsum_agent.transport.ends import Incoming, Outgoing
from hushsum_core.network.graphs import Graph
from hushsum_core.network.parcels import PARCEL, Parcel, read_parcel
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.control import Detour
from hushsum_core.protocol.timeouts import PROBE_AFTER, tick_among
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import CARRIED_ACK, DATA, HEADER, OVERHEAD, PROBE

# Links are looked after at the quicker pace for this long after a question.
_HURRY_SECONDS = 2.0


class Links:
    """A party's encrypted links. They drop and count changed, replayed or misdirected records.

    The driver calls `probe` whenever it is due and the party is stuck. While `troubled`, a link is
    down or parcels are held, and it does so even though messages flow.
    """

    def __init__(
        self,
        keys: AttemptKeys,
        graph: Graph,
        transport: Transport,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._me = me = keys.me
        self._names = keys.names
        self._pairwise = keys.pairwise
        self._clock = clock
        self._began = clock()
        self._probed_at = self._hurry_until = 0.0
        self._tick = min(tick_among(graph.size), PROBE_AFTER)
        self.refused = 0
        self.troubled = False
        self._incoming = {
            sender: Incoming(keys, sender, transport.reply, self._post)
            for sender in graph.senders[me]
        }
        self.outgoing = {
            receiver: Outgoing(keys, receiver, transport.transmitter(receiver), self._post)
            for receiver in graph.receivers[me]
        }
        self.in_links = {sender: end.in_link for sender, end in self._incoming.items()}
        self.out_links = {receiver: end.out_link for receiver, end in self.outgoing.items()}
        self._carrier = Carrier(graph, me, {to: end.hop for to, end in self.outgoing.items()})
        # Set by the transport: the receivers that it reaches through the relay as a last resort.
        self.relayed: frozenset[int] = frozenset()
        # Every link that has gone another way, by receiver. Replaced whole, for other threads.
        self.detours: dict[int, Detour] = {}

    def now(self) -> float:
        return self._clock() - self._began

    def receive(self, route: bytes, record: Buffer) -> bool:
        """Take a record from this party's own port. True if the method may now get further."""
        if len(record) >= OVERHEAD:
            kind, sender, epoch, sequence = HEADER.unpack_from(record)
            end = self._incoming.get(sender)
            try:
                # Any party could make a record under shared keys, but not the probe that must
                # come before it on the same connection.
                if end is not None and kind == DATA and (self._pairwise or route == end.route):
                    if end.in_link.put(sequence, end.data.open(record, epoch)):
                        end.route = route
                        end.around = False
                        return True
                elif end is not None and kind == PROBE:
                    end.take_probe(route, record)
                    return False
                elif kind == PARCEL:
                    return self._take_parcel(record)
            except ForgeryError:
                pass
        self.refused += 1
        return False

    def _take_parcel(self, data: Buffer) -> bool:
        parcel = read_parcel(data, len(self._names))
        if parcel is None or len(parcel.record) < OVERHEAD:
            raise ForgeryError
        if parcel.addressee != self._me:
            self._hurry()
            self._carrier.pass_on(parcel)
            return False
        kind, peer, _, _ = HEADER.unpack_from(parcel.record)
        if kind == CARRIED_ACK and peer in self.outgoing:
            was_full = self.out_links[peer].full
            self.outgoing[peer].take_carried_ack(parcel.record)
            self._note_detour(peer)
            return was_full and not self.out_links[peer].full
        if peer not in self._incoming:
            raise ForgeryError
        return self._incoming[peer].take_parcel(parcel)

    def _post(self, parcel: Parcel) -> None:
        self._hurry()
        self._carrier.send(parcel)

    def _hurry(self) -> None:
        """A parcel is held until a ping shows that it has crossed."""
        self.troubled = True
        self._hurry_until = max(self._hurry_until, self._probed_at + PROBE_AFTER)

    def receive_ack(self, receiver: int, record: Buffer) -> bool:
        """Take a record that came back from `receiver`. True if a full link has room again."""
        end = self.outgoing[receiver]
        was_full = end.out_link.full
        try:
            end.take_ack(record, self.now())
        except ForgeryError:
            self.refused += 1
        return was_full and not end.out_link.full

    def challenge(self, receiver: int) -> Buffer:
        """The first record of each connection, by which both ends prove their keys."""
        return self.outgoing[receiver].ping(self.now())

    def until_due(self) -> float:
        hurried = self._probed_at < self._hurry_until
        return self._probed_at + (self._tick if hurried else PROBE_AFTER) - self.now()

    def probe(self) -> None:
        """Ask what has arrived, and judge each link by the answers so far."""
        self._probed_at = now = self.now()
        self.troubled = False
        for receiver, end in self.outgoing.items():
            end.tick(now)
            self._note_detour(receiver)
            if end.watch.waiting and not end.watch.silence:
                self._hurry_until = now + _HURRY_SECONDS
            if end.watch.down or end.hop.held or receiver in self.relayed:
                self.troubled = True

    def _note_detour(self, receiver: int) -> None:
        end = self.outgoing[receiver]
        known = self.detours.get(receiver)
        if end.watch.down or receiver in self.relayed:
            carriers = tuple(self._names[c] for c in end.carriers) if end.watch.down else ()
            detour = Detour(self._names[self._me], self._names[receiver], carriers, down=True)
        elif known is not None:
            detour = Detour(known.sender, known.receiver, known.carriers, down=False)
        else:
            return
        if detour != known:
            self.detours = self.detours | {receiver: detour}
