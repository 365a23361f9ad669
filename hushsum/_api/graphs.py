"""A graph that is given as Python objects, as the edge list that it stands for."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from os import PathLike, fspath
from typing import Any

import numpy as np

from hushsum_core.errors import InputError

_ADVICE = (
    "Give the graph as a name, a file, a networkx graph, a list of (sender, receiver) pairs, or a "
    "list of such graphs that take turns."
)


def graph_setting(graph: Any) -> str:
    """networkx's graphs are known by their methods, so that it need not be installed."""
    if isinstance(graph, str | PathLike):
        return str(fspath(graph))
    if hasattr(graph, "is_directed"):
        return _edge_list(graph)
    items = _items(graph)
    if all(_is_pair(item) for item in items):
        return _edge_list(items)
    return "---\n".join(_edge_list(item) for item in items)


def _items(collection: Any) -> list[Any]:
    if isinstance(collection, str | bytes | Mapping) or not isinstance(collection, Iterable):
        raise InputError(_ADVICE)
    return list(collection)


def _is_pair(item: Any) -> bool:
    if isinstance(item, str) or not isinstance(item, Sequence | np.ndarray):
        return False
    return len(item) == 2 and all(isinstance(end, str | Integral) for end in item)


def _edge_list(graph: Any) -> str:
    if hasattr(graph, "is_directed"):
        pairs = list(graph.edges())
        if not graph.is_directed():
            pairs += [(b, a) for a, b in pairs]
    else:
        pairs = _items(graph)
    for pair in pairs:
        if not _is_pair(pair):
            raise InputError(
                f"The graph has {pair!r:.80} for an edge, whose two ends must be parties' names or "
                f"positions. {_ADVICE}"
            )
        if any(mark in str(end) for end in pair for mark in ("\n", "#", "->")):
            raise InputError(f"An edge list cannot name {pair!r:.80}. Give positions instead.")
    return "".join(f"{a} -> {b}\n" for a, b in pairs) or "\n"
