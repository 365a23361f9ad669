"""What Compose and Kubernetes share: the inside of a container, and YAML."""

import re
from collections.abc import Sequence
from dataclasses import replace

import yaml

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_core.study.members import Address
from hushsum_deploy.placement import Placement

STUDY_FOLDER, KEY_FOLDER, DATA_FOLDER, RESULT_FOLDER = "/study", "/key", "/data", "/result"
KEY_FILE = "private.key"
# As in deploy/Dockerfile.
USER_ID = 10001
CPUS, MEMORY_GIB = 2, 2
# BLAS would start a thread for each of the host's cores, whatever the container's share.
ENVIRONMENT = {"HOME": "/tmp", "OPENBLAS_NUM_THREADS": str(CPUS)}


def service_name(member: Placement) -> str:
    return f"hushsum-{member.label}"


def is_whole(study: Study, members: Sequence[Placement]) -> bool:
    return len(members) == len(study.parties) + 1


def study_files(study: Study, members: Sequence[Placement]) -> dict[str, str]:
    """A whole study on one engine dials service names. A single member keeps the shared study."""
    if not is_whole(study, members):
        return bundle(study)
    coordinator, *parties = (
        replace(listed, address=Address(service_name(member), listed.address.port))
        for listed, member in zip((study.coordinator, *study.parties), members, strict=True)
    )
    return bundle(replace(study, coordinator=coordinator, parties=tuple(parties)))


def arguments(member: Placement, data_file: str | None) -> list[str]:
    """`data_file` is inside `DATA_FOLDER`."""
    if member.has_flag("--listen"):
        raise InputError("A container listens on its port in the study. Leave --listen out.")
    inside = replace(
        member,
        key=f"{KEY_FOLDER}/{KEY_FILE}",
        data=data_file and f"{DATA_FOLDER}/{data_file}",
        flags=(f"--listen={member.address.port}", *member.flags),
    )
    words = inside.arguments(f"{STUDY_FOLDER}/{STUDY_FILE}", RESULT_FOLDER)
    return [literal(word) for word in words]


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
