"""A standing site: it stays up, reviews each request, and takes part in those that may run."""

import asyncio
import logging
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import msgspec

from hushsum_agent.data.tables import Source
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.review import Judgement, Loaded, RepeatedRequest, Reviewer
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.agent import Status, find_party
from hushsum_agent.run.plan_task import PlanTask
from hushsum_agent.run.recorded import run_recorded
from hushsum_agent.run.served_table import ServedTable
from hushsum_agent.run.tasks import FAULT_IN_THE_DATA
from hushsum_agent.transport import Transport
from hushsum_agent.transport.standing import Send
from hushsum_core.errors import HushsumError, InputError, PartyError, error_for, printable
from hushsum_core.limits import MAX_RESULT_BYTES, MAX_WAITING, require_within
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control, standing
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
    anew for each. Making it fails if the data or the ledger cannot be read."""

    done = False

    def __init__(
        self,
        study: Study,
        identity: Identity,
        owner: SiteSettings,
        source: Source,
        state: Path,
        open_transport: Callable[[Study], Transport],
        results: Results,
        show: Callable[[str], None],
    ) -> None:
        self._study = study
        self._identity = identity
        self._party = find_party(study, identity)
        self._policy = owner.policy
        self._open_transport = open_transport
        self._results = results
        self._show = show
        self._reviewer = Reviewer(study, self._party, owner.policy, state, owner.notify)
        self._reviewer.ledger.protect()
        self._reviews = ThreadPoolExecutor(1)
        self.table = ServedTable(source, owner, study.names[self._party])
        self._send: Send = lambda message: None
        self._job: asyncio.Task[None] | None = None
        self._offering: asyncio.Task[None] | None = None
        self._in_hand = b""
        self._start: asyncio.Future[standing.Start] | None = None
        self._unreached = ""
        self._said = ""
        self._duplicate_refusals = 0

    def connected(self, send: Send, process: bytes) -> None:
        self._send = send
        send(control.Join(process, self._study.field_digests, role="site"))
        send(standing.Columns(self.table.columns))

    def disconnected(self, trouble: str) -> None:
        self._send = lambda message: None
        self._put_down()
        self._say_once(f"Waiting for the coordinator {trouble}")

    def _say_once(self, state: str) -> None:
        if state != self._said:
            self._show(state)
            self._said = state

    def beat(self, now: float) -> None:
        waiting = self._reviewer.approvals.waiting()[:MAX_WAITING]
        self._send(standing.Ping(tuple(waiting), self._unreached))
        if not self._in_hand and (self._offering is None or self._offering.done()):
            self._offering = asyncio.create_task(self._watch_table())

    def receive(self, message: standing.Downward) -> None:
        match message:
            case control.End(exit_code, reason):
                raise error_for(exit_code, printable(reason, 4000))
            case control.AlreadyConnected():
                self._duplicate_refusals += 1
                if self._duplicate_refusals > _MOST_DUPLICATE_REFUSALS:
                    raise InputError(
                        "Another process is serving with this key. Stop that one first."
                    )
            case standing.Progress(request):
                self._duplicate_refusals = 0
                self._say_once("Ready for requests.")
                if request != self._in_hand:
                    self._put_down()
            case standing.Ask():
                self._take_up(message)
            case standing.Start(request) if request == self._in_hand:
                if self._start is not None and not self._start.done():
                    self._start.set_result(message)

    def _take_up(self, ask: standing.Ask) -> None:
        self._put_down()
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
        self._unreached = ""

    async def close(self) -> None:
        self._put_down()
        if self._offering is not None:
            self._offering.cancel()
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
        task = self.table.new_task()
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
            return asyncio.run_coroutine_threadsafe(self.table.load(study, task), loop).result()

        return await loop.run_in_executor(self._reviews, self._reviewer.review, request, load)

    async def _run(self, study: Study, task: PlanTask, recorder: Recorder) -> Outcome:
        def note(status: Status) -> None:
            self._unreached = status.unreached[:300]

        transport = self._open_transport(study)
        result = await run_recorded(
            study, self._identity, task, transport, self._policy, recorder, on_status=note
        )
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

    async def _watch_table(self) -> None:
        if await self.table.has_changed():
            self._show("The data file has changed. Requests from now on use the new one.")
            try:
                await self.table.offer_anew()
            except Exception as error:
                _own_fault(error)
            self._send(standing.Columns(self.table.columns))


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
