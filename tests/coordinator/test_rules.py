"""What one member can and cannot make the coordinator do."""

import pytest

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.liveness import StallDetector
from hushsum_core.protocol import control
from support.keyed import greet, roster

ESCAPE = "a\x1b[2Jb"


class Line:
    def __init__(self):
        self.heard, self.closed = [], False

    def send(self, message):
        self.heard.append(message)

    def close(self):
        self.closed = True

    def of(self, kind):
        return [message for message in self.heard if isinstance(message, kind)]


class Scene:
    """A coordinator that three parties have joined."""

    def __init__(self, **run):
        self.study, identities, _ = roster(**run)
        self.coordinator, self.now = Coordinator(self.study, 0), 0
        self.hellos = [side.hello for side in greet(self.study, identities)]
        self.lines = [self.join(party) for party in range(3)]

    def join(self, party, fields=None):
        join = control.Join(b"process", self.study.field_digests | (fields or {}))
        self.coordinator.join(party, line := Line(), join, self.now)
        return line

    def say(self, party, message):
        self.coordinator.receive(party, self.lines[party], message, self.now)

    def begin(self):
        for party, hello in enumerate(self.hellos):
            self.say(party, control.Offer(hello, used=False))
        return self

    def hear_only(self, *parties):
        while self.now <= self.study.timeouts.patience + 1:
            self.now += 1
            for party in parties:
                self.say(party, control.Heartbeat("loading"))
            self.coordinator.tick(self.now)
        return self


def test_a_hello_in_another_partys_name_ends_the_run():
    scene = Scene()
    scene.say(1, control.Offer(scene.hellos[2], used=False))
    assert "party1 sent a handshake key in another party's name" in scene.coordinator.ending.reason


def test_a_used_hello_begins_no_attempt():
    scene = Scene()
    for party, hello in enumerate(scene.hellos):
        scene.say(party, control.Offer(hello, used=party == 2))
    assert scene.coordinator.attempt is None and scene.lines[2].of(control.Renew)


def test_each_member_is_given_the_first_grants_of_the_earlier_ones():
    scene = Scene().begin()
    for party, *sealed in ((1, b"1-2"), (0, b"0-1", b"0-2"), (0, b"again", b"again"), (2,)):
        scene.say(party, control.Grants(tuple(sealed)))
    granted = [scene.lines[party].of(control.Granted) for party in range(3)]
    assert granted == [[control.Granted(each)] for each in ((), (b"0-1",), (b"0-2", b"1-2"))]


def test_a_member_cannot_confirm_twice():
    scene = Scene().begin()
    for party, proof in ((0, b"a"), (1, b"b"), (2, b"c"), (2, b"again")):
        scene.say(party, control.Confirm(proof))
    assert scene.lines[0].of(control.Confirmed) == [control.Confirmed((b"a", b"b", b"c"))]


def test_a_connection_takes_no_part_in_an_attempt_before_its_hello():
    scene = Scene().begin()
    scene.lines[0] = scene.join(0)
    for party in range(3):
        scene.say(party, control.Grants((b"stale", b"stale")))
    assert not scene.lines[1].of(control.Granted)


def test_a_replaced_connection_is_closed_and_counts_for_nothing():
    scene = Scene().begin()
    new = scene.join(1)
    assert scene.lines[1].closed
    scene.say(1, control.Failed("stale", recoverable=False))
    scene.coordinator.leave(1, scene.lines[1])
    assert scene.coordinator.ending is None and scene.coordinator.parties[1].connection is new


def test_a_check_does_not_take_a_partys_place():
    scene = Scene()
    check = control.Join(b"", scene.study.field_digests, only_checking=True)
    assert not scene.coordinator.join(1, line := Line(), check, scene.now)
    assert line.heard == [control.Membership(())]


def test_a_stranger_cannot_put_a_note_on_a_party_that_is_there():
    coordinator = Scene().coordinator
    coordinator.refuse(1, "a caller gave its name")
    assert (coordinator.refused, coordinator.parties[1].note) == (1, "")


def test_a_party_is_dropped_only_if_the_study_allows_and_two_remain():
    for scene in (
        Scene(timeout=5).hear_only(0, 1),
        Scene(timeout=5, drop_absent=True).hear_only(0),
    ):
        assert "stayed away" in scene.coordinator.ending.reason
        assert len(scene.coordinator.present) == 3


def test_a_dropped_party_cannot_come_back():
    scene = Scene(timeout=5, drop_absent=True).hear_only(0, 1)
    (ending,) = scene.join(2).heard
    assert ending.reason.startswith("The run went on without party2")


def test_a_study_with_an_extra_setting_is_refused_in_printable_words():
    (ending,) = Scene().join(1, {ESCAPE: b""}).heard
    assert "differs from the coordinator's in a [2Jb" in ending.reason


def test_a_partys_reason_cannot_steer_a_terminal(caplog):
    scene = Scene()
    scene.say(1, control.Failed(ESCAPE, recoverable=False))
    coordinator = scene.coordinator
    for text in (coordinator.ending.reason, coordinator.parties[1].note, caplog.messages[-1]):
        assert text.endswith("a [2Jb")


@pytest.mark.parametrize("claim", [{"waiting_for": 3}, {"unanswered": (3,)}])
def test_a_heartbeat_may_name_a_party_that_does_not_exist(claim):
    stall = StallDetector(Scene().study, 0)
    assert "party0" not in stall.explain({0: control.Heartbeat("totals", **claim)})


def test_parties_that_wait_in_different_calls_are_named():
    scene = Scene().begin()
    for party, call in enumerate([(4, "exchange"), (5, "exchange"), (5, "exchange")]):
        scene.say(party, control.Heartbeat("totals", call=call))
    scene.coordinator.tick(0)
    assert scene.coordinator.ending is None
    scene.say(0, control.Heartbeat("totals", call=(5, ESCAPE)))
    scene.coordinator.tick(0)
    reason = scene.coordinator.ending.reason
    assert "call 5 of party0 is a [2Jb, but call 5 of party1 is exchange" in reason


def test_a_program_does_not_run_beside_an_objective():
    scene = Scene()
    join = control.Join(b"process", scene.study.field_digests, program=True)
    scene.coordinator.join(1, scene.lines[1], join, 0)
    assert "Only party1 came with a program" in scene.begin().coordinator.ending.reason
