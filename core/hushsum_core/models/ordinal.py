"""Proportional odds, as MASS::polr: P(Y <= k) = 1 / (1 + exp(eta - zeta_k))."""

import dataclasses
import itertools
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, listed
from hushsum_core.methods import minimise
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.methods.party import Party
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design, group_sums, weighted_gram
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.family import Family, Problem
from hushsum_core.models.inference import invert
from hushsum_core.models.outcomes import ORDERED
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.models.sandwich import meat_of, sandwich
from hushsum_core.models.separation import refuse_separation
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide, require_shape, total


class _Start(msgspec.Struct):
    """The cut points of the model with no terms. Times `length`, they are on theta's scale."""

    directions: Array
    cuts: Array
    length: float


class Ordinal(Family):
    """A positive coefficient makes the later levels likelier. The cut points are the zeta."""

    statistic = "z"
    ratio = "odds ratio"
    outcome = ORDERED
    covariances = ("HC0",)
    has_intercept = False
    takes_penalty = False

    def extra_parameters(self, layout: Layout) -> tuple[str, ...]:
        return tuple(map("|".join, itertools.pairwise(layout.outcome_levels)))

    def mean(self, eta: Array) -> Array:
        return _logistic(eta)

    def predict(self, eta: Array, extra: Array) -> Array:
        up_to = self.mean(extra - eta[:, None])
        return np.diff(up_to, prepend=0, append=1)

    def start_shares(self, design: Design) -> Shares:
        codes = design.outcome.astype(np.intp)
        return {"events": group_sums(codes, design.weights, design.outcome_levels)}

    def fit(self, party: Party, problem: Problem) -> Steps[Fit]:
        net = party.net
        design = problem.design
        start = yield from decide(net, _Start, partial(_start, problem))
        require_shape(net, start.directions, (problem.basis.size, problem.basis.size - 1))
        require_shape(net, start.cuts, (design.outcome_levels - 1,))
        problem = dataclasses.replace(problem, basis=problem.basis.within(start.directions))
        objective = _Likelihood(problem, start)
        solution = yield from minimise(party, objective)
        loss, _, information = objective.at(solution.point)
        last: Shares = {"deviance": 2 * loss, "information": Symmetric(information)}
        if problem.model.cov is not None or design.clusters is not None:
            last = {**last, "meat": meat_of(design, objective.scores(solution.point))}
        sums = yield from total(net, last, strict=False)
        rule = partial(_estimate, problem, start.length, solution.point, sums)
        return Fit(solution, (yield from decide(net, Estimates, rule)))


def _logistic(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-x)))


def _start(problem: Problem) -> _Start:
    counts = problem.sums["events"]
    if empty := list(itertools.compress(problem.layout.outcome_levels, counts == 0)):
        raise InputError(
            f"No pooled row has the outcome {listed(empty)}. Merge that level with its neighbour, "
            "or leave it out of the declared levels."
        )
    below = counts.cumsum()[:-1]
    cuts = np.log(below / (counts.sum() - below))
    return _Start(problem.basis.slopes(), cuts, float(np.sqrt(counts.sum())))


class _Ends(NamedTuple):
    """By row, for the cut points below and above its level: F, and the slopes of the loss."""

    loss: float
    lower: Array
    upper: Array
    gap: Array


