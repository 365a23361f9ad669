"""A Docker Compose project. Each container mounts its own member's key and data, and no other."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_deploy.placement import AGENT, Placement
from hushsum_deploy.render import containers
from hushsum_deploy.render.containers import Container, literal
from hushsum_deploy.render.folder import RESTART_LOOP, Rendering

Mount = dict[str, object]

_log = logging.getLogger("hushsum")

# A container sees a file that is replaced only if its whole folder is mounted.
_STUDY_FOLDER = "study"
# A mounted key keeps its owner and its mode 0600, so only that owner can read it.
_USER = "${HUSHSUM_USER:?set it to the UID:GID that owns the keys}"

_START = """\
#!/bin/sh
set -e
trap 'exit 130' INT
export HUSHSUM_USER="${HUSHSUM_USER:-$(id -u):$(id -g)}"
program="docker compose"
$program version >/dev/null 2>&1 || program=docker-compose
compose() { $program -f "$(dirname -- "$0")/compose.yaml" "$@"; }
"""
# Compose's --exit-code-from would stop the parties that are still saving.
_RUN = """\
# `up` waits for all of these, but exits 0 however they end.
compose up {names}
containers=$(compose ps --all --quiet {judged})
codes=$(docker wait $containers)
"""
_ANY_RESULT = """\
# With drop_absent, one party's result is a success.
if echo "$codes" | grep -qx 0; then exit 0; fi
"""
_ROOT_CAUSE = """\
# The lowest code of a failure is that of its cause.
code=$(echo "$codes" | grep -vx 0 | sort -n | head -n 1)
exit "${code:-0}"
"""


def render_compose(
    study: Study, members: Sequence[Placement], folder: Path, image: str
) -> Rendering:
    files, planned = containers.plan_containers(study, members)
    _check_ports(planned)
    study_mounts = [_mount(f"./{name}", f"{containers.STUDY_FOLDER}/{name}") for name in files]
    if study.standing:
        files = {f"{_STUDY_FOLDER}/{name}": text for name, text in files.items()}
        study_mounts = [_mount(f"./{_STUDY_FOLDER}", containers.STUDY_FOLDER)]
    services = {each.name: _service(each, image, study_mounts) for each in planned}
    project = containers.to_yaml({"services": services})
    return Rendering(
        {"compose.yaml": project, "run.sh": _script(study, planned), **files},
        f"sh {shlex.quote(str(folder.absolute() / 'run.sh'))}",
        tuple(f"results/{each.member.state}" for each in planned if each.member.keeps_files),
    )


def _check_ports(planned: Sequence[Container]) -> None:
    holders: dict[int, Container] = {}
    for each in planned:
        if each.published and (first := holders.setdefault(each.published.port, each)) is not each:
            raise InputError(
                f"{first.member.name} and {each.member.name} would both publish port "
                f"{each.published.port}. Render each for its own host, or change a port."
            )


def _script(study: Study, planned: Sequence[Container]) -> str:
    script = _START
    if study.standing:
        return script + "compose up --detach\n"
    for relay in (each for each in planned if each.stays_up):
        # A relay that is not published serves this run alone.
        if relay.published is None:
            script += f"trap 'compose rm --stop --force {relay.name}' EXIT\n"
        script += f"compose up --detach {relay.name}\n"
    names = " ".join(each.name for each in planned if not each.stays_up)
    parties = " ".join(each.name for each in planned if each.member.role == AGENT)
    if study.run.drop_absent and parties:
        return script + _RUN.format(names=names, judged=parties) + _ANY_RESULT + _ROOT_CAUSE
    return script + (_RUN.format(names=names, judged=names) + _ROOT_CAUSE if names else "")


def _service(container: Container, image: str, study_mounts: list[Mount]) -> dict[str, object]:
    member = container.member.anchored()
    published = container.published
    data_file = member.data and Path(member.data).name
    sources = dict(container.mounts)
    moved = {}
    for flag, path in _followed_files(member).items():
        inside = PurePosixPath(containers.INSIDE[flag])
        del sources[str(inside)]
        sources[str(inside.parent)] = str(path.parent)
        moved[flag] = str(inside.with_name(path.name))
    mounts = study_mounts + [_mount(path, inside) for inside, path in sources.items()]
    if member.data is not None:
        mounts.append(_mount(member.data, f"{containers.DATA_FOLDER}/{data_file}"))
    life: dict[str, object] = {"entrypoint": ["hushsum"], "restart": "always"}
    if not container.stays_up:
        life = {"entrypoint": ["sh", "-c", literal(RESTART_LOOP), "hushsum"]}
    if member.keeps_files:
        results = f"./results/{member.state}"
        mounts.append(_mount(results, containers.RESULT_FOLDER, read_only=False))
    return {
        "image": literal(image),
        **life,
        "command": container.arguments(data_file, moved),
        "init": True,
        "user": _USER,
        "environment": container.environment,
        **({"env_file": [literal(member.env)]} if member.env else {}),
        "volumes": mounts,
        **({"ports": [f"{published}:{container.port}".removeprefix(":")]} if published else {}),
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "mem_limit": f"{containers.MEMORY_GIB}g",
    }


def _followed_files(member: Placement) -> dict[str, Path]:
    """A mount of one file misses its replacement, and a mount of its folder shows all beside it."""
    followed = {}
    own = set(map(Path, member.files.values()))
    for flag, path in member.files.items() if member.stays_up else ():
        if flag == "--key":
            continue
        beside = set(Path(path).parent.glob("*"))
        if beside and beside <= own and not Path(path).is_symlink():
            followed[flag] = Path(path)
        else:
            _log.warning(
                "If %s is replaced, %s will not notice until it is restarted. Keep that file in a "
                "folder of its own, and not as a link.",
                path,
                member.name,
            )
    return followed


def _mount(source: str, target: str, *, read_only: bool = True) -> Mount:
    return {
        "type": "bind",
        "source": literal(source),
        "target": literal(target),
        "read_only": read_only,
    }
