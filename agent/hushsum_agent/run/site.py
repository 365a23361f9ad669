"""A standing site: it stays up, reviews each request, and takes part in those that may run."""

import asyncio
import contextlib
import logging
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import msgspec

from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.review import Judgement, Loaded, RepeatedRequest, Reviewer
from hushsum_agent.run.agent import find_party
from hushsum_agent.run.health import find_trouble
from hushsum_agent.run.plan_task import PlanTask
from hushsum_agent.run.recorded import run_recorded
from hushsum_agent.run.served_table import ServedTable
from hushsum_agent.run.site_files import SiteFiles
from hushsum_agent.run.tasks import FAULT_IN_THE_DATA
from hushsum_agent.transport import Transport
from hushsum_agent.transport.client import CoordinatorClient
from hushsum_agent.transport.routes import Routes
from hushsum_agent.transport.standing import Send
from hushsum_core.errors import HushsumError, InputError, NotAdmittedError, PartyError, printable
from hushsum_core.limits import MAX_RESULT_BYTES, MAX_WAITING, require_within
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control, standing, wire
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER
from hushsum_core.study import Study
from hushsum_core.study.request import Request, read_request, request_id_of
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Outcome, seal_answer, verified

_MOST_DUPLICATE_REFUSALS = 4 * TAKEOVER_AFTER

_log = logging.getLogger("hushsum")


class Results(Protocol):
    """The owner's copies. Both methods give a result as the analyst is to get it."""

    def keep(self, study: Study, result: PartyResult, path: Path) -> Outcome: ...

    def recall(self, study: Study, path: Path) -> Outcome: ...


