"""Real processes that keep a copy of what passes through them, divided into views and the truth."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hushsum._research.audit.synthetic import Regression, SyntheticTask, Truth
from hushsum._research.audit.view import PartyLog, Public, Traffic, View
from hushsum_agent.run.agent import Agent
from hushsum_agent.run.attempt import Attempt, AttemptConfig
from hushsum_agent.run.tasks import late_imports
from hushsum_agent.transport.direct import DirectTransport
from hushsum_agent.transport.sockets import LOOPBACK
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import EdgeSet, Graph
from hushsum_core.network.peers import Receiver, Sender
from hushsum_core.network.ring import Limbs
from hushsum_core.network.schedule import Schedule
from hushsum_core.protocol import Buffer, control
from hushsum_core.study import Study
from hushsum_core.study.members import Address
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import OWN_RUN, AgentRole, CoordinatorRole
from hushsum_keydist.identity import Identity


@dataclass
class ProcessLog:
    """One process's record. `wire` has the encrypted records that it put on its out-edges."""

    transcript: bytes
    notes: PartyLog = field(default_factory=PartyLog)
    wire: Traffic = field(default_factory=lambda: defaultdict(list))


@dataclass
class _CopiedSender:
    inner: Sender
    copies: list[bytes]

    @property
    def full(self) -> bool:
        return self.inner.full

    @full.setter
    def full(self, full: bool) -> None:
        self.inner.full = full

    @property
    def unconsumed(self) -> int:
        return self.inner.unconsumed

    def send(self, plaintext: Buffer) -> None:
        self.copies.append(bytes(plaintext))
        self.inner.send(plaintext)


@dataclass
class _CopiedReceiver:
    inner: Receiver
    copies: list[bytes]

    def take(self) -> Buffer | None:
        if (plaintext := self.inner.take()) is not None:
            self.copies.append(bytes(plaintext))
        return plaintext


class _TappedTransport(DirectTransport):
    """A transport that keeps a copy of each record that it sends, by receiver."""

    copies: Callable[[int], list[bytes]]

    def transmitter(self, receiver: int) -> Callable[[Buffer], None]:
        transmit = super().transmitter(receiver)

        def copy_and_transmit(record: Buffer) -> None:
            self.copies(receiver).append(bytes(record))
            transmit(record)

        return copy_and_transmit


class RecordedAgent(AgentRole):
    task: SyntheticTask

    def bind(self, dimension: int | None) -> Address:
        self.transport = self._tap = _TappedTransport(LOOPBACK, dimension)
        return self.transport.address

    def make_agent(self, study: Study, identity: Identity) -> Agent:
        return Agent(
            study, identity, self.task, self.transport, policy=OWN_RUN, make_attempt=self._attempt
        )

    def _attempt(self, config: AttemptConfig, *rest: Any) -> Attempt:
        keys = config.keys
        me = config.keys.me
        self._log = log = ProcessLog(keys.transcript)
        self._tap.copies = lambda receiver: log.wire[me, receiver]
        attempt = Attempt(config, *rest)
        net = attempt.net
        notes = log.notes
        notes.link_keys = {edge: keys.link(*edge) for edge in config.graph.edges}
        notes.pair_secrets = dict(keys._pair_secrets)
        net.out_links = {
            to: _CopiedSender(out_link, notes.messages[me, to])
            for to, out_link in net.out_links.items()
        }
        net.in_links = {
            sender: _CopiedReceiver(in_link, notes.messages[sender, me])
            for sender, in_link in net.in_links.items()
        }
        add_masks = net.add_masks

        def note_masks(limbs: Limbs) -> None:
            notes.shares.append(limbs.copy())
            add_masks(limbs)
            notes.masks.append(limbs - notes.shares[-1])

        net.add_masks = note_masks
        net.on_total = notes.names.append
        return attempt

    def play(
        self, study: Study, identity: Identity, report: Callable[[object], None]
    ) -> tuple[ProcessLog, Truth]:
        super().play(study, identity, report)
        return self._log, self.task.truth


class RecordedCoordinator(CoordinatorRole):
    """A coordinator whose only metrics are the plaintexts of the control messages that it reads."""

    def play(self, study: Study, identity: Identity, report: Callable[[object], None]) -> object:
        read = control.read_to_coordinator

        def report_and_read(data: Buffer) -> control.ToCoordinator:
            report(bytes(data))
            return read(data)

        # The real coordinator has no hook for this, on purpose. This process is the audit's own.
        control.read_to_coordinator = report_and_read
        return super().play(study, identity, lambda metrics: None)


@dataclass(frozen=True)
class Recording:
    """All that a run recorded. Only scoring may hold it; a reconstruction gets one of its views."""

    public: Public
    logs: Sequence[ProcessLog]
    control: tuple[bytes, ...]
    truths: Sequence[Truth]

    def coalition(self, *members: int, wiretap: bool = False) -> View:
        notes = {member: self.logs[member].notes for member in members}
        readable = {edge: sent for own in notes.values() for edge, sent in own.messages.items()}
        return View(self.public, notes, readable, self._wire() if wiretap else {})

    def wiretapper(self) -> View:
        return View(self.public, wire=self._wire())

    def coordinator(self) -> View:
        """With a wiretap too, since no message between parties passes through it."""
        return View(self.public, wire=self._wire(), control=self.control)

    def unencrypted(self) -> View:
        """What a wiretapper would have had, if the links had carried their plaintext."""
        return View(self.public, readable=self.coalition(*range(len(self.logs))).readable)

    def _wire(self) -> Traffic:
        return {edge: sent for log in self.logs for edge, sent in log.wire.items()}


@dataclass(frozen=True)
class _Scripted:
    script: tuple[EdgeSet, ...]

    def __call__(self, graph: Graph, seed: int) -> Schedule:
        return Schedule(graph, 1.0, seed, self.script)


def record(
    task: type[SyntheticTask],
    parties: Sequence[Truth],
    settings: Settings,
    *,
    script: tuple[EdgeSet, ...] = (),
    family: str = "gaussian",
) -> Recording:
    """One run with a process for each party. A `script` fixes the edges of every round."""
    modules = [__name__]
    model = Model(dimension=parties[0].features.shape[1])
    if task is Regression:
        model = Model(target="y", family=family)
        modules += ["pandas", *late_imports(model)]
    agents = {f"agent {n}": RecordedAgent(task(truth)) for n, truth in enumerate(parties, 1)}
    coordinator = RecordedCoordinator(_Scripted(script) if script else None)
    control: list[bytes] = []
    with LocalRun(
        model, settings, agents, modules=modules, coordinator=coordinator, on_metrics=control.append
    ) as run:
        logs, truths = zip(*run.wait(), strict=True)
    public = Public(run.study.names, run.study.graph, script, settings.step, logs[0].transcript)
    return Recording(public, logs, tuple(control), truths)
