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

from hushsum._api.copies import with_fingerprint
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
from hushsum_agent.run.analyst import LOOK_SECONDS, AnalystSession, find_analyst
from hushsum_agent.run.offers import check_offers
from hushsum_agent.transport.sockets import run_loop
from hushsum_agent.transport.standing import stay_connected
from hushsum_core.errors import InputError, listed, peer_fault, printable
from hushsum_core.methods.settings import Settings
from hushsum_core.protocol.standing import Health, Overview
from hushsum_core.study.file import load_study
from hushsum_core.study.plan import PLAN_METHOD, Plan
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker

if TYPE_CHECKING:
    import pandas as pd

Show = Callable[[str, str], None]
Vet = Callable[[Overview], None] | None

_LINE_SECONDS = 2.0


class Analyst:
    """Each call has a connection of its own, so nothing goes stale in an idle notebook."""

    def __init__(self, study: Path, key: Path) -> None:
        self.study = load_study(study)
        self._identity = Identity.load(key)
        self.member = find_analyst(self.study, self._identity)
        # As of the latest call.
        self.certificate_days: float | None = None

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

        def vet(overview: Overview) -> None:
            check_offers(plan, {name: _columns_of(name, overview) for name in names})

        record = await self._request(plan, settings, show, vet)
        if not isinstance(record, PlanRecord):
            raise peer_fault("The leader", "sent the result of a single model")
        return record

    async def _request(
        self, plan: Plan, settings: Settings, show: Show, vet: Vet = None
    ) -> Record | PlanRecord:
        def sign() -> Asker:
            return Asker(self.study, self._identity, plan, settings.method, int(time.time()))

        session = await self._talk(sign, show, settings.timeout, vet)
        leader = next(iter(session.digests))
        record = decode_record(session.result, f"The answer of {leader}")
        digest = record.digest()
        if others := [name for name, theirs in session.digests.items() if theirs != digest]:
            raise peer_fault(leader, f"sent another result than that of {listed(others)}")
        if session.stored:
            show(printable(f"The data is unchanged, so this is the result of {record.date}"), "")
        return record if record.fingerprint else with_fingerprint(record, self.study.fingerprint)

    async def look(self) -> dict[str, tuple[Health, tuple[str, ...]] | None]:
        """Each party's health and columns, or None if it is not up."""
        overview = (await self._talk(None, lambda stage, detail: None, LOOK_SECONDS)).overview
        up = {s.name: (s, _columns_of(s.name, overview) or ()) for s in overview.sites if s.up}
        return {name: up.get(name) for name in self.study.names}

    async def _talk(
        self, sign: Callable[[], Asker] | None, show: Show, patience: float, vet: Vet = None
    ) -> AnalystSession:
        now = asyncio.get_running_loop().time()
        session = AnalystSession(self.study, sign, show, now, patience, vet)
        days = await stay_connected(self.study, self._identity, self.member, session)
        self.certificate_days = days
        return session


def _columns_of(name: str, overview: Overview) -> tuple[str, ...] | None:
    """None if the site is not up."""
    return tuple(map(printable, overview.columns[name])) if name in overview.columns else None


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
        """By party: whether it is `up`, and the `columns` that it offers.

        It also says whether the site is `ready`, and how many requests are `waiting` for its owner.
        """
        import pandas as pd

        seen = run_aside(self._analyst.look)
        sites = (seen[name] or (Health(name), ()) for name in seen)
        rows = [(site.name, site.up, columns, site.ready, site.waiting) for site, columns in sites]
        headings = ["party", "up", "columns", "ready", "waiting"]
        return pd.DataFrame(rows, columns=headings).set_index("party")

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
