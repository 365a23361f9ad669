"""What a carrier can do with a parcel, what it holds, and where parcels go."""

import random
import struct
from collections import deque
from itertools import product

import pytest

from hushsum_agent.transport import carrier as carrier_module
from hushsum_agent.transport.carrier import Carrier, Hop
from hushsum_agent.transport.links import Links
from hushsum_core.limits import MAX_TRAIL
from hushsum_core.network.graphs import named_graph
from hushsum_core.network.parcels import PARCEL, Parcel, first_steps, read_parcel
from hushsum_core.protocol.control import Detour
from hushsum_core.protocol.detours import DetourLog
from hushsum_core.protocol.watch import Watch
from hushsum_keydist import records
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.records import CARRIED_DATA, DATA, HEADER, OVERHEAD, Opener, Sealer
from support.keyed import agree, roster

SECRET = b"the update of party 0"


class Triangle:
    """Three parties in memory. Party 2 has carried a message, since 0 and 1 are `cut`."""

    def __init__(self, link_keys="shared"):
        study, identities, _ = roster(graph="complete", link_keys=link_keys)
        self.keys, self.now, self.cut = agree(study, identities), 0.0, {0, 1}
        self.queue, self.seen_by_carrier = deque(), []
        self.links = [Links(k, study.graph, Port(self, k.me), lambda: self.now) for k in self.keys]
        self.links[0].out_links[1].send(SECRET)
        self.run(3)

    def run(self, seconds):
        for _ in range(20 * seconds):
            self.now += 0.05
            for links in self.links:
                links.probe()
            while self.queue:
                sender, receiver, record, is_ack = self.queue.popleft()
                if {sender, receiver} == self.cut:
                    continue
                if is_ack:
                    self.links[receiver].receive_ack(sender, record)
                else:
                    self.seen_by_carrier += [record] if receiver == 2 else []
                    self.links[receiver].receive(bytes([sender]), record)

    def carried_data(self):
        parcels = [read_parcel(r, 3) for r in self.seen_by_carrier if r[0] == PARCEL]
        return [parcel for parcel in parcels if parcel.record[0] == CARRIED_DATA]


class Port:
    def __init__(self, net, me):
        self._net, self._me = net, me

    def transmitter(self, receiver):
        return lambda record: self._net.queue.append((self._me, receiver, record, False))

    def reply(self, route, record):
        self._net.queue.append((self._me, route[0], record, True))


def test_traffic_goes_round_a_dead_link_and_returns_with_it():
    net = Triangle()
    assert net.links[0].detours == {1: Detour("party0", "party1", ("party2",), down=True)}
    net.cut = set()
    net.run(1)
    net.links[0].out_links[1].send(b"next")
    net.run(1)
    assert [net.links[1].in_links[0].take() for _ in range(3)] == [SECRET, b"next", None]
    assert len(net.carried_data()) == 1 and not net.links[0].detours[1].down
    assert [(links.refused, links.troubled) for links in net.links] == [(0, False)] * 3


def test_a_carried_probe_does_not_shut_out_the_direct_connection():
    net = Triangle()
    net.cut = set()
    net.run(1)
    sender, receiver = net.links[:2]
    sender.out_links[1].send(b"next")
    *_, record, _ = net.queue.pop()
    # As when the receiver has been computing, and takes the later record first.
    sender.outgoing[1].watch.silent = True
    sender.out_links[1].probe()
    net.links[2].receive(b"\0", net.queue.pop()[2])
    receiver.receive(b"\2", net.queue.pop()[2])
    assert receiver.receive(b"\0", record)


@pytest.mark.parametrize("link_keys", ["pairwise", "shared"])
def test_no_key_that_a_carrier_can_derive_opens_what_it_carries(link_keys):
    net = Triangle(link_keys)
    (parcel,) = net.carried_data()

    def opens(keys):
        for private, kind in product((False, True), (DATA, CARRIED_DATA)):
            try:
                return Opener(*keys.link(0, 1, private=private), kind, 0).open(parcel.record, 0)
            except ForgeryError:
                continue
        return None

    assert opens(net.keys[1]) and not opens(net.keys[2])


