"""Programs in real processes, against central answers."""

import asyncio
import time

import numpy as np
import pytest

import hushsum
from faults.following import SIX, cost, reading
from hushsum._api.demo import run_moving_demo
from hushsum._web.live.page import render_state
from hushsum_core.limits import MAX_EXCHANGED
from support.commands import PATIENCE

NAMES = SIX[:3]


def central(number, names=NAMES):
    matrices, observed = zip(*(reading(name, number) for name in names), strict=True)
    return np.linalg.lstsq(np.vstack(matrices), np.concatenate(observed), rcond=None)[0]


def refusal(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except hushsum.HushsumError as error:
        return f"{error.status}: {error}"


def many_calls(me):
    place = NAMES.index(me.name)
    seen = {"parties": me.parties, "iterates": {}, "rounds": []}
    for number, method in enumerate(["tracking", "sealed"]):
        iterates = seen["iterates"][method] = []
        seen[method] = me.solve(
            cost(me.name, number), [place, 0], method=method, callback=iterates.append
        )
    seen["rough"] = me.solve(cost(me.name, 0), [0, 0], tol=1e-3)
    seen["bounded"] = me.solve(
        lambda x: (((x - place) ** 2).sum(), 2 * (x - place)), [0], bounds=(-1, 0.5)
    )
    seen["sums"] = [me.sum(place), me.sum(np.full((3, 4000), place + 0.1)), me.sum([])]
    for number in range(40):
        sent = {name: [number, place, NAMES.index(name)] for name in me.receivers}
        seen["rounds"].append((sent, me.exchange(sent)))
    long = np.arange(MAX_EXCHANGED) + place
    seen["long"] = [me.exchange(dict.fromkeys(me.receivers, long)) for _ in range(4)]
    seen["refusals"] = [
        refusal(me.sum, np.nan),
        refusal(me.sum, "text"),
        refusal(me.exchange, {me.name: 1}),
        refusal(me.solve, cost(me.name, 0), [0, 0], tol=2),
        refusal(me.solve, cost(me.name, 0), [0, 0], method="paper"),
        refusal(me.solve, lambda x: (-x @ x, -2 * x), [0], method="sealed"),
    ]
    seen["after"] = me.sum(1)
    return seen | {"calls": me.calls}


@pytest.fixture(scope="module")
def seen():
    return hushsum.spawn(dict.fromkeys(NAMES, many_calls), graph="complete", edge_prob=0.6)


def test_each_solve_gives_the_central_answer(seen):
    for own in seen.values():
        assert own["parties"] == own["sealed"].parties == NAMES
        np.testing.assert_allclose(own["tracking"].x, central(0), 1e-9)
        np.testing.assert_allclose(own["sealed"].x, central(1), 1e-9)
        assert (own["tracking"].method, own["sealed"].method) == ("tracking", "sealed")
        assert own["bounded"].x.tolist() == [0.5]


def test_tol_history_and_callback(seen):
    north = seen["north"]
    assert north["rough"].rounds < north["tracking"].rounds
    np.testing.assert_allclose(north["rough"].x, central(0), 1e-3)
    rounds, errors = zip(*north["tracking"].history, strict=True)
    assert rounds[-1] == north["tracking"].rounds and errors[-1] < 1e-8 < errors[0]
    for number, method in enumerate(["tracking", "sealed"]):
        assert len(north["iterates"][method]) == north[method].rounds
        np.testing.assert_allclose(north["iterates"][method][-1], central(number), 1e-5)
    own = [seen[name]["iterates"]["tracking"][2].tolist() for name in NAMES]
    assert own[0] != own[1] != own[2]


def test_sums_keep_their_shape(seen):
    for own in seen.values():
        number, table, empty = own["sums"]
        assert (number.shape, table.shape, empty.shape) == ((), (3, 4000), (0,))
        assert number == 3
        np.testing.assert_allclose(table, 3.3, 1e-15)


def test_what_is_sent_comes_in_that_round(seen):
    for name, own in seen.items():
        for number, (_, came) in enumerate(own["rounds"]):
            sent = {other: seen[other]["rounds"][number][0].get(name) for other in NAMES}
            assert {other: array.tolist() for other, array in came.items()} == {
                other: array for other, array in sent.items() if array
            }
    assert {len(sent) for sent, _ in seen["north"]["rounds"]} == {0, 1, 2}
    long = [item for own in seen.values() for came in own["long"] for item in came.items()]
    assert long
    for sender, array in long:
        assert np.array_equal(array, np.arange(MAX_EXCHANGED) + NAMES.index(sender))


def test_a_program_goes_on_after_an_error_that_it_catches(seen):
    expected = [
        "bad_input: An array to be summed",
        "bad_input: Only real numbers",
        "bad_input: In this round",
        "bad_input: tol is 2",
        "bad_input: The paper method must",
        "not_converged: Call 52: The gradient vanishes",
    ]
    for own in seen.values():
        assert [
            text[: len(start)] for text, start in zip(own["refusals"], expected, strict=True)
        ] == expected
        assert (own["after"], own["calls"]) == (3, 53)


def raising(me):
    raise ValueError("a secret reading")


def swallowing(me):
    try:
        me.solve(raising, [0])
    except Exception:
        return me.sum([1, 2])


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (lambda me: me.sum([[1], [2]]), r"call 2 of east is sum of shape \(2, 1\)"),
        (lambda me: me.exchange({}), "call 2 of east is exchange"),
        (lambda me: None, "call 2 of east is the end of its program"),
        (raising, "(?s)east raised an exception before call 2.*a secret reading"),
    ],
)
def test_a_party_that_is_out_of_step_is_named(odd, words):
    def program(me):
        me.sum(0)
        return odd(me) if me.name == "east" else me.sum([1, 2])

    with pytest.raises(hushsum.PartyError, match=words):
        hushsum.spawn(dict.fromkeys(NAMES, program), graph="ring", edge_prob=1)


