"""An agent's side of the control protocol, across attempts and reconnections. No sockets."""

import logging
import os
from collections.abc import Callable
from typing import Protocol

from hushsum_agent.owner.policy import Policy, check_parties
from hushsum_agent.run.attempt import AttemptConfig
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.transport import Peers
from hushsum_core.errors import HushsumError, PartyError, error_for, peer_fault, printable
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control
from hushsum_core.protocol.detours import DetourLog
from hushsum_core.study import Study
from hushsum_keydist.handshake import Handshake, issue_ticket, ticket_is_valid
from hushsum_keydist.identity import Identity

_log = logging.getLogger("hushsum")


class Engine(Protocol):
    """Whatever runs the attempts."""

    def dial(self, peers: Peers) -> None: ...

    def start(self, config: AttemptConfig) -> None: ...

    def put_window(self, window: control.Window) -> None: ...

    def stop(self) -> None: ...


class Session:
    """An agent's talk with the coordinator. After a reconnection it says everything again.

    Methods raise `HushsumError` when the run has failed. `ended` is set when it is over for all.
    """

    def __init__(
        self,
        study: Study,
        identity: Identity,
        party: int,
        policy: Policy,
        checkpoint: Checkpoint | None,
        engine: Engine,
        *,
        program: bool = False,
    ) -> None:
        self._study = study
        self._identity = identity
        self._party = party
        self._policy = policy
        self._checkpoint = checkpoint
        self._engine = engine
        self._program = program
        self._process = os.urandom(16)
        self._send: Callable[[control.ToCoordinator], None] = lambda message: None
        self._handshake: Handshake | None = None
        self._config: AttemptConfig | None = None
        self._said: list[control.ToCoordinator] = []
        self._wanted: set[control.WantWindow] = set()
        self.result: PartyResult | HushsumError | None = None
        self.missing: tuple[str, ...] = ()
        self.to_diagnose: tuple[int, ...] = ()
        self.hold_up = ""
        self.detours = DetourLog(study.names, study.names[party])
        self.ended = False

    def connected(self, send: Callable[[control.ToCoordinator], None]) -> None:
        self._send = send
        send(control.Join(self._process, self._study.field_digests, program=self._program))
        if self._handshake is not None:
            send(control.Offer(self._handshake.hello, used=bool(self._handshake.hellos)))
            for message in (*self._said, *self._wanted):
                send(message)

    def loaded(self) -> None:
        if self._checkpoint is not None:
            self.result = self._checkpoint.result
        self._offer()

    def admits(self, ticket: bytes) -> bool:
        handshake = self._handshake
        return handshake is not None and ticket_is_valid(
            ticket, self._study, handshake.hello.ephemeral_key
        )

    def want_window(self, config: AttemptConfig, traffic: int, index: int) -> None:
        if config is self._config:
            self._wanted.add(message := control.WantWindow(traffic, index))
            self._send(message)

    def finished(self, config: AttemptConfig, result: PartyResult | HushsumError) -> None:
        """Stay after this: a neighbour may still need a resend, or a new attempt."""
        if config is self._config:
            self.result = result
            self._say(control.Done(0 if isinstance(result, PartyResult) else result.exit_code))

    def conclude(self, error: HushsumError | None) -> PartyResult:
        """A result, or the leader's decision, stands whatever went wrong after it."""
        if not isinstance(self.result, PartyResult):
            raise self.result or error or PartyError("The run ended without a result.")
        if error is not None:
            _log.warning("%s This party's result was complete by then.", error)
        return self.result

    def receive(self, message: control.ToAgent) -> None:
        match message:
            case control.Membership(missing, hold_up, diagnose, detours):
                self.detours.note(detours)
                self.missing = tuple(printable(name) for name in missing)
                self.hold_up = printable(hold_up, 4000)
                self.to_diagnose = diagnose
            case control.End(0) if self._handshake is None:
                # The checkpoint may hold the result. The answer to the offer says this again.
                pass
            case control.End(0):
                if self.result is None:
                    raise PartyError("The run ended before this agent had joined. Start it anew.")
                self.ended = True
            case control.End(exit_code, reason):
                self.ended = True
                raise error_for(exit_code, printable(reason, 4000))
            case _ if self._handshake is not None:
                self._take_part(self._handshake, message)

    def _take_part(self, handshake: Handshake, message: control.ToAgent) -> None:
        match message:
            case control.Renew():
                _log.info("Starting a new attempt with fresh keys.")
                self._offer()
            case control.Begin(hellos) if hellos != handshake.hellos:
                self._begin(handshake, hellos)
            case control.Granted(sealed) if not any(
                isinstance(m, control.Confirm) for m in self._said
            ):
                handshake.accept(sealed)
                self._say(control.Confirm(handshake.proof()))
            case control.Confirmed(proofs) if self._config is None:
                self._start(handshake, proofs)
            case control.Window(traffic, index):
                self._wanted.discard(control.WantWindow(traffic, index))
                self._engine.put_window(message)

    def _offer(self) -> None:
        self._engine.stop()
        self._config = None
        self._said = []
        self._wanted = set()
        labels = () if self._checkpoint is None else self._checkpoint.freeze()
        self._handshake = Handshake(self._study, self._identity, self._party, labels)
        self._send(control.Offer(self._handshake.hello, used=False))

    def _begin(self, handshake: Handshake, hellos: tuple[control.Hello, ...]) -> None:
        handshake.begin(hellos)
        study = self._study
        members = handshake.members
        if len(members) < (2 if study.run.drop_absent else len(study.parties)):
            raise peer_fault("The coordinator", "left out a party, which the study does not allow")
        if isinstance(self.result, PartyResult) and (
            gone := set(self.result.members) - set(members)
        ):
            # The difference between the two results would reveal their totals.
            names = ", ".join(study.names[party] for party in sorted(gone))
            raise PartyError(
                f"A second run, without {names}, is refused.",
                public=f"it already has the result with {names}. Start everyone again",
            )
        check_parties(self._policy, len(members))
        self._graph = study.graph_among(members)
        # Connections are made while the keys are still being confirmed.
        self._engine.dial(
            {
                place: (
                    study.parties[members[place]],
                    issue_ticket(self._identity, self._party, hellos[place].ephemeral_key),
                )
                for place in self._graph.receivers[handshake.me]
            }
        )
        self._say(control.Grants(handshake.grants()))

    def _start(self, handshake: Handshake, proofs: tuple[bytes, ...]) -> None:
        keys = handshake.finish(proofs)
        members = handshake.members
        resume = None
        keep = None
        if self._checkpoint is not None:
            label = handshake.common_snapshot
            resume, keep = self._checkpoint.resume(keys.transcript, members, label)
        if resume is not None:
            _log.info("Resuming from the checkpoint of round %d.", resume.rounds)
        self._config = AttemptConfig(self._study.run, members, self._graph, keys, resume, keep)
        self._engine.start(self._config)

    def _say(self, message: control.ToCoordinator) -> None:
        self._said.append(message)
        self._send(message)
