"""Which method computes a model, and what the other parties could then learn."""

from hushsum_core.errors import InputError
from hushsum_core.methods import METHODS
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.factors import PARTY, Factor
from hushsum_core.models.formula.parser import ParsedFormula
from hushsum_core.models.formula.roles import a_model_of, asks_for_robust_errors, parse_model
from hushsum_core.models.model import Model
from hushsum_core.models.options import REGRESSION

_SAFEST_METHOD = "sealed"


def choose_method(model: Model, asked: str | None, usual: str) -> str:
    """The method that was asked for, if it can compute the model, or else the model's default."""
    parsed = ParsedFormula() if model.dimension is not None else parse_model(model)
    if asked is None:
        by_party = any(isinstance(p, Factor) and p.node == PARTY.node for p in parsed.pieces)
        if by_party or asks_for_robust_errors(model, parsed) or _beyond(usual, model, parsed):
            return _SAFEST_METHOD
        return usual
    if asked in METHODS and (part := _beyond(asked, model, parsed)):
        message = f"The {asked} method cannot compute {part}. Use {_SAFEST_METHOD}."
        raise InputError(message, public=message)
    return asked


def _beyond(method_name: str, model: Model, parsed: ParsedFormula) -> str | None:
    """The part of the model that this method cannot compute, if any."""
    method = METHODS[method_name]
    if model.kind == REGRESSION and not FAMILIES[model.family].allows(method):
        return a_model_of(model.family)
    if not method.exchanges:
        return None
    on_totals_alone = {
        model.kind: model.descriptive,
        "a random intercept": "groups" in parsed.roles,
        "an l1 penalty": model.l1,
        "bounds": model.bounds,
    }
    return next((what for what, found in on_totals_alone.items() if found), None)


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
