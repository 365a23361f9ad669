"""The likelihood of a model with a random intercept, with each group's effect integrated out."""

import itertools

import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.models.design.matrix import weighted_gram
from hushsum_core.models.family import Problem
from hushsum_core.models.likelihood import UnitDispersionLikelihood
from hushsum_core.models.separation import refuse_separation

NODES = 21
_FIRST_SD = 0.5
_MOST_MODE_STEPS = 200
# Whole groups are taken in sections of about this many rows, and their terms at every node in
# blocks of that many. So the work stays in the cache, and grows no faster than the rows.
_SECTION_ROWS = 2**13
_BLOCK_ROWS = 2**10


class MarginalDeviance(DenseObjective):
    """Minus the sum over groups of log E exp(-sum of w d(y, eta + sigma u) / 2), u ~ N(0, 1).

    The unknowns are theta and sigma times `length`. The objective is even in sigma, so zero is an
    ordinary minimum.
    """

    def __init__(
        self, problem: Problem, family: UnitDispersionLikelihood, theta: Array, length: float
    ) -> None:
        super().__init__(np.append(theta, _FIRST_SD * length))
        design = problem.design
        assert design.groups is not None
        self._problem = problem
        self._family = family
        self._length = length
        self._constant = float(design.weights @ family.saturated(design.outcome))
        order = np.argsort(design.groups, kind="stable")
        groups = design.groups[order]
        cuts = np.unique([*np.searchsorted(groups, groups[::_SECTION_ROWS]), len(groups)])
        self._sections = [
            _Section(problem, family, order[start:end]) for start, end in itertools.pairwise(cuts)
        ]

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        loss = self._constant
        gradient = np.zeros(len(x))
        hessian = np.zeros((len(x), len(x)))
        for section in self._sections:
            own = section.derivatives(x[:-1], x[-1] / self._length)
            loss += own[0]
            gradient += own[1]
            hessian += own[2]
        units = np.append(np.ones(len(x) - 1), 1 / self._length)
        return loss, gradient * units, hessian * units * units[:, None]

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        problem = self._problem
        totals = (point[:-1], gradient[:-1], hessian[:-1, :-1])
        usual = self._family.usual_variance
        refuse_separation(problem.design, problem.basis, usual, totals, giving_up=giving_up)


_ROOTS, _MASSES = np.polynomial.hermite_e.hermegauss(NODES)


