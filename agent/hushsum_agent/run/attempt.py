"""One attempt at the run: a task's program over fresh links. No sockets; the clock is given."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from hushsum_agent.run.tasks import Task
from hushsum_agent.transport import Transport
from hushsum_agent.transport.links import Links
from hushsum_core.errors import HushsumError
from hushsum_core.limits import MAX_DETOURS
from hushsum_core.methods.party import Party, Snapshot, Usage
from hushsum_core.methods.randomness import Randomness
from hushsum_core.methods.settings import Settings
from hushsum_core.models.results import PartyResult
from hushsum_core.network.graphs import Graph
from hushsum_core.network.peers import Network
from hushsum_core.network.schedule import LocalSchedule
from hushsum_core.network.totals import JointError
from hushsum_core.protocol.control import Heartbeat, Phase
from hushsum_keydist.handshake import AttemptKeys

# The coordinator hears of a link that has given no answer for this long.
_SILENT_SECONDS = 1.0


@dataclass(frozen=True)
class AttemptConfig:
    """All that the handshake settled. `members` are places in the study's roster."""

    settings: Settings
    members: tuple[int, ...]
    graph: Graph
    keys: AttemptKeys
    resume: Snapshot | None
    keep: Callable[[Snapshot], None] | None


class Attempt:
    """One try at the run, with fresh keys. `result` may become the leader's error instead."""

    def __init__(
        self,
        config: AttemptConfig,
        task: Task,
        transport: Transport,
        want_window: Callable[[int, int], None],
        clock: Callable[[], float],
    ) -> None:
        self.config = config
        self._clock = clock
        keys = config.keys
        graph = config.graph
        self.links = links = Links(keys, graph, transport, clock)
        schedule = LocalSchedule(len(links.out_links) + len(links.in_links), want_window)
        self.net = Network(
            keys.me, keys.names, graph, links.out_links, links.in_links, schedule, keys.add_masks
        )
        randomness = Randomness(config.settings.seed, keys.me)
        self.party = Party(
            self.net,
            config.settings,
            randomness,
            config.resume,
            config.keep,
            self._enter,
            self._take_usage,
        )
        self.result: PartyResult | HushsumError | None = None
        self._phase: Phase = "preparing"
        self._phase_began = clock()
        self._first_round = self.party.rounds
        self._seconds: dict[str, float] = defaultdict(float)
        self._counted: dict[str, int] = {}
        self._program = task.run(self.party)

    def advance(self) -> bool:
        """Compute until something must be waited for. True once there is a result."""
        try:
            next(self._program)
        except StopIteration as finished:
            self._enter("done")
            self.result = PartyResult(finished.value, self.config.members, self._take_usage())
        except JointError as decision:
            self._enter("done")
            self.result = decision.error
        else:
            return False
        return True

    def _enter(self, phase: Phase) -> None:
        now = self._clock()
        self._seconds[self._phase] += now - self._phase_began
        self._phase = phase
        self._phase_began = now

    def _take_usage(self) -> Usage:
        """The work since the last call."""
        self._enter(self._phase)
        heartbeat = self.heartbeat(computing=False)
        counts = {
            "totals": self.net.totals,
            "total_rounds": self.net.total_round,
            "messages": heartbeat.messages,
            "bytes_sent": heartbeat.bytes_sent,
            "resends": heartbeat.resends,
            "refused": heartbeat.refused,
        }
        since = {name: count - self._counted.get(name, 0) for name, count in counts.items()}
        seconds = {phase: spent for phase, spent in self._seconds.items() if phase != "done"}
        self._counted = counts
        self._seconds.clear()
        return Usage(seconds=seconds, rounds=self.party.rounds - self._first_round, **since)

    def heartbeat(self, *, computing: bool) -> Heartbeat:
        """Safe to call from another thread: it only reads counters."""
        members = self.config.members
        out_links = self.links.out_links
        ends = self.links.outgoing.items()
        waited = self.net.waiting_for
        sent = sum(out_link.sent for out_link in out_links.values())
        latest = self.party.history[-1:] if self.net.leads else []
        finished = self.result is not None
        return Heartbeat(
            phase=self._phase,
            computing=computing and not finished,
            steps=sent + sum(in_link.consumed for in_link in self.links.in_links.values()),
            step=self.party.step,
            call=self.net.call,
            rounds=self.party.earlier_rounds + self.party.rounds,
            messages=sent,
            bytes_sent=sum(out_link.bytes_sent for out_link in out_links.values()),
            resends=sum(out_link.resent for out_link in out_links.values()),
            refused=self.links.refused,
            waiting_for=None if computing or finished or waited is None else members[waited],
            unanswered=tuple(
                members[to] for to, end in ends if end.unreached_for > _SILENT_SECONDS
            ),
            silent=tuple(members[to] for to, end in ends if end.watch.silence > _SILENT_SECONDS),
            detours=tuple(self.links.detours.values())[:MAX_DETOURS],
            # Two digits are enough to watch a run, and tell the coordinator less.
            relative_error=float(f"{latest[0][1]:.1e}") if latest else None,
        )
