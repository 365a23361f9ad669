"""Whom a standing study's coordinator hears, and as what."""

from unittest.mock import Mock

import pytest

from hushsum_coordinator.requests import RequestQueue
from hushsum_core import limits
from hushsum_core.models.model import Model
from hushsum_core.protocol import control, standing, wire
from hushsum_keydist.requests import Asker
from support.keyed import standing_roster

STUDY, _, _, ANA = standing_roster()
ANALYST = len(STUDY.parties)


def join(queue, place, role, process=b""):
    line = Mock()
    joined = queue.join(place, line, control.Join(process, STUDY.field_digests, role=role), 0)
    return line if joined else None


def asked():
    queue = RequestQueue(STUDY, 0)
    sites, analyst = [join(queue, place, "site") for place in range(3)], join(queue, 3, "analyst")
    asker = Asker(STUDY, ANA, Model(formula="y ~ a"), "sealed", 0)
    queue.receive(ANALYST, analyst, asker.ask, 0)
    return queue, sites, analyst, asker.request


@pytest.mark.parametrize("role", ["site", None])
def test_an_analyst_is_no_party(role):
    assert not join(RequestQueue(STUDY, 0), ANALYST, role)


def test_an_analyst_can_neither_give_a_verdict_nor_join_the_run():
    queue, sites, analyst, request = asked()
    ready = standing.Verdict(request.id, "ready")
    for place, line in ((0, sites[0]), (1, sites[1]), (ANALYST, analyst)):
        queue.receive(place, line, ready, 0)
    assert queue.run is None
    queue.receive(2, sites[2], ready, 0)
    for_the_run = control.Join(b"", request.study_in(STUDY).field_digests)
    for place, line in ((0, sites[0]), (ANALYST, analyst)):
        queue.receive(place, line, standing.InRun(request.id, wire.pack(for_the_run)), 0)
    queue.receive(1, sites[1], standing.InRun(b"an earlier run", wire.pack(for_the_run)), 0)
    assert [party.connection is not None for party in queue.run.parties] == [True, False, False]


def test_a_second_process_does_not_take_a_live_sites_place():
    queue = RequestQueue(STUDY, 0)
    assert join(queue, 0, "site", b"first") and not join(queue, 0, "site", b"second")


def test_one_key_has_a_bounded_number_of_connections_and_each_has_one_request():
    queue, _, analyst, _ = asked()
    queue.receive(ANALYST, analyst, Asker(STUDY, ANA, Model(target="y"), "sealed", 0).ask, 0)
    assert len(queue.listings) == 1
    more = [join(queue, ANALYST, "analyst") for _ in range(limits.MAX_ANALYST_CONNECTIONS)]
    assert all(more[:-1]) and not more[-1]


@pytest.mark.parametrize("whose", ["forged", "another member's"])
def test_a_request_is_listed_only_if_its_caller_has_signed_it(whose):
    queue = RequestQueue(STUDY, 0)
    ask = Asker(STUDY, ANA, Model(formula="y ~ a"), "sealed", 0).ask
    place = 0
    if whose == "forged":
        ask, place = standing.Ask(ask.body, bytes(64)), ANALYST
    line = join(queue, place, "analyst")
    queue.receive(place, line, ask, 0)
    assert not queue.listings and line.send.call_args.args[0].exit_code == 2


def test_a_run_that_the_network_blocks_is_named_and_the_queue_goes_on():
    queue, sites, analyst, request = asked()
    for place, line in enumerate(sites):
        queue.receive(place, line, standing.Verdict(request.id, "ready"), 0)
    queue.run.tick = lambda now: None
    queue.run.broken_links = "party2 cannot reach party0."
    callers = [analyst]

    def live_until(seconds):
        for now in seconds:
            for place, line in enumerate(sites):
                queue.receive(place, line, standing.Ping(), now)
            queue.tick(now)
            for line in callers:
                queue.receive(ANALYST, line, standing.Ping(), now)

    live_until(range(1, 21))
    told = [call.args[0] for call in analyst.send.call_args_list]
    assert {progress.state for progress in told[5:]} == {"blocked"}
    assert told[-1].hold_up == "party2 cannot reach party0."
    callers.append(other := join(queue, ANALYST, "analyst"))
    queue.receive(ANALYST, other, Asker(STUDY, ANA, Model(target="y"), "sealed", 0).ask, 20)
    live_until([21])
    ending = analyst.send.call_args_list[-2].args[0]
    assert ending.exit_code == 4 and "party2 cannot reach party0" in ending.reason
    assert [listing.state for listing in queue.listings] == ["in review", "failed"]