@pytest.mark.parametrize("private", [False, True])
def test_a_carrier_with_the_shared_key_can_forge_nothing(private):
    net = Triangle()
    receiver, known = net.links[1], net.keys[2].link(0, 1, private=private)
    assert receiver.in_links[0].take() == SECRET

    def forge(kind, plaintext):
        sealer = Sealer(*known, kind, 0)
        sealer._sequence = 1 if kind == DATA else 10**6
        return sealer.seal(plaintext)

    record = forge(DATA, b"forged")
    attempts = [
        Parcel(1, (2,), (), record).pack(),
        Parcel(1, (2,), (), forge(CARRIED_DATA, record)).pack(),
        Parcel(1, (2,), (), forge(records.CARRIED_PROBE, bytes(16))).pack(),
        forge(records.PROBE, bytes(16)),
        record,
    ]
    assert not any(receiver.receive(b"\2", attempt) for attempt in attempts)
    assert (receiver.refused, receiver.in_links[0].take()) == (len(attempts), None)


def test_a_carrier_can_neither_change_nor_repeat_a_message():
    net = Triangle()
    (parcel,), receiver = net.carried_data(), net.links[1]
    assert not receiver.receive(b"\2", parcel.pack())
    for place in range(len(parcel.record)):
        changed = bytearray(parcel.record)
        changed[place] ^= 1
        assert not receiver.receive(b"\2", parcel._replace(record=changed).pack())
    assert receiver.refused == len(parcel.record)
    assert [receiver.in_links[0].take() for _ in range(2)] == [SECRET, None]


@pytest.mark.parametrize(
    "label",
    [
        Parcel(3, (), (), b"").pack(),
        Parcel(1, (3,), (), b"").pack(),
        Parcel(1, (), ((0, 3),), b"").pack(),
        Parcel(1, (0,) * (MAX_TRAIL + 1), (), b"").pack(),
        struct.pack("<BHHH", PARCEL, 1, 500, 0),
        Parcel(1, (0,) * OVERHEAD, (), b"").pack()[:-1],
    ],
    ids=["addressee", "carrier", "edge", "long", "cut short", "no record"],
)
def test_a_malformed_parcel_is_refused_and_not_passed_on(label):
    net = Triangle()
    net.links[2].receive(b"\0", label + bytes(OVERHEAD))
    assert (net.links[2].refused, len(net.queue)) == (1, 0)


def data(size=OVERHEAD):
    return HEADER.pack(CARRIED_DATA, 0, 0, 0).ljust(size)


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize(("size", "most"), [(OVERHEAD, 10), (300, 3), (5000, 1)])
def test_what_is_held_or_queued_for_others_is_bounded(monkeypatch, silent, size, most):
    monkeypatch.setattr(carrier_module, "MAX_CARRIED_PARCELS", 10)
    monkeypatch.setattr(carrier_module, "MAX_CARRIED_BYTES", 1000)
    queued = []
    hop = Hop(Watch(3), queued.append)
    hop.watch.silent = silent
    for _ in range(50):
        hop.take(Parcel(1, (), (), data(size)))
    assert len(hop.held) == most
    if not silent:
        # An answer to an earlier ping does not show that the socket's queue is empty.
        hop.answered(0)
        assert len(hop.held) == most
    hop.answered(1)
    assert (len(queued), len(hop.held), hop.held_bytes) == (most, 0, 0)


@pytest.mark.parametrize("name", ["chords", "exponential", "complete"])
def test_a_parcel_arrives_if_every_party_has_a_way_and_never_circles(name):
    graph, rng, outcomes = named_graph(name, 9), random.Random(0), set()
    for _ in range(100):
        dead = rng.sample(graph.edges, rng.randrange(len(graph.edges)))
        moving, carriers, seen = deque(), [], set()
        for me in range(graph.size):
            hops = {
                to: Hop(Watch(9), lambda packed, to=to, on=moving: on.append((to, packed)))
                for to in graph.receivers[me]
            }
            for to, hop in hops.items():
                hop.watch.silent = (me, to) in dead
            carriers.append(Carrier(graph, me, hops))
        carriers[0].send(Parcel(5, (), (), data()))
        at = 0
        while moving and at != 5:
            at, packed = moving.popleft()
            parcel = read_parcel(packed, graph.size)
            assert (at, parcel.silent) not in seen
            seen.add((at, parcel.silent))
            if at != 5:
                carriers[at].pass_on(parcel)
        if all(5 in first_steps(graph, start, tuple(dead)) for start in range(graph.size)):
            assert at == 5
        outcomes.add(at == 5)
    assert outcomes == {False, True}


def test_a_report_with_a_strange_name_is_ignored():
    log = DetourLog(("a", "b", "c"))
    honest = Detour("a", "b", ("c",), down=True)
    log.note([honest, Detour("a", "c", ("\x1b[2J",), down=True), Detour("a", "z", (), down=True)])
    assert log.all == (honest,)
