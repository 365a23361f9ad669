"""Evaluating an expression in each row, with missing values as in R.

A missing number is NaN, and a missing text has the code -1. Only NumPy's row-wise functions are
ever called.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from hushsum_agent.data.design.dates import require_no_date
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.tables.values import Labels
from hushsum_core.arrays import Array, Mask
from hushsum_core.errors import InputError
from hushsum_core.models.design.layout import Moment
from hushsum_core.models.formula import Factor, Node, level_name, name_key
from hushsum_core.models.formula.levels import by_value, equal_to, spelling_of
from hushsum_core.models.formula.nodes import COMPARISONS, POOLED
from hushsum_core.models.formula.terms import columns_of

# The rows whose value counts, or all. What is undefined in the others is no error.
_Needed = Mask | np.bool_
_ALL = np.True_


def evaluate(data: Variables, node: Node, label: str, moments: Sequence[Moment] = ()) -> Array:
    require_no_date(data, node, label)
    return _Evaluation(data, label, moments).numbers(node, _ALL)


def factor_labels(data: Variables, factor: Factor) -> Labels:
    if not len(data.rows):
        # With no value to tell by, a column that others hold as text was read as numbers.
        return Labels(np.zeros(0, np.int32), [])
    if factor.node.may_be_text:
        require_no_date(data, factor.node, factor.label, as_text=True)
        return _Evaluation(data, factor.label).labels(factor.node, _ALL)
    distinct, codes = np.unique(evaluate(data, factor.node, factor.label), return_inverse=True)
    return Labels(codes.astype(np.int32), [level_name(float(value)) for value in distinct])


def holds_text(data: Variables, node: Node) -> bool:
    """Whether it cannot be had as numbers, given how the model has read its columns."""
    if node.op == "column":
        return name_key(node.text) not in data.numbers
    if node.op == "ifelse":
        return any(holds_text(data, branch) for branch in node.args[1:])
    return node.is_text


def rows_meeting(data: Variables, condition: Factor, among: Mask) -> Mask:
    """A row for which the condition is unknown does not meet it."""
    require_no_date(data, condition.node, condition.label)
    truth = _Evaluation(data, condition.label).truth(condition.node, among)
    return np.asarray(among & (truth == 1))


def rows_with(data: Variables, factors: Iterable[Factor], among: Mask | None = None) -> Mask:
    """Those in which every factor has a value. Most factors need all their columns for that."""
    present = np.ones(len(data.rows), dtype=bool) if among is None else among.copy()
    factors = list(factors)
    special = [factor for factor in factors if not factor.needs_all_columns]
    for key in columns_of(factor for factor in factors if factor.needs_all_columns):
        present &= ~data.is_missing(key)
    for factor in special:
        require_no_date(data, factor.node, factor.label, as_text=holds_text(data, factor.node))
        present &= ~_Evaluation(data, factor.label, None).is_missing(factor.node, present)
    return present


class _Evaluation:
    """Every step must be finite: log(x) > 0 would otherwise hide a NaN as False.

    With None for the `moments`, they are not known yet, and only what is missing comes out right.
    """

    def __init__(self, data: Variables, label: str, moments: Sequence[Moment] | None = ()) -> None:
        self._data = data
        self._label = label
        self._moments = moments

    def is_missing(self, node: Node, needed: _Needed) -> Mask:
        if node.op == "column":
            return self._data.is_missing(name_key(node.text))
        if holds_text(self._data, node):
            return self.labels(node, needed).codes < 0
        if self._moments is None and node.is_pooled:
            return self._missing_in_any(node, needed)
        return np.isnan(self.numbers(node, needed))

    def _missing_in_any(self, node: Node, needed: _Needed) -> Mask:
        return np.asarray(np.any([self.is_missing(arg, needed) for arg in node.args], axis=0))

    def numbers(self, node: Node, needed: _Needed) -> Array:
        match node.op:
            case "number" | "date":
                return np.broadcast_to(node.number, self._data.rows.shape)
            case "missing":
                return np.broadcast_to(np.nan, self._data.rows.shape)
            case "column":
                return self._data.numbers[name_key(node.text)]
            case "predict":
                return self._data.fitted(node.text)
            case "is_na":
                return self.is_missing(node.args[0], needed).astype(np.float64)
            case "ifelse":
                return self._choose(node, needed)
            case "logical_and" | "logical_or" | "logical_not":
                return self._logic(node, needed)
            case _ if node.compares_text:
                return self._compare_text(node, needed)
            case "in":
                items = [item.number for item in node.args[1:]]
                return np.isin(self.numbers(node.args[0], needed), items).astype(np.float64)
        return self._compute(node, [self.numbers(arg, needed) for arg in node.args], needed)

    def truth(self, node: Node, needed: _Needed) -> Array:
        values = self.numbers(node, needed)
        if not node.is_condition:
            self._data.require(
                (values == 0) | (values == 1) | np.isnan(values) | ~needed,
                f"{self._label} applies &, | or ~ to a value that is not 0 or 1, or uses one as a "
                "condition",
                "Put each comparison in parentheses.",
            )
        return values

    def _compute(self, node: Node, args: list[Array], needed: _Needed) -> Array:
        with np.errstate(all="ignore"):
            if node.op in POOLED:
                values = self._standardised(node, args[0])
            else:
                op = {"as_date": "floor", "as_number": "positive"}.get(node.op, node.op)
                values = np.asarray(getattr(np, op)(*args), dtype=np.float64)
        if node.op in COMPARISONS:
            values[np.isnan(args[0]) | np.isnan(args[1])] = np.nan
        elif not (finite := np.isfinite(values)).all():
            was_missing = np.any([np.isnan(arg) for arg in args], axis=0)
            self._data.require(
                finite | was_missing | ~needed,
                f"{self._label} is undefined or infinite",
                "Change the term (log1p(x) allows 0), or let a site file give that value as "
                "missing.",
                args[-1] if len(args) == 1 or node.op.endswith(("divide", "mod")) else args[0],
            )
        return values

    def _standardised(self, node: Node, values: Array) -> Array:
        moment = next((each for each in self._moments or () if each.key == node.key), None)
        if moment is None or moment.centre is None or moment.scale is None:
            raise InputError(f"The layout lacks the pooled values of {self._label}. Fit again.")
        return (values - moment.centre) / moment.scale

    def _logic(self, node: Node, needed: _Needed) -> Array:
        """One false side decides an &, and one true side an |, even if the other is unknown."""
        left = self.truth(node.args[0], needed)
        if node.op == "logical_not":
            return 1 - left
        deciding = float(node.op == "logical_or")
        right = self.truth(node.args[1], needed & (left != deciding))
        otherwise = np.where(np.isnan(left) | np.isnan(right), np.nan, 1 - deciding)
        return np.where((left == deciding) | (right == deciding), deciding, otherwise)

    def _choose(self, node: Node, needed: _Needed) -> Array:
        test = self.truth(node.args[0], needed)
        yes = self.numbers(node.args[1], needed & (test == 1))
        no = self.numbers(node.args[2], needed & (test == 0))
        values = np.select([test == 1, test == 0], [yes, no], np.nan)
        self._data.require(
            ~np.isinf(values) | ~needed, f"{self._label} is infinite", "Give NA in place of Inf."
        )
        return values

    def _compare_text(self, node: Node, needed: _Needed) -> Array:
        codes, levels = self.labels(node.args[0], needed)
        groups = by_value(levels)
        meant = {level for text in node.args[1:] for level in equal_to(text.text, groups)}
        answers = [float((level in meant) != (node.op == "not_equal")) for level in levels]
        if_missing = 0.0 if node.op == "in" else np.nan
        return np.array([*answers, if_missing])[codes]

    def labels(self, node: Node, needed: _Needed) -> Labels:
        rows = len(self._data.rows)
        match node.op:
            case "column":
                return self._data.labels[name_key(node.text)]
            case "missing":
                return Labels(np.full(rows, -1, np.int32), [])
            case "cut":
                return self._cut(node, needed)
            case "ifelse":
                return self._choose_label(node, needed)
        text = spelling_of(self._data.party) if node.op == "party" else node.text
        return Labels(np.zeros(rows, np.int32), [text])

    def _cut(self, node: Node, needed: _Needed) -> Labels:
        values = self.numbers(node.args[0], needed)
        breaks = np.array([arg.number for arg in node.args[1:]])
        closed_right = node.text.startswith("(]")
        places = np.searchsorted(breaks, values, side="left" if closed_right else "right") - 1
        if node.text.endswith("both"):
            places[values == breaks[0]] = 0
            places[values == breaks[-1]] = len(node.labels) - 1
        places[places == len(node.labels)] = -1
        levels = list(node.texts or ())
        return Labels(_recoding(node.labels, levels)[places], levels)

    def _choose_label(self, node: Node, needed: _Needed) -> Labels:
        test = self.truth(node.args[0], needed)
        yes = self.labels(node.args[1], needed & (test == 1))
        no = self.labels(node.args[2], needed & (test == 0))
        levels = list(dict.fromkeys([*yes.levels, *no.levels]))
        choices = [_recoding(side.levels, levels)[side.codes] for side in (yes, no)]
        return Labels(np.select([test == 1, test == 0], choices, -1).astype(np.int32), levels)


def _recoding(old: Sequence[str], new: Sequence[str]) -> "np.typing.NDArray[np.int32]":
    """Each old code's new one. The last entry keeps -1 as it is."""
    places = {level: place for place, level in enumerate(new)}
    return np.array([*(places[level] for level in old), -1], dtype=np.int32)
