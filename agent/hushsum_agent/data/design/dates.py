"""Which parts of an expression are dates. Only the data can say that of a column."""

from typing import Literal

from hushsum_agent.data.design.variables import Variables
from hushsum_core.errors import InputError
from hushsum_core.models.formula import Node, name_key
from hushsum_core.models.formula.nodes import COMPARISONS, EXTREMES

# A column without any value, or NA, can stand for either.
_Kind = Literal["date", "other", "either"]


def require_no_date(data: Variables, node: Node, label: str, *, as_text: bool = False) -> None:
    """Dates may be compared and subtracted, but a date is no number."""
    if as_text and node.op == "column":
        return
    if (data.dates or node.has("date", "as_date")) and _kind(data, node, label) == "date":
        raise InputError(
            f"{data.label}: {label} is a date, where a number is needed. Subtract another date "
            "from it, or compare it with one."
        )


def _kind(data: Variables, node: Node, label: str) -> _Kind:
    if node.op == "column":
        key = name_key(node.text)
        if data.names[key] in data.wholly_missing:
            return "either"
        return "date" if key in data.dates else "other"
    if node.op in ("date", "missing"):
        return "date" if node.op == "date" else "either"
    if node.compares_text and node.args[0].op == "column":
        return "other"
    kinds = [_kind(data, arg, label) for arg in node.args]
    found = _combined(node.op, kinds)
    if found is None:
        raise InputError(
            f"{data.label}: {label} mixes dates with numbers, or computes with a date. Check that "
            "each of its date columns is written as 2024-01-31."
        )
    return found


def _combined(op: str, kinds: list[_Kind]) -> _Kind | None:
    """None if the operation has no meaning for these."""
    known = set(kinds) - {"either"}
    if op == "ifelse":
        return None if kinds[0] == "date" else _combined("maximum", kinds[1:])
    if op in ("is_na", "as_number"):
        return "other"
    if op == "as_date":
        return None if "other" in known else "date"
    if op in (*COMPARISONS, *EXTREMES):
        if len(known) > 1:
            return None
        return "other" if op in COMPARISONS else next(iter(known), "either")
    if op in ("add", "subtract") and "either" in kinds:
        return "either"
    if "date" not in known:
        return "other"
    meanings: dict[tuple[str, ...], _Kind] = {
        ("subtract", "date", "date"): "other",
        ("subtract", "date", "other"): "date",
        ("add", "date", "other"): "date",
        ("add", "other", "date"): "date",
    }
    return meanings.get((op, *kinds))
