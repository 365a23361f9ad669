"""Rounding in a gradient difference can carry the outcome term, so tracking leaves it out."""

import numpy as np
import pytest

from hushsum._research.audit.reconstruct.rounds import Rounds
from hushsum._research.audit.reconstruct.totals import smallest_addends
from hushsum._research.audit.recording import record
from hushsum._research.audit.synthetic import Fusion, Truth
from hushsum_core.methods import METHODS
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.settings import Settings
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.glm.deviance import Deviance
from hushsum_core.models.sensor import SensorFusion
from hushsum_core.network import ring

DRAWS = np.random.default_rng(3)
FEATURES = DRAWS.standard_normal((20, 3))
OUTCOMES = DRAWS.integers(0, 2, (2, 20)).astype(float)
ORIGIN, DIRECTIONS, MOVES = (DRAWS.standard_normal(shape) / 4 for shape in (3, (3, 3), (50, 3)))


def objective(kind, outcomes):
    if kind == "sensor":
        return SensorFusion(FEATURES, outcomes)
    rows = Design(("a", "b", "c"), FEATURES, outcomes, np.zeros(20), np.ones(20), None)
    basis = Basis(np.ones(3), np.eye(3), FEATURES, np.eye(3))
    return Deviance(rows, FAMILIES[kind], basis, 3, np.zeros(3))


def differences(drift):
    return np.diff([drift(move) for move in MOVES], axis=0)


@pytest.mark.parametrize(
    "kind", ["sensor", *(name for name in FAMILIES if FAMILIES[name].allows(METHODS["tracking"]))]
)
def test_no_bit_of_a_difference_depends_on_the_outcomes(kind):
    pair = [objective(kind, outcomes) for outcomes in OUTCOMES]
    here, there = (differences(one.drift_along(ORIGIN, DIRECTIONS)) for one in pair)
    np.testing.assert_array_equal(here, there)

    # Plain differences of gradients, as a custom objective has, agree only to rounding.
    plain = [differences(Objective.drift_along(one, ORIGIN, DIRECTIONS)) for one in pair]
    np.testing.assert_allclose(plain, [here, here], atol=1e-12)
    assert (plain[0] != plain[1]).any()


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e9])
def test_plain_differences_give_away_the_size_of_the_outcome_term(scale):
    sensor = objective("sensor", scale * OUTCOMES[0])
    plain = differences(Objective.drift_along(sensor, ORIGIN, np.eye(3)))
    guess = np.min([smallest_addends(ring.carry(ring.encode(row))) for row in plain], axis=0)
    ratios = guess / np.abs(sensor.gradient(ORIGIN))
    assert ((ratios > 0.3) & (ratios < 3)).all()


def test_with_exactly_equal_totals_a_stage_is_the_same_to_the_bit():
    """Whole numbers make the first totals exact, so only the rounds could differ."""
    draws = np.random.default_rng(4)
    features = draws.integers(0, 10, (3, 6, 3)).astype(float)
    outcomes = draws.integers(0, 10, (3, 6)).astype(float)
    features[2, 0], outcomes[1, 0] = features[1, 0], 2.0**20
    swapped = outcomes.copy()
    swapped[[1, 2], 0] = outcomes[[2, 1], 0]
    seen = []
    for world in (outcomes, swapped):
        parties = [Truth(*party) for party in zip(features, world, strict=True)]
        rounds = Rounds(record(Fusion, parties, Settings(rounds=50, seed=2)).coalition(0))
        assert rounds.count == 50
        seen.append({(k, e): j.tobytes() for k in range(50) for e, j in rounds.messages[k].items()})
    assert seen[0] == seen[1]
