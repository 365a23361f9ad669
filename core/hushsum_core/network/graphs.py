"""Directed communication graphs: the named ones, edge-list files and their spanning trees."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from hushsum_core.errors import InputError, did_you_mean, listed
from hushsum_core.limits import MAX_EDGES, MAX_PERIOD, require_within

Edge = tuple[int, int]
EdgeSet = tuple[Edge, ...]

GRAPH_NAMES = ("ring", "chords", "exponential", "complete", "wheel")
LEADER = 0


@dataclass(frozen=True)
class Tree:
    """A breadth-first tree rooted at the leader. Parties that it misses have no entry."""

    parent: dict[int, int]
    children: dict[int, list[int]]


@dataclass(frozen=True)
class Graph:
    """A directed graph on 0..size-1, whose edge sets take turns. A fixed graph has one set."""

    size: int
    edge_sets: tuple[EdgeSet, ...]

    def __post_init__(self) -> None:
        require_within(len(self.edges), MAX_EDGES, "edges", "Use the exponential graph.")

    @cached_property
    def edges(self) -> EdgeSet:
        return tuple(sorted({edge for edges in self.edge_sets for edge in edges}))

    @cached_property
    def receivers(self) -> list[list[int]]:
        return self._adjacent(self.edges)

    @cached_property
    def senders(self) -> list[list[int]]:
        return self._adjacent((b, a) for a, b in self.edges)

    @cached_property
    def up_tree(self) -> Tree:
        """Every edge points from a child to its parent."""
        return _breadth_first(self.senders)

    @cached_property
    def down_tree(self) -> Tree:
        """Every edge points from a parent to its child."""
        return _breadth_first(self.receivers)

    def _adjacent(self, edges: Iterable[Edge]) -> list[list[int]]:
        adjacent: list[list[int]] = [[] for _ in range(self.size)]
        for start, end in edges:
            adjacent[start].append(end)
        return adjacent

    def among(self, members: Sequence[int]) -> "Graph":
        """The edges between `members` alone, renumbered from zero."""
        place = {member: index for index, member in enumerate(members)}
        return Graph(
            len(members),
            tuple(
                tuple((place[a], place[b]) for a, b in edges if a in place and b in place)
                for edges in self.edge_sets
            ),
        )

    def require_strongly_connected(self, names: Sequence[str]) -> None:
        def missed_by(tree: Tree) -> str:
            missed = [name for index, name in enumerate(names) if index not in tree.children]
            return listed(missed)

        gaps = []
        if unreached := missed_by(self.down_tree):
            gaps.append(f"{names[LEADER]} cannot reach {unreached}")
        if cut_off := missed_by(self.up_tree):
            gaps.append(f"{cut_off} cannot reach {names[LEADER]}")
        if gaps:
            message = (
                f"The graph is not strongly connected: {'; '.join(gaps)}. "
                "Add edges until a directed path leads from every party to every other."
            )
            raise InputError(message, public=message)


def _breadth_first(adjacent: list[list[int]]) -> Tree:
    tree = Tree({}, {LEADER: []})
    frontier = deque([LEADER])
    while frontier:
        node = frontier.popleft()
        for other in adjacent[node]:
            if other not in tree.children:
                tree.parent[other] = node
                tree.children[node].append(other)
                tree.children[other] = []
                frontier.append(other)
    return tree


def named_graph(name: str, size: int) -> Graph:
    hops = {
        "ring": [1],
        "chords": [1],
        "exponential": [2**j for j in range((size - 1).bit_length())],
        "complete": list(range(1, size)),
        "wheel": [1],
    }[name]
    edges = {(i, (i + hop) % size) for i in range(size) for hop in hops}
    if name == "chords":
        edges |= {(i, (i + size // 2) % size) for i in range(0, size, 2)}
    if name == "wheel":
        edges |= {spoke for i in range(1, size) for spoke in ((LEADER, i), (i, LEADER))}
    return Graph(size, (tuple(sorted(edges)),))


def parse_edge_list(text: str, names: Sequence[str], source: str) -> Graph:
    """One edge a line, `from -> to`, by name or by position from 0; `---` starts the next set.

    networkx writes `from to`, perhaps with a weight or attributes, and an undirected graph's edges
    only once. They never form a cycle, so such a list could not be meant as a directed graph.
    """
    places = {str(index): index for index in range(len(names))}
    places |= {unicodedata.normalize("NFC", name): index for index, name in enumerate(names)}
    edge_sets: list[set[Edge]] = [set()]
    as_networkx_writes = True
    for number, whole_line in enumerate(text.split("\n"), start=1):
        line = whole_line.split("#")[0].strip()
        if re.fullmatch(r"-{3,}", line):
            edge_sets.append(set())
        elif line.strip(",;"):
            bare = _without_attributes(line, places)
            as_networkx_writes &= bare != line or _separator(line) is None
            edge_sets[-1].add(_parse_edge(bare, places, names, f"{source}, line {number}"))
    require_within(len(edge_sets), MAX_PERIOD, "edge sets", f"Shorten the period in {source}.")
    if as_networkx_writes and len(edge_sets) == 1 and not _has_cycle(edge_sets[0]):
        edge_sets[0] |= {(b, a) for a, b in edge_sets[0]}
    return Graph(len(names), tuple(tuple(sorted(edges)) for edges in edge_sets))


def _separator(line: str) -> str | None:
    return next((mark for mark in ("->", ",", ";", "\t") if mark in line), None)


def _ends(line: str) -> list[str]:
    return [end.strip().strip('"') for end in line.split(_separator(line)) if end.strip()]


def _without_attributes(line: str, places: dict[str, int]) -> str:
    """A weight has a point, so that three positions on a line stay an error."""
    ends = _ends(line)
    if "->" in line or (len(ends) == 2 and all(end in places for end in ends)):
        return line
    return re.sub(r"[\s,;](\{.*|-?[0-9]+\.[0-9]+(e[-+][0-9]+)?)$", "", line)


def _has_cycle(edges: set[Edge]) -> bool:
    sorter = TopologicalSorter[int]()
    for start, end in edges:
        sorter.add(end, start)
    try:
        sorter.prepare()
    except CycleError:
        return True
    return False


def _parse_edge(line: str, places: dict[str, int], names: Sequence[str], where: str) -> Edge:
    ends = _ends(line)
    if len(ends) != 2:
        raise InputError(f"{where}: write one edge a line, such as `{names[0]} -> {names[-1]}`.")
    for end in ends:
        if end not in places:
            raise InputError(
                f"{where}: {end!r} is neither a party nor a position from 0 to "
                f"{len(names) - 1}. {did_you_mean(end, names)}"
            )
    if places[ends[0]] == places[ends[1]]:
        raise InputError(f"{where}: {ends[0]!r} sends to itself. Remove that edge.")
    return places[ends[0]], places[ends[1]]
