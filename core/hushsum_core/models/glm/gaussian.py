"""Linear regression."""

import math

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.party import Party
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.family import Problem
from hushsum_core.models.glm.fit import Glm, Start
from hushsum_core.models.mixed.reml import fit_by_reml
from hushsum_core.models.outcomes import NUMBER
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Totals


class Gaussian(Glm):
    """The normal family, with the identity link. Its dispersion is estimated, so tests use t."""

    quadratic = True
    statistic = "t"
    outcome = NUMBER
    r_squared_name = "R²"
    null_allows_for_offset = True

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def loss(self, eta: Array, y: Array) -> Array:
        return np.square(eta - y) / 2

    def start_shares(self, design: Design) -> Shares:
        weights = design.weights
        y = design.outcome - design.offset
        return {
            "outcome_squares": weights @ np.square(y),
            "outcome_sum": weights @ y,
            "weight_sum": weights.sum(),
        }

    def start(self, sums: Totals, size: int) -> Start:
        """The unit is a power of two that brings the outcome's length near 1."""
        _, exponent = math.frexp(math.sqrt(sums["outcome_squares"]))
        unit = math.ldexp(1.0, exponent)
        return Start(np.zeros(size), float(sums["outcome_sum"] / sums["weight_sum"]) / unit, unit)

    def dispersion(self, deviance: float, df_residual: float) -> float:
        return deviance / df_residual if df_residual > 1e-9 else math.nan

    def likelihood_constant(self, design: Design) -> float:
        return float(np.log(design.weights).sum()) / 2

    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        spread = math.log(2 * math.pi * deviance / n_rows) if deviance else math.nan
        return -n_rows / 2 * (spread + 1)

    def fit_random_intercept(
        self, party: Party, problem: Problem, theta: Array, unit: float
    ) -> Steps[Fit]:
        return fit_by_reml(party, problem, unit)


FAMILY = Gaussian()
