"""One party's run from start to end, with its lines in the ledger."""

import logging
from collections.abc import Callable
from typing import Any

from hushsum_agent.owner.consent import cautions, describe_run
from hushsum_agent.owner.policy import Policy
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.run.agent import Agent, Status, find_party
from hushsum_agent.run.attempt import Attempt
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.run.tasks import Task
from hushsum_agent.transport import Transport
from hushsum_agent.transport.client import CoordinatorClient
from hushsum_agent.transport.routes import Routes
from hushsum_core.errors import ConvergenceError
from hushsum_core.models.results import PartyResult
from hushsum_core.study import Study
from hushsum_keydist.identity import Identity

_log = logging.getLogger("hushsum")


async def run_recorded(
    study: Study,
    identity: Identity,
    task: Task,
    transport: Transport,
    policy: Policy,
    recorder: Recorder,
    checkpoint: Checkpoint | None = None,
    on_status: Callable[[Status], None] = lambda status: None,
    show: Callable[[str], None] = _log.info,
    routes: Routes | None = None,
    client: CoordinatorClient | None = None,
) -> PartyResult:
    """`show` gets what the owner agrees to."""
    party = find_party(study, identity)

    def before_data_moves() -> None:
        # A request has been through a review, which can do more than warn.
        if not study.request:
            lines = describe_run(study, party, policy, task.frame)
            if task.has_program:
                lines.append("program: others see each sum, and all that it sends by `exchange`")
            show("\n  ".join([f"{study.names[party]} takes part in this run:", *lines]))
            for caution in cautions(task.frame):
                _log.warning("%s", caution)
            recorder.note_rows(task.frame)
            recorder.warn_of_near_miss()
        recorder.start()

    def recorded_attempt(*parts: Any) -> Attempt:
        attempt = Attempt(*parts)
        recorder.note_attempt(attempt.config.members)
        attempt.net.on_total = lambda names: recorder.note_total(names, attempt.party.step)
        return attempt

    agent = Agent(
        study,
        identity,
        task,
        transport,
        policy=policy,
        checkpoint=checkpoint,
        on_status=on_status,
        on_loaded=before_data_moves,
        make_attempt=recorded_attempt,
        routes=routes,
        client=client,
    )
    try:
        result = await agent.run()
    except BaseException as error:
        if study.request:
            await agent.stopped()
        recorder.end(error)
        # Going on from here would only fail again.
        if checkpoint is not None and isinstance(error, ConvergenceError):
            checkpoint.discard()
        raise
    recorder.end(result.fit)
    return result
