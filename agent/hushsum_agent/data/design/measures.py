"""The numbers of a model that are no predictors: outcome, weights, trials and follow-up."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hushsum_agent.data.design.evaluation import evaluate
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.doubts import Doubt
from hushsum_core.arrays import Array, Mask
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.layout import Moment
from hushsum_core.models.formula import Factor, Formula
from hushsum_core.models.model import Model
from hushsum_core.models.options import CURVES
from hushsum_core.models.outcomes import SURVIVAL, Outcome

_LARGEST_LOG = 100


def measure(
    data: Variables, formula: Formula, role: str, moments: Sequence[Moment] = ()
) -> Array | None:
    factor = formula.role(role)
    return None if factor is None else evaluate(data, factor.node, factor.label, moments)


def drop_weightless_rows(data: Variables, formula: Formula) -> None:
    """Those of zero weight, and those of no trials."""
    for roles in (["weights"], ["failures", "outcome"]):
        if roles[0] in formula.roles:
            amount = np.zeros(len(data.rows))
            for factor in filter(None, map(formula.role, roles)):
                amount += (values := evaluate(data, factor.node, factor.label))
                problem = (
                    f"the {'weight' if len(roles) == 1 else 'count'} {factor.label!r} is negative"
                )
                data.require(values >= 0, problem, "It must be zero or more.", values)
            data.keep(amount > 0)


def outcome_of(model: Model) -> Outcome:
    return SURVIVAL if model.kind == CURVES else FAMILIES[model.family].outcome


def outcome_and_trials(
    data: Variables, formula: Formula, model: Model, moments: Sequence[Moment]
) -> tuple[Array, Array | None]:
    """With cbind(), the outcome is the share of successes."""
    factor = formula.roles["outcome"][0]
    outcome = outcome_of(model)
    values = evaluate(data, factor.node, factor.label, moments)
    if (failures := measure(data, formula, "failures")) is not None:
        return values / (values + failures), values + failures
    if not (accepted := outcome.accepts(values)).all():
        whose = "a survival curve's" if model.kind == CURVES else f"the {model.family} family's"
        problem = f"the outcome {factor.label} is outside {whose} range"
        advice = _outcome_advice(factor, np.unique(values), outcome.accepts)
        data.require(accepted, problem, f"{outcome.advice} {advice}", values)
    return values, None


def _outcome_advice(factor: Factor, distinct: Array, accepts: Callable[[Array], Mask]) -> str:
    name = factor.key if factor.form == "bare" else factor.label
    outside = distinct[~accepts(distinct)]
    as_missing = "If the value marks a missing one, list it under `missing` in a site file."
    if accepts(np.array([2.0]))[0] or (
        len(outside) == 1 and len(distinct) > 2 and not 0 < outside[0] < 4
    ):
        return as_missing
    if distinct[0] == 0 and len(distinct) > 2:
        return f"For any value above zero, write I({name} > 0) in a formula."
    return (
        f"If {distinct[-1]:.15g} is the event, write I({name} == {distinct[-1]:.15g}) in a formula."
    )


def exposure_doubts(data: Variables, formula: Formula) -> Iterator[Doubt]:
    """In a model of counts. A log has many digits and is seldom large, unlike a time or a count."""
    for factor in formula.roles.get("offset", ()):
        values = evaluate(data, factor.node, factor.label) if factor.form == "bare" else np.empty(0)
        advice = f"If it is an exposure, write offset(log({factor.key})) in the formula instead."
        problem = f"the offset {factor.label!r} is too large to be a log"
        data.require(values < _LARGEST_LOG, problem, advice, values)
        unlogged = (
            len(values)
            and values.min() > 0
            and not re.search("log|ln", factor.label, re.IGNORECASE)
        )
        if unlogged and (values.max() > 25 or (np.round(values, 2) == values).all()):
            yield Doubt("exposure", factor.label)


def follow_up(data: Variables, formula: Formula) -> tuple[Array | None, Array | None]:
    """Each row's entry and exit."""
    entry = measure(data, formula, "entry")
    time = measure(data, formula, "time")
    if entry is not None and time is not None:
        advice = "A row is at risk after its entry, up to its time. Correct it, or remove the row."
        data.require(entry < time, "the time is not after the entry", advice)
    return entry, time
