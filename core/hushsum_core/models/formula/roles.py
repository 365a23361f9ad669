"""What each factor of a model is there for, and which models, options and methods go together."""

from hushsum_core.errors import InputError
from hushsum_core.models.formula.factors import Factor, column_factor, named_factor
from hushsum_core.models.formula.parser import ParsedFormula, parse_formula
from hushsum_core.models.formula.tokens import refuse
from hushsum_core.models.model import Model

GROUPINGS = ("strata", "groups", "clusters")


def parse_model(model: Model) -> ParsedFormula:
    """The formula's roles, with those that the model's other keys give: also weights and by."""
    if model.dimension is not None:
        raise InputError("A custom objective has no columns. Give a formula or a target.")
    parsed = ParsedFormula() if model.formula is None else parse_formula(model.formula)
    roles = parsed.roles
    for role, name, factor_of in (
        ("outcome", model.target, column_factor),
        ("offset", model.offset, column_factor),
        ("weights", model.weights, column_factor),
        ("clusters", model.cluster, named_factor),
        ("by", model.by, named_factor),
    ):
        if name is not None:
            roles.setdefault(role, []).append(factor_of(name))
    if model.times is not None:
        roles["by"] = _curve_groups(parsed)
    for role in roles.keys() & {*GROUPINGS, "by"}:
        roles[role] = [factor.as_category() for factor in roles[role]]
    if not model.descriptive and (problem := _conflict(model, parsed)):
        raise InputError(problem, public=problem)
    return parsed


def _curve_groups(parsed: ParsedFormula) -> list[Factor]:
    groups = [piece for piece in parsed.pieces if isinstance(piece, Factor)]
    if parsed.roles.keys() - {"entry"} != {"time", "outcome"} or parsed.pieces not in (
        ["1"],
        groups[:1],
    ):
        raise refuse("survival curves are written Surv(time, event) ~ group, or with ~ 1.")
    return groups


def asks_for_robust_errors(model: Model, parsed: ParsedFormula) -> bool:
    return model.cov is not None or "clusters" in parsed.roles


def _conflict(model: Model, parsed: ParsedFormula) -> str | None:
    roles = parsed.roles
    cox = model.family == "cox"
    robust = asks_for_robust_errors(model, parsed)
    random = "groups" in roles
    conflicts = {
        "Surv() needs --family cox. For curves, give it to `describe` with --times.": (
            "time" in roles and not cox
        ),
        "The outcome of a Cox model is written Surv(time, event).": cox and "time" not in roles,
        "strata() belongs to a Cox model. Add the column as a category instead.": (
            "strata" in roles and not cox
        ),
        "cbind() needs --family binomial.": "failures" in roles and model.family != "binomial",
        "A Cox model has no random intercept. Use strata() or --cluster.": cox and random,
        "A random intercept takes no penalty and no robust errors. Leave one out.": (
            random and (robust or model.l1 or model.l2)
        ),
        "An l1 penalty leaves no standard errors. Leave --cov and --cluster out.": (
            robust and model.l1
        ),
        "The clusters are given twice. Keep cluster() or --cluster.": (
            len(roles.get("clusters", ())) > 1
        ),
        "HC3 is for single rows. With clusters, give HC0 or HC1.": (
            model.cov == "HC3" and "clusters" in roles
        ),
        "The robust errors of a Cox model are HC0. Give that.": (
            cox and model.cov not in (None, "HC0")
        ),
    }
    return next((problem for problem, found in conflicts.items() if found), None)
