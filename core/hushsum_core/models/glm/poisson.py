"""Poisson regression."""

import math

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.glm.fit import Start, UnitDispersionGlm
from hushsum_core.models.outcomes import COUNT
from hushsum_core.models.separation import constant_outcome
from hushsum_core.network.totals import Shares, Totals


class Poisson(UnitDispersionGlm):
    """The Poisson family, with the log link."""

    ratio = "rate ratio"
    outcome = COUNT
    null_allows_for_offset = True
    libraries = ("scipy.special",)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    variance = variance_slope = mean

    def loss(self, eta: Array, y: Array) -> Array:
        """y (e^t - 1 - t) with t = eta - log y, which stays accurate for large counts."""
        excess = eta - np.log(np.where(y > 0, y, 1))
        return np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(eta))

    def start_shares(self, design: Design) -> Shares:
        return {
            "events": design.weights @ design.outcome,
            "exposure": design.weights @ np.exp(design.offset),
            "column_sums": design.weights @ design.matrix,
        }

    def start(self, sums: Totals, size: int) -> Start:
        """The first guess is the overall rate, for every row."""
        if not sums["events"]:
            raise constant_outcome()
        log_rate = math.log(sums["events"] / sums["exposure"]) if sums["exposure"] else 0.0
        return Start(log_rate * sums["column_sums"], log_rate)

    def likelihood_constant(self, design: Design) -> float:
        from scipy import special

        weights = design.weights
        y = design.outcome
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))


FAMILY = Poisson()