class _Section:
    """Some whole groups, whose `rows` come group by group.

    With k(u) = sum of w d / 2 + u^2 / 2, each group's nodes are m + s z, where m is the minimum of
    k, s = k''(m)^-1/2, and z are the roots of Gauss and Hermite.
    """

    def __init__(self, problem: Problem, family: UnitDispersionLikelihood, rows: Codes) -> None:
        from scipy.sparse import csr_array

        design = problem.design
        assert design.groups is not None
        self._family = family
        self._groups = groups = design.groups[rows] - design.groups[rows[0]]
        self._weights = weights = design.weights[rows]
        self._y = design.outcome[rows]
        self._offset = design.offset[rows]
        self._columns = columns = problem.basis.columns[rows]
        self._modes = np.zeros(groups[-1] + 1)
        places = np.arange(len(rows))
        self._adding = csr_array((weights, (groups, places)))
        # The same for each column in turn, which it multiplies by.
        lines = groups + len(self._modes) * np.arange(columns.shape[1])[:, None]
        entries = (lines.ravel(), np.tile(places, columns.shape[1]))
        self._adding_columns = csr_array(((weights * columns.T).ravel(), entries))

    def _sums(self, values: Array) -> Array:
        """Weighted, over each group's rows."""
        return np.asarray(self._adding @ values)

    def _find_modes(self, eta: Array, sigma: float) -> Array:
        """Newton's method from the last modes, by steps of at most 2 in eta, within a bracket."""
        modes = self._modes
        low = modes - np.inf
        high = modes + np.inf
        reach = 2 / max(abs(sigma), 1e-9)
        for _ in range(_MOST_MODE_STEPS):
            _, scores, variances = self._family.terms(eta + sigma * modes[self._groups], self._y)
            slopes = sigma * self._sums(scores) + modes
            steps = -slopes / (sigma**2 * self._sums(variances) + 1)
            if not (unsettled := np.abs(steps) > 1e-7).any():
                modes = modes + steps
                self._modes = np.nan_to_num(modes, posinf=0, neginf=0)
                return modes
            low = np.where(slopes < 0, modes, low)
            high = np.where(slopes > 0, modes, high)
            modes = modes + np.clip(steps, -reach, reach)
            outside = unsettled & ((modes <= low) | (modes >= high))
            modes = np.where(outside, (low + high) / 2, modes)
        return modes * np.nan

    def _terms_at(self, eta: Array, effects: Array) -> Array:
        """The losses, scores and variances, each by row and node."""
        terms = np.empty((3, len(eta), NODES))
        for start in range(0, len(eta), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            shifted = effects[self._groups[block]] + eta[block, None]
            found = self._family.terms(shifted, self._y[block, None])
            for kept, term in zip(terms, found, strict=True):
                kept[block] = term
        return terms

    def derivatives(self, theta: Array, sigma: float) -> tuple[float, Array, Array]:
        """The gradient is the posterior mean of the scores, and the Hessian that of the rows'
        Hessian less the scores' covariance."""
        columns = self._columns
        eta = columns @ theta + self._offset
        modes = self._find_modes(eta, sigma)
        at_modes = eta + sigma * modes[self._groups]
        spreads = 1 / np.sqrt(sigma**2 * self._sums(self._family.variance(at_modes)) + 1)
        nodes = modes[:, None] + spreads[:, None] * _ROOTS
        losses, scores, variances = self._terms_at(eta, sigma * nodes)
        logs = np.log(_MASSES / _MASSES.sum()) + (_ROOTS**2 - nodes**2) / 2 - self._sums(losses)
        peak = logs.max(axis=1)
        posterior = np.exp(logs - peak[:, None])
        loss = -float((peak + np.log(spreads * posterior.sum(axis=1))).sum())
        posterior /= posterior.sum(axis=1, keepdims=True)

        summed = self._sums(scores)
        by_column = (self._adding_columns @ scores).reshape(len(theta), *nodes.shape)
        apart = np.concatenate([by_column, (nodes * summed)[None]])
        mean_scores = np.einsum("jgk,gk->jg", apart, posterior)
        apart = (apart - mean_scores[:, :, None]).reshape(len(apart), -1)
        hessian = -weighted_gram(apart.T, posterior.ravel())
        plain, by_effect = (
            self._weights * np.einsum("ik,ik->i", variances, factors[self._groups])
            for factors in (posterior, posterior * nodes)
        )
        hessian[:-1, :-1] += weighted_gram(columns, plain)
        hessian[-1, :-1] = hessian[:-1, -1] = hessian[-1, :-1] + by_effect @ columns
        hessian[-1, -1] += (self._sums(variances) * posterior * nodes**2).sum()
        slopes = posterior * (sigma * summed + nodes)
        drift = self._drift(at_modes, sigma, modes, spreads, (slopes.sum(axis=1), slopes @ _ROOTS))
        return loss, mean_scores.sum(axis=1) + drift, hessian

    def _drift(
        self, eta: Array, sigma: float, modes: Array, spreads: Array, slopes: tuple[Array, Array]
    ) -> Array:
        """What the nodes' own movement adds to the gradient. It would vanish in an exact integral,
        but without it the gradient would not match the value to rounding.

        `slopes` has the posterior means of k' and of z k'.
        """
        family = self._family
        groups = self._groups
        _, scores, variance = family.terms(eta, self._y)
        rise = family.variance_slope(eta)
        variances = self._sums(variance)
        rises = self._sums(rise)
        by_curvature = (1 - spreads * slopes[1]) * spreads**2 / 2
        by_slope = -(slopes[0] + by_curvature * sigma**3 * rises) * spreads**2
        rows = sigma * (by_slope[groups] * variance + sigma * by_curvature[groups] * rise)
        of_slope = self._sums(scores) + sigma * modes * variances
        of_curvature = 2 * sigma * variances + sigma**2 * modes * rises
        by_sigma = by_slope @ of_slope + by_curvature @ of_curvature
        return np.append((self._weights * rows) @ self._columns, by_sigma)
