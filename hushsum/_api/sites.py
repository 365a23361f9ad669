"""An analyst's way to a standing study."""

import asyncio
import concurrent.futures
import contextlib
import sys
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from hushsum._api.options import (
    DescribeOptions,
    FitOptions,
    RequestOptions,
    description_options,
    require_known,
    split_options,
)
from hushsum._api.plans import GivenPlan, as_plan, result_with_warnings
from hushsum._api.result_files import decode_record
from hushsum._api.results import Description, FitResult, PlanResult
from hushsum._results.plan import PlanRecord
from hushsum._results.record import Record
from hushsum_agent.run.analyst import AnalystSession, find_analyst
from hushsum_agent.run.offers import check_offers
from hushsum_agent.transport.sockets import run_loop
from hushsum_agent.transport.standing import stay_connected
from hushsum_core.errors import InputError, listed, peer_fault, printable
from hushsum_core.methods.settings import Settings
from hushsum_core.study.file import load_study
from hushsum_core.study.plan import PLAN_METHOD, Plan
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker

if TYPE_CHECKING:
    import pandas as pd

Show = Callable[[str, str], None]

_LOOK_SECONDS = 10.0
_LINE_SECONDS = 2.0


class Analyst:
    """Each call has a connection of its own, so nothing goes stale in an idle notebook."""

    def __init__(self, study: Path, key: Path) -> None:
        self.study = load_study(study)
        self._identity = Identity.load(key)
        self.member = find_analyst(self.study, self._identity)

    async def ask(self, options: Mapping[str, Any], show: Show) -> Record:
        if fixed := (options.keys() & Settings.__struct_fields__) - {"method", "timeout"}:
            raise InputError(
                f"The study's [run] sets `{min(fixed)}` for every request. Leave it out."
            )
        usual = self.study.run
        model, settings = split_options({"timeout": usual.timeout, **options}, usual.method)
        record = await self._request(Plan.single(model), settings, show)
        if not isinstance(record, Record):
            raise peer_fault("The leader", "sent the result of a plan")
        return record

    async def run_plan(self, plan: Plan, timeout: float | None, show: Show) -> PlanRecord:
        patience = self.study.run.timeout if timeout is None else timeout
        settings = Settings(method=PLAN_METHOD, timeout=patience)
        names = self.study.running(plan, PLAN_METHOD).names
        plan.check_parties(names)
        offers = await self.look(max(patience, _LOOK_SECONDS), show)
        check_offers(plan, {name: offers[name] for name in names})
        record = await self._request(plan, settings, show)
        if not isinstance(record, PlanRecord):
            raise peer_fault("The leader", "sent the result of a single model")
        return record

    async def _request(self, plan: Plan, settings: Settings, show: Show) -> Record | PlanRecord:
        def sign() -> Asker:
            return Asker(self.study, self._identity, plan, settings.method, int(time.time()))

        session = await self._talk(sign, show, settings.timeout)
        leader = next(iter(session.digests))
        record = decode_record(session.result, f"The answer of {leader}")
        digest = record.digest()
        if others := [name for name, theirs in session.digests.items() if theirs != digest]:
            raise peer_fault(leader, f"sent another result than that of {listed(others)}")
        if session.stored:
            show(printable(f"The data is unchanged, so this is the result of {record.date}"), "")
        return record

    async def look(
        self, patience: float = _LOOK_SECONDS, show: Show = lambda stage, detail: None
    ) -> dict[str, tuple[str, ...] | None]:
        """Each party's columns, or None if it is not up."""
        session = await self._talk(None, show, patience)
        return {
            name: None if columns is None else tuple(map(printable, columns))
            for name, columns in zip(self.study.names, session.overview.columns, strict=True)
        }

    async def _talk(
        self, sign: Callable[[], Asker] | None, show: Show, patience: float
    ) -> AnalystSession:
        session = AnalystSession(
            self.study, sign, show, asyncio.get_running_loop().time(), patience
        )
        await stay_connected(self.study, self._identity, self.member, session)
        return session


class Sites:
    """The sites of a standing study, as `connect` gives them."""

    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst

    def fit(self, formula: str | None = None, **options: Unpack[RequestOptions]) -> FitResult:
        """Fit a regression to the sites' pooled rows, as `hushsum fit --study` does.

        It waits up to `timeout` seconds for a site that is down, or for owners to approve.
        """
        require_known(options, FitOptions)
        return FitResult(self._ask({**options, "formula": formula}))

    def describe(
        self, features: Sequence[str] | None = None, **options: Unpack[DescribeOptions]
    ) -> Description:
        """Table 1 or survival curves of the pooled rows, as `hushsum.describe` gives them."""
        return Description(self._ask(description_options(features, options)))

    def run_plan(self, plan: GivenPlan, *, timeout: float | None = None) -> PlanResult:
        """Run a plan once its owners have approved it, as `hushsum run --study` does.

        After `timeout` seconds it raises a `PartyError`, and the plan stays with the owners.
        """
        job = partial(self._analyst.run_plan, as_plan(plan), timeout, _Lines().show)
        return result_with_warnings(run_aside(job))

    def _ask(self, options: Mapping[str, Any]) -> Record:
        record: Record = run_aside(partial(self._analyst.ask, options, _Lines().show))
        return record

    def overview(self) -> "pd.DataFrame":
        """By party: whether it is `up`, and the `columns` that it offers."""
        import pandas as pd

        sites = run_aside(self._analyst.look)
        rows = [(name, columns is not None, columns or ()) for name, columns in sites.items()]
        return pd.DataFrame(rows, columns=["party", "up", "columns"]).set_index("party")

    def __repr__(self) -> str:
        study = self._analyst.study
        return f"<Sites of study {study.fingerprint}: {', '.join(study.names)}>"


@contextlib.contextmanager
def connect(study: str | PathLike[str], key: str | PathLike[str]) -> Iterator[Sites]:
    """Work with a standing study as the member that owns `key`. The `with` block gets `Sites`."""
    yield Sites(Analyst(Path(study), Path(key)))


class _Lines:
    """Progress on standard error, for a request that takes a while."""

    def __init__(self) -> None:
        self._line = ""
        self._due = time.monotonic() + _LINE_SECONDS

    def show(self, stage: str, detail: str) -> None:
        line = f"{stage}: {detail}" if detail else stage
        if line != self._line and time.monotonic() >= self._due:
            self._line = line
            self._due = time.monotonic() + _LINE_SECONDS
            print(line, file=sys.stderr, flush=True)


def run_aside(job: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
    """In a thread, since a notebook's own loop is running. An interrupt cancels it."""
    cancel: concurrent.futures.Future[Callable[[], object]] = concurrent.futures.Future()

    async def main() -> Any:
        task = asyncio.create_task(job())
        cancel.set_result(partial(task.get_loop().call_soon_threadsafe, task.cancel))
        return await task

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(lambda: run_loop(main()))
        try:
            # Short waits, because a long one does not hear Ctrl-C on every system.
            while not concurrent.futures.wait([running], 0.1).done:
                pass
        except BaseException:
            with contextlib.suppress(RuntimeError):
                cancel.result()()
            raise
        return running.result()
