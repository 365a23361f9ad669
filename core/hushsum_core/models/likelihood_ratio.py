"""The likelihood-ratio test between two fits to the same rows."""

from msgspec.structs import replace

from hushsum_core.errors import InputError
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.roles import asks_for_robust_errors, parse_model
from hushsum_core.models.inference import chi_squared_test
from hushsum_core.models.model import Model
from hushsum_core.models.outcomes import SURVIVAL
from hushsum_core.models.results import Estimates


def require_comparable(one: Model, other: Model) -> None:
    """They may differ only in their terms and offsets, and each must maximise a likelihood."""
    roles = []
    for model in (one, other):
        parsed = parse_model(model)
        weights = parsed.roles.get("weights", ())
        is_cox = FAMILIES[model.family].outcome is SURVIVAL
        sampled = any(is_cox or factor.node.has("predict") for factor in weights)
        if model.l1 or model.l2 or sampled or asks_for_robust_errors(model, parsed):
            raise InputError(
                "a likelihood-ratio test is wrong with a penalty, robust errors, fitted weights "
                "or a Cox model's weights. Use the joint test of the term."
            )
        parsed.roles.pop("offset", None)
        roles.append({role: [f.node.key for f in own] for role, own in parsed.roles.items()})
    if one.family != other.family or roles[0] != roles[1]:
        raise InputError(
            "the two steps need the same family, outcome, weights, strata and random intercept."
        )


def with_likelihood_ratio(
    own: Estimates, other: Estimates | None, step: str, same_rows: bool
) -> Estimates:
    """`other` is that of the `step`. Twice the log likelihood is twice the parameters less the AIC.

    For REML that is the AIC of maximum likelihood.
    """

    def warned(warning: str) -> Estimates:
        return replace(
            own, warnings=(*own.warnings, f"There is no test against {step!r}: {warning}")
        )

    if other is None:
        return warned("it gave no result.")
    if not same_rows:
        return warned("the two use different rows. Give both a `where` such as !is.na(x).")
    large, small = sorted((own, other), key=lambda fit: fit.df_residual or 0)
    df = round((small.df_residual or 0) - (large.df_residual or 0))
    larger, smaller = (fit.findings.aic_ml or fit.aic for fit in (large, small))
    if not df or larger is None or smaller is None:
        return warned("the two have as many coefficients, or one of them fits exactly.")
    statistic = smaller - larger + 2 * df
    if statistic < -1e-6:
        return warned("the larger model fits worse, so it does not contain the smaller.")
    notes = own.findings.notes or ()
    if not set(small.names) <= set(large.names):
        notes += (f"The test against {step!r} holds only if one model contains the other.",)
    test = {step: chi_squared_test(max(statistic, 0.0), df)}
    return replace(own, findings=replace(own.findings, likelihood_ratio=test, notes=notes or None))
