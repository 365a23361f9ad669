"""Where the marks go in the picture of the parties' graph."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from hushsum._web.figure import shorten
from hushsum_core.network.graphs import Edge

# Points are complex numbers, in a frame of 360 by 270 around the origin.
_RADIUS = 102.0
_UNLABELLED_RADIUS = 126.0
_HALF_FRAME = 180.0
_LETTER_WIDTH = 7.4
_MOST_LABELS = 20
_MOST_ARROWS = 120
_MOST_EDGES = 2_000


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
    label = shorten(name, (_HALF_FRAME - abs(spot.real)) / _LETTER_WIDTH) if labelled else ""
    x, y, label_x, label_y = (round(n, 1) for n in (point.real, point.imag, spot.real, spot.imag))
    return Node(name, x, y, label, label_x, label_y, anchor)
