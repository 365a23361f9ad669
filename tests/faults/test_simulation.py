"""A few hundred seeded schedules, and proof that the simulation notices broken code."""

import random
from collections import Counter
from itertools import count

import pytest

from faults import sim_schedules
from faults.sim_problems import STUDIES, make_problem, two_way_ring
from faults.sim_requests import FAULTS, run_requests
from faults.sim_schedules import Trial, run_schedule, undisturbed
from faults.sim_world import World
from hushsum_agent.run.session import Session
from hushsum_agent.transport.carrier import Carrier
from hushsum_coordinator.liveness import StallDetector
from hushsum_core.limits import MAX_IDLE_STARTS
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control, envelope
from hushsum_core.protocol.delivery import ReliableReceiver, ReliableSender
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import Sealer


@pytest.mark.parametrize("first", [0, 100])
def test_every_schedule_ends_with_the_right_answer_or_a_clear_failure(first):
    seen = Counter()
    for seed in range(first, first + 100):
        try:
            seen += run_schedule(seed)
        except Exception as error:
            error.add_note(f"To repeat it: python tests/faults/simulation.py 1 {seed}")
            raise
    faults = (*sim_schedules.MILD, *sim_schedules.RESTARTS, *sim_schedules.LINKS)
    for what in (*faults, "resends", "resumed", "same bits", "carried links"):
        assert seen[what], what


def never_resend(monkeypatch):
    monkeypatch.setattr(ReliableSender, "probe", lambda out_link: None)


def never_carry(monkeypatch):
    monkeypatch.setattr(Carrier, "pass_on", lambda carrier, parcel: None)


def lose_some_mass(monkeypatch):
    take, calls = ReliableReceiver.take, count()

    def faulty(in_link):
        message = take(in_link)
        if message and message[1] == envelope.EXCHANGE and next(calls) % 200 == 20:
            return bytes(message[: envelope.HEAD_BYTES]).ljust(len(message), b"\0")
        return message

    monkeypatch.setattr(ReliableReceiver, "take", faulty)


def repeat_nonces(monkeypatch):
    monkeypatch.setattr(Sealer, "_sequence", property(lambda _: 0, lambda *_: None))


def repeat_masks(monkeypatch):
    monkeypatch.setattr(AttemptKeys, "add_masks", lambda keys, limbs: None)


@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [
        (never_resend, "no result: Nothing has moved"),
        (never_carry, "no result: Nothing has moved"),
        (lose_some_mass, "other bits|wrong answer|stalled|diverged"),
        (repeat_nonces, "a nonce is used twice"),
        (repeat_masks, "a mask is used twice"),
    ],
)
def test_the_simulation_notices_broken_code(monkeypatch, sabotage, complaint):
    for index in range(len(STUDIES)):
        undisturbed(index)
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(100):
            run_schedule(seed)


def calm_trial(size, **run):
    return Trial(make_problem(size, graph="ring", **run), World(random.Random(0)))


def test_an_agent_killed_as_the_run_ends_finds_its_result_in_its_checkpoint(monkeypatch):
    trial, receive, struck = calm_trial(3, method="sealed"), Session.receive, []

    def die_at_the_end(session, message):
        if message == control.End(0) and not struck:
            struck.append(session)
            for party in range(3):
                trial.restart_agent(party)
        else:
            receive(session, message)

    monkeypatch.setattr(Session, "receive", die_at_the_end)
    assert all(isinstance(ending, PartyResult) for ending in trial.run().endings.values())
    assert struck


def test_a_full_result_is_never_followed_by_one_without_a_party():
    case = make_problem(3, graph="ring", method="sealed", drop_absent=True)
    last = Trial(case, World(random.Random(0))).run().world.counts["data"]
    trial = Trial(case, World(random.Random(0)))
    trial.world.triggers["data", last].append(lambda: trial.lose_agent(2))
    endings = trial.run().endings
    assert [ending.members for ending in endings.values()] == [(0, 1, 2)] * 2


@pytest.mark.parametrize("method", ["sealed", "tracking"])
def test_a_path_that_is_never_whole_at_one_time_is_enough(method):
    """0 and 1 never meet, and 2 is linked to only one of them at a time."""
    case = make_problem(3, graph="complete", method=method)
    calm = Trial(case, World(random.Random(0))).run()
    world = World(random.Random(0))
    world.broken.update([(0, 1), (1, 0), (0, 2), (2, 0)])

    def swap(linked, other):
        world.broken.subtract([(linked, 2), (2, linked)])
        world.broken.update([(other, 2), (2, other)])
        if world.coordinator is None or world.coordinator.alive:
            world.after(1.1, None, swap, other, linked)

    swap(0, 1)
    for party, ending in Trial(case, world).run().endings.items():
        assert ending.fit.solution.point.tolist() == calm.endings[party].fit.solution.point.tolist()


def test_a_split_network_ends_the_run_and_both_sides_are_named():
    world = World(random.Random(0))
    world.broken.update([(1, 2), (2, 1), (4, 0), (0, 4)])
    trial = Trial(make_problem(5, graph=two_way_ring(5)), world).run()
    sides = ("party0, party1", "party2, party3, party4")
    for ending in trial.endings.values():
        assert any(f"from {a} to {b}." in str(ending) for a, b in (sides, sides[::-1])), ending
    assert world.now < 2 * trial.case.study.run.timeout


def test_each_partys_return_puts_off_a_stall_once():
    stall = StallDetector(make_problem(3, timeout=20.0).study, 0)
    # Three partitions in a row. Then a connection flaps, and still nothing moves.
    returns = {18: 0, 36: 1, 54: 2} | dict.fromkeys(range(60, 200, 5), 0)
    for now in range(200):
        if now in returns:
            stall.reconnected(returns[now], now)
        assert stall.expired(now) == (now > 54 + 24)


def test_a_party_that_is_restarted_for_ever_and_gets_nowhere_ends_the_run():
    trial = calm_trial(3)
    world = trial.world

    def crash():
        trial.restart_agent(1)
        world.triggers["data", world.counts["data"] + 3].append(crash)

    world.triggers["data", 3].append(crash)
    for ending in trial.run().endings.values():
        assert f"party1 has started {MAX_IDLE_STARTS} times" in str(ending)


def test_requests_get_their_answers_through_every_kind_of_fault():
    seen = sum(map(run_requests, range(24)), Counter())
    assert all(seen[what] for what in (*FAULTS, "answers", "refusals"))
