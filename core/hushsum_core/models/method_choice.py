"""Which method computes a model, and what the other parties could then learn."""

from hushsum_core.errors import InputError
from hushsum_core.methods import METHODS
from hushsum_core.models.formula.factors import PARTY, Factor
from hushsum_core.models.formula.parser import ParsedFormula
from hushsum_core.models.formula.roles import (
    asks_for_robust_errors,
    parse_model,
)
from hushsum_core.models.model import Model

_SAFEST_METHOD = "sealed"


def choose_method(model: Model, asked: str | None, usual: str) -> str:
    """The method that was asked for, if it can compute the model, or else the model's default."""
    parsed = ParsedFormula() if model.dimension is not None else parse_model(model)
    on_totals_alone = {
        model.kind: model.descriptive,
        "a Cox model": "time" in parsed.roles,
        "a random intercept": "groups" in parsed.roles,
        "an l1 penalty": model.l1,
        "bounds": model.bounds,
    }
    needing = next((what for what, found in on_totals_alone.items() if found), None)
    if asked is None:
        by_party = any(isinstance(p, Factor) and p.node == PARTY.node for p in parsed.pieces)
        robust = asks_for_robust_errors(model, parsed)
        return _SAFEST_METHOD if needing or by_party or robust else usual
    if needing and asked in METHODS and METHODS[asked].exchanges:
        message = f"The {asked} method cannot compute {needing}. Use {_SAFEST_METHOD}."
        raise InputError(message, public=message)
    return asked


def what_leaks(model: Model, method_name: str, *, own_objective: bool) -> str:
    """What the other parties could learn when this method computes this model."""
    method = METHODS[method_name]
    if model.dimension is not None:
        return (own_objective and method.leaks_of_own_objective) or method.leaks
    if parse_model(model).roles.keys() & {"groups", "clusters"}:
        return (
            f"{method.leaks} With few groups or clusters, the totals can reveal each one's means."
        )
    return method.leaks
