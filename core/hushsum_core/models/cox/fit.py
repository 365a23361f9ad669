"""A whole Cox model at one party."""

import dataclasses
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array, Mask
from hushsum_core.errors import InputError, listed
from hushsum_core.methods import minimise
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.cox.diagnostics import concordance, pair_counts, proportional_hazards
from hushsum_core.models.cox.likelihood import PartialLikelihood
from hushsum_core.models.cox.risk_sets import RiskSets
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import find_aliased
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.family import Family, Problem
from hushsum_core.models.inference import invert, model_df
from hushsum_core.models.outcomes import SURVIVAL
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.models.sandwich import meat_of, sandwich
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide, require_shape, total

_STRATIFIED = (
    "The model is stratified by party, so each has its own baseline hazard. Ties follow Efron, "
    "and the deviance is -2 log partial likelihood."
)
_CENTRED = "A row of zeros is too far from the data, so predictions are relative to the mean row."
# Beyond this, the exponential of a linear predictor is in danger of overflow.
_FURTHEST_CENTRE = 300


class _Plan(msgspec.Struct):
    """`directions` span the theta that the partial likelihood can tell apart."""

    directions: Array
    event_share: float
    robust: bool
    aliased: tuple[int, ...] = ()


class Cox(Family):
    """Proportional hazards. A prediction is the hazard relative to a row of zeros."""

    statistic = "z"
    ratio = "hazard ratio"
    outcome = SURVIVAL
    covariances = ("HC0",)
    has_intercept = False
    takes_strata = True

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def informative_rows(self, design: Design) -> Mask:
        """Those that share a risk set with another row."""
        sets = RiskSets(design)
        return sets.sum_sets(np.maximum(sets.sum_rows(np.ones(len(design.weights))) - 1, 0)) > 0

    def start_shares(self, design: Design) -> Shares:
        return {
            "events": design.outcome.sum(),
            "fractional_weights": float((design.weights % 1).any()),
        }

    def fit(self, party: Party, problem: Problem) -> Steps[Fit]:
        net = party.net
        design = problem.design
        plan = yield from decide(net, _Plan, partial(_without_intercept, problem))
        problem, objective = _follow(net, problem, plan)
        loss, _, information = objective.at(objective.start())
        first: Shares = {"null_deviance": 2 * loss, "information": Symmetric(information)}
        sums = yield from total(net, first)
        if not problem.basis.size:
            solution = Solution(objective.start(), True, 0, [])
            sums["deviance"] = sums["null_deviance"]
            rule = partial(_estimate, problem, solution.point, sums)
            return Fit(solution, (yield from decide(net, Estimates, rule)))
        plan = yield from decide(
            net, _Plan, partial(_estimable, problem, plan, sums["information"])
        )
        if plan.aliased:
            problem, objective = _follow(net, problem, plan)
        solution = yield from minimise(party, objective)
        loss, _, information = objective.at(solution.point)
        last: dict[str, float | Array | Symmetric] = {
            "deviance": 2 * loss,
            "information": Symmetric(information),
            "pairs": pair_counts(design, problem.basis.coefficients(solution.point)),
        }
        if not problem.basis.penalised:
            last |= objective.trend_in_time(solution.point)
        if plan.robust:
            last["meat"] = meat_of(design, objective.scores(solution.point))
        sums |= yield from total(net, last, strict=False)
        rule = partial(_estimate, problem, solution.point, sums)
        return Fit(solution, (yield from decide(net, Estimates, rule)))


def _follow(net: Network, problem: Problem, plan: _Plan) -> tuple[Problem, PartialLikelihood]:
    basis = problem.basis
    require_shape(net, plan.directions, (basis.size, basis.size - (len(plan.aliased) or 1)))
    basis = dataclasses.replace(basis.within(plan.directions), aliased=basis.aliased + plan.aliased)
    objective = PartialLikelihood(problem.design, basis, net.size, plan.event_share)
    return dataclasses.replace(problem, basis=basis), objective


def _without_intercept(problem: Problem) -> _Plan:
    """As in R, weights that are not whole numbers bring robust errors."""
    sums = problem.sums
    basis = problem.basis
    model = problem.model
    if not sums["events"]:
        raise InputError("No pooled row has an event. Check the event in Surv().")
    if basis.size == 1 and basis.aliased:
        raise InputError("No term of the Cox model varies in the pooled rows. Use others.")
    asked = model.cov is not None or problem.design.clusters is not None
    robust = asked or (bool(sums["fractional_weights"]) and not model.l1)
    return _Plan(basis.slopes(), float(sums["events"] / sums["rows"]), robust)


def _estimable(problem: Problem, plan: _Plan, information: Array) -> _Plan:
    basis = problem.basis
    values, vectors = np.linalg.eigh(information)
    null = (basis.transform @ vectors[:, values < 1e-11 * plan.event_share])[1:]
    if basis.l1 is not None or not null.size:
        return plan
    aliased = tuple(1 + j for j in find_aliased(np.linalg.qr(null)[0])[0])
    if not problem.model.drop_aliased or len(aliased) == basis.size:
        raise InputError(
            f"Collinear columns: {listed([problem.design.names[j] for j in aliased])} does not "
            "vary within any risk set, given the other columns. The model is stratified by party, "
            "so remove what is constant at each party or in each stratum, or give --drop-aliased."
        )
    directions = np.linalg.svd(basis.transform[list(aliased)])[2][len(aliased) :].T
    return _Plan(directions, plan.event_share, plan.robust, aliased)


def _estimate(problem: Problem, theta: Array, sums: Totals) -> Estimates:
    basis = problem.basis
    penalty = problem.basis.penalty_hessian
    information = sums["information"] - penalty
    deviance = float(sums["deviance"] - theta @ penalty @ theta)
    df_model = model_df(basis, theta, information)
    robust = sandwich(problem, "HC0", df_model, adjust_clusters=False) if "meat" in sums else None
    covariance = None
    if basis.l1 is None:
        bread = invert(sums["information"])
        covariance = basis.covariance(bread @ sums.get("meat", information) @ bread)
    coefficients = basis.coefficients(theta)
    # The basis centres the columns, so the intercept takes away the mean linear predictor.
    centre = -float(coefficients[0]) if abs(coefficients[0]) > _FURTHEST_CENTRE else None
    notes = (_STRATIFIED, *(robust.notes if robust else ()), *([_CENTRED] if centre else ()))
    return estimates_of(
        problem,
        coefficients,
        covariance,
        deviance=deviance,
        aic=deviance + 2 * df_model,
        df_model=df_model,
        findings=Findings(
            notes=notes,
            n_events=int(problem.sums["events"]),
            n_clusters=robust.clusters if robust else None,
            null_deviance=float(sums["null_deviance"]),
            concordance=concordance(sums),
            proportional_hazards=proportional_hazards(problem, sums),
            centre=centre,
        ),
        warnings=robust.warnings if robust else (),
        df=robust.df if robust else None,
    )


FAMILY = Cox()
