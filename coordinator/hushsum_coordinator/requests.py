"""A standing study's coordinator: requests take turns, and each gets an ordinary run.

It keeps nothing that cannot be asked again. So when a site goes away, the run in hand is simply
given up. No sockets and no clock.
"""

import logging
from collections import deque
from collections.abc import Callable

from hushsum_coordinator.callers import Callers
from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.liveness import Connection
from hushsum_coordinator.pending import Caller, Listing, Pending, RunConnection
from hushsum_core import limits
from hushsum_core.errors import HushsumError, InputError, PartyError, printable
from hushsum_core.protocol import control, standing
from hushsum_core.study import Study
from hushsum_keydist.requests import verified

_REMEMBERED = 50
# How long the network may block a run before that is said, and before it gives way to another.
_NAMED_AFTER = 3.0
_GIVES_WAY_AFTER = 8.0

_log = logging.getLogger("hushsum")


class RequestQueue:
    """`run` coordinates the request in hand. `on_request` hears of each new state of a request."""

    over = False

    def __init__(
        self, study: Study, now: float, on_request: Callable[[Pending], None] = lambda each: None
    ) -> None:
        self.study = study
        self.callers = Callers(study, now, self._part_with)
        self.run: Coordinator | None = None
        self.past: deque[Listing] = deque(maxlen=_REMEMBERED)
        self._sites = self.callers.sites
        self._on_request = on_request
        self._queue: list[Pending] = []
        self._current: Pending | None = None
        self._now = now
        self._last_unblocked = now

    @property
    def listings(self) -> list[Listing]:
        """The newest first."""
        return [*self.past, *(pending.listing for pending in self._queue)][::-1]

    def adopt(self, study: Study) -> None:
        """Go on with a changed study, and with the requests that it does not touch."""
        self.study = study
        for pending in list(self._queue):
            try:
                verified(study, pending.ask)
            except InputError as error:
                reason = f"The coordinator's study has changed. {error}"
                pending.tell_analyst(control.End(error.exit_code, reason))
                self._close(pending, "dropped")
        self.callers.adopt(study, self._now)
        self._advance()

    def refuse(self, party: int | None, why: str) -> None:
        self.callers.roster.refuse(party, why)

    def join(self, place: int, connection: Connection, join: control.Join, now: float) -> bool:
        admitted = self.callers.admit(place, connection, join, now)
        self._advance()
        return admitted

    def leave(self, place: int, connection: Connection) -> None:
        self.callers.leave(connection)

    def _part_with(self, caller: Caller) -> None:
        name = caller.member.name
        current = self._in_hand_at(caller)
        if current is not None and name not in current.answers:
            self._break_off(current, f"{name} went away")
        for pending in [each for each in self._queue if each.analyst is caller]:
            pending.analyst = None
            if pending.undecided or not pending.study.keeps_result:
                self._close(pending, "left with the owners" if pending.undecided else "withdrawn")
        self._advance()

    def _in_hand_at(self, caller: Caller) -> Pending | None:
        current = self._current
        if current is None or caller.join.role != "site":
            return None
        return current if caller.member.name in current.study.names else None

    def fail(self, reason: str, now: float) -> None:
        """One member's fault costs its connection, and no more."""
        _log.warning("%s", reason)

    def tick(self, now: float) -> None:
        self._now = now
        self.callers.drop_the_silent(now)
        if self.run is not None:
            self.run.tick(now)
        if not self._blockage():
            self._last_unblocked = now
        elif now > self._last_unblocked + _GIVES_WAY_AFTER:
            self._give_way()

    def _blockage(self) -> str:
        """What in the network keeps the run in hand from going on, if anything does."""
        return "" if self.run is None else self.run.broken_links

    def _give_way(self) -> None:
        current = self._current
        if current is not None and any(self._may_go(p) for p in self._queue if p is not current):
            reason = f"{self._blockage()} Other requests wait, so ask again once that is mended."
            current.tell_analyst(control.End(PartyError.exit_code, reason))
            self._close(current, "failed")
            self._advance()

    def receive(
        self, place: int, connection: Connection, message: standing.Upward, now: float
    ) -> None:
        if (caller := self.callers.by_connection.get(connection)) is None:
            return
        self._now = now
        caller.silence.reset(now)
        if caller.join.role == "site":
            self._hear_site(caller, message)
        else:
            self._hear_analyst(caller, message)
        self._advance()

    def _hear_analyst(self, analyst: Caller, message: standing.Upward) -> None:
        own = next((pending for pending in self._queue if pending.analyst is analyst), None)
        match message:
            case standing.Ping():
                analyst.connection.send(standing.Progress() if own is None else self._progress(own))
            case standing.Look():
                columns = {name: site.columns for name, site in self._sites.items()}
                analyst.connection.send(standing.Overview(self.callers.health, columns))
            case standing.More():
                analyst.send_next_piece()
            case standing.Ask() if own is None:
                try:
                    self._enqueue(message, analyst)
                except HushsumError as error:
                    analyst.connection.send(control.End(error.exit_code, str(error)))

    def _enqueue(self, ask: standing.Ask, analyst: Caller) -> None:
        try:
            request = verified(self.study, ask)
        except InputError as error:
            raise InputError(f"Refused at the coordinator: {error.public}.") from None
        asker = request.asked_by(self.study)
        if asker.key != analyst.member.key:
            raise InputError("The request is another member's. Ask with your own key.")
        own = [pending for pending in self._queue if pending.listing.asked_by == asker.name]
        for pending in own:
            if pending.ask == ask:
                # Mostly that connection is dead. If it is not, it must not wait for ever.
                pending.tell_analyst(standing.Again("another connection took the request over"))
                pending.analyst = analyst
                return
            left_behind = pending.analyst is None and pending is not self._current
            if left_behind and pending.listing.id == request.short_id:
                self._close(pending, "asked again")
        if len(own) > limits.MAX_ANALYST_CONNECTIONS:
            raise PartyError("This key has too many requests in the queue. Ask again later.")
        listing = Listing(request.short_id, asker.name, printable(request.describe(), 300))
        self._queue.append(pending := Pending(ask, request.study_in(self.study), analyst, listing))
        self._note(pending, "queued")

    def _hear_site(self, site: Caller, message: standing.Upward) -> None:
        name = site.member.name
        current = self._in_hand_at(site)
        in_hand = b"" if current is None else current.study.request
        match message:
            case standing.Ping(waiting, trouble):
                site.trouble = trouble
                site.waiting = set(waiting)
                site.connection.send(standing.Progress(in_hand))
            case standing.InRun(request) if current and request == in_hand and self.run:
                self._pass_to(self.run, site, message)
            case standing.Piece():
                # Its signs of life wait behind the pieces, so each piece gets an answer too.
                site.connection.send(standing.Progress(in_hand))
                if (whole := site.received.add(message)) is not None:
                    self._hear_site(site, standing.read_upward(whole))
            case standing.Columns(names):
                site.columns = names
            case standing.Verdict(request) if (
                current and request == in_hand and not current.started
            ):
                current.verdicts[name] = message
                if message.verdict == "waiting":
                    site.waiting.add(current.listing.id)
                if len(current.verdicts) == len(current.study.names):
                    self._weigh_verdicts(current)
            case standing.Answer(request) if current and request == in_hand and current.started:
                current.answers[name] = message
                if self.run is not None:
                    # Unless the run has ended, the others would wait for this site in vain.
                    self.run.fail(f"{name} stopped the run.", self._now)
                if len(current.answers) == len(current.study.names):
                    self._deliver(current)

    def _pass_to(self, run: Coordinator, site: Caller, in_run: standing.InRun) -> None:
        party = run.study.names.index(site.member.name)
        message = control.read_to_coordinator(in_run.packed)
        if isinstance(message, control.Join):
            site.in_run = RunConnection(site.connection, in_run.request)
            run.join(party, site.in_run, message, self._now)
        elif site.in_run is not None:
            run.receive(party, site.in_run, message, self._now)

    def _weigh_verdicts(self, pending: Pending) -> None:
        verdicts = {name: pending.verdicts[name].verdict for name in pending.study.names}
        given = set(verdicts.values())
        pending.undecided = [name for name, verdict in verdicts.items() if verdict == "waiting"]
        if "refused" in given:
            self._turn_down(pending, "refused", InputError.exit_code)
        elif "failed" in given:
            self._turn_down(pending, "failed", PartyError.exit_code)
        elif "repeated" in given:
            self._break_off(pending, "its run had begun before")
        elif pending.undecided and pending.analyst is None:
            self._close(pending, "left with the owners")
        elif pending.undecided:
            self._put_down()
            self._note(pending, "waiting for approval")
        else:
            pending.started = True
            if not pending.has_stored_result:
                self.run = Coordinator(pending.study, self._now)
            self._last_unblocked = self._now
            self._note(pending, "running")
            self._tell_sites(pending, standing.Start(pending.study.request, self.run is None))

    def _turn_down(self, pending: Pending, verdict: str, exit_code: int) -> None:
        pending.tell_analyst(control.End(exit_code, pending.explain(verdict)))
        self._close(pending, verdict)

    def _break_off(self, pending: Pending, reason: str) -> None:
        self._close(pending, "broken off")
        pending.tell_analyst(standing.Again(reason))

    def _deliver(self, pending: Pending) -> None:
        answers = [pending.answers[name] for name in pending.study.names]
        if pending.analyst is not None:
            pending.analyst.send_in_pieces(standing.Answers(tuple(each.sealed for each in answers)))
        states = {0: "done", InputError.exit_code: "refused"}
        self._close(pending, states.get(min(each.exit_code for each in answers), "failed"))

    def _advance(self) -> None:
        if self._current is None:
            self._current = next(filter(self._may_go, self._queue), None)
            if self._current is not None:
                self._current.verdicts = {}
                self._current.undecided = []
                self._current.listing.state = "in review"
                self._tell_sites(self._current, self._current.ask)

    def _may_go(self, pending: Pending) -> bool:
        """Any owner's decision calls for another review, since it may be a denial."""
        if not all(name in self._sites for name in pending.study.names):
            return False
        return not pending.undecided or any(
            pending.listing.id not in self._sites[name].waiting for name in pending.undecided
        )

    def _tell_sites(self, pending: Pending, message: standing.Downward) -> None:
        for name in pending.study.names:
            if name in self._sites:
                self._sites[name].connection.send(message)

    def _put_down(self) -> None:
        if self.run is not None:
            self.run.fail("The request was given up.", self._now)
        self._current = self.run = None

    def _close(self, pending: Pending, state: str) -> None:
        if pending is self._current:
            self._put_down()
        self._queue.remove(pending)
        self.past.append(pending.listing)
        self._note(pending, state)

    def _note(self, pending: Pending, state: str) -> None:
        pending.listing.state = state
        self._on_request(pending)

    def _progress(self, pending: Pending) -> standing.Progress:
        request = pending.study.request
        if absent := tuple(name for name in pending.study.names if name not in self._sites):
            return standing.Progress(request, "missing", absent)
        if pending.undecided:
            reasons = "; ".join(filter(None, pending.sites_by_reason("waiting")))
            return standing.Progress(request, "approval", tuple(pending.undecided), reasons)
        if self._now > self._last_unblocked + _NAMED_AFTER and (blockage := self._blockage()):
            return standing.Progress(request, "blocked", hold_up=blockage)
        if pending is not self._current:
            return standing.Progress(request, "queued")
        if self.run is None:
            return standing.Progress(request, "review")
        leader = self.run.parties[0].heartbeat
        return standing.Progress(
            request,
            "running",
            hold_up=self.run.hold_up,
            rounds=leader.rounds,
            relative_error=leader.relative_error,
            step=leader.step,
        )
