"""Logistic regression."""

import math

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.family import Problem
from hushsum_core.models.glm.calibration import calibration_shares, read_calibration
from hushsum_core.models.glm.fit import Start, UnitDispersionGlm
from hushsum_core.models.outcomes import PROPORTION
from hushsum_core.models.results import Findings
from hushsum_core.models.separation import constant_outcome
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Totals


class Binomial(UnitDispersionGlm):
    """The binomial family, written in both tails' own terms so that nothing cancels near 0 or 1."""

    usual_variance = 1.0
    ratio = "odds ratio"
    outcome = PROPORTION

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(-eta)))

    def variance(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return np.asarray(odds / np.square(1 + odds))

    def variance_slope(self, eta: Array) -> Array:
        return np.asarray(-self.variance(eta) * np.tanh(eta / 2))

    def score(self, eta: Array, y: Array) -> Array:
        return (1 - y) * self.mean(eta) - y * self.mean(-eta)

    def loss(self, eta: Array, y: Array) -> Array:
        return np.asarray(np.log1p(np.exp(-np.abs(eta))) + eta * ((eta > 0) - y))

    def terms(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """All from the odds of the less likely outcome, and y's distance from the likelier."""
        odds = np.exp(-np.abs(eta))
        apart = ~np.signbit(eta) - y
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        return np.log1p(odds) + eta * apart, apart - np.copysign(rarer, eta), rarer * likelier

    def saturated(self, y: Array) -> Array:
        values = np.zeros(len(y))
        shares = y[inside := (y > 0) & (y < 1)]
        values[inside] = shares * np.log(shares) + (1 - shares) * np.log1p(-shares)
        return values

    def start_shares(self, design: Design) -> Shares:
        weights = design.weights
        y = design.outcome
        # Newton's first step from zero, which thus needs no total of its own.
        working = 0 * y if design.has_offset else 4 * y - 2
        return {
            "events": weights @ y,
            "non_events": weights @ (1 - y),
            "gradient": (weights * working) @ design.matrix,
        }

    def start(self, sums: Totals, size: int) -> Start:
        if not (sums["events"] and sums["non_events"]):
            raise constant_outcome()
        return Start(sums["gradient"], math.log(sums["events"] / sums["non_events"]))

    def likelihood_constant(self, design: Design) -> float:
        """As in R, a proportion's weight is its number of trials, unless cbind() gave those."""
        y = design.outcome
        trials = design.weights if design.trials is None else design.trials
        if not (saturated := self.saturated(y)).any():
            return 0.0
        # SciPy takes longer to import than most fits to run, and outcomes of 0 and 1 need none.
        from scipy.special import gammaln

        orders = gammaln(1 + trials) - gammaln(1 + trials * [y, 1 - y]).sum(axis=0)
        return float(design.weights @ (saturated + orders / trials))

    def assess(self, net: Network, problem: Problem, theta: Array, eta: Array) -> Steps[Shares]:
        return calibration_shares(net, problem, theta, eta, self.mean(eta))

    def findings(self, sums: Totals) -> Findings:
        return read_calibration(sums)


FAMILY = Binomial()
