"""The in-memory driver: every party's program in one process, for tests and experiments.

Nothing is encrypted or masked here, so it serves no real study.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hushsum_core.errors import PartyError
from hushsum_core.methods.party import Party
from hushsum_core.methods.randomness import Randomness
from hushsum_core.methods.settings import Settings
from hushsum_core.network import Steps, T
from hushsum_core.network.graphs import Edge
from hushsum_core.network.peers import Network
from hushsum_core.network.schedule import LocalSchedule, Schedule, first_windows
from hushsum_core.network.totals import JointError
from hushsum_core.protocol import Buffer

# Hears (edge, plaintext) for every message sent.
Tap = Callable[[Edge, bytes], None]


@dataclass
class _Queue:
    edge: Edge
    driver: "MemoryDriver"
    full: bool = False
    messages: deque[bytes] = field(default_factory=deque)

    @property
    def unconsumed(self) -> int:
        return len(self.messages)

    def send(self, plaintext: Buffer) -> None:
        self.messages.append(message := bytes(plaintext))
        self.driver.sent(self.edge, message)

    def take(self) -> Buffer | None:
        return self.messages.popleft() if self.messages else None


class MemoryDriver:
    """Parties joined by plain queues. Adjust `parties` if need be, then `run` one program each."""

    def __init__(self, settings: Settings, schedule: Schedule, tap: Tap | None = None) -> None:
        self.messages = self.bytes = 0
        self._schedule = schedule
        self._tap = tap
        self._queues = {edge: _Queue(edge, self) for edge in schedule.graph.edges}
        self._names = [f"party {index}" for index in range(schedule.graph.size)]
        self.parties = [
            Party(self._network(index), settings, Randomness(settings.seed, index))
            for index in range(schedule.graph.size)
        ]

    def _network(self, me: int) -> Network:
        graph = self._schedule.graph
        out_links = {other: self._queues[me, other] for other in graph.receivers[me]}
        in_links = {other: self._queues[other, me] for other in graph.senders[me]}

        def supply(traffic: int, index: int) -> None:
            schedule.put(traffic, index, self._schedule.window_for(me, traffic, index))

        schedule = LocalSchedule(len(out_links) + len(in_links), supply)
        for traffic, index in first_windows():
            supply(traffic, index)
        return Network(me, self._names, graph, out_links, in_links, schedule, lambda limbs: None)

    def sent(self, edge: Edge, message: bytes) -> None:
        self.messages += 1
        self.bytes += len(message)
        if self._tap is not None:
            self._tap(edge, message)

    def run(self, programs: Sequence[Steps[T]]) -> list[T]:
        results: dict[int, T] = {}
        with np.errstate(all="ignore"):
            while len(results) < len(programs):
                before = (self.messages, len(results))
                for index, program in enumerate(programs):
                    try:
                        if index not in results:
                            next(program)
                    except StopIteration as finished:
                        results[index] = finished.value
                    except JointError as decision:
                        raise decision.error from None
                if before == (self.messages, len(results)):
                    raise PartyError("The programs wait for messages that none of them sends.")
        return [results[index] for index in range(len(programs))]
