"""The coordinator's metrics for other programs: two logs (format 1) and Prometheus's text.

A line of metrics.jsonl has `version`, `time`, `seconds`, `state`, a failure's `reason`, `hold_up`,
`method`, `attempt`, `round`, `rounds_per_s`, `distance`, `edges`, `active_edges`, `detours`,
`refused_callers` and `parties`. A program adds its latest `call`, and a standing study its `sites`.

- A detour has its `sender`, `receiver` and `carriers`, and whether it is still `down`. It has no
  carriers if the relay stands in.
- A party has its `name`, `state`, `note`, `waiting_for`, `rounds`, `messages`, `bytes_sent`,
  `resends` and `refused`. Its state is missing, dropped, up, unready, loading, joining, preparing,
  exchanging, totals, finishing or done. Its note says why it was refused, stopped or is not ready.
- A site has its `name`, whether it is `up`, its `trouble`, the requests `waiting`, and its study's
  `differences`.

A line of requests.jsonl has `version`, `time`, `id`, `run`, `asked_by`, `sites` and `state`. A
request's first line has the whole `plan`.
"""

from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hushsum_coordinator.metrics import STATES, Metrics
from hushsum_core.errors import InputError
from hushsum_core.files import append_line, prepare_folder

LOG_FILE = "metrics.jsonl"

# Every version of Prometheus reads this one.
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class MetricsLog:
    """metrics.jsonl, added to run after run. Trouble with the disk costs lines, never the run."""

    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        prepare_folder(folder, "the metrics", "--out")
        self._path = folder / LOG_FILE
        self._warn = warn
        self._unwritten: Metrics | None = None
        self._last_mark: object = None
        self._warned = False
        try:
            self._path.open("ab").close()
        except OSError as error:
            raise InputError(
                f"Cannot write the metrics to {self._path}: {error.strerror or error}. Move that "
                "file away, or give another folder to --out."
            ) from None

    def add(self, metrics: Metrics) -> None:
        """Keep one line a second, and each change in the run's state or in who has joined."""
        joined = [party.joined for party in metrics.parties], metrics.sites
        # A standing study may be idle for months.
        second = int(metrics.seconds) if metrics.requests is None or metrics.attempt else None
        mark = (second, metrics.state, metrics.attempt, joined, metrics.hold_up, metrics.detours)
        self._unwritten = metrics
        if mark != self._last_mark:
            self._last_mark = mark
            self.flush()

    def flush(self) -> None:
        """Write the latest metrics, if they are not written yet."""
        if self._unwritten is None:
            return
        try:
            append_line(self._path, _line(self._unwritten))
            self._unwritten = None
        except OSError as error:
            if not self._warned:
                self._warned = True
                self._warn(
                    f"Cannot write to {self._path}: {error.strerror}. The run goes on, but its "
                    "metrics are not kept until that is mended."
                )


def _line(metrics: Metrics) -> bytes:
    fields = {
        "version": metrics.version,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "seconds": round(metrics.seconds, 3),
        "state": metrics.state,
        "reason": metrics.reason,
        "hold_up": metrics.hold_up,
        "method": metrics.method,
        "attempt": metrics.attempt,
        **({"call": metrics.call} if metrics.call else {}),
        "round": metrics.round,
        "rounds_per_s": round(metrics.rounds_per_s, 3),
        "distance": metrics.relative_error,
        "edges": len(metrics.edges),
        "active_edges": metrics.active_edges,
        "detours": metrics.detours,
        "refused_callers": metrics.refused,
        "parties": metrics.parties,
        **({"sites": metrics.sites} if metrics.sites else {}),
    }
    return msgspec.json.encode(fields)


def render_prometheus(metrics: Metrics | None) -> bytes:
    registry = CollectorRegistry()
    if metrics is not None:
        registry.register(_Snapshot(metrics))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Metric]:
        yield from _of_the_run(self._metrics)
        yield from _of_each_party(self._metrics)
        yield from _of_each_site(self._metrics)
        yield _of_each_detour(self._metrics)


def _of_the_run(metrics: Metrics) -> Iterator[Metric]:
    states = {state: state == metrics.state for state in STATES}
    yield _family("state", "1 for the run's present state.", "state", states)
    for name, meaning, value in (
        ("attempts_total", "Attempts begun, each with fresh keys.", metrics.attempt),
        ("call", "The latest call of a program.", metrics.call or None),
        ("round", "The slowest party's round.", metrics.round),
        ("rounds_per_second", "Over the last two seconds.", metrics.rounds_per_s),
        ("distance", "The estimated relative distance to the optimum.", metrics.relative_error),
        ("edges", "Edges in the graph.", len(metrics.edges)),
        ("active_edges", "Edges active in the slowest party's round.", metrics.active_edges),
        ("refused_callers_total", "Callers that the coordinator turned away.", metrics.refused),
        ("certificate_days", "Until the relay's certificate expires.", metrics.certificate_days),
    ):
        if value is not None:
            yield _family(name, meaning, None, {"": value})


def _of_each_party(metrics: Metrics) -> Iterator[Metric]:
    parties = metrics.parties
    awaited = {party.name for party in metrics.awaited}
    holding_up = {party.name: party.name in awaited for party in parties}
    yield _family("party_awaited", "1 if the run waits for the party.", "party", holding_up)
    for name, meaning, field in (
        ("joined", "1 if the party is present.", "joined"),
        ("round", "The party's round.", "rounds"),
        ("messages_total", "Messages sent to other parties.", "messages"),
        ("sent_bytes_total", "Bytes sent to other parties.", "bytes_sent"),
        ("resends_total", "Messages sent again.", "resends"),
        ("refused_total", "Messages and callers that the party refused.", "refused"),
    ):
        values = {party.name: getattr(party, field) for party in parties}
        yield _family(f"party_{name}", meaning, "party", values)


def _of_each_site(metrics: Metrics) -> Iterator[Metric]:
    for name, meaning, field in (
        ("site_ready", "1 if the site is up and could run a request.", "ready"),
        ("site_waiting_requests", "Requests that wait for the site's owner.", "waiting"),
    ):
        if values := {site.name: getattr(site, field) for site in metrics.sites}:
            yield _family(name, meaning, "party", values)


def _of_each_detour(metrics: Metrics) -> Metric:
    meaning = "1 while the link is down and goes another way, and 0 once it is back."
    labels = ["sender", "receiver", "through"]
    family = GaugeMetricFamily("hushsum_link_down", meaning, labels=labels)
    for detour in metrics.detours:
        family.add_metric([*detour.link, detour.way], float(detour.down))
    return family


def _family(name: str, meaning: str, label: str | None, values: Mapping[str, float]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"hushsum_{name}", meaning, labels=[label] if label else [])
    for key, value in values.items():
        family.add_metric([key] if label else [], float(value))
    return family
