"""Which edges are active in which round, and one party's view of that.

Exchanges and totals are two classes of traffic, each with its own count of rounds. So round k of
a method is round k of its schedule, however many totals come between.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushsum_core.errors import peer_fault
from hushsum_core.network import Steps
from hushsum_core.network.graphs import EdgeSet, Graph

EXCHANGES = 0
TOTALS = 1
WINDOW_ROUNDS = 1024
WINDOWS_AHEAD = 2

ActiveEdges = NDArray[np.bool_]


@dataclass
class Schedule:
    """The active edges: in round k, each of set k mod period, with probability `edge_prob`.

    `opening` fixes the edges of the first exchanges outright.
    """

    graph: Graph
    edge_prob: float
    seed: int
    opening: tuple[EdgeSet, ...] = ()
    _recent: dict[tuple[int, int], ActiveEdges] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self._column = {edge: column for column, edge in enumerate(self.graph.edges)}

    def window(self, traffic: int, index: int) -> ActiveEdges:
        """Rounds by `graph.edges`, from round `index * WINDOW_ROUNDS` on."""
        if (traffic, index) not in self._recent:
            if len(self._recent) > 4 * WINDOWS_AHEAD:
                del self._recent[next(iter(self._recent))]
            self._recent[traffic, index] = self._draw(traffic, index)
        return self._recent[traffic, index]

    def window_for(self, party: int, traffic: int, index: int) -> bytes:
        """The party's own columns as packed bits: its out-edges, then its in-edges."""
        edges = [(party, receiver) for receiver in self.graph.receivers[party]]
        edges += [(sender, party) for sender in self.graph.senders[party]]
        columns = [self._column[edge] for edge in edges]
        return np.packbits(self.window(traffic, index)[:, columns]).tobytes()

    def _draw(self, traffic: int, index: int) -> ActiveEdges:
        turns = (index * WINDOW_ROUNDS + np.arange(WINDOW_ROUNDS)) % len(self.graph.edge_sets)
        active: ActiveEdges = self._masks(self.graph.edge_sets)[turns]
        if self.edge_prob < 1:
            draws = np.random.default_rng([self.seed, traffic, index])
            active &= draws.random(active.shape, dtype=np.float32) < self.edge_prob
        if (traffic, index) == (EXCHANGES, 0):
            active[: len(self.opening)] = self._masks(self.opening)
        return active

    def _masks(self, edge_sets: tuple[EdgeSet, ...]) -> ActiveEdges:
        masks = np.zeros((len(edge_sets), len(self._column)), dtype=bool)
        for mask, edges in zip(masks, edge_sets, strict=True):
            mask[[self._column[edge] for edge in edges]] = True
        return masks


class LocalSchedule:
    """The windows that one party holds. It asks for the next ones before it needs them."""

    def __init__(self, degree: int, request: Callable[[int, int], None]) -> None:
        self._degree = degree
        self._request = request
        self._windows: dict[tuple[int, int], ActiveEdges | None] = {}
        self._latest: dict[int, tuple[int, ActiveEdges]] = {}
        # The first windows of both classes come unasked.
        for key in first_windows():
            self._windows[key] = None

    def put(self, traffic: int, index: int, bits: bytes) -> None:
        if (traffic, index) not in self._windows:
            return
        if len(bits) * 8 != WINDOW_ROUNDS * self._degree:
            raise peer_fault("The coordinator", "sent a schedule of the wrong shape")
        flat = np.unpackbits(np.frombuffer(bits, dtype=np.uint8)).view(np.bool_)
        self._windows[traffic, index] = flat.reshape(WINDOW_ROUNDS, self._degree)

    def window(self, traffic: int, index: int) -> Steps[ActiveEdges]:
        if (latest := self._latest.get(traffic)) is not None and latest[0] == index:
            return latest[1]
        self._latest.pop(traffic, None)
        wanted = range(index, index + WINDOWS_AHEAD)
        for key in [key for key in self._windows if key[0] == traffic and key[1] not in wanted]:
            del self._windows[key]
        for ahead in wanted:
            if (traffic, ahead) not in self._windows:
                self._windows[traffic, ahead] = None
                self._request(traffic, ahead)
        while (mask := self._windows[traffic, index]) is None:
            yield
        self._latest[traffic] = (index, mask)
        return mask


def first_windows() -> list[tuple[int, int]]:
    return [(traffic, index) for traffic in (EXCHANGES, TOTALS) for index in range(WINDOWS_AHEAD)]
