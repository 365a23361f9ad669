"""Runs on this machine, with one process for each party."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

from hushsum._api.options import (
    ClusterOptions,
    DescribeOptions,
    FitOptions,
    SolveOptions,
    description_options,
    require_known,
    split_options,
    start_point,
)
from hushsum._api.parties import (
    Data,
    PickledFunction,
    Reading,
    local_table,
    name_parties,
    reading_by_party,
)
from hushsum._api.results import Description, FitResult, Result
from hushsum._results.record import Record, make_record
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.run.tasks import ObjectiveTask, TableTask, Task, late_imports
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.study.members import Member
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole, Role


def fit(
    data: "Sequence[Data] | Mapping[str, Data]",
    formula: str | None = None,
    *,
    read: Reading = None,
    **options: Unpack[FitOptions],
) -> FitResult:
    """Fit a regression with one local process for each party, and return a `FitResult`.

    `data` is a list of paths or data frames, or a dict of them by party. Give a `formula`, or a
    `target` with optional `features`. `read` is one `ReadOptions`, or a dict of them by party. A
    site file in place of a path brings its own.
    """
    require_known(options, FitOptions)
    with local_run(data, None, read, {**options, "formula": formula}) as run:
        return FitResult(await_record(run))


def describe(
    data: "Sequence[Data] | Mapping[str, Data]",
    features: Sequence[str] | None = None,
    *,
    read: Reading = None,
    **options: Unpack[DescribeOptions],
) -> Description:
    """Return a `Description` of the pooled rows: Table 1, perhaps `by` a column.

    With a `formula` such as "Surv(time, event) ~ arm" and `times`, it gives survival curves.
    """
    with local_run(data, None, read, description_options(features, options)) as run:
        return Description(await_record(run))


def solve(
    objectives: Sequence[UserFunction] | Mapping[str, UserFunction],
    start: ArrayLike,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise the sum of smooth functions from `start`, with one process for each function.

    Each maps x to `(value, gradient)` or `(value, gradient, hessian)`, and may give NaN outside its
    domain. Closures and a notebook's functions work. `l1` adds that times the sum of |x|. `bounds`
    is one `(lower, upper)` for all unknowns, or a list with one for each. Use `method="sealed"` if
    other parties must not see how your gradient changes.
    """
    require_known(options, ClusterOptions)
    with local_run(objectives, start_point(start), None, options) as run:
        return Result(await_record(run))


def await_record(run: LocalRun, timeout: float | None = None) -> Record:
    return make_record(run.study, run.results(timeout))


def local_run(
    parties: Sequence[Any] | Mapping[str, Any],
    start: Array | None,
    read: Reading,
    options: Mapping[str, Any],
    reserve: Callable[[str], Member] | None = None,
    on_metrics: Callable[[Any], None] = lambda metrics: None,
) -> LocalRun:
    dimension = None if start is None else len(start)
    model, settings = split_options({**options, "dimension": dimension})
    sources = name_parties(parties)
    reading = reading_by_party(read, sources)
    agents: dict[str, Role | Member] = {
        name: reserve(name)
        if source is None and reserve is not None
        else AgentRole(_task(name, source, start, reading[name]))
        for name, source in sources.items()
    }
    if agents and not any(isinstance(agent, Role) for agent in agents.values()):
        raise InputError("Every party is None. Give at least one party its data.")
    modules = late_imports(model) if start is None else []
    if any(hasattr(source, "iloc") for source in sources.values()):
        modules.append("pandas")
    return LocalRun(model, settings, agents, modules=modules, on_metrics=on_metrics)


def _task(name: str, source: Any, start: Array | None, read: ReadOptions) -> Task:
    if start is not None and callable(source):
        return ObjectiveTask(PickledFunction(source, name), start)
    if start is None:
        table, data = local_table(name, source, read)
        return TableTask(table, data, data.column, local=True)
    raise InputError(f"{name} is of type {type(source).__name__}. Give a function.")
