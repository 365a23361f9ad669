"""Showing a run's progress on the terminal, a live page and a log, and handing over its result."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hushsum._cli.console import Console
from hushsum_core.errors import InputError, listed
from hushsum_core.files import prepare_folder

if TYPE_CHECKING:
    from hushsum._results.plan import PlanRecord
    from hushsum._results.record import Record
    from hushsum._web.live.routes import LivePage
    from hushsum_agent.run.agent import Status
    from hushsum_coordinator.metrics import Metrics

_OPENING_SECONDS = 20


@contextlib.contextmanager
def watching(
    console: Console, *, local: bool, http: str | None = None, log_folder: Path | None = None
) -> Iterator[Callable[["Metrics"], None]]:
    """A port or a folder that cannot be used is an error on entry, before the run."""
    watchers: list[Callable[[Metrics], None]] = [partial(show_metrics, console, local=local)]
    with contextlib.ExitStack() as stack:
        if log_folder is not None:
            from hushsum._web.live.exports import MetricsLog

            log = MetricsLog(log_folder, console.warn)
            stack.callback(log.flush)
            watchers.append(log.add)
        if http is not None:
            page = stack.enter_context(_serving(console, http))
            watchers.append(page.show)
            if local:
                _await_viewer(console, page)

        def on_metrics(metrics: "Metrics") -> None:
            # The terminal is told last, so that page and log are never behind what it says.
            for watcher in reversed(watchers):
                watcher(metrics)

        yield on_metrics


@contextlib.contextmanager
def _serving(console: Console, http: str) -> Iterator["LivePage"]:
    from hushsum._web.live.routes import LivePage, page_address

    address = page_address(http)
    with contextlib.closing(LivePage(address)) as page:
        # A port that the system chose cannot be guessed, so it is told despite --quiet.
        (console.note if address.port else console.tell)(f"Live page: {page.url}")
        if not page.private:
            console.warn(
                "The live page has no password. Whoever can reach its port sees the parties' "
                "names and the run's progress."
            )
        yield page


def _await_viewer(console: Console, page: "LivePage") -> None:
    """A local run may be over before a browser is open. Only a person is waited for."""
    at_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))
    if at_terminal and not (console.as_json or console.quiet):
        console.note(f"The run starts when you open the page, or in {_OPENING_SECONDS} s.")
        # Short waits, because a long one does not hear Ctrl-C on every system.
        for _ in range(10 * _OPENING_SECONDS):
            if page.opened.wait(0.1):
                return


def show_metrics(
    console: Console, metrics: "Metrics", *, local: bool, stage: str = "Running"
) -> None:
    """Local parties all start at once, so naming the late ones would only be noise."""
    from hushsum_core.protocol.control import how_far

    if not local and (metrics.hold_up or metrics.state in ("running", "done")):
        console.hold_up(metrics.hold_up)
    if metrics.hold_up:
        console.progress("Held up", metrics.hold_up if local else "")
    elif metrics.requests is not None and (metrics.state != "waiting" or not metrics.missing):
        console.progress("Ready for requests")
    elif metrics.state == "running":
        far = how_far(metrics.round, metrics.relative_error)
        console.progress(stage, f"call {metrics.call:,}, {far}" if metrics.call else far)
    elif metrics.state == "keys":
        console.progress("Starting" if local else "Exchanging keys")
    elif metrics.state == "waiting" and local:
        console.progress("Starting")
    elif metrics.state == "waiting":
        missing = [f"{p.name} ({p.note})" if p.note else p.name for p in metrics.missing]
        console.progress(f"Waiting for {listed(missing or ['the parties to read their data'])}")


def show_status(console: Console, status: "Status") -> None:
    from hushsum_core.protocol.control import how_far

    phase = status.heartbeat.phase
    if not status.missing:
        console.hold_up(status.hold_up)
    if status.missing or status.hold_up:
        console.progress(f"Waiting for {listed(status.missing)}" if status.missing else "Held up")
    elif phase in ("loading", "joining"):
        console.progress("Reading the data" if phase == "loading" else "Joining")
    else:
        console.progress("Running", how_far(status.heartbeat.rounds, status.relative_error))


@contextlib.contextmanager
def saving_in(console: Console, out: Path | None) -> Iterator[None]:
    """Around a run and its `deliver`. A folder that cannot be used is an error on entry."""
    with contextlib.ExitStack() as stack:
        if out is not None:
            from hushsum._api.result_files import replacing

            prepare_folder(out, "the result", "--out")
            stack.enter_context(replacing(out, console.tell))
        yield


def deliver(console: Console, record: "Record | PlanRecord", out: Path | None) -> None:
    """Save and print, each even if the other fails, so that a finished result is never lost."""
    try:
        if out is not None:
            _save(record, out)
    finally:
        _print(console, record)
    if out is not None:
        console.note(f"Saved in {out}")


def _print(console: Console, record: "Record | PlanRecord") -> None:
    from hushsum._results.plan import PlanRecord, plan_as_json, summarise_plan
    from hushsum._results.summary import as_json, summarise

    if not console.as_json:
        console.result(
            summarise_plan(record) if isinstance(record, PlanRecord) else summarise(record)
        )
    elif isinstance(record, PlanRecord):
        console.json_result(plan_as_json(record))
        for name, step in record.results.items():
            for warning in step.warnings:
                console.warn(f"{name}: {warning}")
    else:
        console.json_result(as_json(record))
        for warning in record.warnings:
            console.warn(warning)


def _save(record: "Record | PlanRecord", out: Path) -> None:
    from hushsum._api.result_files import save_record

    try:
        save_record(record, out)
    except InputError as error:
        try:
            fallback = Path(tempfile.mkdtemp(prefix="hushsum-result-"))
            save_record(record, fallback)
        except (OSError, InputError):
            raise InputError(f"{error} Keep the printed result, which is the only copy.") from None
        raise InputError(
            f"{error} It is saved in {fallback} instead; move it from there."
        ) from None
