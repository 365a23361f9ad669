"""Every constant at which a plan cuts a column, and which of them could single someone out."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np

from hushsum_agent.data.design.evaluation import evaluate, holds_text
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.sheet.words import steps_named
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, listed, sentence
from hushsum_core.models.formula import Formula, Node, name_key
from hushsum_core.models.formula.nodes import COMPARISONS, EXTREMES
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model
from hushsum_core.study.codebook import Column

# A paper has no use for more cuts of one column than this.
_MANY_CUTS = 30
# From this many values on, one of them is a narrow slice of a column.
_MANY_VALUES = 15
# Gaps that count as narrow, as shares of a column's range. Early times are often close together.
_NARROW = 0.02
_NARROW_TIMES = 0.005
_INVERSES: dict[str, Callable[[float], float]] = {
    "negative": lambda x: -x,
    "positive": lambda x: x,
    "as_number": lambda x: x,
    "log": math.exp,
    "log1p": math.expm1,
    "log2": lambda x: 2**x,
    "log10": lambda x: 10**x,
    "exp": math.log,
    "sqrt": lambda x: x * x,
}


class Cut(NamedTuple):
    subject: Node
    at: float | str
    kind: Literal["threshold", "value", "time", "range"]


@dataclass
class _Column:
    """`values` are this site's, sorted, if it has any. `steps` are those that make each cut."""

    label: str
    values: Array
    holds_dates: bool
    is_identifier: bool
    steps: dict[tuple[float | str, str], list[str]] = field(default_factory=dict)

    def points(self, *kinds: str) -> list[float]:
        chosen = {at for at, kind in self.steps if kind in kinds and isinstance(at, float)}
        return sorted(chosen)

    def rows_between(self, low: float, high: float) -> int:
        return int(np.searchsorted(self.values, high, "right") - np.searchsorted(self.values, low))

    def written(self, at: float | str) -> str:
        if isinstance(at, str):
            return repr(at)
        with contextlib.suppress(OverflowError):
            if self.holds_dates:
                return str(date(1970, 1, 1) + timedelta(days=at))
        return f"{at:.10g}"


class Cuts:
    """The cuts of all steps together, since a narrow slice can be shared out among several."""

    def __init__(self, min_count: int, codebook: Mapping[str, Column]) -> None:
        self._ranges = {name_key(name): column.range for name, column in codebook.items()}
        self._min_count = min_count
        self._columns: dict[str, _Column] = {}

    def add(
        self, step: str, model: Model, formula: Formula, read: Callable[[], Variables | None]
    ) -> None:
        for cut in [*cuts_of(model, formula), *self._range_ends(formula)]:
            if cut.subject.key not in self._columns:
                self._columns[cut.subject.key] = _column(cut.subject, formula, read())
            steps = self._columns[cut.subject.key].steps.setdefault((cut.at, cut.kind), [])
            if step not in steps:
                steps.append(step)

    def _range_ends(self, formula: Formula) -> Iterator[Cut]:
        """They choose no rows. But whether a step runs shows whether anyone lies beyond them."""
        for key, name in columns_of(formula.expressions).items():
            for end in self._ranges.get(key) or ():
                yield Cut(Node("column", text=name), float(end), "range")

    def lines(self) -> list[str]:
        lines = []
        for column in self._columns.values():
            texts = [at for at, _ in column.steps if isinstance(at, str)]
            numbers = column.points("threshold", "value", "time", "range")
            points: list[float | str] = [*numbers, *texts]
            lines.append(f"{column.label}: {', '.join(map(column.written, points))}")
        return lines

    def alarms(self) -> Iterator[str]:
        for column in self._columns.values():
            if len(points := column.points("threshold", "time")) > _MANY_CUTS:
                what = f"at {len(points):,} points. So many slices can show it person by person."
                yield _alarm(column, points, what)
            elif close := self._close_together(column):
                what = "Cuts so close together can single out the few people between them."
                yield _alarm(column, close, f"at {_some(column, close)}. {what}")
            elif rare := self._rare_values(column):
                what = "Hardly anyone has such a value, so that can single a person out."
                yield _alarm(column, rare, f"at exactly {_some(column, rare)}. {what}")

    def _close_together(self, column: _Column) -> list[float]:
        distinct = np.unique(column.values)
        if len(distinct) < 2:
            return []
        spread = distinct[-1] - distinct[0]
        narrow = _NARROW * spread
        if len(distinct) >= _MANY_VALUES:
            narrow = max(narrow, 1.5 * np.diff(distinct).min())
        close = set()
        thresholds = column.points("threshold")
        for low, high in itertools.pairwise(thresholds):
            if high - low <= narrow:
                close |= {low, high}
        points = column.points("threshold", "time")
        for low, high in itertools.pairwise(points):
            few = column.rows_between(low, high) <= self._min_count
            if few and high - low <= _NARROW_TIMES * spread:
                close |= {low, high}
        return sorted(close)

    def _rare_values(self, column: _Column) -> list[float | str]:
        if column.is_identifier:
            return [at for at, kind in column.steps if kind == "value"]
        if len(np.unique(column.values)) < _MANY_VALUES:
            return []
        few = max(self._min_count, _NARROW * len(column.values))
        return [at for at in column.points("value") if column.rows_between(at, at) < few]


