"""The coordinator's rules: who is connected, when an attempt begins, and when the run ends.

No sockets and no clock: a driver passes in connections, messages and the time.
"""

import logging
import secrets
from collections.abc import Callable

from hushsum_coordinator.attempt import AttemptState
from hushsum_coordinator.liveness import Connection, PartyState, StallDetector
from hushsum_core.errors import InputError, PartyError, listed, printable
from hushsum_core.limits import MAX_IDLE_STARTS
from hushsum_core.network.graphs import Graph
from hushsum_core.network.schedule import Schedule
from hushsum_core.protocol import control
from hushsum_core.protocol.detours import DetourLog
from hushsum_core.protocol.timeouts import (
    TAKEOVER_AFTER,
    Deadline,
)
from hushsum_core.study import Study

# After the end, how long a party that is reconnecting still has to hear of it.
_LINGER_AFTER_SUCCESS = 10.0
_LINGER_AFTER_FAILURE = 1.0

_log = logging.getLogger("hushsum")

Planner = Callable[[Graph, int], Schedule]


class Coordinator:
    """The coordinator's state. `ending` is set once the run has ended, `over` once all know it."""

    def __init__(self, study: Study, now: float, planner: Planner | None = None) -> None:
        self.study = study
        self._timeouts = study.timeouts
        self.parties = [
            PartyState(name, Deadline(self._timeouts.patience, now)) for name in study.names
        ]
        self.attempt: AttemptState | None = None
        self.ending: control.End | None = None
        self.over = False
        self.hold_up = ""
        self.broken_links = ""
        self.detours = DetourLog(study.names)
        self.attempts = self.refused = 0
        self._planner = planner or study.run.schedule
        self._seed = secrets.randbits(63) if study.run.seed is None else study.run.seed
        self._stall = StallDetector(study, now)
        self._linger = Deadline(0, now)

    @property
    def present(self) -> list[PartyState]:
        return [state for state in self.parties if not state.dropped]

    @property
    def missing(self) -> list[PartyState]:
        limit = self._timeouts.reconnect
        return [s for s in self.present if not (s.told_of_end or s.heard_within(limit))]

    def refuse(self, party: int | None, why: str) -> None:
        """Count a caller that was turned away. It changes nothing but an absent party's note."""
        self.refused += 1
        state = self.parties[party] if party is not None and party < len(self.parties) else None
        if state is not None and state.connection is None and state.note != why:
            state.note = why
            _log.warning("Refused %s: %s.", state.name, why)

    def objections(self, join: control.Join) -> list[str]:
        """The differences in the caller's study that keep it out."""
        differences = self.study.differences(join.study)
        return [] if self.study.is_directory and "version" not in differences else differences

    def has_business(self, caller: int, connection: Connection, join: control.Join) -> bool:
        """False, once it has been answered, for a caller with another study or that only checks."""
        if differences := self.objections(join):
            name = self.study.callers[caller].name
            where = printable(", ".join(differences[:8]))
            why = f"its study file differs from the coordinator's in {where}"
            reason = f"{name} is refused: {why}. Use the same study file everywhere."
            connection.send(control.End(InputError.exit_code, reason))
            self.refuse(None if join.only_checking else caller, why)
        elif join.only_checking:
            connection.send(self._membership())
        return not (differences or join.only_checking)

    def join(self, party: int, connection: Connection, join: control.Join, now: float) -> bool:
        """Admit an authenticated caller, or tell it why not."""
        if not self.has_business(party, connection, join):
            return False
        state = self.parties[party]
        if state.dropped and not (join.program and self.ending is None):
            reason = f"{control.WENT_ON_WITHOUT} {state.name}, which was away for too long."
            connection.send(control.End(PartyError.exit_code, reason))
        elif state.process != join.process and state.heard_within(TAKEOVER_AFTER):
            connection.send(control.AlreadyConnected())
            self.refused += 1
        else:
            state.dropped = False
            state.program = join.program
            self._admit(party, connection, join.process, now)
            return True
        return False

    def _admit(self, party: int, connection: Connection, process: bytes, now: float) -> None:
        state = self.parties[party]
        if state.connection is not None:
            state.connection.close()
        newcomer = state.process != process
        state.idle_starts += newcomer
        if state.idle_starts > MAX_IDLE_STARTS:
            # Or a supervisor that keeps restarting it would keep everyone waiting for ever.
            self.fail(
                f"{state.described} has started {MAX_IDLE_STARTS} times without getting any "
                "further. Mend the cause in its log, then start everyone again.",
                now,
            )
        state.connection = connection
        state.process = process
        state.offered = False
        state.note = ""
        state.declined = False
        state.absence.reset(now)
        connection.send(self._membership())
        if self.ending is not None:
            self._tell_of_end(state, self.ending)
        elif newcomer:
            _log.info("%s has joined.", state.name)
            self._abandon_attempt()
            state.hello = None
            state.heartbeat = control.Heartbeat("loading")
        else:
            self._stall.reconnected(party, now)

    def leave(self, party: int, connection: Connection) -> None:
        if self.parties[party].connection is connection:
            self.parties[party].connection = None
            self.parties[party].offered = False
            self._check_over()

    def receive(
        self, party: int, connection: Connection, message: control.ToCoordinator, now: float
    ) -> None:
        state = self.parties[party]
        if state.connection is not connection:
            return
        if self.ending is not None:
            # One that was still loading has only now found the result in its checkpoint.
            if isinstance(message, control.Offer):
                connection.send(self.ending)
            return
        state.absence.reset(now)
        if isinstance(message, control.Heartbeat):
            if (moved := message.steps != state.heartbeat.steps) or message.computing:
                self._stall.progress(now, message=moved)
            state.take_heartbeat(message)
            self.detours.note(each for each in message.detours if each.sender == state.name)
            connection.send(self._membership(message.unanswered))
        elif isinstance(message, control.Offer):
            self._take_offer(party, message, now)
        elif isinstance(message, control.Failed):
            state.note = f"it stopped: {printable(message.reason)}"
            _log.warning("%s stopped: %s", state.name, printable(message.reason))
            if self.attempt is None and message.recoverable:
                connection.send(control.End(PartyError.exit_code))
                state.connection = None
                state.offered = False
                state.declined = True
            else:
                self.fail(f"{state.name} stopped the run: {printable(message.reason)}", now)
        elif self.attempt is not None and state.offered:
            self.attempt.receive(party, message)
            if len(self.attempt.exit_codes) == len(self.attempt.members):
                self._end(control.End(0), now)

    def _take_offer(self, party: int, offer: control.Offer, now: float) -> None:
        state = self.parties[party]
        if offer.hello.party != party:
            self.fail(f"{state.name} sent a handshake key in another party's name.", now)
        elif self.attempt is not None and self.attempt.hellos.get(party) == offer.hello:
            state.offered = True
            self.attempt.retell(party)
        else:
            self._abandon_attempt()
            state.hello = None if offer.used else offer.hello
            state.offered = True
            if offer.used:
                self._send(party, control.Renew())
            self._begin_if_ready(now)

    def _abandon_attempt(self) -> None:
        if self.attempt is not None:
            _log.info("Starting a new attempt with fresh keys.")
            members = self.attempt.members
            self.attempt = None
            for party in members:
                self.parties[party].hello = None
                self._send(party, control.Renew())

    def _begin_if_ready(self, now: float) -> None:
        hellos = [
            state.hello for state in self.present if state.hello is not None and state.offered
        ]
        if len(hellos) < len(self.present):
            return
        programs = [state.name for state in self.present if state.program]
        if 0 < len(programs) < len(hellos):
            self.fail(f"Only {listed(programs)} came with a program. Give every party one.", now)
            return
        try:
            graph = self.study.graph_among([hello.party for hello in hellos])
        except InputError as error:
            self.fail(f"The run cannot go on without {self._dropped_names()}. {error}", now)
            return
        self.attempts += 1
        self.detours.forget_outages()
        self.attempt = AttemptState(hellos, self._planner(graph, self._seed), self._send)
        self._stall.progress(now)
        self.attempt.begin()

    def _dropped_names(self) -> str:
        return ", ".join(state.name for state in self.parties if state.dropped)

    def tick(self, now: float) -> None:
        """Call a few times a second."""
        members = self.attempt.members if self.attempt and not self.ending else ()
        heartbeats = {party: self.parties[party].heartbeat for party in members}
        self.broken_links = self._stall.broken_links(heartbeats)
        self.hold_up = self.broken_links or self._stall.slow_parties(heartbeats, now)
        if self.ending is not None:
            self.over = self.over or self._linger.expired(now)
            return
        absent = [state for state in self.present if state.absence.expired(now)]
        if absent:
            self._give_up_on(absent, now)
        elif difference := self._stall.differing_calls(heartbeats):
            self.fail(difference, now)
        elif self.attempt is not None and self._stall.expired(now) and not self.missing:
            self.fail(self._stall.explain(heartbeats), now)

    def _give_up_on(self, absent: list[PartyState], now: float) -> None:
        names = ", ".join(state.described for state in absent)
        seconds = self._timeouts.timeout
        reason = f"{names} stayed away for more than {seconds:g} s."
        advice = "Start everyone again when it is back; the run goes on from its checkpoints."
        if all(state.declined for state in absent):
            reason = f"{names} would not take part, and that has not changed in {seconds:g} s."
            advice = "Revise the study or ask that party's owner, then start everyone again."
        remaining = len(self.present) - len(absent)
        if not self.study.run.drop_absent or remaining < 2:
            self.fail(f"{reason} {advice}", now)
            return
        _log.warning("%s Going on without, as the study allows.", reason)
        for state in absent:
            if state.connection is not None:
                state.connection.close()
            state.connection = None
            state.offered = False
            state.hello = None
            state.dropped = True
        self._abandon_attempt()
        self._begin_if_ready(now)

    def fail(self, reason: str, now: float) -> None:
        self._end(control.End(PartyError.exit_code, reason), now)

    def _end(self, ending: control.End, now: float) -> None:
        if self.ending is None:
            self.ending = ending
            linger = _LINGER_AFTER_FAILURE if ending.exit_code else _LINGER_AFTER_SUCCESS
            self._linger = Deadline(min(linger, self._timeouts.patience), now)
            for state in self.parties:
                self._tell_of_end(state, ending)

    def _tell_of_end(self, state: PartyState, ending: control.End) -> None:
        if state.connection is not None:
            state.connection.send(ending)
            state.told_of_end = True

    def _check_over(self) -> None:
        told = all(state.told_of_end and not state.connection for state in self.present)
        self.over = self.over or (self.ending is not None and told)

    def _membership(self, unanswered: tuple[int, ...] = ()) -> control.Membership:
        known = (other for other in unanswered if other < len(self.parties))
        suspects = tuple(other for other in known if self.parties[other].should_answer)
        missing = tuple(state.described for state in self.missing)
        return control.Membership(missing, self.hold_up, suspects, self.detours.all)

    def _send(self, party: int, message: control.ToAgent) -> None:
        state = self.parties[party]
        if state.connection is not None and state.offered:
            state.connection.send(message)
