"""What Compose and Kubernetes share: the inside of a container, and YAML."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from hushsum_core.errors import InputError
from hushsum_core.files import read_text
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_core.study.members import Address, parse_address
from hushsum_deploy.placement import RELAY, Placement, take_flags
from hushsum_deploy.render.relay import check_tls

STUDY_FOLDER = "/study"
DATA_FOLDER = "/data"
RESULT_FOLDER = "/result"
# As in deploy/Dockerfile.
USER_ID = 10001
CPUS = 2
MEMORY_GIB = 2
# The relay's URL may have port 443, which only root could bind.
_RELAY_PORT = 7402
# BLAS would start a thread for each of the host's cores, whatever the container's share.
_ENVIRONMENT = {"HOME": "/tmp", "OPENBLAS_NUM_THREADS": str(CPUS)}
# Each has a folder of its own, which also ends the name of its Secret.
INSIDE = {
    "--key": "/key/private.key",
    "--site": "/site/site.toml",
    "--cert": "/cert/chain.pem",
    "--cert-key": "/certkey/private.pem",
    "SSL_CERT_FILE": "/authority/authority.pem",
}

_log = logging.getLogger("hushsum")


@dataclass(frozen=True)
class Container:
    """One member's container. `mounts` holds its small files on the host, by their path inside.

    It listens on `port`, if it has one. Members on other engines reach that at `published`.
    """

    member: Placement
    mounts: dict[str, str]
    environment: dict[str, str]
    port: int | None
    published: Address | None

    @property
    def name(self) -> str:
        return self.member.service

    @property
    def stays_up(self) -> bool:
        return self.member.stays_up

    def arguments(self, data_file: str | None, files: dict[str, str] | None = None) -> list[str]:
        """`data_file` is inside `DATA_FOLDER`. `files` has any that are not at their usual path."""
        _, flags = take_flags(self.member.flags, ["--listen"])
        inside = replace(
            self.member,
            files={flag: INSIDE[flag] for flag in self.member.files} | (files or {}),
            data=data_file and f"{DATA_FOLDER}/{data_file}",
            flags=flags if self.port is None else (f"--listen={self.port}", *flags),
        )
        words = inside.arguments(f"{STUDY_FOLDER}/{STUDY_FILE}", RESULT_FOLDER)
        return [literal(word) for word in words]


def plan_containers(
    study: Study, members: Sequence[Placement]
) -> tuple[dict[str, str], list[Container]]:
    """The study's files, and a container for each member.

    A whole study on one engine dials service names. A part of one keeps the shared study.
    """
    # A standing study's analysts are outside the engine, and must have the same file.
    if study.standing or len(members) < len(study.members) + (study.relay is not None):
        check_tls(study, members)
        return bundle(study), [_container(member, whole=False) for member in members]
    coordinator, *parties = (
        replace(listed, address=listed.address and listed.address._replace(host=m.service))
        for listed, m in zip(study.members, members, strict=False)
    )
    inner = replace(study, coordinator=coordinator, parties=tuple(parties))
    if study.relay is not None:
        *others, relay = members
        inner = replace(inner, relay=f"ws://{relay.service}:{_RELAY_PORT}")
        if relay.files:
            _log.warning("The whole study meets at %s, so --cert is not used.", inner.relay)
        members = [*others, replace(relay, files={})]
    return bundle(inner), [_container(member, whole=True) for member in members]


def _container(member: Placement, *, whole: bool) -> Container:
    port = member.address and member.address.port
    published = None if port is None else Address("", port)
    listen = take_flags(member.flags, ["--listen"])[0].get("--listen")
    if member.role == RELAY:
        port = _RELAY_PORT
        if listen is not None:
            published = parse_address(listen, "--listen", to_bind=True)
    elif listen is not None:
        raise InputError("A container listens on its port in the study. Leave --listen out.")
    anchored = member.anchored()
    variables = _authority(anchored.env) if anchored.env else {}
    mounts = {INSIDE[name]: path for name, path in (anchored.files | variables).items()}
    environment = _ENVIRONMENT | {name: INSIDE[name] for name in variables}
    if whole:
        return Container(member, mounts, environment | {"no_proxy": "*"}, port, None)
    return Container(member, mounts, environment, port, published)


def _authority(env: str) -> dict[str, str]:
    """The one variable that names a file to mount. The others may hold a password."""
    found = re.findall(
        r"^\s*SSL_CERT_FILE=(.*\S)", read_text(Path(env), "--env file"), re.MULTILINE
    )
    if found and not found[-1].startswith("/"):
        raise InputError(f"SSL_CERT_FILE in {env} must be a full path, with no quotes. Correct it.")
    return {"SSL_CERT_FILE": found[-1]} if found else {}


def literal(text: str) -> str:
    """Both engines put variables in after a dollar sign, unless it is doubled."""
    return text.replace("$", "$$")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.ScalarNode:
    """The engines' YAML takes more words for numbers and booleans than PyYAML: `y`, `1e3`."""
    plain = re.fullmatch(r"(--|/)?[A-Za-z][\w./=-]+", text, re.ASCII)
    style = "|" if "\n" in text else None if plain else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _represent_text)


def to_yaml(*documents: object) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)
