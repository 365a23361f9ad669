"""One party's share of Cox's partial likelihood, with Efron's treatment of ties."""

from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.nonsmooth import Nonsmooth
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.models.cox.risk_sets import RiskSets
from hushsum_core.models.design.matrix import Design, group_sums, weighted_gram
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.separation import refuse_separation
from hushsum_core.network.totals import Shares, Symmetric


class _Terms(NamedTuple):
    """By row: the risk r and the cumulative hazard. By event: its hazard and mean column."""

    loss: float
    risks: Array
    cumulative: Array
    hazards: Array
    means: Array


class PartialLikelihood(DenseObjective):
    """Minus the log partial likelihood, plus an equal share of the l2 penalty.

    With r = w exp(eta), the d events at one time have the mean weight v, and add

        sum over l < d of v log(sum of r at risk - (l / d) sum of their r) - sum of their w eta.

    `event_share` is the pooled share of events among rows, and so the usual curvature.
    """

    def __init__(self, design: Design, basis: Basis, parties: int, event_share: float) -> None:
        self._design = design
        self._basis = basis
        self._event_share = event_share
        self._penalty = basis.penalty_hessian / parties
        self.nonsmooth = None if basis.l1 is None else Nonsmooth(basis.l1)
        self._sets = sets = RiskSets(design)
        self._strata = (
            np.zeros(len(design.weights), np.intp) if design.strata is None else design.strata
        )
        # A shift within a stratum changes nothing, and this one keeps the Hessian's digits.
        means = group_sums(self._strata, basis.columns) / np.bincount(self._strata)[:, None]
        self._columns = np.asfortranarray(basis.columns - means[self._strata])
        at = sets.set_of_event
        ties = np.bincount(sets.set_of_event)
        places = np.argsort(np.argsort(at, kind="stable")) - (ties.cumsum() - ties)[at]
        self._ties = ties
        self._fractions = places / ties[at]
        self._mean_weights = (group_sums(at, design.weights[sets.events]) / ties)[at]
        self._kept: tuple[Array, _Terms] | None = None
        super().__init__(np.zeros(basis.size))

    def _at_each_event(self, values: Array) -> Array:
        """The sum of the rows' values over the event's risk set, less its fraction of the ties."""
        at = self._sets.set_of_event
        tied = group_sums(at, values[self._sets.events])
        return np.asarray(self._sets.sum_rows(values)[at] - self._fractions * tied[at])

    def _over_events(self, values: Array) -> Array:
        """The transpose: for each row, the sum over the events that it is at risk of."""
        at = self._sets.set_of_event
        sums = self._sets.sum_sets(group_sums(at, values))
        sums[self._sets.events] -= group_sums(at, self._fractions * values)[at]
        return sums

    def _terms(self, theta: Array) -> _Terms:
        """Those of the last point are kept, since the diagnostics need them again."""
        if self._kept is None or not np.array_equal(self._kept[0], theta):
            self._kept = (theta.copy(), self._new_terms(theta))
        return self._kept[1]

    def _new_terms(self, theta: Array) -> _Terms:
        design = self._design
        events = self._sets.events
        eta = self._columns @ theta + design.offset
        peaks = np.full(int(self._strata.max(initial=0)) + 1, -np.inf)
        np.maximum.at(peaks, self._strata, eta)
        eta -= peaks[self._strata]
        risks = design.weights * np.exp(eta)
        at_risk = self._at_each_event(risks)
        loss = float(self._mean_weights @ np.log(at_risk) - design.weights[events] @ eta[events])
        hazards = self._mean_weights / at_risk
        means = np.empty((len(events), len(theta)), order="F")
        for mean, column in zip(means.T, self._columns.T, strict=True):
            mean[:] = self._at_each_event(risks * column) / at_risk
        return _Terms(loss, risks, self._over_events(hazards), hazards, means)

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        design = self._design
        terms = self._terms(x)
        expected = terms.risks * terms.cumulative
        gradient = (expected - design.weights * design.outcome) @ self._columns
        hessian = weighted_gram(self._columns, expected)
        hessian -= weighted_gram(terms.means, self._mean_weights)
        pull = self._penalty @ x
        return terms.loss + float(x @ pull) / 2, gradient + pull, hessian + self._penalty

    def trend_in_time(self, theta: Array) -> Shares:
        """The score of coefficients that grow with time t, and its information.

        Each event adds its Schoenfeld residual times t, and its variance times t and t^2.
        """
        design = self._design
        assert design.time is not None
        terms = self._terms(theta)
        events = self._sets.events
        times = design.time[events]
        observed = (design.weights[events] * times) @ self._columns[events]

        def information(factors: Array) -> Symmetric:
            expected = terms.risks * self._over_events(terms.hazards * factors)
            means = _signed_gram(terms.means, self._mean_weights * factors)
            return Symmetric(_signed_gram(self._columns, expected) - means)

        return {
            "trend_score": observed - (self._mean_weights * times) @ terms.means,
            "trend_covariance": information(times),
            "trend_information": information(times**2),
        }

    def scores(self, theta: Array) -> Array:
        """Each row's weighted score residual."""
        terms = self._terms(theta)
        events = self._sets.events
        at = self._sets.set_of_event
        scores = np.empty_like(self._columns)
        for score, column, means in zip(scores.T, self._columns.T, terms.means.T, strict=True):
            expected = column * terms.cumulative - self._over_events(terms.hazards * means)
            score[:] = -terms.risks * expected
            tied_mean = (group_sums(at, means) / self._ties)[at]
            score[events] += self._design.weights[events] * (column[events] - tied_mean)
        return scores

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        totals = (point, gradient, hessian)
        refuse_separation(self._design, self._basis, self._event_share, totals, giving_up=giving_up)


def _signed_gram(matrix: Array, weights: Array) -> Array:
    """`weighted_gram` may take the weights' roots, and times can be negative."""
    gram = weighted_gram(matrix, np.maximum(weights, 0))
    return gram - weighted_gram(matrix, np.maximum(-weights, 0)) if (weights < 0).any() else gram
