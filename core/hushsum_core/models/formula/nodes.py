"""The tree of an expression, and the rules for what can be combined with what."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from hushsum_core import limits
from hushsum_core.errors import did_you_mean
from hushsum_core.models.formula.levels import by_value, days_of, meant_by, spelling_of
from hushsum_core.models.formula.tokens import name_key, quote, refuse

COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
POOLED = ("center", "scale", "standardize")
EXTREMES = ("minimum", "maximum", "fmin", "fmax")
# What may be given dates.
ON_DATES = (*COMPARISONS, *EXTREMES, "add", "subtract", "ifelse", "is_na", "as_date", "as_number")

# What can be missing although its columns are not, or known although one of them is missing.
_OWN_MISSING_RULE = ("cut", "ifelse", "in", "is_na", "missing", "fmin", "fmax", "predict")
_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": math.pow,
    "negative": operator.neg,
    "positive": operator.pos,
}


@dataclass(frozen=True)
class Node:
    """An expression. `op` is NumPy's name for a function, or else one of these.

    The leaves are column, number, text, date (in days since 1970), missing, party, and predict,
    whose `text` names a step. The others are ifelse, in, is_na, as_date, as_number, those of
    POOLED, and cut. A cut has its breaks after its argument, the closed ends in `text`, and the
    intervals' names in `labels`.
    """

    op: str
    args: tuple["Node", ...] = ()
    text: str = ""
    number: float = 0.0
    labels: tuple[str, ...] = ()

    @cached_property
    def key(self) -> str:
        """Equal for equal expressions, however they are spelt. Stored in layouts."""
        if self.op == "column":
            return quote(name_key(self.text))
        if self.op in ("number", "text"):
            return repr(self.number if self.op == "number" else self.text)
        parts = [arg.key for arg in self.args]
        if self.op == "date":
            parts.append(repr(self.number))
        elif self.op in ("cut", "predict"):
            parts += map(repr, (self.text, *self.labels))
        return f"{self.op}({', '.join(parts)})"

    @cached_property
    def size(self) -> int:
        return 1 + sum(arg.size for arg in self.args)

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args), default=0)

    @cached_property
    def is_text(self) -> bool:
        """Whether it is text whatever its columns hold."""
        if self.op == "ifelse":
            return any(branch.is_text for branch in self.args[1:])
        return self.op in ("text", "party", "cut")

    @property
    def may_be_text(self) -> bool:
        if self.op == "ifelse":
            return all(branch.may_be_text for branch in self.args[1:])
        return self.is_text or self.op in ("column", "missing")

    @property
    def texts(self) -> tuple[str, ...] | None:
        """All that a text can be, in the order of R's levels. None if the data decides."""
        if self.op != "ifelse":
            intervals = tuple(dict.fromkeys(self.labels))
            return {"text": (self.text,), "cut": intervals, "missing": ()}.get(self.op)
        yes, no = (branch.texts for branch in self.args[1:])
        if yes is None or no is None:
            return None
        return tuple(sorted({*yes, *no}, key=lambda text: (text.casefold(), text.swapcase())))

    @property
    def compares_text(self) -> bool:
        """Whether it asks if its first argument is one of the texts that follow."""
        return self.op in ("equal", "not_equal", "in") and self.args[1].op == "text"

    @property
    def is_condition(self) -> bool:
        return self.op in (*COMPARISONS, "in", "is_na") or self.op.startswith("logical")

    @property
    def is_pooled(self) -> bool:
        return self.has(*POOLED)

    @property
    def has_own_missing_rule(self) -> bool:
        return self.has(*_OWN_MISSING_RULE)

    def has(self, *ops: str) -> bool:
        return any(node.op in ops for node in self.walk())

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()


def apply(op: str, args: tuple[Node, ...], label: str) -> Node:
    """The node for an operation, if it goes with these arguments. `label` is for errors."""
    if op in _OWN_MISSING_RULE and any(arg.is_pooled for arg in args):
        raise refuse(f"{label} centres or scales inside a choice. Do that last.")
    if op == "ifelse":
        return _ifelse(*args, label=label)
    if op == "in":
        return _membership(args[0], args[1:], label)
    if op in ("equal", "not_equal") and any(arg.is_text for arg in args):
        subject, other = sorted(args, key=lambda arg: arg.op == "text")
        if other.op == "text" and subject.may_be_text and subject.op != "text":
            return Node(op, (subject, _possible_text(subject, other, label)))
    if op != "is_na":
        args = tuple(_without_text(arg, op, label) for arg in args)
    kinds = {arg.op for arg in args}
    if op.startswith("logical") and "number" in kinds:
        raise refuse(f"{label} needs a condition on each side of & and |: (a > 0) & (b > 0).")
    if op in COMPARISONS and "missing" in kinds:
        raise refuse(f"{label} compares with NA, which is never true. Write is.na(x).")
    if op == "power" and abs(args[1].number) > limits.MAX_EXPONENT:
        raise refuse(f"{label} has an exponent beyond {limits.MAX_EXPONENT}. Use a smaller one.")
    if op == "as_date" and kinds == {"date"}:
        return args[0]
    if kinds == {"number"} and op in _FOLDS:
        return _folded(op, args, label)
    return Node(op, args)


def _without_text(arg: Node, op: str, label: str) -> Node:
    if not arg.is_text:
        return arg
    days = days_of(arg.text) if arg.op == "text" and op in ON_DATES else None
    if days is None:
        raise refuse(
            f"in {label}, text can only be compared to a column by ==, != or %in%. Write a date "
            "as '2024-01-31'."
        )
    return Node("date", number=days)


def _folded(op: str, args: tuple[Node, ...], label: str) -> Node:
    try:
        number = _FOLDS[op](*(arg.number for arg in args))
    except (ArithmeticError, ValueError):
        number = math.nan
    # -Inf is the first break of many a cut().
    if not (math.isfinite(number) or op in ("negative", "positive")):
        raise refuse(f"a constant in {label} is not a finite number.")
    return Node("number", number=number)


def _as_text(literal: Node) -> Node:
    return Node("text", text=spelling_of(literal.text if literal.op == "text" else literal.number))


def _possible_text(subject: Node, literal: Node, label: str) -> Node:
    """A text that the subject can never be is a slip, which would count every row as false."""
    text = _as_text(literal)
    if subject.texts is not None and not meant_by(text.text, by_value(subject.texts)):
        hint = did_you_mean(text.text, subject.texts)
        raise refuse(f"{label} compares with {text.text!r}, which can never occur. {hint}")
    return text


def _ifelse(*args: Node, label: str) -> Node:
    condition, *branches = args
    if condition.is_text or condition.op == "number":
        raise refuse(f"in {label}, ifelse() must begin with a condition, such as x > 0.")
    if any(branch.is_text for branch in branches):
        branches = [_as_text(b) if b.op in ("text", "number") else b for b in branches]
        if not all(branch.may_be_text for branch in branches):
            raise refuse(f"in {label}, ifelse() mixes text with numbers. Give it one kind.")
    return Node("ifelse", (condition, *branches))


def _membership(subject: Node, items: tuple[Node, ...], label: str) -> Node:
    if not items or any(item.op not in ("text", "number") for item in items):
        raise refuse(f"in {label}, %in% takes numbers or texts, as in x %in% c('a', 'b').")
    if not (subject.is_text or any(item.op == "text" for item in items)):
        return Node("in", (subject, *items))
    if not subject.may_be_text:
        raise refuse(f"in {label}, %in% looks for a number among texts. Leave the quotes out.")
    return Node("in", (subject, *(_possible_text(subject, item, label) for item in items)))
