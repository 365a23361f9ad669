"""What a wiretapper gains by sending a link's records again, or records of its own."""

from collections import defaultdict

import pytest

from hushsum_agent.transport.links import Links
from hushsum_core.limits import LINK_WINDOW_MESSAGES
from hushsum_keydist.records import HEADER, OVERHEAD, PROBE
from support.keyed import agree, roster


class Wire:
    """The link from party 0 to party 1, which has carried one message and one probe."""

    def __init__(self):
        study, identities, _ = roster()
        self.sent, self.replies = defaultdict(list), []
        self.sender, self.receiver, _ = (
            Links(keys, study.graph, self) for keys in agree(study, identities)
        )
        self.sender.out_links[1].send(b"update")
        self.sender.out_links[1].probe()
        self.message, self.probe = self.sent[1]
        for record in self.sent[1]:
            self.receiver.receive(b"true", record)

    def transmitter(self, receiver):
        return self.sent[receiver].append

    def reply(self, route, record):
        self.replies.append((route, record))


@pytest.mark.parametrize(
    "record", [b"x", HEADER.pack(PROBE, 9, 0, 0).ljust(OVERHEAD)], ids=["short", "no neighbour"]
)
def test_a_short_record_or_one_from_no_neighbour_is_refused(record):
    receiver = Wire().receiver
    assert not receiver.receive(b"other", record)
    assert receiver.refused == 1


def test_a_replayed_probe_gets_no_answer():
    wire = Wire()
    wire.receiver.receive(b"other", wire.probe)
    assert (wire.receiver.refused, len(wire.replies)) == (1, 1)


def test_a_replayed_acknowledgement_is_refused():
    wire = Wire()
    for refused in (0, 1):
        wire.sender.receive_ack(1, wire.replies[0][1])
        assert wire.sender.refused == refused


def test_a_replay_cannot_draw_acknowledgements_to_another_connection():
    wire = Wire()
    for _ in range(LINK_WINDOW_MESSAGES // 2):
        wire.sender.out_links[1].send(b"update")
        wire.receiver.receive(b"true", wire.sent[1][-1])
    for record in (wire.message, wire.probe):
        wire.receiver.receive(b"other", record)
    while wire.receiver.in_links[0].take():
        pass
    assert [route for route, _ in wire.replies] == [b"true", b"true"]
