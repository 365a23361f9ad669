"""What each factor of a model is there for, and which models, options and methods go together."""

from hushsum_core.errors import InputError
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.factors import Factor, column_factor, named_factor, require_column
from hushsum_core.models.formula.levels import spelling_of
from hushsum_core.models.formula.nodes import Node, apply
from hushsum_core.models.formula.parser import ParsedFormula, parse_formula
from hushsum_core.models.formula.tokens import NUMBER, blaming, name_key, refuse
from hushsum_core.models.formula.variables import Scope
from hushsum_core.models.model import Model
from hushsum_core.models.outcomes import ORDERED, PROPORTION, SURVIVAL, Outcome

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
    _resolve(model, parsed)
    if model.times is not None:
        roles["by"] = _curve_groups(parsed)
    for role in roles.keys() & {*GROUPINGS, "by"}:
        roles[role] = [factor.as_category() for factor in roles[role]]
    problem = None if model.descriptive else _unsupported(model, parsed)
    if problem := problem or _conflict(model, parsed):
        raise InputError(problem, public=problem)
    return parsed


def _resolve(model: Model, parsed: ParsedFormula) -> None:
    """Write out the variables, and add the filters: the cohort's criteria, and then `where`."""
    scope = parsed.scope = Scope(model.variables)

    def resolved(factor: Factor) -> Factor:
        return require_column(scope.resolve(factor))

    parsed.pieces = [resolved(p) if isinstance(p, Factor) else p for p in parsed.pieces]
    for role, factors in parsed.roles.items():
        nodes = (node for factor in factors for node in factor.node.walk())
        parsed.taken |= {name_key(node.text) for node in nodes if node.op == "column"}
        factors[:] = map(resolved, factors)
        if role == "outcome" and FAMILIES[model.family].outcome is ORDERED:
            factors[:] = [factor.as_category() for factor in factors]
        elif role not in (*GROUPINGS, "by"):
            factors[:] = [_as_number(factor, role, model, parsed) for factor in factors]
    for name, text in model.cohort:
        with blaming(f"The criterion {name!r}"):
            parsed.filters.append(require_column(scope.condition(text)))
    if model.where is not None:
        with blaming("`where`"):
            parsed.filters.append(require_column(scope.condition(model.where)))


def _as_number(factor: Factor, role: str, model: Model, parsed: ParsedFormula) -> Factor:
    """As in R, the second of an outcome's two levels is the event."""
    declared = {column_factor(name).key: levels for name, levels in model.levels.items()}
    given = factor.levels or tuple(map(spelling_of, declared.get(factor.key, ())))
    in_words = role == "outcome" and len(given) == 2 and not any(map(NUMBER.fullmatch, given))
    if not (factor.form == "category" or (factor.form == "bare" and in_words)):
        return factor
    possible = given if factor.node.op == "column" else factor.node.texts
    levels = list(given or possible or ())
    if role != "outcome" or len(levels) != 2 or possible is None or set(levels) != set(possible):
        raise refuse(
            f"{factor.label} is a category, where a number is needed. Only an outcome may be "
            "text, with two levels that you declare or that cut() or ifelse() gives it. For more "
            "levels, there is the ordinal family."
        )
    if factor.reference == levels[1]:
        levels.reverse()
    parsed.notes.append(f"{factor.label} counts as 1 where it is {levels[1]!r}, and else as 0.")
    event = apply("equal", (factor.node, Node("text", text=levels[1])), factor.label)
    return Factor(factor.label, event, factor.key, "number", in_r=True)


def _curve_groups(parsed: ParsedFormula) -> list[Factor]:
    groups = [piece for piece in parsed.pieces if isinstance(piece, Factor)]
    needed = parsed.roles.keys() - {"entry", "weights"}
    if needed != {"time", "outcome"} or parsed.pieces not in (["1"], groups[:1]):
        raise refuse("survival curves are written Surv(time, event) ~ group, or with ~ 1.")
    return groups


def asks_for_robust_errors(model: Model, parsed: ParsedFormula) -> bool:
    return model.cov is not None or "clusters" in parsed.roles


def a_model_of(family: str) -> str:
    """As in "a Cox model"."""
    article = "an" if family[0] in "aeiou" else "a"
    return f"{article} {family.capitalize()} model"


def _families_with(outcome: Outcome) -> str:
    return " or ".join(name for name, family in FAMILIES.items() if family.outcome is outcome)


def _unsupported(model: Model, parsed: ParsedFormula) -> str | None:
    """What the model asks for that its family does not declare."""
    roles = parsed.roles
    family = FAMILIES[model.family]
    this_model = a_model_of(model.family)
    if "time" in roles and family.outcome is not SURVIVAL:
        return (
            f"Surv() needs --family {_families_with(SURVIVAL)}. For curves, give it to "
            "`describe`, or in a plan add `describe = true`."
        )
    if "time" not in roles and family.outcome is SURVIVAL:
        return f"The outcome of {this_model} is written Surv(time, event)."
    if "strata" in roles and not family.takes_strata:
        homes = [a_model_of(name) for name, other in FAMILIES.items() if other.takes_strata]
        return f"strata() belongs to {' or '.join(homes)}. Add the column as a category instead."
    if "failures" in roles and family.outcome is not PROPORTION:
        return f"cbind() needs --family {_families_with(PROPORTION)}."
    if "groups" in roles and not family.takes_random_intercept:
        instead = "strata()" if family.takes_strata else "a category"
        if family.covariances:
            instead += " or --cluster"
        return f"There is no random intercept in {this_model}. Use {instead}."
    if (model.l1 or model.l2) and not family.takes_penalty:
        return f"There is no penalty in {this_model}. Leave --l1 and --l2 out."
    if asks_for_robust_errors(model, parsed) and not family.covariances:
        return f"There are no robust errors for {this_model}. Leave --cov and --cluster out."
    if model.cov not in (None, *family.covariances):
        return (
            f"The robust errors of {this_model} are {' or '.join(family.covariances)}. Give that."
        )
    return None


def _conflict(model: Model, parsed: ParsedFormula) -> str | None:
    """What goes together in no family."""
    roles = parsed.roles
    robust = asks_for_robust_errors(model, parsed)
    random = "groups" in roles
    conflicts = {
        "A random intercept takes no penalty and no robust errors. Leave one out.": (
            random and (robust or model.l1 or model.l2)
        ),
        "An l1 penalty leaves no standard errors. Leave --cov and --cluster out.": (
            robust and model.l1
        ),
        "An l1 penalty leaves no standard errors. Leave the contrasts out.": (
            model.contrasts and model.l1
        ),
        "`compare` belongs to a step of a plan. Leave it out.": model.compare is not None,
        "The tests compare groups of rows that have no weights. Give `by`, and no weights.": (
            model.tests and (model.weights is not None or model.by is None)
        ),
        "Curves cannot have both weights and late entry. Leave one out, or fit a Cox model.": (
            model.times is not None and roles.keys() >= {"weights", "entry"}
        ),
        "The clusters are given twice. Keep cluster() or --cluster.": (
            len(roles.get("clusters", ())) > 1
        ),
        "HC3 is for single rows. With clusters, give HC0 or HC1.": (
            model.cov == "HC3" and "clusters" in roles
        ),
    }
    return next((problem for problem, found in conflicts.items() if found), None)
