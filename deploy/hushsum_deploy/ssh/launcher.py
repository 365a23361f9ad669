"""Starting, following and stopping every member of a study, and naming why a run failed."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec

from hushsum_core.errors import InputError, PartyError
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_deploy.placement import Placement
from hushsum_deploy.ssh import protocol
from hushsum_deploy.ssh.host import RemoteHost

# The party at fault may exit after those that it brought down.
_VERDICT_SECONDS = 10.0
_SAVING_SECONDS = 120.0
# sshd drops logins beyond ten unfinished ones (MaxStartups). The bound is for all hosts together,
# since different names may lead to one sshd or through one jump host.
_LOGINS_AT_ONCE = 8

_log = logging.getLogger("hushsum")

T = TypeVar("T")

_COUNTS = ("messages", "bytes_sent", "resends", "refused")


async def run_over_ssh(
    study: Study, members: Sequence[Placement], ssh: Sequence[str], say: Callable[[str], None]
) -> dict[str, bytes]:
    """The result.json of each party that finished, by name. `say` gets every line of output."""
    files = bundle(study)
    connections = [RemoteHost(member, _order(study, member, files), ssh, say) for member in members]
    logins = asyncio.Semaphore(_LOGINS_AT_ONCE)
    running = {asyncio.create_task(each.run(logins)): each for each in connections}
    try:
        await _watch(study, dict(running), connections[0])
    finally:
        for connection in connections:
            connection.stop()
        await asyncio.gather(*running)
    results = {c.member.name: c.result for c in connections if c.succeeded and c.result}
    failures = [c.failure for c in sorted(connections, key=_blame) if c.failure]
    if not results:
        raise failures[0] if failures else PartyError("No party sent a result. Run it again.")
    for failure in failures:
        _log.warning("%s", failure)
    return results


def _order(study: Study, member: Placement, files: dict[str, str]) -> protocol.Order:
    """The folder is the same on each launch, so that a run goes on from its checkpoints."""
    folder = f"hushsum-{study.fingerprint}/{member.label}"
    # A login starts in the home folder, and no shell is there to expand the tilde.
    at_home = member.with_paths(lambda path: path.removeprefix("~/"))
    arguments = tuple(at_home.arguments(f"{folder}/{STUDY_FILE}", folder))
    return protocol.Order(protocol.VERSION, folder, files, arguments, study.timeouts.patience)


async def _watch(
    study: Study, running: dict[asyncio.Task[None], RemoteHost], coordinator: RemoteHost
) -> None:
    """Return when all have ended, or when those that still run cannot succeed."""
    someone_succeeded = False
    while running:
        # Once the run is over, a party that is frozen must not hold back the others' result.
        limit = study.timeouts.patience + _SAVING_SECONDS if someone_succeeded else None
        done, _ = await asyncio.wait(running, timeout=limit, return_when=asyncio.FIRST_COMPLETED)
        if not done:
            _log.warning(
                "Stopped waiting for %s.", ", ".join(c.member.name for c in running.values())
            )
            return
        for task in done:
            task.result()
        ended = [running.pop(task) for task in done]
        someone_succeeded |= any(connection.succeeded for connection in ended)
        fatal = [c for c in ended if c.failure and (c is coordinator or not study.run.drop_absent)]
        if fatal and not someone_succeeded:
            if running and not any(c.broken or isinstance(c.failure, InputError) for c in fatal):
                await asyncio.wait(running, timeout=_VERDICT_SECONDS)
            return


def _blame(connection: RemoteHost) -> tuple[int, bool, bool]:
    """Lowest for a root cause: bad input, divergence, a break, then those that saw others fail.

    Among equals a party comes first, because it is told more than the coordinator is.
    """
    code = connection.failure.exit_code if connection.failure else 0
    return code, not connection.broken, connection.member.data is None


def joint_result(results: dict[str, bytes], kind: type[T]) -> T:
    """`results` holds each result.json by party name. The traffic is summed over them."""
    records = {name: msgspec.to_builtins(_decode(name, raw, kind)) for name, raw in results.items()}
    first_name, first = next(iter(records.items()))
    for name, record in records.items():
        if any(record[field] != first[field] for field in ("parties", "coefficients")):
            raise PartyError(
                f"The results of {first_name} and {name} differ. Check that both run an "
                "unmodified Hushsum of the same version."
            )
    sums = {
        count: sum(record["traffic"][count] for record in records.values()) for count in _COUNTS
    }
    return msgspec.convert(first | {"traffic": {"counted": list(records), **sums}}, kind)


def _decode(name: str, raw: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(raw, type=kind)
    except msgspec.MsgspecError as error:
        raise PartyError(
            f"The result of {name} cannot be read here ({error}). It is still on that host. "
            "Install the same Hushsum on both."
        ) from None