def _some(column: _Column, points: list[float] | list[float | str]) -> str:
    return listed([column.written(at) for at in points], 6)


def _alarm(column: _Column, points: list[float] | list[float | str], what: str) -> str:
    """It names first the step that makes most of these cuts."""
    chosen = set(points)
    cuts = Counter(s for (at, _), steps in column.steps.items() if at in chosen for s in steps)
    steps = [step for step, _ in cuts.most_common()]
    return sentence(f"in {steps_named(steps)}, {column.label} is cut {what}")


def _column(subject: Node, formula: Formula, data: Variables | None) -> _Column:
    columns = dict.fromkeys(n.text for n in subject.walk() if n.op in ("column", "predict"))
    names = [name for name, factor in formula.variables.items() if factor.node == subject]
    label = subject.text
    if subject.op != "column":
        label = f"{names[0] if names else 'a value'} (computed from {', '.join(columns)})"
    if data is None:
        return _Column(label, np.empty(0), False, False)
    key = name_key(subject.text) if subject.op == "column" else ""
    values = np.empty(0)
    if not holds_text(data, subject):
        with contextlib.suppress(InputError):
            values = evaluate(data, Node("as_number", (subject,)), label)
    finite = np.sort(values[np.isfinite(values)])
    return _Column(label, finite, key in data.dates, key in data.identifiers)


def cuts_of(model: Model, formula: Formula) -> Iterator[Cut]:
    cuts = [cut for each in formula.expressions for n in each.node.walk() for cut in _cuts_in(n)]
    for factor in formula.predictors:
        if factor.spline is not None:
            knots = (*(factor.spline.knots or ()), *(factor.spline.boundary or ()))
            cuts += [Cut(factor.node, knot, "threshold") for knot in knots]
    for factor in (*formula.roles.get("time", ()), *formula.roles.get("entry", ())):
        cuts += [Cut(factor.node, float(time), "time") for time in model.times or ()]
    return (_solved(cut) for cut in cuts if cut.subject.has("column", "predict"))


def _cuts_in(node: Node) -> list[Cut]:
    if node.compares_text:
        # A variable's own labels say nothing that its cuts do not.
        of_data = node.args[0].texts is None
        return [Cut(node.args[0], text.text, "value") for text in node.args[1:] if of_data]
    if node.op in ("in", "cut"):
        numbers = [arg.number for arg in node.args[1:] if math.isfinite(arg.number)]
        return [
            Cut(node.args[0], at, "value" if node.op == "in" else "threshold") for at in numbers
        ]
    if node.op in ("abs", "sign"):
        return [Cut(node.args[0], 0.0, "threshold")]
    if node.op not in (*COMPARISONS, *EXTREMES):
        return []
    subject, other = sorted(node.args, key=lambda arg: arg.op in ("number", "date"))
    if other.op not in ("number", "date"):
        subject = Node("subtract", node.args)
        other = Node("number")
    is_equality = node.op in ("equal", "not_equal")
    return [Cut(subject, other.number, "value" if is_equality else "threshold")]


def _solved(cut: Cut) -> Cut:
    """The same cut of a simpler subject: 2 * x - 10 at 0 is x at 5."""
    subject, at, kind = cut
    if isinstance(at, str):
        return cut
    with contextlib.suppress(ArithmeticError, ValueError):
        if subject.op in _INVERSES:
            return _solved(Cut(subject.args[0], float(_INVERSES[subject.op](at)), kind))
        if subject.op in EXTREMES and any(arg.op in ("number", "date") for arg in subject.args):
            inner = min(subject.args, key=lambda arg: arg.op in ("number", "date"))
            return _solved(Cut(inner, at, kind))
        if subject.op in ("add", "subtract", "multiply", "divide"):
            left, right = subject.args
            if right.op in ("number", "date"):
                return _solved(Cut(left, _left_operand(subject.op, right.number, at), kind))
            if left.op in ("number", "date"):
                return _solved(Cut(right, _right_operand(subject.op, left.number, at), kind))
    return Cut(subject, float(f"{at:.12g}") + 0.0, kind)


def _left_operand(op: str, right: float, result: float) -> float:
    if op == "multiply":
        return result / right
    return {"add": result - right, "subtract": result + right, "divide": result * right}[op]


def _right_operand(op: str, left: float, result: float) -> float:
    if op == "divide":
        return left / result
    return left - result if op == "subtract" else _left_operand(op, left, result)
