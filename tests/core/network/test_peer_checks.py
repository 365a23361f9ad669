"""What a party sends in a total, and what it refuses from its peers and the coordinator."""

import numpy as np
import pytest

from hushsum_core.errors import InputError, PartyError
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.network import peers, ring
from hushsum_core.network.graphs import named_graph
from hushsum_core.network.schedule import TOTALS, WINDOW_ROUNDS, LocalSchedule, Schedule
from hushsum_core.network.totals import JointError, decide, decide_array, total
from hushsum_core.protocol import envelope, wire
from hushsum_core.protocol.envelope import DECISION, FAILURE, FRAGMENT, GATHERED


def ring_of_three(tap=None):
    """Party 0 sends to 1, and 1 to 2. There are no masks, so a tap sees the shares."""
    driver = MemoryDriver(Settings(), Schedule(named_graph("ring", 3), 1.0, 0), tap)
    return driver, [party.net for party in driver.parties]


def enveloped(kind, payload):
    return envelope.head(kind, 0, len(payload)) + payload


def told(*messages, tap=None):
    """Party 1, after the leader has sent these."""
    _, nets = ring_of_three(tap)
    for message in messages:
        nets[0].out_links[1].send(message)
    return nets[1]


def test_an_invalid_share_is_sent_as_noise_so_the_others_sum_stays_hidden():
    shares, sent = np.ones((3, 500)), []
    shares[1, 0] = np.nan
    for _ in range(2):
        driver, nets = ring_of_three(lambda edge, message: sent.append((edge, message)))
        driver.run([total(net, {"x": shares[net.me]}, strict=False) for net in nets])
    first, second = (
        ring.from_bytes(envelope.split(message)[2]) for edge, message in sent if edge == (1, 2)
    )
    assert (first != second).mean() > 0.99


@pytest.mark.parametrize(
    "message",
    [b"short", enveloped(GATHERED, b"\1"), enveloped(FRAGMENT, b"")],
    ids=["no envelope", "another kind", "an empty fragment"],
)
def test_a_message_that_is_not_the_one_due_is_blamed_on_its_sender(message):
    with pytest.raises(PartyError, match="party 0 sent a message of the wrong shape"):
        next(told(message).receive(0, DECISION), None)


def test_fragments_cannot_add_up_to_more_than_the_size_limit(monkeypatch):
    monkeypatch.setattr(peers, "MAX_MESSAGE_BYTES", 10)
    with pytest.raises(PartyError, match="party 0 sent a message over the size limit"):
        next(told(*[enveloped(FRAGMENT, bytes(6))] * 2).receive(0, DECISION), None)


def test_a_message_over_the_size_limit_is_not_sent(monkeypatch):
    monkeypatch.setattr(peers, "MAX_MESSAGE_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        next(told().send_when_active([2], DECISION, bytes(11)), None)


def test_a_schedule_that_never_activates_an_edge_is_blamed_on_the_coordinator(monkeypatch):
    monkeypatch.setattr(peers, "_LONGEST_WAIT_ROUNDS", WINDOW_ROUNDS)
    net = told()
    for index in (0, 1):
        net.schedule.put(TOTALS, index, bytes(2 * WINDOW_ROUNDS // 8))
    with pytest.raises(PartyError, match="The coordinator never activates an edge"):
        next(net.send_when_active([2], DECISION, b"\1"), None)


def test_a_window_of_the_wrong_size_is_blamed_on_the_coordinator():
    with pytest.raises(PartyError, match="The coordinator sent a schedule of the wrong shape"):
        told().schedule.put(TOTALS, 0, b"short")


def test_a_window_that_was_not_asked_for_is_not_kept():
    asked = []
    schedule = LocalSchedule(1, lambda traffic, index: asked.append(index))
    schedule.put(TOTALS, 9, bytes(WINDOW_ROUNDS // 8))
    next(schedule.window(TOTALS, 9), None)
    assert asked == [9, 10]


def test_the_leaders_failure_cannot_steer_a_terminal():
    net = told(enveloped(FAILURE, wire.pack({"exit_code": 2, "message": "a\x1b[2Jb"})))
    with pytest.raises(JointError) as caught:
        next(decide(net, float, float))
    assert str(caught.value.error) == "a [2Jb"


def test_a_malformed_decision_is_not_passed_on():
    edges = []
    net = told(enveloped(DECISION, wire.pack("text")), tap=lambda edge, _: edges.append(edge))
    with pytest.raises(PartyError, match="party 0 sent a NaN or a message of the wrong shape"):
        next(decide(net, float, float), None)
    assert edges == [(0, 1)]


def test_a_decided_array_must_have_the_expected_shape():
    net = told(enveloped(DECISION, wire.pack({"values": np.ones(3)})))
    with pytest.raises(PartyError, match="party 0 sent a decision of the wrong shape"):
        next(decide_array(net, (2,), lambda: None), None)
