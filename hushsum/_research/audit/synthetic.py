"""The audit's tasks. Each holds one party's synthetic data, and so the truth to score against."""

from dataclasses import dataclass, field

import numpy as np

from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.tasks import ModelTask, TableTask
from hushsum_core.arrays import Array
from hushsum_core.methods import minimise
from hushsum_core.methods.paper import begin
from hushsum_core.methods.party import Party
from hushsum_core.methods.randomness import Randomness
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.models.sensor import SensorFusion, draw_sensor
from hushsum_core.network import Steps


@dataclass
class Truth:
    """One party's data, and its gradient at x(0), x(1), ... where the method takes them."""

    features: Array
    outcomes: Array
    gradients: list[Array] = field(default_factory=list)

    @property
    def curvature(self) -> Array:
        """X'X."""
        return self.features.T @ self.features

    @property
    def outcome_term(self) -> Array:
        """X'y."""
        return self.outcomes @ self.features


def draw_sensors(seed: int, rows: list[int], dimension: int) -> list[Truth]:
    sensors = [draw_sensor(seed, place, count, dimension) for place, count in enumerate(rows)]
    return [Truth(sensor.matrix, sensor.observations) for sensor in sensors]


def draw_patients(seed: int, rows: list[int], dimension: int) -> list[Truth]:
    """An intercept and standard normal features, with outcomes from one logistic model."""
    draws = np.random.default_rng([seed, 0x1061])
    coefficients = draws.choice([-1.0, 1.0], dimension) * 1.5 / np.sqrt(dimension)
    parties = []
    for count in rows:
        features = np.column_stack([np.ones(count), draws.standard_normal((count, dimension - 1))])
        outcomes = draws.logistic(size=count) < features @ coefficients
        parties.append(Truth(features, outcomes.astype(np.float64)))
    return parties


class _LoggedSensor(SensorFusion):
    def __init__(self, truth: Truth) -> None:
        super().__init__(truth.features, truth.outcomes)
        self._log = truth.gradients = []

    def gradient(self, x: Array) -> Array:
        gradient = super().gradient(x)
        self._log.append(gradient.copy())
        return gradient


@dataclass
class SyntheticTask(ModelTask):
    truth: Truth

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        return b""


class Fusion(SyntheticTask):
    """Sensor fusion by the study's method, exactly as the demo runs it."""

    def run(self, party: Party) -> Steps[Fit]:
        return Fit((yield from minimise(party, _LoggedSensor(self.truth))))


class BareAlgorithm(SyntheticTask):
    """Algorithm 1 alone: no totals, and no refusal of the schedules that Theorem 2 studies."""

    def run(self, party: Party) -> Steps[Fit]:
        step, rounds = _step_and_rounds(party)
        push_sum = begin(party, _LoggedSensor(self.truth), step)
        yield from push_sum.open()
        yield from push_sum.run(1, rounds - 1)
        return Fit(party.solution(push_sum.x))


class PushDiging(SyntheticTask):
    """The same updates with w(0) = 1 and the weights 1 / (out-degree + 1)."""

    def run(self, party: Party) -> Steps[Fit]:
        step, rounds = _step_and_rounds(party)
        push_sum = begin(party, _LoggedSensor(self.truth), step)
        push_sum.state[-1] = 1.0
        party.randomness = _Fixed(1 / (len(party.net.out_links) + 1))
        yield from push_sum.run(0, rounds)
        return Fit(party.solution(push_sum.x))


class Regression(SyntheticTask):
    """A whole regression, as `fit` runs it. The first column of the features is the intercept."""

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        import pandas as pd

        table = pd.DataFrame(self.truth.features[:, 1:]).add_prefix("x")
        self._task = TableTask(table.assign(y=self.truth.outcomes), local=True)
        return self._task.load(model, policy, name)

    def run(self, party: Party) -> Steps[Fit]:
        return self._task.run(party)


class _Fixed(Randomness):
    def __init__(self, weight: float) -> None:
        self._weight = weight

    def uniform(self, low: float | Array, high: float | Array, shape: tuple[int, ...]) -> Array:
        return np.full(shape, self._weight)


def _step_and_rounds(party: Party) -> tuple[float, int]:
    step = party.settings.step
    rounds = party.settings.rounds
    assert step is not None and rounds is not None
    return step, rounds
