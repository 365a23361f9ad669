"""A standing study's coordinator: requests take turns, and each gets an ordinary run.

It keeps nothing that cannot be asked again. So when the analyst or a site goes away, the run in
hand is simply given up. No sockets and no clock.
"""

import logging
from collections import deque
from dataclasses import dataclass, field

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.liveness import Connection
from hushsum_core import limits
from hushsum_core.errors import HushsumError, InputError, PartyError, printable
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER, Deadline
from hushsum_core.study import Study
from hushsum_core.study.request import describe_model, read_request

_REMEMBERED = 50

_log = logging.getLogger("hushsum")


@dataclass
class _Caller:
    """A site's or an analyst's connection. `place` is among the study's callers."""

    place: int
    connection: Connection
    process: bytes
    silence: Deadline
    columns: standing.Names = ()
    waiting: set[str] = field(default_factory=set)


@dataclass
class Listing:
    """A request as the live page shows it."""

    id: str
    asked_by: str
    model: str
    state: str = "queued"


@dataclass(eq=False)
class _Pending:
    """`undecided` holds the sites whose owners have yet to approve."""

    ask: standing.Ask
    study: Study
    analyst: _Caller
    listing: Listing
    undecided: list[int] = field(default_factory=list)
    verdicts: dict[int, standing.Verdict] = field(default_factory=dict)
    answers: dict[int, standing.Answer] = field(default_factory=dict)


