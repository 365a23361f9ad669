"""A binomial or Poisson model with a random intercept, by adaptive Gauss-Hermite quadrature."""

import math
from functools import partial

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods import minimise
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.methods.party import Party
from hushsum_core.models.design.matrix import group_sums, weighted_gram
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import estimates_of, invert
from hushsum_core.models.likelihood import UnitDispersionLikelihood
from hushsum_core.models.mixed import count_groups, remarks
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.models.separation import refuse_separation
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide, total

NODES = 21
_FIRST_SD = 0.5
# Newton's method reaches an SD of zero only in the limit.
_ZERO_SD = 1e-7
_MOST_MODE_STEPS = 200


def fit_by_quadrature(
    party: Party, problem: Problem, family: UnitDispersionLikelihood, theta: Array
) -> Steps[Fit]:
    net = party.net
    length = yield from decide(net, float, partial(_column_length, problem.sums))
    objective = MarginalDeviance(problem, family, theta, length)
    solution = yield from minimise(party, objective)
    loss, _, information = objective.at(solution.point)
    shares: Shares = {
        "deviance": 2 * loss,
        "likelihood_constant": family.likelihood_constant(problem.design),
        "information": Symmetric(information),
    }
    sums = yield from total(net, shares, strict=False)
    rule = partial(_estimate, problem, solution.point, length, sums)
    return Fit(solution, (yield from decide(net, Estimates, rule)))


def _column_length(sums: Totals) -> float:
    """Of a column of ones. The SD times this is on the scale of the whitened coefficients."""
    # Rows of one trial each have no spread of their own to compare the groups' with.
    single_trials = "non_events" in sums and sums["events"] + sums["non_events"] <= sums["rows"]
    count_groups(sums, need_repeats=bool(single_trials))
    return math.sqrt(sums["rows"])


def _estimate(problem: Problem, point: Array, length: float, sums: Totals) -> Estimates:
    basis = problem.basis
    groups = int(problem.sums["groups"])
    group_sd = sd if (sd := abs(float(point[-1])) / length) > _ZERO_SD else 0.0
    deviance = float(sums["deviance"] - 2 * sums["likelihood_constant"])
    method = f"quadrature at {NODES} adaptive points, and the deviance is -2 log likelihood"
    notes, warnings = remarks(method, groups, group_sd)
    return estimates_of(
        problem,
        "z",
        basis.coefficients(point[:-1]),
        basis.covariance(invert(sums["information"])[:-1, :-1]),
        deviance=deviance,
        aic=deviance + 2 * len(point),
        df_model=len(point),
        findings=Findings(notes=notes, n_groups=groups, group_sd=group_sd),
        warnings=warnings,
    )


