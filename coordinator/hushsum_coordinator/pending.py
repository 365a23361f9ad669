"""What a standing study's coordinator holds of each caller and of each request."""

from collections import deque
from dataclasses import dataclass, field

from hushsum_coordinator.liveness import Connection
from hushsum_core.protocol import control, standing, wire
from hushsum_core.protocol.timeouts import Deadline
from hushsum_core.study import Study
from hushsum_core.study.members import Member

# Pieces of a result that are on their way at one time.
_PIECES_IN_FLIGHT = 8


@dataclass
class RunConnection:
    """The share of a site's connection that belongs to one request's run."""

    connection: Connection
    request: bytes

    def send(self, message: control.Message) -> None:
        self.connection.send(standing.InRun(self.request, wire.pack(message)))

    def close(self) -> None:
        """The site's connection outlasts the run."""


@dataclass
class Caller:
    """A site's or an analyst's connection, with the `join` that began it."""

    member: Member
    connection: Connection
    join: control.Join
    silence: Deadline
    columns: standing.Names = ()
    waiting: set[str] = field(default_factory=set)
    trouble: standing.Trouble = ""
    in_run: RunConnection | None = None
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

    `undecided` names the sites whose owners have yet to approve.
    """

    ask: standing.Ask
    study: Study
    analyst: Caller | None
    listing: Listing
    started: bool = False
    undecided: list[str] = field(default_factory=list)
    verdicts: dict[str, standing.Verdict] = field(default_factory=dict)
    answers: dict[str, standing.Answer] = field(default_factory=dict)

    def tell_analyst(self, message: standing.Downward) -> None:
        if self.analyst is not None:
            self.analyst.connection.send(message)

    def sites_by_reason(self, verdict: str) -> dict[str, list[str]]:
        sites: dict[str, list[str]] = {}
        for name in self.study.names:
            if name in self.verdicts and self.verdicts[name].verdict == verdict:
                sites.setdefault(self.verdicts[name].reason, []).append(name)
        return sites

    def explain(self, verdict: str) -> str:
        reasons = []
        for why, sites in self.sites_by_reason(verdict).items():
            stop = "" if why.endswith((".", "?", "!")) else "."
            reasons.append(f"{verdict.title()} at {', '.join(sites)}: {why}{stop}")
        return " ".join(reasons)

    @property
    def has_stored_result(self) -> bool:
        """Whether every site has its copy of one earlier run on the same data."""
        stored = {verdict.stored for verdict in self.verdicts.values()}
        return len(stored) == 1 and "" not in stored
