"""A binomial or Poisson model with a random intercept, by adaptive Gauss-Hermite quadrature."""

import math
from functools import partial

from hushsum_core.arrays import Array
from hushsum_core.methods import minimise
from hushsum_core.methods.party import Party
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import invert
from hushsum_core.models.likelihood import UnitDispersionLikelihood
from hushsum_core.models.mixed import count_groups, degrees_of_freedom, remarks, varying_columns
from hushsum_core.models.mixed.marginal import NODES, MarginalDeviance
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide, total

# Newton's method reaches an SD of zero only in the limit.
_ZERO_SD = 1e-7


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
        "varying": varying_columns(problem.design),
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
        basis.coefficients(point[:-1]),
        basis.covariance(invert(sums["information"])[:-1, :-1]),
        deviance=deviance,
        aic=deviance + 2 * len(point),
        df_model=len(point),
        findings=Findings(notes=notes, n_groups=groups, group_sd=group_sd),
        warnings=warnings,
        df=degrees_of_freedom(problem, sums["varying"], within=False),
    )
