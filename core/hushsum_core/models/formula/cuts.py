"""R's cut(): a number as the interval that it lies in."""

import itertools
import math
from collections.abc import Sequence

from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_LEVELS
from hushsum_core.models.formula.levels import level_name
from hushsum_core.models.formula.nodes import Node
from hushsum_core.models.formula.tokens import refuse

OPTIONS = ("x", "breaks", "labels", "include.lowest", "right")


def cut(given: dict[str, list[Node]], label: str) -> Node:
    """From the call's arguments, each as a list. The node's text is "(]" or "[)", or has both
    outer ends closed, as in "(]both"."""
    if not {"x", "breaks"} <= given.keys() or len(given["x"]) != 1 or given["x"][0].is_text:
        raise _usage(label)
    breaks = sorted(_number(item, label) for item in given["breaks"])
    if not 2 <= len(set(breaks)) == len(breaks) <= MAX_LEVELS:
        raise _usage(label)
    right = _switch(given.get("right"), label, default=True)
    outermost = _switch(given.get("include.lowest"), label, default=False)
    names = _interval_names(breaks, right=right, outermost=outermost)
    if "labels" in given:
        labels = given["labels"]
        if len(labels) != len(names) or any(item.op not in ("text", "number") for item in labels):
            raise refuse(f"{label} needs one label for each of its {len(names)} interval(s).")
        names = [level_name(item.text if item.op == "text" else item.number) for item in labels]
    if "" in names:
        raise refuse(f"{label} has a blank label. Name each interval.")
    ends = "(]" if right else "[)"
    args = (given["x"][0], *(Node("number", number=each) for each in breaks))
    return Node("cut", args, text=f"{ends}both" if outermost else ends, labels=tuple(names))


def _usage(label: str) -> InputError:
    return refuse(
        f"{label} is not like cut(x, c(0, 60, Inf), labels=c('a', 'b'), right=FALSE). Give two or "
        "more distinct breaks, since a number of intervals would differ between the sites."
    )


def _number(item: Node, label: str) -> float:
    if item.op != "number":
        raise _usage(label)
    return item.number


def _switch(items: list[Node] | None, label: str, *, default: bool) -> bool:
    if items is None:
        return default
    if len(items) != 1 or _number(items[0], label) not in (0, 1):
        raise _usage(label)
    return bool(items[0].number)


def _interval_names(breaks: Sequence[float], *, right: bool, outermost: bool) -> list[str]:
    """As in R, with three digits, or as many more as tell the breaks apart."""
    for digits in range(3, 18):
        ends = [_written(each, digits) for each in breaks]
        if len(set(ends)) == len(ends):
            break
    form = "({},{}]" if right else "[{},{})"
    names = [form.format(*pair) for pair in itertools.pairwise(ends)]
    if outermost and right:
        names[0] = f"[{names[0][1:]}"
    elif outermost:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def _written(number: float, digits: int) -> str:
    text = f"{number + 0.0:.{digits}g}"
    return text.replace("inf", "Inf") if math.isinf(number) else text
