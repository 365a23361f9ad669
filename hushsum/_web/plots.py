"""Where the marks go in the pages' pictures: intervals, the convergence curve and the graph."""

import math
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from hushsum._results.regression import Coefficient
from hushsum._web.charts import Chart, Series
from hushsum_core.network.graphs import Edge

_HALF_WIDTH = 46.0
_MOST_DECADE_STEPS = 6
_MOST_ROUND_STEPS = 4

# Points are complex numbers, in a frame of 360 by 270 around the origin.
_RADIUS = 102.0
_UNLABELLED_RADIUS = 126.0
_HALF_FRAME = 180.0
_LETTER_WIDTH = 7.4
_MOST_LABELS = 20
_MOST_ARROWS = 120
_MOST_EDGES = 2_000


class Interval(NamedTuple):
    """One row's marks. Zero is at 50, and `ends` is None without a standard error."""

    estimate: float
    ends: tuple[float, float] | None
    excludes_zero: bool


def draw_interval(row: Coefficient) -> Interval:
    """Each row has its own scale, since coefficients have their own units.

    The end further from zero reaches the edge. The bar then shows the estimate's sign, and its
    length the uncertainty relative to the estimate's size.
    """
    known = math.isfinite(row.ci_low) and math.isfinite(row.ci_high)
    reach = max(abs(row.ci_low), abs(row.ci_high)) if known else abs(row.estimate)

    def place(value: float) -> float:
        return round(50 + _HALF_WIDTH * (value / reach), 2) if 0 < reach < math.inf else 50.0

    ends = (place(row.ci_low), place(row.ci_high)) if known else None
    return Interval(place(row.estimate), ends, row.ci_low > 0 or row.ci_high < 0)


def draw_curve(history: Sequence[tuple[int, float]]) -> Chart | None:
    """The scale is logarithmic. An error of exactly 0 gets a line of its own, below the rest."""
    history = [(rounds, error) for rounds, error in history if 0 <= error < math.inf]
    if not history:
        return None
    powers = [math.log10(error) for _, error in history if error]
    top = math.ceil(max([0.0, *powers]))
    decades = max(1, top - math.floor(min([0.0, *powers])))
    stride = math.ceil(decades / _MOST_DECADE_STEPS)
    steps = math.ceil(decades / stride)
    labels = [_power_of_ten(top - step * stride) for step in range(steps + 1)]
    if len(powers) < len(history):
        labels.append("0")
    gap = 100 / (len(labels) - 1)
    last = max(1, *(rounds for rounds, _ in history))

    def height(error: float) -> float:
        return round((top - math.log10(error)) / stride * gap, 2) if error else 100.0

    points = [(round(100 * rounds / last, 2), height(error)) for rounds, error in history]
    return Chart(
        [Series("", points, [])],
        x_ticks=[
            (round(100 * rounds / last, 2), f"{rounds:,}")
            for rounds in range(0, last + 1, _round_stride(last))
        ],
        y_ticks=[(round(step * gap, 2), label) for step, label in enumerate(labels)],
    )


def _power_of_ten(power: int) -> str:
    return f"1e{power}" if power else "1"


