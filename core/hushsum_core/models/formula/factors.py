"""The factors that terms are products of: columns, expressions, categories and splines."""

import ast
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from hushsum_core.limits import MAX_KNOTS
from hushsum_core.models.formula.expressions import CATEGORIES, FUNCTIONS, R_FUNCTIONS, Call
from hushsum_core.models.formula.levels import by_value, level_name, spelling_of
from hushsum_core.models.formula.nodes import Node
from hushsum_core.models.formula.tokens import Token, refuse, tidy, tokenize
from hushsum_core.models.model import Level


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline of `df` columns. Knots that are None go at pooled quantiles."""

    df: int
    knots: tuple[float, ...] | None
    boundary: tuple[float, ...] | None


@dataclass(frozen=True)
class Factor:
    """A column, expression or category in a term. Its label does not count for equality."""

    label: str = field(compare=False)
    node: Node = field(compare=False)
    key: str
    # "bare": a column, which is a category if it holds text; "number"; "category".
    form: str
    reference: str | None = None
    levels: tuple[str, ...] | None = None
    spline: Spline | None = None
    # Whether it is read as R reads it. Otherwise & and | need both their sides.
    in_r: bool = field(default=False, compare=False)

    @property
    def needs_all_columns(self) -> bool:
        """Whether it is missing in just those rows that lack one of its columns."""
        decided_by_one_side = self.in_r and self.node.has("logical_and", "logical_or")
        return not (decided_by_one_side or self.node.has_own_missing_rule)

    def as_category(self) -> "Factor":
        if self.spline or self.node.is_pooled:
            raise refuse(f"{self.label} cannot form groups. Use the column itself.")
        return replace(self, form="category")


PARTY = Factor("party()", Node("party"), "party()", "category")


def column_factor(name: str) -> Factor:
    node = Node("column", text=tidy(name))
    return Factor(node.text, node, node.key, "bare")


def named_factor(text: str) -> Factor:
    """A column's name as it stands, or else one call such as C(stage) or party()."""
    call = re.fullmatch(r"([\w.]+)\(.*\)", text.strip())
    known = call and call[1] in (*CATEGORIES, *FUNCTIONS, "I", "Q", "party", "predict")
    # But cut(mm) and pmax(kPa) are names with their units.
    known = known or (call and call[1] in R_FUNCTIONS and ("," in text or "." in call[1]))
    return call_factor(tokenize(text)) if known else column_factor(text)


def call_factor(tokens: list[Token]) -> Factor:
    call = Call(tokens)
    return require_column(replace(_factor(call, call.tree), in_r=call.in_r))


def expression_factor(text: str) -> Factor:
    """A variable or a condition, which stands alone and not in a formula."""
    tokens = tokenize(text)
    if not tokens:
        raise refuse("it is empty.")
    call = Call(tokens, in_r=True)
    return replace(_factor(call, call.tree), in_r=True)


def require_column(factor: Factor) -> Factor:
    if not factor.node.has("column", "party", "predict"):
        raise refuse(f"{factor.label} uses no column. Write a column's name without quotes.")
    return factor


def _factor(call: Call, tree: ast.expr) -> Factor:
    function = call.function(tree)
    if function in CATEGORIES:
        return _category(call, tree)
    if function == "ns" and isinstance(tree, ast.Call):
        return _spline(call, tree)
    node = call.node(tree)
    if node.op == "party":
        return PARTY
    if node.op == "column" and (function == "Q" or isinstance(tree, ast.Name)):
        return column_factor(node.text)
    factor = Factor(call.label, node, node.key, "number")
    return factor.as_category() if node.is_text else factor


def declared_levels(label: str, levels: Iterable[Level]) -> tuple[str, ...]:
    spellings = list(map(spelling_of, levels))
    groups = by_value(spellings)
    names = tuple(word if len(groups[name := level_name(word)]) > 1 else name for word in spellings)
    if len(set(names)) < max(len(names), 2) or "" in names:
        raise refuse(f"declare two or more levels for {label}, each once and none blank.")
    return names


def _category(call: Call, tree: ast.expr) -> Factor:
    usage = refuse(
        f"{call.label} is not one of C(x), C(x, Treatment('b')), C(x, levels=['a', 'b']), "
        "factor(x, levels=c('a', 'b')) and relevel(x, ref='b'). Only treatment coding is supported."
    )

    def literals(item: ast.expr) -> list[Level]:
        nodes = call.items(item)
        if any(node.op not in ("text", "number") for node in nodes):
            raise usage
        return [node.text if node.op == "text" else node.number for node in nodes]

    function = call.function(tree)
    if function == "party" and isinstance(tree, ast.Call) and call.arguments(tree) == {}:
        return replace(PARTY, label=call.label)
    if function not in CATEGORIES or not isinstance(tree, ast.Call):
        node = call.node(tree)
        if node.is_pooled:
            raise refuse(
                f"{call.label} makes categories of a centred value. Use the column itself."
            )
        return Factor(call.label, node, node.key, "category")
    options = {"C": ("contrast", "levels"), "relevel": ("ref",)}.get(function or "", ("levels",))
    given = call.arguments(tree, "x", *options)
    if not given or "x" not in given:
        raise usage
    factor = _category(call, given["x"])
    references = [given["ref"]] if "ref" in given else []
    if (coding := given.get("contrast")) is not None:
        if call.function(coding) not in ("Treatment", "contr.treatment"):
            raise usage
        assert isinstance(coding, ast.Call)
        if (named := call.arguments(coding, "reference", "base")) is None:
            raise usage
        references = list(named.values())
    if chosen := [level for reference in references for level in literals(reference)]:
        factor = replace(factor, reference=spelling_of(chosen[0]))
    if len(chosen) > 1 or (function == "relevel" and not chosen):
        raise usage
    if "levels" in given:
        factor = replace(factor, levels=declared_levels(call.label, literals(given["levels"])))
    return factor


def _spline(call: Call, tree: ast.Call) -> Factor:
    usage = refuse(
        f"{call.label} is not one of ns(x, df=3) and ns(x, knots=c(40, 60), Boundary.knots=c(20, "
        f"80)). Give 1 to {MAX_KNOTS} for df, or rising knots between the boundary knots."
    )
    given = call.arguments(tree, "x", "df", "knots", "Boundary.knots")
    if not given or "x" not in given:
        raise usage
    node = call.node(given.pop("x"))
    if node.is_pooled or node.is_text:
        raise usage
    nodes = {name: call.items(item) for name, item in given.items()}
    if not all(_is_finite(item) for items in nodes.values() for item in items):
        raise usage
    numbers = {name: tuple(item.number for item in items) for name, items in nodes.items()}
    knots = numbers.get("knots")
    boundary = numbers.get("Boundary.knots")
    sizes = {*numbers.get("df", ()), *([] if knots is None else [len(knots) + 1])}
    if len(sizes) != 1 or (df := sizes.pop()) not in range(1, MAX_KNOTS + 1):
        raise usage
    ordered = [*(boundary or ())[:1], *(knots or ()), *(boundary or ())[1:]]
    if any(a >= b for a, b in itertools.pairwise(ordered)) or (boundary and len(boundary) != 2):
        raise usage
    spline = Spline(int(df), knots, boundary or None)
    return Factor(call.label, node, f"ns({node.key})", "number", spline=spline)


def _is_finite(node: Node) -> bool:
    return node.op == "number" and math.isfinite(node.number)
