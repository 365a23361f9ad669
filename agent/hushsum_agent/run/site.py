"""A standing site: it stays up, reviews each request, and takes part in those that may run."""

import asyncio
import contextlib
import hashlib
import logging
import traceback
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.tables import Source
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.offer import misspelling, offered_columns
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.tasks import FAULT_IN_THE_DATA, TableTask, Task
from hushsum_agent.transport.standing import Send
from hushsum_core.errors import HushsumError, InputError, PartyError, error_for, printable
from hushsum_core.limits import MAX_WAITING
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER
from hushsum_core.study import Study
from hushsum_core.study.request import Request, describe_model, read_request, request_id_of
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Outcome, seal_answer, verified

# It takes part in one run whose data is loaded, and gives the result as the analyst is to get it.
Run = Callable[[Study, Task, Ledger], Awaitable[bytes]]

_MOST_DUPLICATE_REFUSALS = 4 * TAKEOVER_AFTER

_log = logging.getLogger("hushsum")


class StandingSite:
    """The `Talker` of `hushsum serve`. It has one request in hand at a time, and reads the data
    anew for each. Making it fails if the data cannot be read at all."""

    done = False

    def __init__(
        self,
        study: Study,
        identity: Identity,
        party: int,
        owner: SiteSettings,
        source: Source,
        state: Path,
        run: Run,
        show: Callable[[str], None],
    ) -> None:
        self._study = study
        self._identity = identity
        self._party = party
        self._owner = owner
        self._source = source
        self._run = run
        self._show = show
        self._reviewer = Reviewer(study, party, owner.policy, state)
        self._reader = ThreadPoolExecutor(1)
        self._offered_from = self._stamp()
        self.columns = offered_columns(source, owner)
        self._send: Send = lambda message: None
        self._job: asyncio.Task[None] | None = None
        self._offering: asyncio.Task[None] | None = None
        self._in_hand = b""
        self._started = asyncio.Event()
        self._said = ""
        self._duplicate_refusals = 0

    def connected(self, send: Send, process: bytes) -> None:
        self._send = send
        send(control.Join(process, self._study.field_digests, role="site"))
        send(standing.Columns(self.columns))

    def disconnected(self, trouble: str) -> None:
        self._send = lambda message: None
        self._put_down()
        self._say_once(f"Waiting for the coordinator {trouble}")

    def _say_once(self, state: str) -> None:
        if state != self._said:
            self._show(state)
            self._said = state

    def beat(self, now: float) -> None:
        self._send(standing.Ping(tuple(self._reviewer.approvals.ids("waiting")[:MAX_WAITING])))
        if self._stamp() != self._offered_from and (not self._offering or self._offering.done()):
            self._offering = asyncio.create_task(self._offer_anew())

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
            case standing.Ask(body):
                self._put_down()
                try:
                    self._in_hand = read_request(body).id
                    self._started = asyncio.Event()
                except InputError as error:
                    # Perhaps a later release's model. Silence would hold up the whole queue.
                    _own_fault(error)
                    reason = (
                        "it cannot read the request; its Hushsum may be older than the analyst's"
                    )
                    self._send(standing.Verdict(request_id_of(body), "refused", reason))
                else:
                    self._job = asyncio.create_task(
                        self._attend(message, self._in_hand, self._started, self._job)
                    )
            case standing.Start(request) if request == self._in_hand:
                self._started.set()

    def _put_down(self) -> None:
        if self._job is not None and self._in_hand:
            self._job.cancel()
        self._in_hand = b""

    async def close(self) -> None:
        self._put_down()
        if self._job is not None:
            await asyncio.wait([self._job])
        self._reader.shutdown(wait=False, cancel_futures=True)

    async def _attend(
        self,
        ask: standing.Ask,
        request_id: bytes,
        started: asyncio.Event,
        before: "asyncio.Task[None] | None",
    ) -> None:
        # Until the run before has its last line in the ledger, a review would judge too early.
        await _outlast(before)
        del before
        task = TableTask(self._source, self._owner.data, self._owner.data.column)
        send = self._send
        try:
            request = verified(self._study, ask)
            self._show(self._heading(request))
            review = self._reader.submit(
                self._reviewer.review, request, lambda study: self._load(study, task)
            )
            ledger = await asyncio.wrap_future(review)
        except Exception as error:
            send(standing.Verdict(request_id, "refused", _own_fault(error).public[:300]))
            return
        send(standing.Verdict(request_id, "waiting" if ledger is None else "ready"))
        if ledger is None:
            return
        await started.wait()
        try:
            result = await self._run(request.study_in(self._study), task, ledger)
            outcome = Outcome(result=result if self._party == 0 else b"")
        except Exception as error:
            fault = _own_fault(error)
            outcome = Outcome(fault.exit_code, fault.public)
        sealed = seal_answer(self._identity, request, outcome)
        send(standing.Answer(request_id, outcome.exit_code, sealed))

    def _heading(self, request: Request) -> str:
        asker = request.asked_by(self._study).name
        model = describe_model(request.model)
        return printable(f"Request {request.short_id} of {asker}: {model}")

    def _load(self, study: Study, task: TableTask) -> tuple[ModelFrame, str]:
        before = self._stamp()
        try:
            task.load(study.model, self._owner.policy, study.names[self._party])
        except InputError as error:
            error.public = misspelling(study.model, self.columns) or error.public
            raise
        table = ""
        if isinstance(self._source, str | PathLike):
            with contextlib.suppress(OSError), Path(self._source).expanduser().open("rb") as file:
                table = hashlib.file_digest(file, "sha256").hexdigest()
        if self._stamp() != before:
            reason = "its data file changed while it was read; ask again"
            raise InputError("The data file changed while it was read.", public=reason)
        assert task.frame is not None
        return task.frame, table

    def _stamp(self) -> tuple[int, ...]:
        with contextlib.suppress(OSError):
            if isinstance(self._source, str | PathLike):
                found = Path(self._source).expanduser().stat()
                return found.st_ino, found.st_size, found.st_mtime_ns
        return ()

    async def _offer_anew(self) -> None:
        self._offered_from = self._stamp()
        self._show("The data file has changed. Requests from now on use the new one.")
        try:
            self.columns = await asyncio.wrap_future(
                self._reader.submit(offered_columns, self._source, self._owner)
            )
        except Exception as error:
            self.columns = ()
            _own_fault(error)
        self._send(standing.Columns(self.columns))


async def _outlast(job: "asyncio.Task[None] | None") -> None:
    """Wait for it even when cancelled, so that whoever waits for us waits for it too."""
    if job is not None:
        try:
            await asyncio.wait([job])
        finally:
            await asyncio.wait([job])


def _own_fault(error: Exception) -> HushsumError:
    """Tell the owner all of it. No request, whatever it sets off, may end the service."""
    if not isinstance(error, HushsumError):
        trace = "".join(traceback.format_exception(error)).rstrip()
        error = PartyError(trace, public=FAULT_IN_THE_DATA)
    _log.warning("%s", error)
    return error
