"""One attempt's links: encrypted records joined to exactly-once delivery. No sockets."""

from hushsum_agent.transport import Transport
from hushsum_core.network.graphs import Graph
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.delivery import PROBE_LAYOUT, ReliableReceiver, ReliableSender
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import ACK, DATA, HEADER, OVERHEAD, PROBE, FreshOpener, Opener, Sealer


class _Incoming:
    """One in-edge. Acknowledgements go back by `route`, the connection of the newest authentic
    record, so none is opened against the direction of an edge."""

    def __init__(self, keys: AttemptKeys, sender: int, transport: Transport) -> None:
        link = keys.link(sender, keys.me)
        self.route = b""
        self.data = Opener(*link, DATA, sender)
        self.probes = FreshOpener(*link, PROBE, sender)
        acks = Sealer(*link, ACK, keys.me)
        self.in_link = ReliableReceiver(
            keys.names[sender], lambda ack: transport.reply(self.route, acks.seal(ack))
        )


def _out_link(
    keys: AttemptKeys, receiver: int, probes: Sealer, transport: Transport
) -> ReliableSender:
    seal = Sealer(*keys.link(keys.me, receiver), DATA, keys.me).seal
    transmit = transport.transmitter(receiver)
    return ReliableSender(
        keys.names[receiver], seal, transmit, lambda probe: transmit(probes.seal(probe))
    )


class Links:
    """A party's encrypted links. They drop and count changed, replayed or misdirected records."""

    def __init__(self, keys: AttemptKeys, graph: Graph, transport: Transport) -> None:
        me = keys.me
        receivers = graph.receivers[keys.me]
        self.refused = 0
        self._incoming = {other: _Incoming(keys, other, transport) for other in graph.senders[me]}
        self.in_links = {sender: end.in_link for sender, end in self._incoming.items()}
        self._probes = {to: Sealer(*keys.link(me, to), PROBE, me) for to in receivers}
        self.out_links = {to: _out_link(keys, to, self._probes[to], transport) for to in receivers}
        self._acks = {to: FreshOpener(*keys.link(me, to), ACK, to) for to in receivers}

    def receive(self, route: bytes, record: Buffer) -> bool:
        """Take a record from this party's own port. True if it is a new message."""
        if len(record) >= OVERHEAD:
            kind, sender, epoch, sequence = HEADER.unpack_from(record)
            end = self._incoming.get(sender)
            try:
                if end is not None and kind == DATA:
                    if end.in_link.put(sequence, end.data.open(record, epoch)):
                        end.route = route
                        return True
                elif end is not None and kind == PROBE:
                    probe = end.probes.open_fresh(record)
                    end.route = route
                    end.in_link.on_probe(probe)
                    return False
            except ForgeryError:
                pass
        self.refused += 1
        return False

    def receive_ack(self, receiver: int, record: Buffer) -> bool:
        """Take a record that came back from `receiver`. True if a full link has room again."""
        out_link = self.out_links[receiver]
        was_full = out_link.full
        try:
            out_link.on_ack(self._acks[receiver].open_fresh(record))
        except ForgeryError:
            self.refused += 1
        return was_full and not out_link.full

    def challenge(self, receiver: int) -> Buffer:
        """A probe that asks for nothing but an acknowledgement, which only the peer can give."""
        return self._probes[receiver].seal(PROBE_LAYOUT.pack(0, 0))

    def probe(self) -> None:
        for out_link in self.out_links.values():
            out_link.probe()
