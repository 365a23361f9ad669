"""Programs whose links fail, and whose parties are killed, frozen and taken back."""

import asyncio
import os
import signal
import threading
from functools import partial

import pytest

import hushsum
from faults.following import SIX, answers, follow, worst_error
from support.commands import PATIENCE, wait_until
from support.studies import HandStudy

FOUR = SIX[:4]


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="it freezes a process")
def test_sensors_follow_a_target_through_faults(tmp_path):
    def await_answer(among, what):
        before = len(answers(tmp_path, "west"))
        wait_until(
            lambda: any(
                tuple(each[1]) == among for each in answers(tmp_path, "west")[before + 1 :]
            ),
            what,
        )

    programs = dict.fromkeys(FOUR, partial(follow, tmp_path, 0.1))
    run = {"graph": "complete", "timeout": 2, "drop_absent": True, "cut": [("south", "west")]}
    with hushsum.local_cluster(programs, programs=True, **run) as cluster:
        await_answer(FOUR, "all answer")
        cluster.restart("north")
        await_answer(FOUR, "the leader is back")
        os.kill(cluster.pids["east"], signal.SIGSTOP)
        await_answer(("north", "south", "west"), "east is left out")
        os.kill(cluster.pids["east"], signal.SIGCONT)
        await_answer(FOUR, "east is taken back")
        (tmp_path / "stop").touch()
        returned = cluster.returned(PATIENCE)
    numbers = [number for number, _, _ in answers(tmp_path, "west")]
    assert numbers == list(range(len(numbers)))
    assert returned == dict.fromkeys(FOUR, 2 * len(numbers))
    assert worst_error(tmp_path) < 1e-9


async def test_a_restart_of_the_coordinator_is_only_a_pause(tmp_path):
    names = SIX[:3]

    def restart(hub):
        wait_until(lambda: answers(tmp_path, "east"), "all answer")
        hub.process.kill()
        hub.wait()
        (tmp_path / "stop").touch()
        return study.coordinator().wait()

    with HandStudy(tmp_path, names, model={"dimension": 2}) as study:
        program = partial(follow, tmp_path, 0.5)
        agents = [hushsum.run_agent(study.path, study.key(name), program=program) for name in names]
        *calls, exit_code = await asyncio.gather(
            *agents, asyncio.to_thread(restart, study.coordinator())
        )
    numbers = [number for number, _, _ in answers(tmp_path, "east")]
    assert exit_code == 0 and numbers == list(range(len(numbers)))
    assert calls == [2 * len(numbers)] * 3
    assert worst_error(tmp_path) < 1e-9


def gossip(folder, me):
    sent = []
    came = []
    for number in range(me.calls, 60):
        if (me.name, number) == ("east", 20) and not (folder / "paused").exists():
            (folder / "paused").touch()
            threading.Event().wait()
        sent += [(number, me.name, name) for name in me.receivers]
        arrived = me.exchange(dict.fromkeys(me.receivers, number))
        came += [(int(value), name, me.name) for name, value in arrived.items()]
        assert all(value == number for value in arrived.values())
    return sent, came


def test_a_restart_loses_no_exchange_between_the_others(tmp_path):
    programs = dict.fromkeys(FOUR, partial(gossip, tmp_path))
    with hushsum.local_cluster(programs, programs=True, edge_prob=0.5, seed=1) as cluster:
        wait_until((tmp_path / "paused").exists, "east pauses")
        cluster.restart("east")
        returned = cluster.returned(PATIENCE)
    sent, came = (
        {message for own in returned.values() for message in own[side] if "east" not in message}
        for side in (0, 1)
    )
    assert sent == came and len(sent) > 100
    assert min(returned["east"][0])[0] >= 20


def test_no_call_is_made_among_fewer_parties_than_a_policy_asks_for():
    sums = []

    def own(me):
        sums.append(me.sum(1))
        cluster.kill("east")
        sums.append(me.sum(1))

    def stuck(me):
        me.sum(1)
        threading.Event().wait()

    parties = {"north": lambda me: me.sum(1) + me.sum(1), "south": None, "east": stuck}
    policy = hushsum.Policy(allow_settings=["drop_absent"])
    with hushsum.local_cluster(parties, programs=True, timeout=1, drop_absent=True) as cluster:
        agent = hushsum.run_agent(cluster.study, cluster.keys["south"], program=own, policy=policy)
        with pytest.raises(hushsum.InputError, match="a run of only 2 parties"):
            asyncio.run(agent)
    assert sums == [3]
