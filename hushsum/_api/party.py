"""One party's agent in a study across machines."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from hushsum._api.arguments import Data, start_point
from hushsum._api.results import Result, result_of
from hushsum._results.record import Record, make_record
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.agent import Agent, Status, find_party
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.run.tasks import ObjectiveTask, RegressionTask, Task
from hushsum_agent.transport.direct import DirectTransport
from hushsum_agent.transport.sockets import listen_address
from hushsum_core.errors import ConvergenceError, InputError
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.study.file import load_study
from hushsum_keydist.identity import Identity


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
) -> Result:
    """Take part in a study as the party that `key` belongs to, as `hushsum agent` does.

    Give `data` for a regression, or `objective` where the study's model is a `dimension`; the
    first party's `start` is then everyone's. The work runs in a thread, so the event loop stays
    free. Checkpoints are kept only if `state` names a folder. Cancelling leaves the run.
    """
    task: Task
    if data is not None and objective is None:
        task = RegressionTask(data, read or ReadOptions())
    elif objective is not None and data is None:
        task = ObjectiveTask(objective, None if start is None else start_point(start))
    else:
        raise InputError("Give either data or an objective.")
    folder = None if state is None else Path(state)
    record, checkpoint = await take_part(
        Path(study), Path(key), task, policy or Policy(), listen, folder
    )
    if checkpoint is not None:
        checkpoint.discard()
    return result_of(record)


async def take_part(
    study_file: Path,
    key_file: Path,
    task: Task,
    policy: Policy,
    listen: str | None,
    state: Path | None,
    on_status: Callable[[Status], None] = lambda status: None,
) -> tuple[Record, Checkpoint | None]:
    """The caller discards the checkpoint once the record is safe."""
    study, identity = load_study(study_file), Identity.load(key_file)
    party = find_party(study, identity)
    checkpoint = None if state is None else Checkpoint(state, study, party)
    address = listen_address(study.parties[party].address, listen)
    transport = DirectTransport(address, study.model.dimension)
    agent = Agent(
        study, identity, task, transport, policy=policy, checkpoint=checkpoint, on_status=on_status
    )
    try:
        result = await agent.run()
    except ConvergenceError:
        # Going on from here would only fail again.
        if checkpoint is not None:
            checkpoint.discard()
        raise
    return make_record(study, {study.names[party]: result}), checkpoint