class StandingSite:
    """The `Talker` of `hushsum serve`. It has one request in hand at a time, and reads the data
    anew for each.

    It serves one version of the `files`, and is `done` when they change. Only a run that the change
    does not touch is finished first.
    """

    def __init__(
        self,
        files: SiteFiles,
        identity: Identity,
        table: ServedTable,
        state: Path,
        lend_links: Callable[[], contextlib.AbstractAsyncContextManager[tuple[Transport, Routes]]],
        results: Results,
        show: Callable[[str], None],
    ) -> None:
        self.done = False
        self._files = files
        self._study = study = files.study
        self._identity = identity
        self._policy = files.owner.policy
        self._table = table
        self._results = results
        self._show = show
        party = find_party(study, identity)
        self._lend_links = lend_links
        self._reviewer = Reviewer(study, party, self._policy, state, files.owner.notify)
        self._reviews = ThreadPoolExecutor(1)
        self._send: Send = lambda message: None
        self._job: asyncio.Task[None] | None = None
        self._checking: asyncio.Task[None] | None = None
        self._in_hand = b""
        self._start: asyncio.Future[standing.Start] | None = None
        self._running: standing.Ask | None = None
        self._for_the_run: asyncio.Queue[bytes] = asyncio.Queue()
        self._changed = False
        self._trouble: standing.Trouble = ""
        self._said = ""
        self._duplicate_refusals = 0

    def connected(self, send: Send, process: bytes) -> None:
        self._send = send
        send(control.Join(process, self._study.field_digests, role="site"))
        send(standing.Columns(self._table.columns))
        self._ping()

    def disconnected(self, trouble: str) -> None:
        self._send = lambda message: None
        self._put_down()
        self._say_once(f"Waiting for {self._study.coordinator.with_contact} {trouble}")

    def not_admitted(self, error: NotAdmittedError) -> None:
        """While a study changes, the others may be ahead of this site or behind it."""
        if not (self._study.is_directory or self._files.admitted):
            raise error
        self._send = lambda message: None
        self._put_down()
        self._say_once(f"Waiting to be admitted. {error}")

    def _say_once(self, state: str) -> None:
        if state != self._said:
            self._show(state)
            self._said = state

    def beat(self, now: float) -> None:
        self._follow_files()
        self._ping()
        idle = self._job is None or self._job.done()
        if idle and (self._checking is None or self._checking.done()):
            self._checking = asyncio.create_task(self._check_health())

    def _ping(self) -> None:
        trouble = self._trouble or ("files" if self._files.outdated else "")
        waiting = tuple(self._reviewer.waiting()[:MAX_WAITING])
        self._send(standing.Ping(waiting, trouble if self._table.readable else "table"))

    def _follow_files(self) -> None:
        self._changed |= self._files.refresh()
        if self._changed and not self._may_finish():
            self._put_down()
            self.done = True

    def _may_finish(self) -> bool:
        with contextlib.suppress(InputError):
            return self._running is not None and bool(verified(self._files.study, self._running))
        return False

    def receive(self, message: standing.Downward) -> None:
        match message:
            case control.End(_, reason):
                raise NotAdmittedError(printable(reason, 4000))
            case control.AlreadyConnected():
                self._duplicate_refusals += 1
                if self._duplicate_refusals > _MOST_DUPLICATE_REFUSALS:
                    raise InputError(
                        "Another process is serving with this key. Stop that one first."
                    )
            case standing.Progress(request):
                self._duplicate_refusals = 0
                self._files.admitted = True
                self._say_once("Ready for requests.")
                if request != self._in_hand:
                    self._put_down()
            case standing.Ask():
                self._take_up(message)
            case standing.Start(request) if request == self._in_hand:
                self._follow_files()
                if not self.done and self._start is not None and not self._start.done():
                    self._start.set_result(message)
            case standing.InRun(request, packed) if request == self._in_hand and self._running:
                self._for_the_run.put_nowait(packed)

    def _take_up(self, ask: standing.Ask) -> None:
        self._put_down()
        self._follow_files()
        if self.done:
            return
        try:
            self._in_hand = read_request(ask.body).id
        except InputError as error:
            # Perhaps a later release's model. Silence would hold up the whole queue.
            _own_fault(error)
            reason = "it cannot read the request; its Hushsum may be older than the analyst's"
            self._send(standing.Verdict(request_id_of(ask.body), "refused", reason))
            return
        self._start = asyncio.get_running_loop().create_future()
        self._job = asyncio.create_task(self._attend(ask, self._start, self._job))

    def _put_down(self) -> None:
        if self._job is not None and self._in_hand:
            self._job.cancel()
        self._in_hand = b""
        self._running = None

    async def close(self) -> None:
        self._put_down()
        if self._checking is not None:
            self._checking.cancel()
        if self._job is not None:
            await asyncio.wait([self._job])
        self._reviews.shutdown(wait=False, cancel_futures=True)

    async def _attend(
        self,
        ask: standing.Ask,
        start: "asyncio.Future[standing.Start]",
        before: "asyncio.Task[None] | None",
    ) -> None:
        # Until the run before has its last line in the ledger, a review would judge too early.
        await _outlast(before)
        del before
        task = self._table.new_task()
        send = self._send
        try:
            request = verified(self._study, ask)
            recorder, reason, stored = await self._review(request, task)
        except Exception as error:
            send(_turned_down(request_id_of(ask.body), error))
            return
        if recorder is None:
            send(standing.Verdict(request.id, "waiting", reason[:300]))
            return
        send(standing.Verdict(request.id, "ready", stored=stored))
        study = request.study_in(self._study)
        try:
            if (await start).stored and stored:
                outcome = await asyncio.to_thread(self._recall, study, recorder, stored)
            else:
                self._running = ask
                outcome = await self._run(study, task, recorder)
            outcome = self._own_part(study, outcome)
        except Exception as error:
            fault = _own_fault(error)
            outcome = Outcome(fault.exit_code, fault.public)
        sealed = seal_answer(self._identity, request, outcome)
        for piece in standing.pieces(standing.Answer(request.id, outcome.exit_code, sealed)):
            send(piece)

    async def _review(self, request: Request, task: PlanTask) -> Judgement:
        asker = request.asked_by(self._study).name
        self._show(printable(f"Request {request.short_id} of {asker}: {request.describe()}"))
        loop = asyncio.get_running_loop()

        def load(study: Study) -> Loaded:
            return asyncio.run_coroutine_threadsafe(self._table.load(study, task), loop).result()

        return await loop.run_in_executor(self._reviews, self._reviewer.review, request, load)

    async def _run(self, study: Study, task: PlanTask, recorder: Recorder) -> Outcome:
        def send(message: control.Message) -> None:
            self._send(standing.InRun(study.request, wire.pack(message)))

        self._for_the_run = asyncio.Queue()
        client = CoordinatorClient(send, self._for_the_run.get)
        async with self._lend_links() as (transport, routes):
            parts = (study, self._identity, task, transport, self._policy, recorder)
            result = await run_recorded(*parts, routes=routes, client=client)
        path = self._reviewer.ledger.result_path(study.request.hex())
        return await asyncio.to_thread(self._results.keep, study, result, path)

    def _recall(self, study: Study, recorder: Recorder, run: str) -> Outcome:
        recorder.note_verdict("recalled")
        return self._results.recall(study, self._reviewer.ledger.result_path(run))

    def _own_part(self, study: Study, outcome: Outcome) -> Outcome:
        """Only the leader sends the result itself."""
        advice = "Its copy is in your state folder."
        require_within(len(outcome.result), MAX_RESULT_BYTES, "bytes in a result", advice)
        leads = find_party(study, self._identity) == 0
        return outcome if leads else msgspec.structs.replace(outcome, result=b"")

    async def _check_health(self) -> None:
        # In the reviews' thread, since only one at a time may use the ledger.
        facts = (self._study, self._policy, self._reviewer.ledger, self._trouble)
        self._trouble = await asyncio.wrap_future(self._reviews.submit(find_trouble, *facts))
        offered = self._table.columns
        if await self._table.refresh():
            self._show("The data file has changed. Requests from now on use the new one.")
        if self._table.columns != offered:
            self._send(standing.Columns(self._table.columns))


async def _outlast(job: "asyncio.Task[None] | None") -> None:
    """Wait for it even when cancelled, so that whoever waits for us waits for it too."""
    if job is not None:
        try:
            await asyncio.wait([job])
        finally:
            await asyncio.wait([job])


def _turned_down(request: bytes, error: Exception) -> standing.Verdict:
    fault = _own_fault(error)
    reason = fault.public[:300]
    if isinstance(fault, RepeatedRequest):
        return standing.Verdict(request, "repeated", reason)
    return standing.Verdict(
        request, "failed" if isinstance(error, PartyError) else "refused", reason
    )


def _own_fault(error: Exception) -> HushsumError:
    """Tell the owner all of it. No request, whatever it sets off, may end the service."""
    if not isinstance(error, HushsumError):
        trace = "".join(traceback.format_exception(error)).rstrip()
        error = PartyError(trace, public=FAULT_IN_THE_DATA)
    _log.warning("%s", error)
    return error
