"""Single rows of a logistic model, from sums over them.

Each row x adds x sigmoid(x'b) to the gradient at b, and x x' sigmoid'(x'b) to the Hessian. Unlike
X'X, these sums at many points b tell the rows apart, if there are few enough of them.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from hushsum._research.audit.reconstruct.rounds import Difference
from hushsum._research.audit.reconstruct.totals import Pooled
from hushsum_core.arrays import Array

# From rows to what each adds to the observed numbers. It must take complex rows too.
Signature = Callable[[NDArray[np.number]], NDArray[np.number]]

_PRIOR_ROWS = 600
_FLOORS = 10.0 ** -np.arange(1, 12)
_STARTS = 4
_STEPS_PER_FLOOR = 40
_SOLVED = 1e-10
_MOST_DIFFERENCES = 60


def _sigmoid(eta: NDArray[np.number]) -> NDArray[np.number]:
    return np.asarray((1 + np.tanh(eta / 2)) / 2)


def rows_from_differences(found: list[Difference], count: int) -> Array:
    """One party's `count` rows, from the changes in its own gradient."""
    clearest = sorted(found, key=lambda d: d.noise / np.linalg.norm(d.change))[:_MOST_DIFFERENCES]
    before = np.array([d.before for d in clearest])
    after = np.array([d.after for d in clearest])
    noise = np.array([d.noise for d in clearest])

    def signature(rows: NDArray[np.number]) -> NDArray[np.number]:
        change = (_sigmoid(rows @ after.T) - _sigmoid(rows @ before.T)) / noise
        return np.asarray(change[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)

    observed = np.concatenate([d.change / d.noise for d in clearest])
    return _fit_rows(signature, observed, count, before.shape[1])


def rows_from_totals(pooled: list[Pooled], count: int) -> Array:
    """All `count` honest rows, in no order and with no owner, from the totals alone."""
    points = np.array([evaluate.point for evaluate in pooled])
    left, right = np.triu_indices(points.shape[1])

    def signature(rows: NDArray[np.number]) -> NDArray[np.number]:
        means = _sigmoid(rows @ points.T)[:, :, None]
        gradients = (means - means[:, :1]) * rows[:, None, :]
        hessians = means * (1 - means) * (rows[:, left] * rows[:, right])[:, None, :]
        return np.concatenate([gradients, hessians], axis=2).reshape(len(rows), -1)

    sums = [np.append(s.gradient - pooled[0].gradient, s.hessian[left, right]) for s in pooled]
    return _fit_rows(signature, np.concatenate(sums), count, points.shape[1])


def _fit_rows(signature: Signature, observed: Array, count: int, dimension: int) -> Array:
    """The rows, each with an intercept, whose signatures add up to `observed`.

    The observed numbers are nearly dependent. So they are weighted by the inverse of their spread
    over standard normal rows, with a floor that falls in steps: coarse shape first, then detail.
    """
    draws = np.random.default_rng(0)

    def rows_of(free: Array) -> Array:
        features = free.reshape(-1, dimension - 1)
        return np.column_stack([np.ones(len(features)), features])

    prior = signature(rows_of(draws.standard_normal(_PRIOR_ROWS * (dimension - 1))))
    _, spreads, axes = np.linalg.svd(prior, full_matrices=False)

    def misfit(free: Array, weights: Array) -> Array:
        return np.asarray(weights @ (signature(rows_of(free)).sum(axis=0) - observed))

    def slopes(free: Array, weights: Array) -> Array:
        # A complex step gives a derivative with no cancellation.
        nudged = rows_of(free)[:, None, :] + 1e-30j * np.eye(dimension)[1:]
        return np.asarray(weights @ signature(nudged.reshape(-1, dimension)).imag.T * 1e30)

    fits = []
    for _ in range(_STARTS):
        free = draws.standard_normal(count * (dimension - 1))
        for floor in _FLOORS:
            weights = axes / np.hypot(spreads, floor * spreads[0])[:, None]
            free = least_squares(
                misfit, free, slopes, args=(weights,), max_nfev=_STEPS_PER_FLOOR, gtol=None
            ).x
        fits.append((np.linalg.norm(misfit(free, axes)) / np.linalg.norm(observed), free))
        if fits[-1][0] < _SOLVED:
            break
    return rows_of(min(fits, key=lambda fit: fit[0])[1])


def binary_outcomes(rows: Array, outcome_term: Array) -> Array:
    """The y of zeros and ones whose X'y is nearest to the total, by meeting in the middle."""
    halves = np.array_split(rows, 2)
    first, second = ((np.arange(2 ** len(h))[:, None] >> np.arange(len(h))) & 1 for h in halves)
    gaps, partners = KDTree(second @ halves[1]).query(outcome_term - first @ halves[0])
    best = gaps.argmin()
    return np.append(first[best], second[partners[best]]).astype(np.float64)
