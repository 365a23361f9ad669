"""A linear model with a random intercept, by restricted maximum likelihood."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError, InputError
from hushsum_core.methods.party import Party, Solution
from hushsum_core.methods.roots import find_root
from hushsum_core.models.design.matrix import group_sums, weighted_gram
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import invert
from hushsum_core.models.mixed import count_groups, degrees_of_freedom, remarks, varying_columns
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Symmetric, Totals, announce, decide, total

# The search runs over the log of the groups' variance over that of a typical group's mean.
_LOWEST = -20.0
_HIGHEST = 45.0
_AIC = (
    "REML's own AIC, `aic`, cannot compare models whose fixed effects differ. Use that of maximum "
    "likelihood (ML), `aic_ml`."
)


class _Profile(NamedTuple):
    theta: Array
    inverse: Array
    squares: float


def fit_by_reml(party: Party, problem: Problem, unit: float) -> Steps[Fit]:
    """With r the ratio of the variances, W a group's weight and m its mean of (x, y),

        M(r) = the scatter within groups + sum of m m' W / (1 + r W)

    is (X, y)' V^-1 (X, y). With S the residual sum of squares that M gives, REML minimises

        sum of log(1 + r W) + log det M_xx + (n - p) log S,

    whose slope in r needs only totals over the groups. The fit of least squares is subtracted
    first, so that a large mean cancels no digits. That criterion cannot compare fixed effects, so
    a second search finds the maximum likelihood, which has no determinant and n for n - p.
    """
    net = party.net
    design = problem.design
    columns = problem.basis.columns
    assert design.groups is not None
    moments = {"gradient": (design.weights * design.outcome) @ columns}
    first = (yield from total(net, moments))["gradient"]
    shift = yield from announce(net, (problem.basis.size,), lambda: first)
    rows = np.column_stack([columns, design.outcome - columns @ shift])
    weights = group_sums(design.groups, design.weights)
    means = group_sums(design.groups, rows * design.weights[:, None]) / weights[:, None]
    within = weighted_gram(rows - means[design.groups], design.weights)
    typical = yield from decide(net, float, partial(_typical_weight, problem.sums))

    def ratio_at(point: float) -> float:
        return math.exp(point) / typical if point > _LOWEST else 0.0

    def scatter_at(ratio: float) -> Array:
        return within + weighted_gram(means, weights / (1 + ratio * weights))

    def shares(point: float) -> Shares:
        precisions = weights / (1 + ratio_at(point) * weights)
        return {
            "scatter": Symmetric(scatter_at(ratio_at(point))),
            "scatter_slope": Symmetric(weighted_gram(means, precisions**2)),
            "precision": precisions.sum(),
        }

    def on_round(error: float) -> None:
        party.rounds += 1
        party.record(error)

    party.enter("totals")
    slope = partial(_slope, problem, restricted=True)
    point = yield from find_root(net, shares, slope, 1.0, _LOWEST, on_round)
    party.enter("finishing")
    slope = partial(_slope, problem, restricted=False)
    likeliest = yield from find_root(net, shares, slope, point, _LOWEST)
    ratios = [ratio_at(point), ratio_at(likeliest)]
    last: Shares = {
        "scatter": np.array([scatter_at(ratio) for ratio in ratios]),
        "deviance": np.log1p(np.outer(ratios, weights)).sum(axis=1) - np.log(design.weights).sum(),
        "varying": varying_columns(design),
    }
    rule = partial(_estimate, problem, unit, shift, ratios[0], (yield from total(net, last)))
    solution = Solution(np.array([point]), True, party.rounds, party.history)
    return Fit(solution, (yield from decide(net, Estimates, rule)))


def _typical_weight(sums: Totals) -> float:
    return float(sums["weight_sum"]) / count_groups(sums, need_repeats=True)


def _profile(scatter: Array) -> _Profile:
    inverse = invert(scatter[:-1, :-1])
    theta = inverse @ scatter[:-1, -1]
    return _Profile(theta, inverse, float(scatter[-1, -1] - theta @ scatter[:-1, -1]))


def _slope(problem: Problem, point: float, sums: Totals, *, restricted: bool) -> float:
    """The log of the slope's rising part over its falling part, which is nearly straight."""
    theta, inverse, squares = _profile(sums["scatter"])
    if point > _HIGHEST or not squares > 1e-28:
        raise ConvergenceError(
            "The outcome does not vary within groups once the model is fitted, so the residual "
            "variance is zero. Analyse one row for each group instead."
        )
    slopes = sums["scatter_slope"]
    residual = np.append(-theta, 1.0)
    rising = float(sums["precision"] - restricted * np.trace(inverse @ slopes[:-1, :-1]))
    if rising < 1e-9 * sums["precision"]:
        raise InputError(
            "The model's other terms already give each group its own mean. Leave them or the "
            "random intercept out."
        )
    df = int(problem.sums["rows"]) - restricted * len(theta)
    falling = df * (residual @ slopes @ residual) / squares
    return math.log(rising / max(float(falling), 1e-12 * rising))


def _estimate(problem: Problem, unit: float, shift: Array, ratio: float, sums: Totals) -> Estimates:
    basis = problem.basis
    theta, inverse, squares = _profile(sums["scatter"][0])
    rows = int(problem.sums["rows"])
    df = rows - basis.size
    groups = int(problem.sums["groups"])
    variance = squares * unit**2 / df
    # The determinant is that of the columns in their own units, as lme4 has it.
    kept = np.delete(np.arange(len(basis.scales)), basis.aliased)
    stretch = np.linalg.slogdet(basis.transform[kept])[1] + np.log(basis.scales[kept]).sum()
    determinants = float(sums["deviance"][0] - np.linalg.slogdet(inverse)[1] - 2 * stretch)
    criterion = determinants + df * (1 + math.log(2 * math.pi * variance))
    ml_variance = _profile(sums["scatter"][1]).squares * unit**2 / rows
    ml_deviance = float(sums["deviance"][1]) + rows * (1 + math.log(2 * math.pi * ml_variance))
    group_sd = math.sqrt(ratio * variance)
    notes, warnings = remarks("REML, whose criterion stands for the deviance", groups, group_sd)
    return estimates_of(
        problem,
        unit * basis.coefficients(shift + theta),
        basis.covariance(variance * inverse),
        deviance=criterion,
        aic=criterion + 2 * (basis.size + 2),
        df_model=basis.size + 2,
        findings=Findings(
            notes=(*notes, _AIC),
            n_groups=groups,
            group_sd=group_sd,
            residual_sd=math.sqrt(variance),
            aic_ml=ml_deviance + 2 * (basis.size + 2),
        ),
        warnings=warnings,
        df=degrees_of_freedom(problem, sums["varying"], within=True),
    )