def test_a_program_cannot_go_on_after_a_call_that_broke_off():
    with pytest.raises(hushsum.PartyError, match="raised an exception in call 1"):
        hushsum.spawn([swallowing] * 2)


def test_an_agent_keeps_its_policy_and_its_exceptions_to_itself():
    refusals = []

    def own(me):
        refusals.append(refusal(me.solve, cost(me.name, 0), [0, 0], method="tracking"))
        refusals.append(me.sum(5))
        raising(me)

    parties = {"north": lambda me: me.sum(1) + me.sum(1), "south": None}
    policy = hushsum.Policy(min_parties=2, allow_methods=["sealed"])
    with hushsum.local_cluster(parties, programs=True, method="sealed") as cluster:
        agent = hushsum.run_agent(cluster.study, cluster.keys["south"], program=own, policy=policy)
        with pytest.raises(hushsum.PartyError, match="a secret reading"):
            asyncio.run(agent)
        with pytest.raises(hushsum.PartyError, match=r"south stopped.*before call 2") as told:
            cluster.returned(PATIENCE)
    assert "secret" not in str(told.value)
    assert "refuses the tracking method" in refusals[0] and refusals[1] == 6


def test_a_sleeping_program_is_waited_for_and_carries_for_others():
    def program(me):
        if me.name == "east":
            me.exchange({})
            time.sleep(3.5)
            woke = time.time()
            return woke, me.sum(1)
        came = me.exchange(dict.fromkeys(me.receivers, 7))
        return time.time(), came, me.sum(1)

    run = {"graph": "complete", "edge_prob": 1, "timeout": 1, "cut": [NAMES[:2]]}
    with hushsum.local_cluster(dict.fromkeys(NAMES, program), programs=True, **run) as cluster:
        north, _, east = cluster.returned(PATIENCE).values()
    assert north[1:] == ({"south": 7}, 3)
    assert north[0] < east[0]


@pytest.mark.parametrize("options", [{"rounds": 200}, {}])
def test_an_objective_that_changes_is_named(options):
    calls = []

    def drifting(x):
        calls.append(None)
        return cost("east", len(calls) // 20)(x)

    objectives = {"north": cost("north", 0), "east": drifting}
    with pytest.raises(hushsum.InputError, match=r"objective of east has changed.*spawn"):
        hushsum.solve(objectives, [0, 0], **options)


def test_the_moving_demo_gives_every_pooled_optimum_and_draws_it():
    pages = []
    record = run_moving_demo(3, 3, 2, {}, pages.append, readings=6)
    assert record.max_error < 1e-9
    assert pages[-1].call == 7 and len(pages[-1].track) == 6
    assert render_state(pages[-1], True).partition('id="track"')[2].count("<circle") == 6


def test_an_agent_returns_what_its_program_did(tmp_path):
    def program(me):
        return me.solve(cost(me.name, 0), [0, 0], method="sealed").x

    parties = {"north": program, "south": None, "east": program}
    with hushsum.local_cluster(parties, programs=True) as cluster:
        files = (cluster.study, cluster.keys["south"])
        own = asyncio.run(hushsum.run_agent(*files, program=program, state=tmp_path))
        returned = cluster.returned(PATIENCE)
    np.testing.assert_allclose([own, returned["east"]], [central(0)] * 2, 1e-9)
    assert returned["south"] is None and not list(tmp_path.glob("*.checkpoint"))
