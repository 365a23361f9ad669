"""Parcels: sealed records that other parties carry around a silent link, and the way they take.

A parcel lists the silent edges that it has met. Each carrier sends it one step along a shortest
path that avoids them. So every step either shortens the rest of the way or lengthens the list,
and no parcel circles, although no party knows more than the state of its own out-edges.
"""

import struct
from collections import deque
from typing import NamedTuple

from hushsum_core.limits import MAX_TRAIL
from hushsum_core.network.graphs import Edge, Graph
from hushsum_core.protocol import Buffer

# The first byte, which no record has.
PARCEL = 255

# That byte, the addressee, and the numbers of carriers and of silent edges.
_HEAD = struct.Struct("<BHHH")
LONGEST_LABEL = _HEAD.size + 2 * MAX_TRAIL


class Parcel(NamedTuple):
    """`carriers` are those that have passed it on. Only `record` is authenticated."""

    addressee: int
    carriers: tuple[int, ...]
    silent: tuple[Edge, ...]
    record: Buffer

    @property
    def trail_length(self) -> int:
        return len(self.carriers) + 2 * len(self.silent)

    def pack(self) -> bytes:
        head = _HEAD.pack(PARCEL, self.addressee, len(self.carriers), len(self.silent))
        trail = [*self.carriers, *(end for edge in self.silent for end in edge)]
        return b"".join((head, struct.pack(f"<{len(trail)}H", *trail), self.record))


def read_parcel(data: Buffer, parties: int) -> Parcel | None:
    """None if this is no parcel among so many parties."""
    if len(data) < _HEAD.size:
        return None
    _, addressee, carriers, silent = _HEAD.unpack_from(data)
    length = carriers + 2 * silent
    start = _HEAD.size + 2 * length
    if length > MAX_TRAIL or len(data) < start:
        return None
    trail = struct.unpack_from(f"<{length}H", data, _HEAD.size)
    if max((addressee, *trail)) >= parties:
        return None
    edges = tuple(zip(trail[carriers::2], trail[carriers + 1 :: 2], strict=True))
    return Parcel(addressee, trail[:carriers], edges, data[start:])


def first_steps(graph: Graph, start: int, silent: tuple[Edge, ...]) -> dict[int, int]:
    """For each party that `start` can reach without the `silent` edges, the first step there."""
    avoided = set(silent)
    steps = {start: start}
    frontier = deque([start])
    while frontier:
        node = frontier.popleft()
        for other in graph.receivers[node]:
            if other not in steps and (node, other) not in avoided:
                steps[other] = other if node == start else steps[node]
                frontier.append(other)
    return steps
