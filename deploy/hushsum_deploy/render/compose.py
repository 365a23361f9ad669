"""A Docker Compose project. Each container mounts its own member's key and data, and no other."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from hushsum_core.study import Study
from hushsum_deploy.placement import Placement
from hushsum_deploy.render import containers
from hushsum_deploy.render.containers import literal, service_name
from hushsum_deploy.render.folder import FINAL_EXIT_CODES, MOST_STARTS, Rendering

# Compose's own `restart` cannot tell a crash from a refusal.
_RESTART_LOOP = (
    f"for start in {' '.join(str(start + 1) for start in range(MOST_STARTS))}; do "
    'hushsum "$@"; code=$?; '
    f"case $code in {'|'.join(map(str, (0, *FINAL_EXIT_CODES)))}) break;; esac; done; exit $code"
)
# A mounted key keeps its owner and its mode 0600, so only that owner can read it.
_USER = "${HUSHSUM_USER:?set it to the UID:GID that owns the keys}"


def render_compose(
    study: Study, members: Sequence[Placement], folder: Path, image: str
) -> Rendering:
    files, whole = containers.study_files(study, members), containers.is_whole(study, members)
    services = {
        service_name(member): _service(member, image, list(files), whole) for member in members
    }
    return Rendering(
        {"compose.yaml": containers.to_yaml({"services": services}), **files},
        f"HUSHSUM_USER=$(id -u):$(id -g) docker compose -f "
        f"{shlex.quote(str(folder / 'compose.yaml'))} up",
        tuple(f"results/{member.label}" for member in members),
    )


def _service(
    member: Placement, image: str, study_files: list[str], whole: bool
) -> dict[str, object]:
    member = member.anchored()
    data_file = member.data and Path(member.data).name
    mounts = [_mount(f"./{name}", f"{containers.STUDY_FOLDER}/{name}") for name in study_files]
    mounts.append(_mount(member.key, f"{containers.KEY_FOLDER}/{containers.KEY_FILE}"))
    if member.data is not None:
        mounts.append(_mount(member.data, f"{containers.DATA_FOLDER}/{data_file}"))
    mounts.append(_mount(f"./results/{member.label}", containers.RESULT_FOLDER, read_only=False))
    port = member.address.port
    return {
        "image": literal(image),
        "entrypoint": ["sh", "-c", literal(_RESTART_LOOP), "hushsum"],
        "command": containers.arguments(member, data_file),
        "init": True,
        "user": _USER,
        "environment": containers.ENVIRONMENT,
        "volumes": mounts,
        **({} if whole else {"ports": [f"{port}:{port}"]}),
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "mem_limit": f"{containers.MEMORY_GIB}g",
    }


def _mount(source: str, target: str, *, read_only: bool = True) -> dict[str, object]:
    return {
        "type": "bind",
        "source": literal(source),
        "target": literal(target),
        "read_only": read_only,
    }
