"""What a method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.randomness import Randomness
from hushsum_core.methods.settings import Settings
from hushsum_core.network.peers import Network
from hushsum_core.protocol.control import Phase

_HISTORY_POINTS = 1000

History = list[tuple[int, float]]


class Snapshot(msgspec.Struct, frozen=True):
    """All that a method needs to go on from an agreed point. Part of the checkpoint format."""

    rounds: int
    history: History
    arrays: dict[str, Array]
    numbers: dict[str, float]


class Solution(msgspec.Struct, frozen=True):
    """A method's answer. `point` is the same at every party; `own` is this party's iterate."""

    point: Array
    converged: bool
    rounds: int
    history: History
    step: float | None = None
    own: Array | None = None

    @property
    def status(self) -> str:
        return "converged" if self.converged else "completed"


class Usage(msgspec.Struct, frozen=True):
    """One party's work in the last attempt. `seconds` is by phase; `rounds` is those it ran.

    `total_rounds` is how far the totals advanced their own count of rounds.
    """

    seconds: dict[str, float]
    rounds: int
    totals: int
    total_rounds: int
    messages: int
    bytes_sent: int
    resends: int
    refused: int


def _unmeasured() -> Usage:
    return Usage({}, 0, 0, 0, 0, 0, 0, 0)


@dataclass
class Party:
    """One party, as a method sees it. `enter` hears of each phase, so that a driver can time it.

    `history` holds (round, relative error) pairs. `observe` gets (round, iterate) after
    every exchange; only experiments on synthetic data set it. `step` is the place of a plan's
    step, and `take_usage` gives the work since it was last called. A program's calls before this
    one took `earlier_rounds` of the schedule. `callback` is the user's, for this party's iterates.
    """

    net: Network
    settings: Settings
    randomness: Randomness
    resume: Snapshot | None = None
    keep: Callable[[Snapshot], None] | None = None
    enter: Callable[[Phase], None] = lambda phase: None
    take_usage: Callable[[], Usage] = _unmeasured
    observe: Callable[[int, Array], None] | None = None
    callback: Callable[[Array], object] | None = None
    step: int = 0
    earlier_rounds: int = 0
    rounds: int = 0
    history: History = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.settings.seed is not None:
            self.net.dither = np.random.default_rng([self.settings.seed, self.net.me, 0xD17])
        if self.resume is not None:
            self.rounds = self.resume.rounds
            self.history = list(self.resume.history)

    def begin_step(self, step: int) -> None:
        self.step = step
        self.rounds = 0
        self.history = []
        self.enter("preparing")

    def record(self, error: float) -> None:
        if len(self.history) >= _HISTORY_POINTS:
            del self.history[1::2]
        self.history.append((self.rounds, error))

    def show(self, iterate: Array) -> None:
        if self.callback is not None:
            self.callback(iterate.copy())

    def save(self, arrays: dict[str, Array], **numbers: float) -> None:
        """Mark an agreed point. A total must lie between any two, so no party gets two ahead."""
        if self.keep is not None:
            self.keep(Snapshot(self.rounds, self.history, arrays, numbers))

    def solution(
        self, point: Array, step: float | None = None, own: Array | None = None
    ) -> Solution:
        converged = self.settings.rounds is None
        return Solution(point, converged, self.rounds, self.history, step, own)
