"""Kubernetes manifests. Keys and data are only named: each owner provides a Secret and a claim."""

import shlex
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from hushsum_core.errors import InputError
from hushsum_core.limits import require_within
from hushsum_core.study import Study
from hushsum_deploy.placement import Placement
from hushsum_deploy.render import containers
from hushsum_deploy.render.containers import KEY_FILE, USER_ID, service_name
from hushsum_deploy.render.folder import FINAL_EXIT_CODES, MOST_STARTS, Rendering

_STUDY_MAP = "hushsum-study"
_LARGEST_MAP_BYTES = 2**20

Manifest = dict[str, object]


def render_kubernetes(
    study: Study, members: Sequence[Placement], folder: Path, image: str
) -> Rendering:
    files, whole = containers.study_files(study, members), containers.is_whole(study, members)
    size = sum(len(text.encode()) for text in files.values())
    require_within(size, _LARGEST_MAP_BYTES, "bytes in a ConfigMap", "Shorten the study.")
    manifests = [_manifest("v1", "ConfigMap", _STUDY_MAP) | {"data": files}]
    for member in members:
        manifests += [_service(member, whole), _result_claim(member), _job(member, image)]
    claims = ", ".join(
        f"{service_name(member)}-data" for member in members if member.data is not None
    )
    script, manifest = (shlex.quote(str(folder / n)) for n in ("secrets.sh", "hushsum.yaml"))
    return Rendering(
        {"hushsum.yaml": containers.to_yaml(*manifests), "secrets.sh": _secrets_script(members)},
        (f"# Each table goes on a PersistentVolumeClaim of yours: {claims}\n" if claims else "")
        + f"sh {script}\nkubectl apply -f {manifest}",
    )


def _secrets_script(members: Sequence[Placement]) -> str:
    """Each key comes in on standard input, because --from-file splits a path at `,` and `=`."""
    lines = [
        f'kubectl "$@" create secret generic {service_name(member)}-key '
        f"--from-file={KEY_FILE}=/dev/stdin < {shlex.quote(member.anchored().key)}\n"
        for member in members
    ]
    return "#!/bin/sh\n# Run each line where that key is.\nset -e\n" + "".join(lines)


def _labels(member: Placement) -> dict[str, str]:
    return {
        "app.kubernetes.io/name": "hushsum",
        "app.kubernetes.io/instance": service_name(member),
    }


def _manifest(api: str, kind: str, name: str) -> Manifest:
    metadata = {"name": name, "labels": {"app.kubernetes.io/name": "hushsum"}}
    return {"apiVersion": api, "kind": kind, "metadata": metadata}


def _service(member: Placement, whole: bool) -> Manifest:
    spec = {
        "type": "ClusterIP" if whole else "LoadBalancer",
        "selector": _labels(member),
        "ports": [{"port": member.address.port, "targetPort": member.address.port}],
    }
    return _manifest("v1", "Service", service_name(member)) | {"spec": spec}


def _result_claim(member: Placement) -> Manifest:
    """It outlives a pod, so the next one finds the checkpoint and the owner finds the result."""
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    return _manifest("v1", "PersistentVolumeClaim", f"{service_name(member)}-result") | {
        "spec": spec
    }


def _job(member: Placement, image: str) -> Manifest:
    final = {"operator": "In", "values": list(FINAL_EXIT_CODES)}
    spec = {
        "backoffLimit": MOST_STARTS - 1,
        "podFailurePolicy": {"rules": [{"action": "FailJob", "onExitCodes": final}]},
        "template": {"metadata": {"labels": _labels(member)}, "spec": _pod(member, image)},
    }
    return _manifest("batch/v1", "Job", service_name(member)) | {"spec": spec}


def _volumes(member: Placement) -> dict[str, Manifest]:
    """By the folder where each is mounted."""
    name = service_name(member)
    volumes: dict[str, Manifest] = {
        containers.STUDY_FOLDER: {"configMap": {"name": _STUDY_MAP}},
        # The file belongs to root and the pod's fsGroup.
        containers.KEY_FOLDER: {"secret": {"secretName": f"{name}-key", "defaultMode": 0o440}},
        containers.RESULT_FOLDER: {"persistentVolumeClaim": {"claimName": f"{name}-result"}},
        "/tmp": {"emptyDir": {}},
    }
    if member.data is not None:
        claim = {"claimName": f"{name}-data", "readOnly": True}
        volumes[containers.DATA_FOLDER] = {"persistentVolumeClaim": claim}
    return volumes


def _pod(member: Placement, image: str) -> Manifest:
    if member.data and {"/", "..", "~"} & set(PurePosixPath(member.data).parts):
        raise InputError(
            f"The data of {member.name} is {member.data}. Give --data as a path inside its volume, "
            "such as tables/north.csv."
        )
    volumes = _volumes(member)
    container = {
        "name": "hushsum",
        "image": image,
        "command": ["hushsum"],
        "args": containers.arguments(member, member.data),
        "env": [{"name": name, "value": value} for name, value in containers.ENVIRONMENT.items()],
        "ports": [{"containerPort": member.address.port}],
        "resources": {
            "requests": {"cpu": "250m", "memory": "256Mi"},
            "limits": {"cpu": str(containers.CPUS), "memory": f"{containers.MEMORY_GIB}Gi"},
        },
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [{"name": folder[1:], "mountPath": folder} for folder in volumes],
    }
    return {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "fsGroup": USER_ID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [{"name": folder[1:], **source} for folder, source in volumes.items()],
    }
