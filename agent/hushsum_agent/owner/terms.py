"""Which terms of a model are plain, and how many of a site's rows each of them sets apart."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hushsum_agent.data.design.matrix import level_codes
from hushsum_agent.data.design.site import SiteData
from hushsum_core.arrays import Array
from hushsum_core.models.design.coding import matrix_columns
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.formula import Factor, Formula, Node

# Beside a row's largest difference, one this small hides nothing: it is jitter or a far tail.
_NEGLIGIBLE = 1e-3
_COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")


class Term(NamedTuple):
    """A term of the model, or its outcome, offset or weights."""

    label: str
    plain: bool


class Count(NamedTuple):
    """How many rows a column or a level sets apart: from its commonest value, and from zero.

    The second number protects a site that is so small that all its rows have one value.
    """

    term: Term
    differing: int
    nonzero: int


def _is_plain(node: Node) -> bool:
    """A column, one function of a column alone, or a piece of a spline: max(x - knot, 0)."""
    match node:
        case Node("column") | Node(_, (Node("column"),)):
            return True
        case Node("power", (base, Node("number", number=2 | 3))):
            return base.op != "power" and _is_plain(base)
        case Node("maximum", (Node("subtract", (Node("column"), Node("number"))), Node("number"))):
            return True
    scaled = node.op in ("add", "subtract", "multiply", "divide")
    return scaled and sorted(arg.op for arg in node.args) == ["column", "number"]


def term_of(factors: Sequence[Factor], formula: Formula) -> Term:
    label = ":".join(factor.label for factor in factors) or "Intercept"
    if factors and factors[0] is formula.outcome and (node := factors[0].node).op in _COMPARISONS:
        return Term(
            label, sorted(arg.op for arg in node.args) in (["column", "number"], ["column", "text"])
        )
    return Term(label, all(_is_plain(factor.node) for factor in factors))


def all_terms(formula: Formula) -> list[Term]:
    """Every term that a count can belong to, in an order that all parties share."""
    products = [*formula.terms, *((factor,) for factor in formula.factors)]
    return list(dict.fromkeys(term_of(factors, formula) for factors in products))


def column_terms(formula: Formula, layout: Layout) -> list[Term]:
    """Each column's term. An interaction may bring columns that have only some of its factors."""
    terms = {frozenset(factors): term_of(factors, formula) for factors in formula.terms}
    columns = matrix_columns(formula, layout.categories(formula))
    used = (frozenset(part.factor for part in parts) for parts in columns)
    return [terms.get(own) or next(terms[key] for key in terms if own < key) for own in used]


def count_values(term: Term, values: Array, cap: int) -> Count:
    """Exact below `cap`: a value that all but so few rows have is the commonest of the first."""
    distinct, rows = np.unique(values[: 2 * cap], return_counts=True)
    commonest = distinct[rows == rows.max(initial=0)]

    def apart_from(value: float) -> int:
        distances = np.abs(values - value)
        return int(np.count_nonzero(distances > _NEGLIGIBLE * distances.max(initial=0)))

    return Count(
        term, apart_from(commonest[len(commonest) // 2] if len(values) else 0), apart_from(0)
    )


def count_design(site: SiteData, layout: Layout, design: Design, cap: int) -> Iterator[Count]:
    """Counts for the outcome, offset and weights, each column, and each cell of the categories."""
    formula = site.formula_in(layout)
    measures = (formula.outcome, formula.offset, formula.weights)
    for factor, values in zip(
        measures, (design.outcome, design.offset, design.weights), strict=True
    ):
        if factor is not None:
            yield count_values(term_of([factor], formula), values, cap)
    for term, values in zip(column_terms(formula, layout), design.matrix.T, strict=True):
        yield count_values(term, values, cap)
    levels = layout.categories(formula)
    codes = {factor: level_codes(site.data, factor, names) for factor, names in levels.items()}
    for factors in formula.terms:
        # A reference level has no column, yet the others' sums give its own by subtraction.
        if categories := [factor for factor in factors if factor in levels]:
            shape = [len(levels[factor]) for factor in categories]
            cells = np.ravel_multi_index([codes[factor] for factor in categories], shape)
            term = term_of(factors, formula)
            for rows in np.bincount(cells, minlength=math.prod(shape)).tolist():
                yield Count(term, min(rows, site.rows_used - rows), rows)
