"""Runs on this machine, with one process for each party."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from hushsum._api.options import (
    ClusterOptions,
    DescribeOptions,
    FitOptions,
    RunOptions,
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
from hushsum._api.programs import Participant, Program, program_task
from hushsum._api.results import Description, FitResult, Result
from hushsum._results.record import Record, make_record
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.run.tasks import ObjectiveTask, TableTask, Task, check_problem, late_imports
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

    With a `formula` such as "Surv(time, event) ~ arm", it gives survival curves at the `times`.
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

    `tol` is the relative error that will do in each unknown, 1e-10 by default. `callback` is called
    in each party's process with that party's own iterate, after every round.
    """
    require_known(options, ClusterOptions)
    with local_run(objectives, start_point(start), None, options) as run:
        return Result(await_record(run))


def spawn(
    programs: Sequence[Program] | Mapping[str, Program], **options: Unpack[RunOptions]
) -> Any:
    """Run each program in a process of its own, and return what each returned.

    A program is a function of one `Participant`. A list gives a list, and a dict by party gives a
    dict. A party that was left out at the end, under `drop_absent`, gives None.
    """
    with program_run(programs, options) as run:
        returned = await_returns(run)
    return returned if isinstance(programs, Mapping) else list(returned.values())


def program_run(
    programs: Sequence[Any] | Mapping[str, Any],
    options: Mapping[str, Any],
    reserve: Callable[[str], Member] | None = None,
) -> LocalRun:
    require_known(options, RunOptions)
    # Each call brings its own dimension.
    model, settings = split_options({**options, "dimension": 1})
    agents: dict[str, Role | Member] = {}
    for name, program in name_parties(programs).items():
        if program is None and reserve is not None:
            agents[name] = reserve(name)
            continue
        if not callable(program):
            raise InputError(f"{name} is of type {type(program).__name__}. Give a function.")
        sent = PickledFunction(program, name, "program")
        agents[name] = AgentRole(program_task(partial(_pickling_its_return, sent)))
    return LocalRun(model, settings, agents, modules=[__name__, "cloudpickle"])


def _pickling_its_return(program: Program, me: Participant) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(program(me)))


def await_returns(run: LocalRun, timeout: float | None = None) -> dict[str, Any]:
    results = run.results(timeout).items()
    returned = {name: pickle.loads(result.fit.returned) for name, result in results}
    return dict.fromkeys(run.parties) | returned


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
    options = dict(options)
    tol = options.pop("tol", None)
    callback = options.pop("callback", None)
    check_problem(tol, callback)
    if start is None and (tol or callback):
        raise InputError("`tol` and `callback` belong to your own objective. Leave them out.")
    model, settings = split_options({**options, "dimension": dimension})
    problem = partial(
        ObjectiveTask,
        start=start,
        tol=tol,
        callback=callback and PickledFunction(callback, "the parties", "callback"),
    )
    sources = name_parties(parties)
    reading = reading_by_party(read, sources)
    agents: dict[str, Role | Member] = {
        name: reserve(name)
        if source is None and reserve is not None
        else AgentRole(_task(name, source, None if start is None else problem, reading[name]))
        for name, source in sources.items()
    }
    if agents and not any(isinstance(agent, Role) for agent in agents.values()):
        raise InputError("Every party is None. Give at least one party its data.")
    modules = late_imports(model) if start is None else []
    if any(hasattr(source, "iloc") for source in sources.values()):
        modules.append("pandas")
    return LocalRun(model, settings, agents, modules=modules, on_metrics=on_metrics)


def _task(
    name: str, source: Any, problem: Callable[[UserFunction], Task] | None, read: ReadOptions
) -> Task:
    if problem is not None and callable(source):
        return problem(PickledFunction(source, name))
    if problem is None:
        table, data = local_table(name, source, read)
        return TableTask(table, data, data.column, local=True)
    raise InputError(f"{name} is of type {type(source).__name__}. Give a function.")
