"""A picture of the run, from what the coordinator already knows."""

from copy import copy

import msgspec
from msgspec.structs import replace

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.pending import Listing
from hushsum_coordinator.requests import RequestQueue
from hushsum_core.methods import METHODS
from hushsum_core.network.graphs import EdgeSet
from hushsum_core.network.schedule import EXCHANGES, WINDOW_ROUNDS
from hushsum_core.protocol.control import Detour
from hushsum_core.protocol.standing import Health
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER

METRICS_VERSION = 1
STATES = ("waiting", "keys", "running", "done", "failed", "idle")


class PartyMetrics(msgspec.Struct, frozen=True):
    """One party's counts in this attempt. `state` is a phase, or `missing` or `dropped`.

    Between a standing study's runs, a site that is not missing is `up` or `unready`.
    """

    name: str
    state: str
    note: str
    waiting_for: str | None
    rounds: int
    messages: int
    bytes_sent: int
    resends: int
    refused: int

    @property
    def joined(self) -> bool:
        return self.state not in ("missing", "dropped")


class Metrics(msgspec.Struct, frozen=True):
    """A run at one moment. `state` is one of `STATES`, and `reason` says why it is `failed`.

    `round` is the slowest member's. `relative_error` is the leader's latest estimate.
    `refused` counts callers that the coordinator itself turned away. `hold_up` says why a run
    stands still.

    `edges` join places in `members`, which are places in `parties`. `active` has a byte for each
    edge, 1 if it is active in `round`, and is empty while there are no exchanges.
    """

    version: int
    seconds: float
    state: str
    reason: str
    method: str
    attempt: int
    round: int
    rounds_per_s: float
    relative_error: float | None
    members: tuple[int, ...]
    edges: EdgeSet
    active: bytes
    refused: int
    parties: tuple[PartyMetrics, ...]
    hold_up: str = ""
    # The links that are down or have been, and who carried them.
    detours: tuple[Detour, ...] = ()
    # The place of the step that a plan has reached.
    step: int = 0
    # The call that a program has reached.
    call: int = 0
    # The moving demo's target and estimate, in two unknowns each. Only its launcher knows them.
    track: tuple[tuple[float, ...], ...] = ()
    # A standing study's latest requests, the newest first.
    requests: tuple[Listing, ...] | None = None
    # All its sites, whether or not they take part in the run in hand.
    sites: tuple[Health, ...] = ()
    # Until the relay's certificate expires.
    certificate_days: float | None = None

    @property
    def ended(self) -> bool:
        return self.state in ("done", "failed")

    @property
    def active_edges(self) -> int:
        return self.active.count(1)

    @property
    def missing(self) -> list[PartyMetrics]:
        return [party for party in self.parties if party.state in ("missing", "unready")]

    @property
    def awaited(self) -> list[PartyMetrics]:
        """Who holds the run up. Once it runs, that is the far end of each chain of waits."""
        if self.ended:
            return []
        if self.state != "running":
            return self.missing or [party for party in self.parties if party.state == "loading"]
        wanted = {party.waiting_for for party in self.parties}
        return [p for p in self.parties if p.name in wanted and p.waiting_for is None]


def measure(
    coordinator: Coordinator | RequestQueue, seconds: float, earlier: Metrics | None
) -> Metrics:
    """The rate is taken since `earlier`."""
    if isinstance(coordinator, RequestQueue):
        return _measure_standing(coordinator, seconds, earlier)
    study = coordinator.study
    attempt = coordinator.attempt
    state = _state(coordinator)
    heartbeats = [party.heartbeat for party in coordinator.present]
    slowest = min(heartbeat.rounds for heartbeat in heartbeats)
    rate = 0.0
    if (
        earlier is not None
        and seconds > earlier.seconds
        and not _resumed_since(earlier, coordinator)
    ):
        rate = max(0, slowest - earlier.round) / (seconds - earlier.seconds)
    return Metrics(
        version=METRICS_VERSION,
        seconds=seconds,
        state=state,
        reason=_reason(coordinator) if state == "failed" else "",
        method=study.run.method,
        attempt=coordinator.attempts,
        round=slowest,
        rounds_per_s=rate,
        relative_error=heartbeats[0].relative_error,
        members=tuple(range(len(study.names)) if attempt is None else attempt.members),
        edges=(study.graph if attempt is None else attempt.schedule.graph).edges,
        active=_active(coordinator, slowest) if state == "running" else b"",
        refused=coordinator.refused,
        parties=tuple(_parties(coordinator)),
        hold_up=coordinator.hold_up,
        detours=coordinator.detours.all,
        step=heartbeats[0].step,
        call=max(heartbeat.call[0] for heartbeat in heartbeats),
    )


