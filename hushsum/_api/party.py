"""One party's agent in a study across machines."""

import logging
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from hushsum._api.options import start_point
from hushsum._api.parties import Data
from hushsum._api.programs import Program, program_task
from hushsum._api.results import result_of
from hushsum._results.record import Record, make_record
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.policy import Policy, policy_in
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.site_file import SiteSettings, load_site
from hushsum_agent.run.agent import Status, find_party
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.run.recorded import run_recorded
from hushsum_agent.run.tasks import ObjectiveTask, TableTask, Task
from hushsum_agent.transport.direct import DirectTransport
from hushsum_agent.transport.sockets import listen_address
from hushsum_core.errors import InputError
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.study.file import load_study
from hushsum_keydist.identity import Identity

_log = logging.getLogger("hushsum")


async def run_agent(
    study: str | PathLike[str],
    key: str | PathLike[str],
    *,
    data: "Data | None" = None,
    objective: UserFunction | None = None,
    start: ArrayLike | None = None,
    read: ReadOptions | None = None,
    policy: Policy | None = None,
    listen: str | None = None,
    state: str | PathLike[str] | None = None,
    site: str | PathLike[str] | None = None,
    program: Program | None = None,
) -> Any:
    """Take part in a study as the party that `key` belongs to, as `hushsum agent` does.

    Give `data` for a regression, or `objective` where the study's model is a `dimension`. The first
    party's `start`, zeros by default, is then everyone's. Checkpoints and the ledger are kept only
    if `state` names a folder. A `site` file takes the place of `policy`, and can name the data. It
    never blocks the event loop, which on Windows must be a selector loop. Cancelling leaves the
    run.

    It returns a `Result`. With a `program` in place of an objective, it returns what that returned.
    """
    if site is not None and policy is not None:
        raise InputError("Give the policy in one place: in the site file, or as `policy`.")
    owner = load_site(None if site is None else Path(site), read or ReadOptions(), {})
    folder = None if state is None else Path(state)
    if program is not None:
        if not callable(program) or any(given is not None for given in (data, objective, start)):
            raise InputError("Give a function as the program, and no data, objective or start.")
        own = program_task(program)
        await take_part(Path(study), Path(key), own, policy or owner.policy, listen, folder)
        return own.returned
    task: Task | None = table_task(owner, data)
    if objective is not None and data is None:
        task = ObjectiveTask(objective, None if start is None else start_point(start))
    elif task is None or objective is not None:
        raise InputError("Give either data or an objective.")
    record, checkpoint = await take_part(
        Path(study), Path(key), task, policy or owner.policy, listen, folder
    )
    if checkpoint is not None:
        checkpoint.discard()
    return result_of(record)


def table_task(site: SiteSettings, data: "Data | None") -> TableTask | None:
    source = site.data.path if data is None else data
    return None if source is None else TableTask(source, site.data, site.data.column)


async def take_part(
    study_file: Path,
    key_file: Path,
    task: Task,
    policy: Policy,
    listen: str | None,
    state: Path | None,
    on_status: Callable[[Status], None] = lambda status: None,
    show: Callable[[str], None] = _log.info,
) -> tuple[Record, Checkpoint | None]:
    """`show` gets what the owner agrees to. Discard the checkpoint once the record is safe."""
    study = load_study(study_file)
    identity = Identity.load(key_file)
    party = find_party(study, identity)
    policy = policy_in(study, policy)
    checkpoint = None if state is None else Checkpoint(state, study, party)
    recorder = Recorder(None if state is None else Ledger(state), study, party, policy)
    address = listen_address(study.parties[party].address, listen)
    transport = DirectTransport(address, study.dimension)
    result = await run_recorded(
        study, identity, task, transport, policy, recorder, checkpoint, on_status, show
    )
    return make_record(study, {study.names[party]: result}), checkpoint
