"""Real processes for a user's integration tests."""

import contextlib
import dataclasses
import socket
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, Unpack

from numpy.typing import ArrayLike

from hushsum._api.local import await_record, await_returns, local_run, program_run
from hushsum._api.options import (
    ClusterOptions,
    RunOptions,
    require_known,
    split_options,
    start_point,
)
from hushsum._api.parties import (
    Data,
    Reading,
    local_table,
    name_parties,
    reading_by_party,
)
from hushsum._api.programs import Program
from hushsum._api.results import Result, result_of
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.tasks import late_imports
from hushsum_agent.transport.sockets import LOOPBACK
from hushsum_core.errors import InputError
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.study.file import format_study
from hushsum_core.study.members import Address, Member
from hushsum_deploy.local.disturbances import Disturbances
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import OWN_RUN, Role

_ANALYST = "analyst"

Part: TypeAlias = "Data | UserFunction | Program | None"


class Cluster:
    """The running processes of `local_cluster`.

    `pids` has each started party's process id, and `coordinator_pid` the coordinator's. For a
    party given as None, pass `study` and `keys[name]` to `run_agent` or `hushsum agent`. In a
    standing study, `keys["analyst"]` is for `connect`, and `states` has each site's `--state`.
    """

    def __init__(
        self,
        run: LocalRun,
        disturbances: Disturbances,
        study: Path,
        keys: dict[str, Path],
        states: dict[str, Path],
        programs: bool = False,
    ) -> None:
        self._programs = programs
        self._run = run
        self._disturbances = disturbances
        self.study: Path = study
        self.keys: dict[str, Path] = keys
        self.states: dict[str, Path] = states
        self.pids: dict[str, int] = run.pids
        self.coordinator_pid: int = run.coordinator_pid

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run. Raises its error, or TimeoutError after `timeout` seconds."""
        if self._run.study.standing:
            raise InputError("A standing study has no result of its own. Use `hushsum.connect`.")
        if self._programs:
            raise InputError("Programs have no one result. Use `returned`.")
        return result_of(await_record(self._run, timeout))

    def returned(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait likewise for `programs`, and give what each returned, by party."""
        if not self._programs:
            raise InputError("This cluster runs no programs. Use `result`.")
        return await_returns(self._run, timeout)

    def cut(self, a: str, b: str) -> None:
        """Drop everything between two neighbours, in both directions and without telling them."""
        self._disturbances.set_link(a, b, cut=True)

    def mend(self, a: str, b: str) -> None:
        """Undo `cut`."""
        self._disturbances.set_link(a, b, cut=False)

    def kill(self, party: str) -> None:
        """End a party's process at once. The others wait for it for `timeout`."""
        self._disturbances.kill(party)

    def restart(self, party: str) -> None:
        """Start a party anew with its key, port and checkpoint. If it still runs, kill it first."""
        self._disturbances.restart(party)


@contextlib.contextmanager
def local_cluster(
    parties: "Sequence[Part] | Mapping[str, Part]",
    formula: str | None = None,
    *,
    start: ArrayLike | None = None,
    read: Reading = None,
    standing: bool = False,
    programs: bool = False,
    cut: Iterable[tuple[str, str]] = (),
    **options: Unpack[ClusterOptions],
) -> Iterator[Cluster]:
    """Start a coordinator and agents for an integration test. The `with` block gets a `Cluster`.

    It takes what `fit` takes, or objectives and `start` as `solve` does. A party given as None is
    left to an agent of your own. With `standing`, it takes no model, and serves requests with the
    guards on. The pairs of parties in `cut` start with their link cut. No process or file outlives
    the block. With `programs`, the parties are programs, as for `spawn`.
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
        if programs:
            if standing or any(given is not None for given in (formula, start, read)):
                raise InputError("Programs bring their own problems. Give only a run's options.")
            run = program_run(parties, options, reserve)
        elif not standing:
            run = local_run(parties, point, read, {**options, "formula": formula}, reserve=reserve)
        elif (
            formula is not None or start is not None or options.keys() - RunOptions.__annotations__
        ):
            raise InputError("A standing study has no model. Give each one to `hushsum.connect`.")
        else:
            states = {name: folder / f"state{i}" for i, name in enumerate(name_parties(parties))}
            run = _standing_run(parties, read, options, states, reserve)
        disturbances = Disturbances(run, folder, cut)
        with run:
            study = folder / "study.toml"
            study.write_text(format_study(run.study), encoding="utf-8")
            if standing:
                _await_sites(run, study, keys[_ANALYST])
            yield Cluster(run, disturbances, study, keys, states, programs)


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
