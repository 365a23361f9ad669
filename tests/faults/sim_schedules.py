"""One seeded schedule of faults, and what must be true after it."""

import contextlib
import os
import random
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np

from faults.sim_hosts import SimAgent, SimCoordinator
from faults.sim_problems import STUDIES, WEIGHTS, problem
from faults.sim_world import World
from hushsum_core.errors import PartyError
from hushsum_core.models.results import PartyResult
from hushsum_keydist import records
from hushsum_keydist.handshake import AttemptKeys

MILD = ("reset", "reset", "partition")
LINKS = ("link_dies", "link_flaps", "link_returns")
RESTARTS = ("restart_agent", "restart_agent", "restart_coordinator", "restart_everyone")
# Checkpoints are synced to disk, which would take most of the time.
FAST_DISK = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


@contextlib.contextmanager
def no_secret_used_twice():
    """Watch every encryption, and every element of every party's masks."""
    nonces, masks, real_cipher, real_masks = set(), set(), records.AESGCM, AttemptKeys.add_masks

    class Cipher:
        def __init__(self, key):
            self._key, self._real = key, real_cipher(key)
            self.decrypt = self._real.decrypt

        def encrypt(self, nonce, *rest):
            assert (self._key, nonce) not in nonces, "a nonce is used twice"
            nonces.add((self._key, nonce))
            return self._real.encrypt(nonce, *rest)

    def add_masks(keys, limbs):
        before = limbs.copy()
        real_masks(keys, limbs)
        for element in (limbs - before).T:
            assert element.tobytes() not in masks, "a mask is used twice"
            masks.add(element.tobytes())

    with (
        mock.patch.object(records, "AESGCM", Cipher),
        mock.patch.object(AttemptKeys, "add_masks", add_masks),
    ):
        yield
    assert nonces, "no encryption was seen"


class Trial:
    """A study in a world. Each fault is a method. `lost` is the party that never comes back."""

    def __init__(self, case, world):
        self.case, self.world, self.lost = case, world, None
        self._parties, self._partitioned = range(len(case.tasks)), set()
        self._dead = ()

    def run(self):
        with tempfile.TemporaryDirectory(dir=FAST_DISK) as folder, no_secret_used_twice():
            self._folder = Path(folder)
            self._soon(self.start_coordinator)
            for party in self._parties:
                self._soon(self.start_agent, party)
            with np.errstate(all="ignore"):
                self.world.run()
        self.endings = {p: a.ending for p, a in self.world.agents.items() if p != self.lost}
        return self

    def _soon(self, action, *arguments):
        rng = self.world.rng
        self.world.after(rng.random() * rng.choice((0.01, 0.5, 3)), None, action, *arguments)

    def start_coordinator(self):
        SimCoordinator(self.world, self.case.study, self.case.identities[-1])

    def start_agent(self, party):
        case = self.case
        if party != self.lost:
            parts = (case.identities[party], party, case.tasks[party], self._folder)
            SimAgent(self.world, case.study, *parts)

    def _kill(self, party):
        agent = self.world.agents.get(party)
        if was_alive := agent is not None and agent.alive:
            # As when the machine loses power: the coordinator sees only silence.
            if agent.wire is not None and self.world.rng.random() < 0.3:
                agent.wire.drop()
            agent.kill()
        return was_alive

    def _anyone(self):
        return self.world.rng.choice(self._parties)

    def reset(self):
        agent = self.world.agents.get(self._anyone())
        if agent is not None and agent.wire is not None:
            agent.wire.drop()
            self._soon(agent.wire.other.drop)

    def partition(self):
        """One party after another is cut off, each for less than `timeout`, and only once."""
        world, party = self.world, self._anyone()
        if party not in self._partitioned:
            self._partitioned.add(party)
            world.cut_off.add(party)
            # A restart or two may add to its absence.
            length = world.rng.uniform(0, self.case.study.run.timeout - 4)
            world.after(length, None, world.cut_off.discard, party)
            world.after(length * world.rng.uniform(0.5, 1.5), None, self.partition)

    def link_dies(self):
        """For good, if the other edges still lead from everyone to everyone."""
        study = self.case.study
        edge = self.world.rng.choice(study.graph.edges)
        dead = (*self._dead, edge)
        rest = np.eye(study.graph.size)
        for start, end in set(study.graph.edges) - set(dead):
            rest[start, end] = 1
        if np.linalg.matrix_power(rest, study.graph.size).all() and not study.run.drop_absent:
            self._dead = dead
            self.world.broken[edge] += 1

    def _break(self, edge, seconds):
        self.world.broken[edge] += 1
        self.world.after(seconds, None, self.world.broken.subtract, [edge])

    def link_returns(self):
        self._break(
            self.world.rng.choice(self.case.study.graph.edges), self.world.rng.uniform(0, 3)
        )

    def link_flaps(self):
        rng = self.world.rng
        edge, period = rng.choice(self.case.study.graph.edges), rng.uniform(0.6, 2)
        for turn in range(rng.randint(2, 12)):
            self.world.after(turn * period, None, self._break, edge, period / 2)

    def restart_agent(self, party=None):
        party = self._anyone() if party is None else party
        if self._kill(party):
            self._soon(self.start_agent, party)

    def restart_coordinator(self):
        if (hub := self.world.coordinator) is not None and hub.alive:
            hub.kill()
            self._soon(self.start_coordinator)

    def restart_everyone(self):
        self.restart_coordinator()
        for party in self._parties:
            self.restart_agent(party)

    def lose_agent(self, party=None):
        self.lost = self._anyone() if party is None else party
        self._kill(self.lost)