class MarginalDeviance(DenseObjective):
    """Minus the sum over groups of log E exp(-sum of w d(y, eta + sigma u) / 2), u ~ N(0, 1).

    The unknowns are theta and sigma times `length`. The objective is even in sigma, so zero is an
    ordinary minimum. With k(u) = sum of w d / 2 + u^2 / 2, each group's nodes are m + s z, where
    m is the minimum of k and s = k''(m)^-1/2.
    """

    def __init__(
        self, problem: Problem, family: UnitDispersionLikelihood, theta: Array, length: float
    ) -> None:
        design = problem.design
        assert design.groups is not None
        self._problem = problem
        self._family = family
        self._length = length
        self._groups = design.groups
        self._weights = design.weights
        self._y = design.outcome
        self._columns = problem.basis.columns
        super().__init__(np.append(theta, _FIRST_SD * length))

    def _sums(self, values: Array) -> Array:
        return group_sums(self._groups, self._weights * values)

    def _modes(self, eta: Array, sigma: float) -> Array:
        """Newton's method, by steps of at most 2 in eta, and within a bracket."""
        modes = np.zeros(int(self._groups.max(initial=-1)) + 1)
        low = modes - np.inf
        high = modes + np.inf
        reach = 2 / max(abs(sigma), 1e-9)
        for _ in range(_MOST_MODE_STEPS):
            shifted = eta + sigma * modes[self._groups]
            slopes = sigma * self._sums(self._family.score(shifted, self._y)) + modes
            steps = -slopes / (sigma**2 * self._sums(self._family.variance(shifted)) + 1)
            if not (unsettled := np.abs(steps) > 1e-10).any():
                return modes + steps
            low = np.where(slopes < 0, modes, low)
            high = np.where(slopes > 0, modes, high)
            modes = modes + np.clip(steps, -reach, reach)
            modes = np.where(
                unsettled & ((modes <= low) | (modes >= high)), (low + high) / 2, modes
            )
        return modes * np.nan

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """The gradient is the posterior mean of the scores, and the Hessian that of the rows'
        Hessian less the scores' covariance."""
        family = self._family
        groups = self._groups
        columns = self._columns
        eta = columns @ x[:-1] + self._problem.design.offset
        sigma = x[-1] / self._length
        modes = self._modes(eta, sigma)
        at_modes = eta + sigma * modes[groups]
        spreads = 1 / np.sqrt(sigma**2 * self._sums(family.variance(at_modes)) + 1)
        roots, masses = np.polynomial.hermite_e.hermegauss(NODES)
        nodes = modes + spreads * roots[:, None]
        logs = np.log(masses / masses.sum())[:, None] + (roots[:, None] ** 2 - nodes**2) / 2
        for row, node in zip(logs, nodes, strict=True):
            row -= self._sums(family.loss(eta + sigma * node[groups], self._y))
        peak = logs.max(axis=0)
        posterior = np.exp(logs - peak)
        loss = -float((peak + np.log(spreads * posterior.sum(axis=0))).sum())
        loss += float(self._weights @ family.saturated(self._y))
        posterior /= posterior.sum(axis=0)

        size = len(x)
        mean_scores = np.zeros((len(modes), size))
        hessian = np.zeros((size, size))
        variances = np.zeros((3, len(eta)))
        slopes = np.zeros((2, len(modes)))
        for root, node, share in zip(roots, nodes, posterior, strict=True):
            effects = node[groups]
            scores = self._weights * family.score(eta + sigma * effects, self._y)
            summed = group_sums(groups, scores)
            both = np.column_stack([group_sums(groups, columns * scores[:, None]), node * summed])
            mean_scores += share[:, None] * both
            hessian -= weighted_gram(both, share)
            weighted = share[groups] * self._weights * family.variance(eta + sigma * effects)
            variances += [weighted, weighted * effects, weighted * effects**2]
            slopes += np.outer([1, root], share * (sigma * summed + node))
        hessian += mean_scores.T @ mean_scores
        hessian[:-1, :-1] += weighted_gram(columns, variances[0])
        hessian[-1, :-1] = hessian[:-1, -1] = hessian[-1, :-1] + variances[1] @ columns
        hessian[-1, -1] += variances[2].sum()
        gradient = mean_scores.sum(axis=0) + self._drift(at_modes, sigma, modes, spreads, slopes)
        units = np.append(np.ones(size - 1), 1 / self._length)
        return loss, gradient * units, hessian * units * units[:, None]

    def _drift(
        self, eta: Array, sigma: float, modes: Array, spreads: Array, slopes: Array
    ) -> Array:
        """What the nodes' own movement adds to the gradient. It would vanish in an exact integral,
        but without it the gradient would not match the value to rounding.

        `slopes` has the posterior means of k' and of z k'.
        """
        family = self._family
        groups = self._groups
        variance = family.variance(eta)
        rise = family.variance_slope(eta)
        variances = self._sums(variance)
        rises = self._sums(rise)
        by_curvature = (1 - spreads * slopes[1]) * spreads**2 / 2
        by_slope = -(slopes[0] + by_curvature * sigma**3 * rises) * spreads**2
        rows = sigma * (by_slope[groups] * variance + sigma * by_curvature[groups] * rise)
        of_slope = self._sums(family.score(eta, self._y)) + sigma * modes * variances
        of_curvature = 2 * sigma * variances + sigma**2 * modes * rises
        by_sigma = by_slope @ of_slope + by_curvature @ of_curvature
        return np.append((self._weights * rows) @ self._columns, by_sigma)

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        problem = self._problem
        totals = (point[:-1], gradient[:-1], hessian[:-1, :-1])
        usual = self._family.usual_variance
        refuse_separation(problem.design, problem.basis, usual, totals, giving_up=giving_up)
