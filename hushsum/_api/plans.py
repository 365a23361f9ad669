"""Plans, as Python programs run them and see their results."""

import logging
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from hushsum._api.options import plain
from hushsum._api.parties import Data, Reading, local_table, name_parties, reading_by_party
from hushsum._api.results import PlanResult
from hushsum._results.plan import PlanRecord, as_rehearsal, make_plan_record
from hushsum_agent.run.plan_task import PlanTask
from hushsum_agent.run.tasks import late_imports
from hushsum_core.errors import InputError
from hushsum_core.methods.settings import Settings
from hushsum_core.study.plan import PLAN_METHOD, PLAN_VERSION, Plan, load_plan, plan_of
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole

GivenPlan: TypeAlias = str | PathLike[str] | Mapping[str, Any]

_log = logging.getLogger("hushsum")


def run_plan(
    plan: GivenPlan,
    data: "Sequence[Data] | Mapping[str, Data] | None" = None,
    *,
    read: Reading = None,
    dummy: bool = False,
) -> PlanResult:
    """Run a plan with one local process for each party, and return a `PlanResult`.

    `plan` is the path of a plan file, or a dict of its tables. `data` and `read` are as for `fit`.
    A mistake in the plan raises an error, but a step that fails is among the result's `errors`.
    With `dummy` in place of `data`, it runs on rows that are invented from the plan's codebook.
    """
    if dummy == (data is not None):
        raise InputError("Give `data` with a table for each party, or else dummy=True.")
    return result_with_warnings(run_locally(as_plan(plan), data, read))


def as_plan(plan: GivenPlan) -> Plan:
    if isinstance(plan, Mapping):
        return plan_of({"version": PLAN_VERSION} | plain(plan))
    if not isinstance(plan, str | PathLike):
        raise InputError("Give the plan first: the path of its file, or a dict of its tables.")
    return load_plan(Path(plan))


def result_with_warnings(record: PlanRecord) -> PlanResult:
    if (failure := record.failure()) is not None:
        _log.warning("%s The result's `errors` say why.", failure)
    return PlanResult(record)


def run_locally(
    plan: Plan,
    data: "Sequence[Data] | Mapping[str, Data] | None",
    read: Reading,
    on_metrics: Callable[[Any], None] = lambda metrics: None,
) -> PlanRecord:
    """With no `data`, it runs on dummy rows."""
    if data is None:
        from hushsum._api.dummy import dummy_sites

        return as_rehearsal(run_locally(plan, dummy_sites(plan), None, on_metrics))
    sources = name_parties(data)
    reading = reading_by_party(read, sources)
    names = [list(sources)[place] for place in plan.places_among(list(sources))]
    plan.check_parties(names)
    agents = {}
    for name in names:
        table, options = local_table(name, sources[name], reading[name])
        agents[name] = AgentRole(PlanTask(table, options, options.column, local=True))
    modules = [module for model in plan.models.values() for module in late_imports(model)]
    modules.append("hushsum_agent.owner.plan_data")
    if any(hasattr(source, "iloc") for source in sources.values()):
        modules.append("pandas")
    settings = Settings(method=PLAN_METHOD)
    preloaded = list(dict.fromkeys(modules))
    with LocalRun(plan, settings, agents, modules=preloaded, on_metrics=on_metrics) as run:
        results = run.results()
    return make_plan_record(run.study, results, public=False)
