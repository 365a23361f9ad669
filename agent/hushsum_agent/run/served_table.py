"""A standing site's table, which may change between requests, or lie on a mount that hangs."""

import asyncio
import concurrent.futures
import contextlib
import hashlib
import logging
import threading
import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TypeVar

from hushsum_agent.data.tables import Source
from hushsum_agent.owner.offer import misspelling, offered_columns
from hushsum_agent.owner.review import Loaded
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.plan_task import PlanTask
from hushsum_core.errors import InputError, PartyError
from hushsum_core.files import file_stamp
from hushsum_core.study import Study

T = TypeVar("T")

# Reading counts as hung after so many seconds in which it has used next to no processor time.
HUNG_SECONDS = 7
_LEAST_WORK_SECONDS = 0.001
# A table that could not be read is tried again so often, even if its file looks the same.
_RETRY_SECONDS = 60

_log = logging.getLogger("hushsum")


class ServedTable:
    """`columns` are those on offer. Making it fails if the table cannot be read at all."""

    def __init__(self, source: Source, owner: SiteSettings, name: str) -> None:
        self._source = source
        self._owner = owner
        self._name = name
        self._offered_from: object = self._stamp()
        self._looking_since: float | None = None
        self._retry_at: float | None = None
        self._problem = ""
        self.columns = offered_columns(source, owner)

    @property
    def readable(self) -> bool:
        since = self._looking_since
        return not self._problem and (since is None or time.monotonic() < since + HUNG_SECONDS)

    def configure(self, source: Source, owner: SiteSettings, name: str) -> None:
        """With other settings, nothing is offered until the next `refresh`."""
        if owner != self._owner:
            self._offered_from = None
            self.columns = ()
        self._source = source
        self._owner = owner
        self._name = name

    def new_task(self) -> PlanTask:
        return PlanTask(self._source, self._owner.data, self._owner.data.column)

    async def refresh(self) -> bool:
        """True if the file has changed. Where the mount hangs, it waits for as long as that."""
        before = self._offered_from
        self._looking_since = time.monotonic()
        stamp = await _in_own_thread(self._stamp)
        self._looking_since = None
        if stamp == before and (self._retry_at is None or time.monotonic() < self._retry_at):
            return False
        try:
            self.columns = await _unless_hung(lambda: offered_columns(self._source, self._owner))
            self._problem = ""
            self._retry_at = None
        except Exception as error:
            if str(error) != self._problem:
                _log.warning("%s", error)
            self.columns = ()
            self._problem = str(error) or type(error).__name__
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._offered_from = stamp
        return before not in (None, stamp)

    async def load(self, study: Study, task: PlanTask) -> Loaded:
        return await _unless_hung(lambda: self._load(study, task))

    def _load(self, study: Study, task: PlanTask) -> Loaded:
        before = self._stamp()
        try:
            task.open(study, self._owner.policy, self._name)
        except InputError as error:
            slips = (misspelling(step.model, self.columns) for step in study.steps().values())
            error.public = next(filter(None, slips), error.public)
            raise
        file_hash = ""
        if (path := self._path()) is not None:
            with contextlib.suppress(OSError), path.open("rb") as file:
                file_hash = hashlib.file_digest(file, "sha256").hexdigest()
        if self._stamp() != before:
            reason = "its data file changed while it was read; ask again"
            raise InputError("The data file changed while it was read.", public=reason)
        assert task.data is not None
        return Loaded(task.data, file_hash)

    def _path(self) -> Path | None:
        return Path(self._source).expanduser() if isinstance(self._source, str | PathLike) else None

    def _stamp(self) -> tuple[int, ...]:
        path = self._path()
        return () if path is None else file_stamp(path)


def _in_own_thread(job: Callable[[], T]) -> "asyncio.Future[T]":
    """A thread that hangs must hold up neither later jobs nor the end of the process."""
    future: concurrent.futures.Future[T] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="hushsum-reader", daemon=True).start()
    return asyncio.wrap_future(future)


async def _unless_hung(job: Callable[[], T]) -> T:
    """A long table may take any time, for as long as some thread is busy with it."""
    reading = _in_own_thread(job)
    idle_seconds = 0
    try:
        while idle_seconds < HUNG_SECONDS:
            before = _work_of_other_threads()
            done, _ = await asyncio.wait([reading], timeout=1)
            if done:
                return reading.result()
            busy = _work_of_other_threads() - before > _LEAST_WORK_SECONDS
            idle_seconds = 0 if busy else idle_seconds + 1
    finally:
        reading.cancel()
    raise PartyError(
        f"Reading the table has stood still for {HUNG_SECONDS} s. Check the disk or the mount.",
        public="reading its table hangs; ask its owner to check the disk, and then ask again",
    )


def _work_of_other_threads() -> float:
    return time.process_time() - time.thread_time()
