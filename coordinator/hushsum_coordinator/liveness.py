"""What the coordinator knows of each party, and how it notices that a run stands still."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from hushsum_core.protocol import control
from hushsum_core.protocol.control import Heartbeat
from hushsum_core.protocol.timeouts import Deadline
from hushsum_core.study import Study


class Connection(Protocol):
    """An authenticated connection: reliable and in order for as long as it lasts."""

    def send(self, message: control.ToAgent) -> None: ...

    def close(self) -> None: ...


@dataclass
class PartyState:
    """One party, as the coordinator knows it. `note` is why it was last refused, or why it left.

    `offered` says that this connection has brought a hello, so attempt messages may follow.
    """

    name: str
    absence: Deadline
    connection: Connection | None = None
    process: bytes | None = None
    hello: control.Hello | None = None
    offered: bool = False
    heartbeat: control.Heartbeat = field(default_factory=lambda: control.Heartbeat("joining"))
    note: str = ""
    dropped: bool = False
    told_of_end: bool = False
    furthest_round: int = 0
    idle_starts: int = 0

    def take_heartbeat(self, heartbeat: control.Heartbeat) -> None:
        self.heartbeat = heartbeat
        if heartbeat.rounds > self.furthest_round:
            self.furthest_round, self.idle_starts = heartbeat.rounds, 0

    def heard_within(self, seconds: float) -> bool:
        return self.connection is not None and self.absence.waited <= seconds

    @property
    def described(self) -> str:
        return f"{self.name} ({self.note})" if self.note else self.name


class StallDetector:
    def __init__(self, study: Study, now: float) -> None:
        self._study, self._deadline = study, Deadline(study.timeouts.patience, now)
        self._excused: set[int] = set()

    def progress(self, now: float) -> None:
        self._deadline.reset(now)
        self._excused.clear()

    def reconnected(self, party: int, now: float) -> None:
        """Its links need time to come back too. Once each, so that flapping cannot hang a run."""
        if party not in self._excused:
            self._excused.add(party)
            self._deadline.reset(now)

    def expired(self, now: float) -> bool:
        return self._deadline.expired(now)

    def explain(self, heartbeats: Mapping[int, Heartbeat]) -> str:
        parties = self._study.parties
        broken = [
            f"{parties[party].name} cannot reach {parties[other].name} at {parties[other].address}"
            for party, heartbeat in heartbeats.items()
            for other in heartbeat.unanswered
            if other < len(parties)
        ]
        waits = [
            f"{parties[party].name} waits for {parties[other].name}"
            for party, heartbeat in heartbeats.items()
            if (other := heartbeat.waiting_for) is not None and other < len(parties)
        ]
        cause = "; ".join((broken or waits)[:10]) or "the key exchange does not finish"
        return (
            f"Nothing has moved for {self._study.run.timeout:g} s: {cause}. Check the addresses "
            "and the firewall with `hushsum check`, then start everyone again."
        )
