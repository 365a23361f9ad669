"""What a standing study's coordinator holds of each caller and of each request."""

from collections import deque
from dataclasses import dataclass, field

from hushsum_coordinator.liveness import Connection
from hushsum_core.protocol import standing
from hushsum_core.protocol.timeouts import Deadline
from hushsum_core.study import Study

# Pieces of a result that are on their way at one time.
_PIECES_IN_FLIGHT = 8


@dataclass
class Caller:
    """A site's or an analyst's connection. `place` is among the study's callers."""

    place: int
    connection: Connection
    process: bytes
    silence: Deadline
    columns: standing.Names = ()
    waiting: set[str] = field(default_factory=set)
    unreached: str = ""
    received: standing.Reassembly = field(default_factory=standing.Reassembly)
    unsent: deque[standing.Piece] = field(default_factory=deque)

    def send_in_pieces(self, answers: standing.Answers) -> None:
        self.unsent = deque(standing.pieces(answers))
        for _ in range(_PIECES_IN_FLIGHT):
            self.send_next_piece()

    def send_next_piece(self) -> None:
        if self.unsent:
            self.connection.send(self.unsent.popleft())


@dataclass
class Listing:
    """A request as the live page shows it."""

    id: str
    asked_by: str
    model: str
    state: str = "queued"


@dataclass(eq=False)
class Pending:
    """A request in the queue. It has no `analyst` while they are away.

    `places` are those of the sites that take part, and `undecided` those whose owners have yet to
    approve.
    """

    ask: standing.Ask
    study: Study
    places: list[int]
    analyst: Caller | None
    listing: Listing
    started: bool = False
    undecided: list[int] = field(default_factory=list)
    verdicts: dict[int, standing.Verdict] = field(default_factory=dict)
    answers: dict[int, standing.Answer] = field(default_factory=dict)

    def tell_analyst(self, message: standing.Downward) -> None:
        if self.analyst is not None:
            self.analyst.connection.send(message)

    def sites_by_reason(self, verdict: str) -> dict[str, list[str]]:
        sites: dict[str, list[str]] = {}
        for name, place in zip(self.study.names, self.places, strict=True):
            if place in self.verdicts and self.verdicts[place].verdict == verdict:
                sites.setdefault(self.verdicts[place].reason, []).append(name)
        return sites

    @property
    def has_stored_result(self) -> bool:
        """Whether every site has its copy of one earlier run on the same data."""
        stored = {verdict.stored for verdict in self.verdicts.values()}
        return len(stored) == 1 and "" not in stored
