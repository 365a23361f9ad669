"""Runs on this machine, with one process for each party."""

import contextlib
import dataclasses
import socket
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hushsum._api.arguments import (
    ClusterOptions,
    Data,
    DescribeOptions,
    FitOptions,
    PickledFunction,
    Reading,
    RunOptions,
    SolveOptions,
    description_options,
    local_table,
    name_parties,
    reading_by_party,
    require_known,
    split_options,
    start_point,
)
from hushsum._api.results import Description, FitResult, Result, result_of
from hushsum._results.record import Record, make_record
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.tasks import ObjectiveTask, SensorTask, TableTask, Task, late_imports
from hushsum_agent.transport.sockets import LOOPBACK
from hushsum_core import limits
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.models.results import PartyResult
from hushsum_core.models.sensor import draw_sensor, pooled_optimum
from hushsum_core.study.file import format_study
from hushsum_core.study.members import Address, Member
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import OWN_RUN, AgentRole, Role

_ANALYST = "analyst"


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


class Cluster:
    """The running processes of `local_cluster`.

    `pids` has each started party's process id, and `coordinator_pid` the coordinator's. For a
    party given as None, pass `study` and `keys[name]` to `run_agent` or `hushsum agent`. In a
    standing study, `keys["analyst"]` is for `connect`, and `states` has each site's `--state`.
    """

    def __init__(
        self, run: LocalRun, study: Path, keys: dict[str, Path], states: dict[str, Path]
    ) -> None:
        self._run = run
        self.study: Path = study
        self.keys: dict[str, Path] = keys
        self.states: dict[str, Path] = states
        self.pids: dict[str, int] = run.pids
        self.coordinator_pid: int = run.coordinator_pid

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run. Raises its error, or TimeoutError after `timeout` seconds."""
        if self._run.study.standing:
            raise InputError("A standing study has no result of its own. Use `hushsum.connect`.")
        return result_of(await_record(self._run, timeout))


@contextlib.contextmanager
def local_cluster(
    parties: "Sequence[Data | UserFunction | None] | Mapping[str, Data | UserFunction | None]",
    formula: str | None = None,
    *,
    start: ArrayLike | None = None,
    read: Reading = None,
    standing: bool = False,
    **options: Unpack[ClusterOptions],
) -> Iterator[Cluster]:
    """Start a coordinator and agents for an integration test. The `with` block gets a `Cluster`.

    It takes what `fit` takes, or objectives and `start` as `solve` does. A party given as None is
    left to an agent of your own. With `standing`, it takes no model, and serves requests with the
    guards on. No process or file outlives the block.
    """
    from hushsum_keydist.identity import Identity

    require_known(options, ClusterOptions)
    with tempfile.TemporaryDirectory(prefix="hushsum-") as temporary:
        folder = Path(temporary)
        keys = dict[str, Path]()

        def reserve(name: str) -> Member:
            identity = Identity()
            keys[name] = folder / f"{len(keys)}.key"
            identity.save(keys[name])
            with socket.create_server(LOOPBACK) as probe:
                return Member(name, identity.public, Address(*probe.getsockname()))

        point = None if start is None else start_point(start)
        states: dict[str, Path] = {}
        if not standing:
            run = local_run(parties, point, read, {**options, "formula": formula}, reserve=reserve)
        elif (
            formula is not None or start is not None or options.keys() - RunOptions.__annotations__
        ):
            raise InputError("A standing study has no model. Give each one to `hushsum.connect`.")
        else:
            states = {name: folder / f"state{i}" for i, name in enumerate(name_parties(parties))}
            run = _standing_run(parties, read, options, states, reserve)
        with run:
            study = folder / "study.toml"
            study.write_text(format_study(run.study), encoding="utf-8")
            if standing:
                _await_sites(run, study, keys[_ANALYST])
            yield Cluster(run, study, keys, states)


def _standing_run(
    parties: Sequence[Any] | Mapping[str, Any],
    read: Reading,
    options: Mapping[str, Any],
    states: Mapping[str, Path],
    reserve: Callable[[str], Member],
) -> LocalRun:
    from hushsum._api.serving import SiteRole

    model, settings = split_options(
        {**options, "formula": "y ~ a * b", "family": "poisson"}, "sealed"
    )
    if settings.drop_absent:
        raise InputError("A standing study cannot go on without a party. Leave drop_absent out.")
    sources = name_parties(parties)
    sites: dict[str, Role | Member] = {}
    for name, reading in reading_by_party(read, sources).items():
        if sources[name] is None:
            sites[name] = reserve(name)
        else:
            source, data = local_table(name, sources[name], reading)
            sites[name] = SiteRole(SiteSettings(data=data, policy=OWN_RUN), source, states[name])
    analyst = dataclasses.replace(reserve(_ANALYST), address=None)
    modules = ["hushsum._api.serving", *late_imports(model)]
    return LocalRun(None, settings, sites, modules=modules, analysts=[analyst])


def _await_sites(run: LocalRun, study: Path, key: Path) -> None:
    """Until each site that was started is up, or one has failed."""
    from hushsum._api.sites import Analyst, run_aside

    analyst = Analyst(study, key)
    while None in map(run_aside(analyst.look).get, run.pids):
        run.check()
        time.sleep(0.02)


def await_record(run: LocalRun, timeout: float | None = None) -> Record:
    return make_record(run.study, dict(zip(run.pids, run.wait(timeout), strict=True)))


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


def run_demo(
    agents: int,
    rows: int,
    dimension: int,
    options: Mapping[str, Any],
    on_metrics: Callable[[Any], None] = lambda metrics: None,
) -> Record:
    """The seed draws the problem too. Without one, the problem is that of seed 0."""
    model, settings = split_options({**options, "dimension": dimension})
    if rows < 1:
        raise InputError(f"--rows is {rows}. Give each sensor one row or more.")
    limits.require_within(agents, limits.MAX_PARTIES, "parties", "Use fewer agents.")
    limits.require_within(
        agents * rows * dimension, limits.MAX_DEMO_NUMBERS, "measurements", "Use a smaller demo."
    )
    seed = settings.seed or 0
    roles = {f"sensor{i}": AgentRole(SensorTask(seed, i, rows)) for i in range(agents)}
    with LocalRun(model, settings, roles, on_metrics=on_metrics) as run:
        results: list[PartyResult] = run.wait()
    optimum = pooled_optimum([draw_sensor(seed, i, rows, dimension) for i in range(agents)])
    solutions = [result.fit.solution for result in results]
    worst = max(np.linalg.norm((s.point if s.own is None else s.own) - optimum) for s in solutions)
    error = float(worst / np.linalg.norm(optimum))
    return make_record(run.study, dict(zip(roles, results, strict=True)), error)
