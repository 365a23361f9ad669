"""Every method in the comparison. Hushsum's own run the code that studies run, in memory.

docs/paper.md shows how to add one.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from hushsum._research.reproduce import baselines
from hushsum._research.reproduce.problem import Method, Trial
from hushsum_core import methods
from hushsum_core.arrays import Array
from hushsum_core.methods.paper import begin
from hushsum_core.methods.party import Party
from hushsum_core.models.sensor import SensorFusion
from hushsum_core.network import Steps

_BATCH_ROUNDS = 50


def algorithm_1(trial: Trial) -> Iterator[Array]:
    """The `paper` method without its stop test, which is no part of the paper's algorithm."""
    driver = trial.driver("paper")
    problem = trial.problem
    pairs = zip(driver.parties, problem.sensors, strict=True)
    agents = [begin(party, sensor, problem.size.step) for party, sensor in pairs]
    seen = [_observe(party) for party in driver.parties]
    yield np.array([agent.y for agent in agents])
    programs = [agent.open() for agent in agents]
    for first in itertools.count(1, _BATCH_ROUNDS):
        driver.run(programs)
        yield from np.stack(seen, axis=1)
        for iterates in seen:
            iterates.clear()
        programs = [agent.run(first, _BATCH_ROUNDS) for agent in agents]


def _observe(party: Party) -> list[Array]:
    iterates: list[Array] = []
    party.observe = lambda _, x: iterates.append(x)
    return iterates


def tracking(trial: Trial) -> Iterator[Array]:
    return _agreed_points(trial, "tracking")


def sealed(trial: Trial) -> Iterator[Array]:
    return _agreed_points(trial, "sealed")


def _agreed_points(trial: Trial, method: str) -> Iterator[Array]:
    """In each round of the schedule, the last common point that has reached each party."""
    driver = trial.driver(method)
    pairs = zip(driver.parties, trial.problem.sensors, strict=True)
    sensors = [_WatchedSensor(party, sensor) for party, sensor in pairs]
    driver.run([sensor.solve() for sensor in sensors])
    x = np.array([sensor.start() for sensor in sensors])
    for now in range(max(max(sensor.arrivals) for sensor in sensors) + 1):
        x = np.array(
            [sensor.arrivals.get(now, own) for sensor, own in zip(sensors, x, strict=True)]
        )
        yield x


class _WatchedSensor(SensorFusion):
    """A sensor that notes the round in which each common point arrives: it is evaluated there."""

    def __init__(self, party: Party, sensor: SensorFusion) -> None:
        super().__init__(sensor.matrix, sensor.observations)
        self._party = party
        self.arrivals: dict[int, Array] = {}

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        self._note(x)
        return super().value_and_gradient(x)

    def solve(self) -> Steps[None]:
        self._note((yield from methods.minimise(self._party, self)).point)

    def _note(self, point: Array) -> None:
        party = self._party
        # Without exchanges, `party.rounds` counts Newton steps.
        exchanges = party.rounds if methods.METHODS[party.settings.method].exchanges else 0
        self.arrivals[exchanges + party.net.total_round] = point


ALGORITHM_1 = Method("Algorithm 1", algorithm_1, also_large=True)

METHODS = [
    ALGORITHM_1,
    Method("Push-DIGing", baselines.push_diging),
    Method("AB/Push-Pull", baselines.push_pull),
    Method("AB/Push-Pull, mix first", partial(baselines.push_pull, mix_first=True)),
    Method("Subgradient-Push", baselines.subgradient_push),
    Method("tracking", tracking, also_large=True),
    Method("sealed", sealed, also_large=True),
    Method("PP-DPGD", baselines.pp_dpgd, also_large=True, paillier=True),
    Method("PP-ADMM", baselines.pp_admm, also_large=True, paillier=True),
]