def _measure_standing(queue: RequestQueue, seconds: float, earlier: Metrics | None) -> Metrics:
    """Between runs it is `idle`, or `waiting` while a site is not ready."""
    roster = queue.callers.roster
    sites = queue.callers.health
    if queue.run is not None and queue.run.attempts and queue.run.ending is None:
        metrics = measure(queue.run, seconds, earlier)
    else:
        metrics = measure(roster, seconds, None)
        parties = tuple(
            replace(party, state="up" if site.ready else "unready", note=site.cause)
            if site.up
            else party
            for site, party in zip(sites, metrics.parties, strict=True)
        )
        state = "idle" if all(site.ready for site in sites) else "waiting"
        metrics = replace(metrics, state=state, parties=parties)
    requests = tuple(map(copy, queue.listings))
    return replace(metrics, refused=roster.refused, requests=requests, sites=sites)


def _resumed_since(earlier: Metrics, coordinator: Coordinator) -> bool:
    """The leap to a checkpoint's round is no work done, and must not count towards the rate."""
    attempt = coordinator.attempt
    if attempt is None or not all(hello.snapshots for hello in attempt.hellos.values()):
        return False
    return earlier.attempt != coordinator.attempts or earlier.round == 0


def _state(coordinator: Coordinator) -> str:
    attempt = coordinator.attempt
    ending = coordinator.ending
    if ending is not None:
        failed = ending.exit_code or (attempt is not None and any(attempt.exit_codes.values()))
        return "failed" if failed else "done"
    if attempt is None or coordinator.missing:
        return "waiting"
    return "running" if attempt.running else "keys"


def _reason(coordinator: Coordinator) -> str:
    known = "" if coordinator.ending is None else coordinator.ending.reason
    return known or "The parties got no result. Each of them has been told why."


def _active(coordinator: Coordinator, round_number: int) -> bytes:
    if coordinator.attempt is None or not METHODS[coordinator.study.run.method].exchanges:
        return b""
    index, row = divmod(round_number, WINDOW_ROUNDS)
    return bytes(coordinator.attempt.schedule.window(EXCHANGES, index)[row])


def _parties(coordinator: Coordinator) -> list[PartyMetrics]:
    names = coordinator.study.names
    missing = {party.name for party in coordinator.missing}
    finished = {} if coordinator.attempt is None else coordinator.attempt.exit_codes
    parties = []
    for place, party in enumerate(coordinator.parties):
        heartbeat = party.heartbeat
        other = party.heartbeat.waiting_for
        state: str = heartbeat.phase
        if party.dropped or place in finished or party.name in missing:
            state = "dropped" if party.dropped else "done" if place in finished else "missing"
        # Whom a frozen party last waited for is old news: it is the one that holds up the rest.
        if state != heartbeat.phase or party.absence.waited > TAKEOVER_AFTER:
            other = None
        parties.append(
            PartyMetrics(
                name=party.name,
                state=state,
                note=party.note,
                waiting_for=names[other] if other is not None and other < len(names) else None,
                rounds=heartbeat.rounds,
                messages=heartbeat.messages,
                bytes_sent=heartbeat.bytes_sent,
                resends=heartbeat.resends,
                refused=heartbeat.refused,
            )
        )
    return parties