class RequestQueue:
    """`run` coordinates the request in hand. `roster` only vets and counts callers."""

    over = False

    def __init__(self, study: Study, now: float) -> None:
        self.study = study
        self.roster = Coordinator(study, now)
        self.sites: dict[int, _Caller] = {}
        self.run: Coordinator | None = None
        self.past: deque[Listing] = deque(maxlen=_REMEMBERED)
        self._callers: dict[Connection, _Caller] = {}
        self._queue: list[_Pending] = []
        self._current: _Pending | None = None
        self._now = now

    @property
    def listings(self) -> list[Listing]:
        """The newest first."""
        return [*self.past, *(pending.listing for pending in self._queue)][::-1]

    def refuse(self, party: int | None, why: str) -> None:
        self.roster.refuse(party, why)

    def host_of(self, place: int, join: control.Join) -> "RequestQueue | Coordinator":
        """Who is to hear this caller."""
        run = self.run
        is_party = place < len(self.study.parties)
        return run if run and is_party and join.study == run.study.field_digests else self

    def join(self, place: int, connection: Connection, join: control.Join, now: float) -> bool:
        is_party = place < len(self.study.parties)
        if not (join.only_checking or join.role == "analyst" or (join.role and is_party)):
            connection.send(control.End(PartyError.exit_code, "The coordinator has no such run."))
            return False
        if not self.roster.has_business(place, connection, join):
            return False
        caller = _Caller(
            place, connection, join.process, Deadline(self.study.timeouts.reconnect, now)
        )
        if join.role == "site":
            if (old := self.sites.get(place)) is not None:
                if old.process != join.process and old.silence.waited <= TAKEOVER_AFTER:
                    connection.send(control.AlreadyConnected())
                    return False
                self._hang_up(old)
            _log.info("%s is up.", self.study.names[place])
            self.sites[place] = caller
            self.roster.parties[place].note = ""
        elif (
            sum(c.place == place for c in self._callers.values()) >= limits.MAX_ANALYST_CONNECTIONS
        ):
            reason = "This key has too many requests open. Wait for one of them, and ask again."
            connection.send(control.End(PartyError.exit_code, reason))
            return False
        self._callers[connection] = caller
        self._advance()
        return True

    def leave(self, place: int, connection: Connection) -> None:
        caller = self._callers.pop(connection, None)
        current = self._current
        if caller is None:
            return
        if self.sites.get(place) is caller:
            del self.sites[place]
            if current is not None and place not in current.answers:
                self._break_off(current, f"{self.study.names[place]} went away")
        for pending in [each for each in self._queue if each.analyst is caller]:
            self._close(pending, "withdrawn")
        self._advance()

    def fail(self, reason: str, now: float) -> None:
        """One member's fault costs its connection, and no more."""
        _log.warning("%s", reason)

    def _hang_up(self, caller: _Caller) -> None:
        caller.connection.close()
        self.leave(caller.place, caller.connection)

    def tick(self, now: float) -> None:
        self._now = now
        for caller in [each for each in self._callers.values() if each.silence.expired(now)]:
            self._hang_up(caller)
        if self.run is not None:
            self.run.tick(now)

    def receive(
        self, place: int, connection: Connection, message: standing.Upward, now: float
    ) -> None:
        if (caller := self._callers.get(connection)) is None:
            return
        caller.silence.reset(now)
        if self.sites.get(place) is caller:
            self._hear_site(caller, message)
        else:
            self._hear_analyst(caller, message)
        self._advance()

    def _hear_analyst(self, analyst: _Caller, message: standing.Upward) -> None:
        own = next((pending for pending in self._queue if pending.analyst is analyst), None)
        match message:
            case standing.Ping():
                analyst.connection.send(standing.Progress() if own is None else self._progress(own))
            case standing.Look():
                sites = map(self.sites.get, range(len(self.study.parties)))
                columns = tuple(None if site is None else site.columns for site in sites)
                analyst.connection.send(standing.Overview(columns))
            case standing.Ask(body) if own is None:
                try:
                    request = read_request(body)
                    name = request.asked_by(self.study).name
                    study = request.study_in(self.study)
                except HushsumError as error:
                    analyst.connection.send(control.End(error.exit_code, str(error)))
                else:
                    model = printable(describe_model(request.model), 300)
                    listing = Listing(request.short_id, name, model)
                    self._queue.append(_Pending(message, study, analyst, listing))

    def _hear_site(self, site: _Caller, message: standing.Upward) -> None:
        current = self._current
        in_hand = b"" if current is None else current.study.request
        match message:
            case standing.Ping(waiting):
                site.waiting = set(waiting)
                site.connection.send(standing.Progress(in_hand))
            case standing.Columns(names):
                site.columns = names
            case standing.Verdict(request) if current and request == in_hand and not self.run:
                current.verdicts[site.place] = message
                if message.verdict == "waiting":
                    site.waiting.add(current.listing.id)
                if len(current.verdicts) == len(self.study.parties):
                    self._weigh_verdicts(current)
            case standing.Answer(request) if current and request == in_hand and self.run:
                current.answers[site.place] = message
                # Unless the run has ended, the others would wait for this site in vain.
                self.run.fail(f"{self.study.names[site.place]} stopped the run.", self._now)
                if len(current.answers) == len(self.study.parties):
                    self._deliver(current)

    def _weigh_verdicts(self, pending: _Pending) -> None:
        verdicts = sorted(pending.verdicts.items())
        names = self.study.names
        refusers: dict[str, list[str]] = {}
        for place, verdict in verdicts:
            if verdict.verdict == "refused":
                refusers.setdefault(verdict.reason, []).append(names[place])
        pending.undecided = [place for place, verdict in verdicts if verdict.verdict == "waiting"]
        if refusers:
            reason = " ".join(
                f"Refused at {', '.join(who)}: {why}" + "." * (not why.endswith((".", "?")))
                for why, who in refusers.items()
            )
            pending.analyst.connection.send(control.End(InputError.exit_code, reason))
            self._close(pending, "refused")
        elif pending.undecided:
            self._put_down()
            self._note(pending, "waiting for approval")
        else:
            self.run = Coordinator(pending.study, self._now)
            self._note(pending, "running")
            self._tell_sites(standing.Start(pending.study.request))

    def _break_off(self, pending: _Pending, reason: str) -> None:
        self._close(pending, "broken off")
        pending.analyst.connection.send(standing.Again(reason))

    def _deliver(self, pending: _Pending) -> None:
        answers = [answer for _, answer in sorted(pending.answers.items())]
        pending.analyst.connection.send(standing.Answers(tuple(each.sealed for each in answers)))
        states = {0: "done", InputError.exit_code: "refused"}
        self._close(pending, states.get(min(each.exit_code for each in answers), "failed"))

    def _advance(self) -> None:
        if self._current is None and len(self.sites) == len(self.study.parties):
            self._current = next(filter(self._may_go, self._queue), None)
            if self._current is not None:
                self._current.verdicts = {}
                self._current.listing.state = "in review"
                self._tell_sites(self._current.ask)

    def _may_go(self, pending: _Pending) -> bool:
        """Any owner's decision calls for another review, since it may be a denial."""
        return not pending.undecided or any(
            pending.listing.id not in self.sites[place].waiting for place in pending.undecided
        )

    def _tell_sites(self, message: standing.Downward) -> None:
        for site in list(self.sites.values()):
            site.connection.send(message)

    def _put_down(self) -> None:
        if self.run is not None:
            self.run.fail("The request was given up.", self._now)
        self._current = self.run = None

    def _close(self, pending: _Pending, state: str) -> None:
        if pending is self._current:
            self._put_down()
        self._queue.remove(pending)
        self.past.append(pending.listing)
        self._note(pending, state)

    def _note(self, pending: _Pending, state: str) -> None:
        pending.listing.state = state
        _log.info("Request %s of %s: %s.", pending.listing.id, pending.listing.asked_by, state)

    def _progress(self, pending: _Pending) -> standing.Progress:
        request = pending.study.request
        names = self.study.names
        run = self.run
        if absent := tuple(name for place, name in enumerate(names) if place not in self.sites):
            return standing.Progress(request, "missing", absent)
        if pending is not self._current:
            undecided = tuple(names[place] for place in pending.undecided)
            return standing.Progress(request, "approval" if undecided else "queued", undecided)
        if run is None:
            return standing.Progress(request, "review")
        leader = run.parties[0].heartbeat
        return standing.Progress(
            request, "running", (), run.hold_up, leader.rounds, leader.relative_error
        )
