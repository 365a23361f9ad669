"""A standing study's coordinator: requests take turns, and each gets an ordinary run.

It keeps nothing that cannot be asked again. So when a site goes away, the run in hand is simply
given up. No sockets and no clock.
"""

import logging
from collections import deque

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.liveness import Connection
from hushsum_coordinator.pending import Caller, Listing, Pending
from hushsum_core import limits
from hushsum_core.errors import HushsumError, InputError, PartyError, printable
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER, Deadline
from hushsum_core.study import Study
from hushsum_keydist.requests import verified

_REMEMBERED = 50
# How long the network may block a run before that is said, and before it gives way to another.
_NAMED_AFTER = 3.0
_GIVES_WAY_AFTER = 8.0

_log = logging.getLogger("hushsum")


class RequestQueue:
    """`run` coordinates the request in hand. `roster` only vets and counts callers."""

    over = False

    def __init__(self, study: Study, now: float) -> None:
        self.study = study
        self.roster = Coordinator(study, now)
        self.sites: dict[int, Caller] = {}
        self.run: Coordinator | None = None
        self.past: deque[Listing] = deque(maxlen=_REMEMBERED)
        self._callers: dict[Connection, Caller] = {}
        self._queue: list[Pending] = []
        self._current: Pending | None = None
        self._now = now
        self._last_unblocked = now

    @property
    def listings(self) -> list[Listing]:
        """The newest first."""
        return [*self.past, *(pending.listing for pending in self._queue)][::-1]

    def refuse(self, party: int | None, why: str) -> None:
        self.roster.refuse(party, why)

    def host_of(self, place: int, join: control.Join) -> "tuple[RequestQueue | Coordinator, int]":
        """Who is to hear this caller, and the caller's place there."""
        run = self.run
        places = [] if self._current is None else self._current.places
        if run is not None and place in places and join.study == run.study.field_digests:
            return run, places.index(place)
        return self, place

    def join(self, place: int, connection: Connection, join: control.Join, now: float) -> bool:
        is_party = place < len(self.study.parties)
        if not (join.only_checking or join.role == "analyst" or (join.role and is_party)):
            connection.send(control.End(PartyError.exit_code, "The coordinator has no such run."))
            return False
        if not self.roster.has_business(place, connection, join):
            return False
        caller = Caller(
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
            if current is not None and place in current.places and place not in current.answers:
                self._break_off(current, f"{self.study.names[place]} went away")
        for pending in [each for each in self._queue if each.analyst is caller]:
            pending.analyst = None
            if pending.undecided or not pending.study.keeps_result:
                self._close(pending, "left with the owners" if pending.undecided else "withdrawn")
        self._advance()

    def fail(self, reason: str, now: float) -> None:
        """One member's fault costs its connection, and no more."""
        _log.warning("%s", reason)

    def _hang_up(self, caller: Caller) -> None:
        caller.connection.close()
        self.leave(caller.place, caller.connection)

    def tick(self, now: float) -> None:
        self._now = now
        for caller in [each for each in self._callers.values() if each.silence.expired(now)]:
            self._hang_up(caller)
        if self.run is not None:
            self.run.tick(now)
        if not self._blockage():
            self._last_unblocked = now
        elif now > self._last_unblocked + _GIVES_WAY_AFTER:
            self._give_way()

    def _blockage(self) -> str:
        """What in the network keeps the run in hand from going on, if anything does."""
        run = self.run
        if run is None or run.ending is not None or self._current is None:
            return ""
        cut_off = [
            f"{state.name} cannot reach {self.sites[place].unreached or 'the coordinator'}."
            for place, state in zip(self._current.places, run.parties, strict=True)
            if state in run.missing and place in self.sites
        ]
        return printable(" ".join(cut_off)) or run.broken_links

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
        if (caller := self._callers.get(connection)) is None:
            return
        caller.silence.reset(now)
        if self.sites.get(place) is caller:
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
                sites = map(self.sites.get, range(len(self.study.parties)))
                columns = tuple(None if site is None else site.columns for site in sites)
                analyst.connection.send(standing.Overview(columns))
            case standing.More():
                analyst.send_next_piece()
            case standing.Ask() if own is None:
                try:
                    self._enqueue(message, analyst)
                except HushsumError as error:
                    analyst.connection.send(control.End(error.exit_code, str(error)))

    def _enqueue(self, ask: standing.Ask, analyst: Caller) -> None:
        request = verified(self.study, ask)
        asker = request.asked_by(self.study)
        if asker != self.study.callers[analyst.place]:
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
        places = request.plan.places_among(self.study.names)
        self._queue.append(Pending(ask, request.study_in(self.study), places, analyst, listing))

    def _hear_site(self, site: Caller, message: standing.Upward) -> None:
        current = self._current
        if current is not None and site.place not in current.places:
            current = None
        in_hand = b"" if current is None else current.study.request
        match message:
            case standing.Ping(waiting, unreached):
                site.unreached = unreached
                site.waiting = set(waiting)
                site.connection.send(standing.Progress(in_hand))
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
                current.verdicts[site.place] = message
                if message.verdict == "waiting":
                    site.waiting.add(current.listing.id)
                if len(current.verdicts) == len(current.places):
                    self._weigh_verdicts(current)
            case standing.Answer(request) if current and request == in_hand and current.started:
                current.answers[site.place] = message
                if self.run is not None:
                    # Unless the run has ended, the others would wait for this site in vain.
                    self.run.fail(f"{self.study.names[site.place]} stopped the run.", self._now)
                if len(current.answers) == len(current.places):
                    self._deliver(current)

    def _weigh_verdicts(self, pending: Pending) -> None:
        verdicts = dict(sorted(pending.verdicts.items()))
        given = {each.verdict for each in verdicts.values()}
        pending.undecided = [place for place, each in verdicts.items() if each.verdict == "waiting"]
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
        reasons = []
        for why, sites in pending.sites_by_reason(verdict).items():
            stop = "" if why.endswith((".", "?", "!")) else "."
            reasons.append(f"{verdict.title()} at {', '.join(sites)}: {why}{stop}")
        pending.tell_analyst(control.End(exit_code, " ".join(reasons)))
        self._close(pending, verdict)

    def _break_off(self, pending: Pending, reason: str) -> None:
        self._close(pending, "broken off")
        pending.tell_analyst(standing.Again(reason))

    def _deliver(self, pending: Pending) -> None:
        answers = [answer for _, answer in sorted(pending.answers.items())]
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
        if not all(place in self.sites for place in pending.places):
            return False
        return not pending.undecided or any(
            pending.listing.id not in self.sites[place].waiting for place in pending.undecided
        )

    def _tell_sites(self, pending: Pending, message: standing.Downward) -> None:
        for place in pending.places:
            if place in self.sites:
                self.sites[place].connection.send(message)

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
        _log.info("Request %s of %s: %s.", pending.listing.id, pending.listing.asked_by, state)

    def _progress(self, pending: Pending) -> standing.Progress:
        request = pending.study.request
        names = self.study.names
        if absent := tuple(names[place] for place in pending.places if place not in self.sites):
            return standing.Progress(request, "missing", absent)
        if pending.undecided:
            undecided = tuple(names[place] for place in pending.undecided)
            reasons = "; ".join(filter(None, pending.sites_by_reason("waiting")))
            return standing.Progress(request, "approval", undecided, reasons)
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
