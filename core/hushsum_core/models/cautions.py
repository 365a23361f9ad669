"""What can be said against a model from its formula alone."""

from collections.abc import Iterator

from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.factors import Factor
from hushsum_core.models.formula.roles import asks_for_robust_errors, parse_model
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model
from hushsum_core.models.options import REGRESSION
from hushsum_core.models.outcomes import SURVIVAL


def model_warnings(model: Model) -> Iterator[str]:
    if model.kind != REGRESSION:
        return
    parsed = parse_model(model)
    is_weighted_by_fit = any(f.node.has("predict") for f in parsed.roles.get("weights", ()))
    robust = asks_for_robust_errors(model, parsed) or FAMILIES[model.family].outcome is SURVIVAL
    if is_weighted_by_fit and not robust:
        yield (
            "The weights come from a fitted model, but the standard errors take each unit of "
            'weight for a person, and are too small. Give the step cov = "HC0".'
        )
    time = columns_of(parsed.roles.get("time", ())).keys()
    for factor in dict.fromkeys(piece for piece in parsed.pieces if isinstance(piece, Factor)):
        if time and time <= columns_of([factor]).keys():
            yield (
                f"{factor.label} is made from the time of follow-up, so it predicts the outcome "
                "from the outcome, and its effect is spurious. Remove it. The test of proportional "
                "hazards shows whether an effect changes with time."
            )
