"""Kubernetes manifests. Keys and data are only named: each owner provides a Secret and a claim."""

import ipaddress
import logging
import shlex
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from hushsum_core import limits
from hushsum_core.errors import FINAL_EXIT_CODES, InputError
from hushsum_core.study import Study
from hushsum_deploy.placement import Placement
from hushsum_deploy.render import containers
from hushsum_deploy.render.containers import USER_ID, Container
from hushsum_deploy.render.folder import MOST_STARTS, Rendering

Manifest = dict[str, object]

_log = logging.getLogger("hushsum")


def render_kubernetes(
    study: Study, members: Sequence[Placement], folder: Path, image: str
) -> Rendering:
    files, planned = containers.plan_containers(study, members)
    size = sum(len(text.encode()) for text in files.values())
    limits.require_within(
        size, limits.MAX_CONFIG_MAP_BYTES, "bytes in a ConfigMap", "Shorten the study."
    )
    manifests = [_manifest("v1", "ConfigMap", _study_map(planned[0])) | {"data": files}]
    for each in planned:
        if each.port is not None:
            manifests.append(_service(each))
        if each.member.keeps_files:
            manifests.append(_result_claim(each))
        manifests.append((_deployment if each.stays_up else _job)(each, image))
    claims = ", ".join(_claim(each, "data") for each in planned if each.member.data is not None)
    script, manifest = (shlex.quote(str(folder / n)) for n in ("secrets.sh", "hushsum.yaml"))
    return Rendering(
        {"hushsum.yaml": containers.to_yaml(*manifests), "secrets.sh": _secrets_script(planned)},
        (f"# Each table goes on a PersistentVolumeClaim of yours: {claims}\n" if claims else "")
        + f"sh {script}\nkubectl apply -f {manifest}",
    )


def _secrets_script(planned: Sequence[Container]) -> str:
    """Each file comes in on standard input, because --from-file splits a path at `,` and `=`."""
    script = "#!/bin/sh\n# Run each line where that file is.\nset -e\n"
    for each in planned:
        secrets = [
            (_secret_name(each, inside), f"--from-file={PurePosixPath(inside).name}", path)
            for inside, path in each.mounts.items()
        ]
        if env := each.member.anchored().env:
            secrets.append((f"{each.name}-env", "--from-env-file", env))
        for name, flag, path in secrets:
            script += f'kubectl "$@" create secret generic {name} '
            script += f"{flag}=/dev/stdin < {shlex.quote(path)}\n"
    return script


def _study_map(container: Container) -> str:
    return f"hushsum-study{container.member.suffix}"


def _claim(container: Container, kind: str) -> str:
    return f"hushsum-{container.member.state}-{kind}"


def _secret_name(container: Container, inside: str) -> str:
    return f"{container.name}-{PurePosixPath(inside).parent.name}"


def _labels(container: Container) -> dict[str, str]:
    return {"app.kubernetes.io/name": "hushsum", "app.kubernetes.io/instance": container.name}


def _manifest(api: str, kind: str, name: str) -> Manifest:
    metadata = {"name": name, "labels": {"app.kubernetes.io/name": "hushsum"}}
    return {"apiVersion": api, "kind": kind, "metadata": metadata}


def _service(container: Container) -> Manifest:
    member = container.member
    published = container.published
    spec: Manifest = {
        "type": "ClusterIP",
        "selector": _labels(container),
        "ports": [
            {"port": published.port if published else container.port, "targetPort": container.port}
        ],
    }
    # A relay with --listen is behind an Ingress, which has the certificate.
    if published and ("--cert" in member.files or not member.has_flag("--listen")):
        spec["type"] = "LoadBalancer"
        if member.admit:
            spec["loadBalancerSourceRanges"] = [_network(text) for text in member.admit]
        else:
            _log.warning(
                "The LoadBalancer of %s admits every address. Name its callers with --admit.",
                member.name,
            )
    return _manifest("v1", "Service", container.name) | {"spec": spec}


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text))
    except ValueError as error:
        raise InputError(
            f"--admit: {error}. Give an IP address, or a range such as 192.0.2.0/24."
        ) from None


def _result_claim(container: Container) -> Manifest:
    """It outlives a pod, so the next one finds the checkpoint and the owner finds the result."""
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    return _manifest("v1", "PersistentVolumeClaim", _claim(container, "result")) | {"spec": spec}


def _job(container: Container, image: str) -> Manifest:
    final = {"operator": "In", "values": list(FINAL_EXIT_CODES)}
    spec = {
        "backoffLimit": MOST_STARTS - 1,
        "podFailurePolicy": {"rules": [{"action": "FailJob", "onExitCodes": final}]},
        "template": {"metadata": {"labels": _labels(container)}, "spec": _pod(container, image)},
    }
    return _manifest("batch/v1", "Job", container.name) | {"spec": spec}


def _deployment(container: Container, image: str) -> Manifest:
    """Never two pods at once, since two relays would part the members, and two sites the ledger."""
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": _labels(container)},
        "template": {"metadata": {"labels": _labels(container)}, "spec": _pod(container, image)},
    }
    return _manifest("apps/v1", "Deployment", container.name) | {"spec": spec}


def _volumes(container: Container) -> dict[str, Manifest]:
    """By the folder where each is mounted."""
    volumes: dict[str, Manifest] = {
        containers.STUDY_FOLDER: {"configMap": {"name": _study_map(container)}},
        "/tmp": {"emptyDir": {}},
    }
    for inside in container.mounts:
        # The file belongs to root and the pod's fsGroup.
        secret = {"secretName": _secret_name(container, inside), "defaultMode": 0o440}
        volumes[str(PurePosixPath(inside).parent)] = {"secret": secret}
    if container.member.keeps_files:
        results = {"claimName": _claim(container, "result")}
        volumes[containers.RESULT_FOLDER] = {"persistentVolumeClaim": results}
    if container.member.data is not None:
        claim = {"claimName": _claim(container, "data"), "readOnly": True}
        volumes[containers.DATA_FOLDER] = {"persistentVolumeClaim": claim}
    return volumes


def _pod(container: Container, image: str) -> Manifest:
    member = container.member
    if member.data and {"/", "..", "~"} & set(PurePosixPath(member.data).parts):
        raise InputError(
            f"The data of {member.name} is {member.data}. Give --data as a path inside its volume, "
            "such as tables/north.csv."
        )
    volumes = _volumes(container)
    spec = {
        "name": "hushsum",
        "image": image,
        "command": ["hushsum"],
        "args": container.arguments(member.data),
        "env": [{"name": name, "value": value} for name, value in container.environment.items()],
        **({"envFrom": [{"secretRef": {"name": f"{container.name}-env"}}]} if member.env else {}),
        **({"ports": [{"containerPort": container.port}]} if container.port else {}),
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
        "restartPolicy": "Always" if container.stays_up else "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "fsGroup": USER_ID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [spec],
        "volumes": [{"name": folder[1:], **source} for folder, source in volumes.items()],
    }
