"""Which terms of a model are plain, and how many of a site's rows each of them sets apart."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hushsum_agent.data.design.evaluation import evaluate
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.matrix import level_codes
from hushsum_core.arrays import Array, Mask
from hushsum_core.errors import printable
from hushsum_core.models.design.coding import column_terms
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.formula import Factor, Formula, Node
from hushsum_core.models.formula.nodes import COMPARISONS

# Beside a row's largest difference, one this small hides nothing: it is jitter or a far tail.
_NEGLIGIBLE = 1e-3


class Term(NamedTuple):
    """A term of the model, or its outcome, offset or weights."""

    label: str
    plain: bool


class Count(NamedTuple):
    """How many rows a column or a level sets apart: from its commonest value, and from zero.

    The second number protects a site that is so small that all its rows have one value. Many
    groups hide the rows of a small one, so with them a count `of_groups` does not apply.
    """

    term: Term
    differing: int
    nonzero: int
    of_groups: bool = False


def _is_plain(node: Node) -> bool:
    """A column, one function of a column alone, or a piece of a spline: max(x - knot, 0)."""
    match node:
        case Node("column" | "party") | Node(_, (Node("column"),)):
            return True
        case Node("power", (base, Node("number", number=2 | 3))):
            return base.op != "power" and _is_plain(base)
        case Node("maximum", (Node("subtract", (Node("column"), Node("number"))), Node("number"))):
            return True
    scaled = node.op in ("add", "subtract", "multiply", "divide")
    return scaled and sorted(arg.op for arg in node.args) == ["column", "number"]


def term_of(factors: Sequence[Factor], formula: Formula) -> Term:
    label = ":".join(factor.label for factor in factors) or "Intercept"
    is_outcome = len(factors) == 1 and factors[0] is formula.role("outcome")
    if is_outcome and (node := factors[0].node).op in COMPARISONS:
        return Term(
            label, sorted(arg.op for arg in node.args) in (["column", "number"], ["column", "text"])
        )
    return Term(label, all(_is_plain(factor.node) for factor in factors))


def all_terms(formula: Formula) -> list[Term]:
    """Every term that a count can belong to, in an order that all parties share."""
    products = [*formula.terms, *((factor,) for factor in formula.factors)]
    return list(dict.fromkeys(term_of(factors, formula) for factors in products))


def reasons_to_ask(formula: Formula) -> dict[str, str]:
    """What no guard can rule out, so that the owner must judge it. No data has a part in it."""
    reasons = {}
    if crafted := [term.label for term in all_terms(formula) if not term.plain]:
        reasons["terms"] = (
            f"The model is not plain, because of {', '.join(crafted)}. Such a term can single a "
            "person out and still pass the guards."
        )
    if shows_own_figures(formula):
        reasons["party"] = "Through party(), the result shows figures of a site alone."
    if formula.filters:
        reasons["where"] = (
            "The model chooses its rows by a condition. That can single a person out."
        )
    return {name: printable(reason) for name, reason in reasons.items()}


def shows_own_figures(formula: Formula) -> bool:
    """Strata and random intercepts do not, since they give no figure for each site."""
    hidden = (*formula.roles.get("strata", ()), *formula.roles.get("groups", ()))
    shown = (*formula.predictors, *formula.roles.get("clusters", ()))
    others = [factor for factor in formula.expressions if factor not in hidden]
    return any(factor.node.has("party") for factor in (*shown, *others))


def count_values(values: Array, cap: int) -> tuple[int, int]:
    """The numbers of a `Count`. They are exact below `cap`: a value that all but so few rows have
    is the commonest of the first."""
    distinct, rows = np.unique(values[: 2 * cap], return_counts=True)
    commonest = distinct[rows == rows.max(initial=0)]

    least, most = (values.min(), values.max()) if len(values) else (0, 0)

    def apart_from(value: float) -> int:
        """The first rows mostly suffice to reach the cap."""
        negligible = _NEGLIGIBLE * max(most - value, value - least)
        count = np.count_nonzero(np.abs(values[: 100 * cap] - value) > negligible)
        return int(count if count >= cap else np.count_nonzero(np.abs(values - value) > negligible))

    return apart_from(commonest[len(commonest) // 2] if len(values) else 0), apart_from(0)


def count_design(
    frame: ModelFrame, layout: Layout, design: Design, cap: int, informative: Mask | None
) -> Iterator[Count]:
    """Counts for each measure and column, again in the `informative` rows, and for small groups."""
    formula = frame.formula_in(layout)
    columns = column_terms(formula, layout.categories(formula))
    subsets: list[Mask | slice] = (
        [slice(None)] if informative is None else [slice(None), informative]
    )
    for rows in subsets:
        yield from count_measures(frame, layout, cap, rows)
        for factors, values in zip(columns, design.matrix.T, strict=True):
            yield Count(term_of(factors, formula), *count_values(values[rows], cap))
        yield from count_cells(frame, layout, rows)
    for role, codes in (("groups", design.groups), ("clusters", design.clusters)):
        if codes is not None:
            sizes = np.bincount(codes)
            yield Count(
                term_of(formula.roles[role], formula), int(sizes[sizes < cap].sum()), 0, True
            )


def count_measures(
    frame: ModelFrame, layout: Layout, cap: int, rows: Mask | slice
) -> Iterator[Count]:
    """Times are left out, since only their order enters a total."""
    formula = frame.formula_in(layout)
    for role in ("outcome", "failures", "offset", "weights"):
        for factor in filter(formula.measures.__contains__, formula.roles.get(role, ())):
            values = evaluate(frame.data, factor.node, factor.label, layout.moments)
            yield Count(term_of([factor], formula), *count_values(values[rows], cap))


def count_cells(frame: ModelFrame, layout: Layout, rows: Mask | slice) -> Iterator[Count]:
    formula = frame.formula_in(layout)
    levels = layout.categories(formula)
    codes = {f: level_codes(frame.data, f, names)[rows] for f, names in levels.items()}
    for factors in (*formula.terms, tuple(formula.roles.get("outcome", ()))):
        # A reference level has no column, yet the others' sums give its own by subtraction.
        if categories := [factor for factor in factors if factor in levels]:
            shape = [max(len(levels[factor]), 1) for factor in categories]
            cells = np.ravel_multi_index([codes[factor] for factor in categories], shape)
            term = term_of(factors, formula)
            for count in np.bincount(cells, minlength=math.prod(shape)).tolist():
                yield Count(term, min(count, len(cells) - count), count)
