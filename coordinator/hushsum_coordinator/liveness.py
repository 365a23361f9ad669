"""What the coordinator knows of each party, and how it notices that a run stands still."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from hushsum_core.errors import listed, printable
from hushsum_core.network.parcels import first_steps
from hushsum_core.protocol import control
from hushsum_core.protocol.control import Heartbeat
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER, Deadline
from hushsum_core.study import Study

_SLOW_SECONDS = 5.0
_MOST_NAMED = 10


class Connection(Protocol):
    """An authenticated connection: reliable and in order for as long as it lasts."""

    def send(self, message: control.Message) -> None: ...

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
    declined: bool = False
    dropped: bool = False
    program: bool = False
    told_of_end: bool = False
    furthest: tuple[int, int] = (0, 0)
    idle_starts: int = 0

    def take_heartbeat(self, heartbeat: control.Heartbeat) -> None:
        self.heartbeat = heartbeat
        if (reached := (heartbeat.call[0], heartbeat.rounds)) > self.furthest:
            self.furthest = reached
            self.idle_starts = 0

    def heard_within(self, seconds: float) -> bool:
        return self.connection is not None and self.absence.waited <= seconds

    @property
    def should_answer(self) -> bool:
        """Whether it is there and idle, so that only the network can explain its silence."""
        busy = self.heartbeat.computing or self.heartbeat.phase in ("loading", "joining")
        return self.heard_within(TAKEOVER_AFTER) and not busy

    @property
    def described(self) -> str:
        return f"{self.name} ({self.note})" if self.note else self.name


def _in_call(heartbeat: Heartbeat) -> str:
    number, what = heartbeat.call
    return f" in call {number} ({printable(what)})" if number else ""


class StallDetector:
    """Notices that a run stands still although everyone is there, and says why."""

    def __init__(self, study: Study, now: float) -> None:
        self._study = study
        self._deadline = Deadline(study.timeouts.patience, now)
        self._excused: set[int] = set()
        self._last_message = now

    def progress(self, now: float, *, message: bool = True) -> None:
        """Someone has sent or taken a message, or else is computing."""
        self._deadline.reset(now)
        self._excused.clear()
        self._last_message = now if message else self._last_message

    def reconnected(self, party: int, now: float) -> None:
        """Its links need time to come back too. Once each, so that flapping cannot hang a run."""
        if party not in self._excused:
            self._excused.add(party)
            self._deadline.reset(now)

    def expired(self, now: float) -> bool:
        return self._deadline.expired(now)

    def broken_links(self, heartbeats: Mapping[int, Heartbeat]) -> str:
        """What to tell everyone long before the timeout, or nothing while the links work."""
        broken = self._broken_links(heartbeats, diagnosed_only=True)
        # While some way leads round, the run only waits for a carrier that is busy.
        blocked = broken and self._split(heartbeats)
        return f"{'; '.join(broken[:_MOST_NAMED])}." if blocked else ""

    def slow_parties(self, heartbeats: Mapping[int, Heartbeat], now: float) -> str:
        slow = [self._study.names[party] for party, beat in heartbeats.items() if beat.computing]
        if 0 < len(slow) < len(heartbeats) and now > self._last_message + _SLOW_SECONDS:
            return f"The run waits for the computation at {listed(slow)}."
        return ""

    def differing_calls(self, heartbeats: Mapping[int, Heartbeat]) -> str:
        """Parties that wait for each other in different calls may never see each other's label."""
        first: dict[int, int] = {}
        for party, heartbeat in heartbeats.items():
            number = heartbeat.call[0]
            other = first.setdefault(number, party)
            if number and heartbeats[other].call != heartbeat.call:
                calls = {self._study.names[each]: heartbeats[each].call for each in (other, party)}
                return printable(control.calls_differ(calls), 2000)
        return ""

    def explain(self, heartbeats: Mapping[int, Heartbeat]) -> str:
        names = self._study.names
        waits = [
            f"{names[party]} waits for {names[other]}{_in_call(heartbeat)}"
            for party, heartbeat in heartbeats.items()
            if (other := heartbeat.waiting_for) is not None and other < len(names)
        ]
        broken = self._broken_links(heartbeats, diagnosed_only=False)
        cause = "; ".join((broken or waits)[:_MOST_NAMED]) or "the key exchange does not finish"
        return (
            f"Nothing has moved for {self._study.run.timeout:g} s: {cause}. "
            f"{self._split(heartbeats)}Check the addresses and the firewall with `hushsum check`, "
            "then start everyone again."
        )

    def _split(self, heartbeats: Mapping[int, Heartbeat]) -> str:
        """A sentence that names both sides, if the links that work leave a party unreached."""
        members = list(heartbeats)
        places = {party: place for place, party in enumerate(members)}
        idle = {party for party, heartbeat in heartbeats.items() if not heartbeat.computing}
        silent = tuple(
            (places[party], places[other])
            for party, heartbeat in heartbeats.items()
            for other in (*heartbeat.silent, *heartbeat.unanswered)
            if other in idle
        )
        if not silent:
            return ""
        graph = self._study.graph_among(members)
        for start in dict.fromkeys(sender for sender, _ in silent):
            reached = first_steps(graph, start, silent)
            if len(reached) < len(members):
                near = [self._study.names[m] for m in members if places[m] in reached]
                far = [self._study.names[m] for m in members if places[m] not in reached]
                return (
                    f"The network is split: no link that works leads from {listed(near)} to "
                    f"{listed(far)}. "
                )
        return ""

    def _broken_links(self, heartbeats: Mapping[int, Heartbeat], diagnosed_only: bool) -> list[str]:
        parties = self._study.parties
        broken = []
        for party, heartbeat in heartbeats.items():
            for other in heartbeat.unanswered:
                cause = dict(heartbeat.causes).get(other)
                if other < len(parties) and (cause or not diagnosed_only):
                    a = parties[party]
                    b = parties[other]
                    link = f"{a.name} cannot reach {b.name} {self._study.route(a, b)}"
                    broken.append(f"{link} ({printable(cause)})" if cause else link)
        return broken
