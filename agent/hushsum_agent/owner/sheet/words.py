"""A plan's steps in words that need no knowledge of formulas."""

from collections.abc import Collection, Iterable

from hushsum_core.errors import listed
from hushsum_core.models.formula import Factor, Formula
from hushsum_core.models.model import Model
from hushsum_core.study.plan import UNNAMED

_ROLES = {
    "time": "followed for the time",
    "entry": "from the time",
    "failures": "with the failures",
    "offset": "with the offset",
    "weights": "weighted by",
    "strata": "separately within",
    "groups": "with an effect for each",
    "clusters": "with errors clustered by",
    "by": "for each group of",
}


def steps_named(names: Collection[str]) -> str:
    """As the subject of a sentence in the middle of a line."""
    named = [repr(name) for name in names if name != UNNAMED]
    if not named:
        return "this request"
    return f"{'step' if len(named) == 1 else 'steps'} {listed(named, 4)}"


def step_in_words(model: Model, formula: Formula) -> str:
    parts = [_subject(model, formula)]
    for role, words in _ROLES.items():
        if formula.roles.get(role):
            parts.append(f"{words} {_labels(formula.roles[role])}")
    for name, levels in model.levels.items():
        parts.append(f"with the levels {', '.join(map(repr, levels))} of {name}")
    if model.l1 or model.l2:
        parts.append("with a penalty")
    if model.contrasts:
        parts.append(f"with the combined effects {listed(list(model.contrasts), 4)}")
    if model.compare is not None:
        parts.append(f"tested against {model.compare}")
    if model.where is not None:
        parts.append(f"only where {model.where}")
    return ", ".join(parts)


def _subject(model: Model, formula: Formula) -> str:
    if model.describe:
        features = [each for each in formula.predictors if each != formula.role("by")]
        return f"Counts, means and quartiles of {_labels(features) or 'every permitted column'}"
    outcome = _labels(formula.roles["outcome"])
    if model.times is not None:
        return f"Survival curves for the event {outcome}"
    terms = [" × ".join(factor.label for factor in term) for term in formula.terms if term]  # noqa: RUF001
    return f"A regression ({model.family}) of {outcome} on {', '.join(terms) or 'nothing'}"


def _labels(factors: Iterable[Factor]) -> str:
    return ", ".join(factor.label for factor in factors)