def _round_stride(last: int) -> int:
    """The least of 1, 2, 5, 10, 20, ... that leaves the axis uncrowded."""
    strides: list[int] = [m * 10**power for power in range(len(str(last))) for m in (1, 2, 5)]
    return next(stride for stride in strides if last // stride <= _MOST_ROUND_STEPS)


class Node(NamedTuple):
    name: str
    x: float
    y: float
    label: str
    label_x: float
    label_y: float
    anchor: str


class Drawing(NamedTuple):
    """A graph's picture. The SVG paths `active`, `idle` and `down` hold `drawn` of its `edges`."""

    nodes: list[Node]
    node_radius: float
    active: str
    idle: str
    down: str
    stroke_width: float
    drawn: int
    edges: int


def draw_graph(
    names: Sequence[str],
    edges: Sequence[Edge],
    active: bytes = b"",
    members: Sequence[int] | None = None,
    down: Collection[tuple[str, str]] = (),
) -> Drawing:
    """`active` has a byte for each edge, or none. Edges join places in `members`, if given.

    `down` names the ends of the links that are down.
    """
    count = len(names)
    labelled = len(names) <= _MOST_LABELS
    radius = _RADIUS if labelled else _UNLABELLED_RADIUS
    node_radius = round(min(7.0, max(0.8, 2.2 * radius / count)), 1)
    # Clockwise from the top. Two parties sit side by side.
    start = math.pi if count == 2 else -math.pi / 2
    angles = (start + 2 * math.pi * place / count for place in range(count))
    points = [radius * complex(math.cos(angle), math.sin(angle)) for angle in angles]
    ends = points if members is None else [points[member] for member in members]
    chosen = _sample(len(edges))
    named = names if members is None else [names[member] for member in members]
    paths: dict[str, list[str]] = {"idle": [], "active": [], "down": []}
    for index in chosen:
        sender, receiver = (ends[place] for place in edges[index])
        look = "active" if active and active[index] else "idle"
        link = tuple(named[place] for place in edges[index])
        paths["down" if link in down else look].append(
            _arrow(sender, receiver, node_radius + 3)
            if len(edges) <= _MOST_ARROWS
            else f"M{_at(sender)}L{_at(receiver)}"
        )
    return Drawing(
        nodes=[_node(name, point, labelled) for name, point in zip(names, points, strict=True)],
        node_radius=node_radius,
        active="".join(paths["active"]),
        idle="".join(paths["idle"]),
        down="".join(paths["down"]),
        stroke_width=round(min(1.3, max(0.12, 7 / math.sqrt(len(chosen) or 1))), 2),
        drawn=len(chosen),
        edges=len(edges),
    )


def _sample(count: int) -> Sequence[int]:
    """Steps of the golden ratio spread evenly, and do not fall in step with a regular graph."""
    if count <= _MOST_EDGES:
        return range(count)
    golden = (math.sqrt(5) - 1) / 2
    return sorted({int(step * golden % 1 * count) for step in range(_MOST_EDGES)})


def _arrow(start: complex, end: complex, clearance: float) -> str:
    """Slightly bent, so that the two directions between a pair stay apart."""
    along = (end - start) / abs(end - start)
    bend = (start + end) / 2 - 1j * along * min(12.0, abs(end - start) / 6)
    leaving = (bend - start) / abs(bend - start)
    arriving = (end - bend) / abs(end - bend)
    tail = start + clearance * leaving
    tip = end - clearance * arriving
    left, right = (tip - arriving * barb for barb in (5 + 2.6j, 5 - 2.6j))
    return f"M{_at(tail)}Q{_at(bend)} {_at(tip)}M{_at(left)}L{_at(tip)} {_at(right)}"


def _at(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"


def _node(name: str, point: complex, labelled: bool) -> Node:
    spot = point * (1 + 13 / abs(point))
    anchor = "middle" if abs(point.real) < 1 else "start" if point.real > 0 else "end"
    if anchor == "middle":
        spot *= 1.08
    label = _shorten(name, (_HALF_FRAME - abs(spot.real)) / _LETTER_WIDTH) if labelled else ""
    x, y, label_x, label_y = (round(n, 1) for n in (point.real, point.imag, spot.real, spot.imag))
    return Node(name, x, y, label, label_x, label_y, anchor)


def _shorten(name: str, room: float) -> str:
    """Cut from the middle: names that start alike often differ at the end."""
    kept = min(len(name), int(room))
    label = name
    while _width(label) > room:
        kept -= 1
        label = f"{name[: kept - kept // 2]}…{name[len(name) - kept // 2 :]}"
    return label


def _width(text: str) -> float:
    """In average letters of a wide font, since the reader's own is not known."""
    return sum(
        1.9 if letter in "…WMm@" or unicodedata.east_asian_width(letter) in "WF" else 1.0
        for letter in text
    ) + 0.3 * sum(map(str.isupper, text))
