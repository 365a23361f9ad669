"""How a model uses each column: as numbers, as levels, or as whichever it holds."""

import re
from dataclasses import dataclass, field
from functools import partial

from hushsum_agent.data.tables.values import Advice
from hushsum_core.models.design.coding import Levels
from hushsum_core.models.formula import Formula, Node, name_key
from hushsum_core.models.formula.nodes import ON_DATES

# The words that usually mark the event.
_EVENTS = re.compile(
    r"y|yes|ja|oui|s[ií]|true|pos|positive|dead|died|death|event|case|ill|sick", re.IGNORECASE
)


def _category_advice(words: list[str]) -> str:
    if words:
        return "Use it as a category, or compare it with one of its values."
    return "If the column holds categories, use C(...) in a formula or declare its levels."


def _outcome_advice(name: str, words: list[str]) -> str:
    if not words:
        return ""
    event = next(filter(_EVENTS.fullmatch, words), max(words))
    return f"An outcome is a number, so write it in a formula as I({name} == {event!r})."


@dataclass
class Use:
    """How the model uses a column. `undecided` is a bare predictor, whose contents decide.

    An `optional` column is left out if it cannot be read.
    """

    name: str
    as_number: bool = False
    as_levels: bool = False
    undecided: bool = False
    may_be_date: bool = False
    optional: bool = False
    expected: set[str] = field(default_factory=set)
    advice: Advice = _category_advice


def column_uses(formula: Formula, categories: Levels | None = None) -> dict[str, Use]:
    """How the model uses each column, by key.

    With `categories`, a layout has settled every column's kind, and the rows are to be predicted.
    """
    uses: dict[str, Use] = {}
    fitting = categories is None

    def use(node: Node) -> Use:
        return uses.setdefault(name_key(node.text), Use(node.text))

    def visit(node: Node, parent: str = "") -> None:
        if parent == "is_na" and node.key in formula.declared and node.op == "column":
            visit_text(node, [])
        elif node.op == "column":
            use(node).may_be_date |= parent in ON_DATES
            use(node).undecided |= parent == "is_na"
            use(node).as_number |= parent != "is_na"
        elif node.compares_text:
            visit_text(node.args[0], [text.text for text in node.args[1:]])
        elif node.op == "ifelse" and node.is_text:
            visit_text(node, [])
        else:
            for arg in node.args:
                visit(arg, node.op)

    def visit_text(node: Node, expected: list[str]) -> None:
        if node.op == "column":
            use(node).as_levels = True
            use(node).expected.update(expected, formula.declared.get(node.key, ()))
        elif node.op == "ifelse":
            visit(node.args[0])
            for branch in node.args[1:]:
                visit_text(branch, expected)
        else:
            visit(node)

    for factor in formula.filters if fitting else ():
        visit(factor.node)
    for factor in formula.measures if fitting else formula.roles.get("offset", ()):
        visit(factor.node)
        if factor.form == "bare":
            is_outcome = factor is formula.role("outcome")
            advice = partial(_outcome_advice, factor.key)
            use(factor.node).advice = advice if is_outcome else lambda words: ""
    for factor in (*formula.coded, *formula.groupings) if fitting else formula.predictors:
        node = factor.node
        if node.op == "ifelse" and node.may_be_text and factor.form == "category":
            visit_text(node, [])
        elif node.op != "column" or factor.form == "number":
            visit(node)
        elif factor.form == "category" or formula.levels_of(factor) or factor in (categories or ()):
            use(node).as_levels = True
            settled = (categories or {}).get(factor)
            use(node).expected.update(settled or formula.levels_of(factor) or ())
        elif fitting:
            use(node).undecided = True
        else:
            visit(node)
    return uses


def known_words(formula: Formula) -> tuple[str, ...]:
    """The levels and texts that the model spells out."""
    texts = (n.text for factor in formula.expressions for n in factor.node.walk() if n.op == "text")
    listed = (*formula.declared.values(), *(factor.levels or () for factor in formula.coded))
    return (*texts, *(level for levels in listed for level in levels))
