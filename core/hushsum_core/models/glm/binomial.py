"""Logistic regression."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hushsum_core.arrays import Array
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.glm.fit import Start, UnitDispersionGlm, constant_outcome
from hushsum_core.network.totals import Shares, Totals


class Binomial(UnitDispersionGlm):
    """The binomial family, written in both tails' own terms so that nothing cancels near 0 or 1."""

    usual_variance = 1.0
    outcome_advice = "It must be from 0 to 1. Recode it, or use a formula such as I(y > 0) ~ x."

    def accepts(self, y: Array) -> NDArray[np.bool_]:
        return (y >= 0) & (y <= 1)

    def mean(self, eta: Array) -> Array:
        return np.asarray(special.expit(eta))

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) * self.mean(-eta)

    def score(self, eta: Array, y: Array) -> Array:
        return (1 - y) * self.mean(eta) - y * self.mean(-eta)

    def half_deviance(self, eta: Array, y: Array) -> Array:
        fit = y * special.log_expit(eta) + (1 - y) * special.log_expit(-eta)
        return np.asarray(_saturated(y) - fit)

    def start_shares(self, design: Design) -> Shares:
        weights, y = design.weights, design.outcome
        return {"events": weights @ y, "non_events": weights @ (1 - y)}

    def start(self, sums: Totals, size: int) -> Start:
        if not (sums["events"] and sums["non_events"]):
            raise constant_outcome()
        return Start(np.zeros(size))

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        return float(weights @ (_saturated(y) - special.gammaln([1 + y, 2 - y]).sum(axis=0)))


def _saturated(y: Array) -> Array:
    return np.asarray(special.xlogy(y, y) + special.xlogy(1 - y, 1 - y))


FAMILY = Binomial()