@cache
def undisturbed(index):
    return Trial(problem(index), World(random.Random(0))).run()


def run_schedule(seed):
    """Raises AssertionError if anything is amiss. Returns counts of what happened."""
    rng = random.Random(seed)
    (index,) = rng.choices(range(len(STUDIES)), WEIGHTS)
    calm = undisturbed(index)
    world = World(
        rng,
        loss=rng.choice((0, 0.005, 0.02, 0.1)),
        repeats=rng.choice((0, 0.05, 0.3)),
        stragglers=rng.choice((0, 0.01, 0.1)),
    )
    trial = Trial(problem(index), world)
    restarts = rng.random() < 0.65
    faults = rng.choices(MILD + RESTARTS * restarts, k=rng.randint(1, 6))
    faults += ["lose_agent"] * (restarts and rng.random() < 0.2)
    faults += rng.choices(LINKS, (2, 1, 1), k=rng.choice((0, 1, 2, 4)))
    for fault in faults:
        kind = rng.choice(("control", "data"))
        moment = rng.randint(1, calm.world.counts[kind] + 3)
        world.triggers[kind, moment].append(partial(_strike, trial, fault))
    if rng.random() < 0.15:
        # Before the run, so that the link is never up.
        _strike(trial, "link_dies")
    _check(trial.run(), calm)
    return world.counts


def _strike(trial, fault):
    trial.world.counts[fault] += 1
    getattr(trial, fault)()


def _check(trial, calm):
    counts, study = trial.world.counts, trial.case.study
    results = {p: end for p, end in trial.endings.items() if isinstance(end, PartyResult)}
    for party, ending in trial.endings.items():
        if party not in results:
            assert trial.lost is not None, f"no result: {ending}"
            # With `drop_absent`, only a result that someone already has may stop the others.
            assert results or not study.run.drop_absent, f"did not go on: {ending}"
            assert isinstance(ending, PartyError), ending
            # Only a party that was out of touch at the end cannot know whom to name.
            assert study.names[trial.lost] in str(ending) or "coordinator" in str(ending), ending
            counts["clear failures"] += 1
    counts["carried links"] += len(trial.world.coordinator.coordinator.detours.all)
    for party, result in results.items():
        absent = set(range(len(study.parties))) - set(result.members)
        assert absent <= ({trial.lost} if study.run.drop_absent else set()), "a party is left out"
        point = result.fit.solution.point
        assert np.allclose(point, trial.case.optimum(result.members), 1e-8, 0), "a wrong answer"
        assert all(other.members == result.members for other in results.values()), "two results"
        counts["went on without"] += bool(absent)
        counts["resends"] += result.usage.resends
        if not any(counts[fault] for fault in (*RESTARTS, "lose_agent")):
            assert _bits(result) == _bits(calm.endings[party]), "other bits than undisturbed"
            counts["same bits"] += 1


def _bits(result):
    solution = result.fit.solution
    own = None if solution.own is None else solution.own.tobytes()
    return solution.point.tobytes(), own, solution.rounds, solution.history