class _Likelihood(DenseObjective):
    """Minus the sum of w log(F(b) - F(a)), where a and b are the row's two cut points less eta.

    F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), in which nothing cancels.
    """

    def __init__(self, problem: Problem, start: _Start) -> None:
        super().__init__(np.append(np.zeros(problem.basis.size), start.cuts * start.length))
        self._problem = problem
        self._length = start.length
        self._levels = problem.design.outcome.astype(np.intp)

    def _ends(self, x: Array) -> _Ends:
        design = self._problem.design
        size = self._problem.basis.size
        eta = self._problem.basis.columns @ x[:size] + design.offset
        cuts = np.concatenate([[-np.inf], x[size:] / self._length, [np.inf]])
        lower = _logistic(eta - cuts[self._levels])
        upper = _logistic(cuts[self._levels + 1] - eta)
        widths = np.diff(cuts)
        with np.errstate(all="ignore"):
            logs = np.log(lower * upper) + np.log(-np.expm1(-widths))[self._levels]
            gap = (1 / np.expm1(widths))[self._levels]
        return _Ends(-float(design.weights @ logs), 1 - lower, 1 - upper, gap)

    def _to_cuts(self, lower: Array, upper: Array) -> Array:
        """For each cut point, the sum over the rows just above it and over those just below."""
        count = self._problem.design.outcome_levels
        sums = (group_sums(self._levels, values, count) for values in (lower, upper))
        return np.asarray((next(sums)[1:] + next(sums)[:-1]) / self._length)

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        design = self._problem.design
        columns = self._problem.basis.columns
        weights = design.weights
        loss, below, above, gap = self._ends(x)
        slopes = (weights * (above - below)) @ columns
        gradient = np.append(
            slopes, self._to_cuts(weights * (below + gap), -weights * (above + gap))
        )
        lower, upper, tie = weights * [below * (1 - below), above * (1 - above), gap * (1 + gap)]
        mixed = -self._to_cuts(columns * lower[:, None], columns * upper[:, None])
        beside = group_sums(self._levels, tie, design.outcome_levels)[1:-1] / self._length
        cuts = (
            np.diag(self._to_cuts(lower + tie, upper + tie))
            - np.diag(beside, 1)
            - np.diag(beside, -1)
        )
        hessian = [[weighted_gram(columns, lower + upper), mixed.T], [mixed, cuts / self._length]]
        return loss, gradient, np.block(hessian)

    def scores(self, x: Array) -> Array:
        """Each row's part of the gradient."""
        design = self._problem.design
        _, below, above, gap = self._ends(x)
        cuts = np.zeros((len(below), design.outcome_levels + 1))
        rows = np.arange(len(below))
        cuts[rows, self._levels] = below + gap
        cuts[rows, self._levels + 1] = -(above + gap)
        slopes = self._problem.basis.columns * (above - below)[:, None]
        return np.asarray(
            np.hstack([slopes, cuts[:, 1:-1] / self._length]) * design.weights[:, None]
        )

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        """Separation moves the cut points too, so they are profiled out first."""
        problem = self._problem
        if size := problem.basis.size:
            pull = hessian[:size, size:] @ np.linalg.pinv(hessian[size:, size:], hermitian=True)
            slopes = gradient[:size] - pull @ gradient[size:]
            curvature = hessian[:size, :size] - pull @ hessian[size:, :size]
            totals = (point[:size], slopes, curvature)
            refuse_separation(problem.design, problem.basis, 1.0, totals, giving_up=giving_up)


def _estimate(problem: Problem, length: float, point: Array, sums: Totals) -> Estimates:
    """The basis centres the columns, and the intercept that does so moves into the cut points."""
    basis = problem.basis
    slopes = basis.scales[:, None] * basis.transform
    cuts = len(point) - basis.size
    to_estimates = np.block(
        [
            [slopes, np.zeros((len(slopes), cuts))],
            [np.tile(-slopes[0], (cuts, 1)), np.eye(cuts) / length],
        ]
    )
    covariance = invert(sums["information"])
    robust = sandwich(problem, "HC0", len(point), adjust_clusters=True) if "meat" in sums else None
    if robust is not None:
        covariance = covariance @ sums["meat"] @ covariance * robust.correction
    counts = problem.sums["events"]
    null = None if problem.design.has_offset else float(-2 * counts @ np.log(counts / counts.sum()))
    order = (
        f"The outcome's levels are in the order {', '.join(problem.layout.outcome_levels)}, and an "
        "odds ratio above 1 favours the later ones."
    )
    return estimates_of(
        problem,
        to_estimates @ point,
        to_estimates @ covariance @ to_estimates.T,
        deviance=float(sums["deviance"]),
        aic=float(sums["deviance"]) + 2 * len(point),
        df_model=len(point),
        findings=Findings(
            notes=(order, *(robust.notes if robust else ())),
            n_clusters=robust.clusters if robust else None,
            null_deviance=null,
        ),
        warnings=robust.warnings if robust else (),
        df=robust.df if robust else None,
    )


FAMILY = Ordinal()
