"""Where each member of a study runs and keeps its files, and the command that plays its part."""

import hashlib
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.study import Study
from hushsum_core.study.members import Address

COORDINATOR = "coordinator"
_LONGEST_LABEL = 40
_NAME_LIKE = re.compile(r"[^\s/=-][^\s/=]*(?==)")
_HOST = re.compile(r"[^\s-]\S*")

# MPI comes first, because mpirun inside a Slurm job hands on its daemon's Slurm variables.
# Slurm's count is the step's: a batch script has a rank too, but no step.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


@dataclass(frozen=True)
class Choices:
    """The flags of `deploy`. Each is `VALUE`, for everyone, or `NAME=VALUE`, for one member."""

    key: Sequence[str] = ()
    data: Sequence[str] = ()
    flags: Sequence[str] = ()
    host: Sequence[str] = ()
    command: Sequence[str] = ()


@dataclass(frozen=True)
class Placement:
    """Where one member runs. `label` stands for its name where few characters are allowed."""

    name: str
    label: str
    address: Address
    key: str
    data: str | None
    flags: tuple[str, ...]
    host: str
    command: tuple[str, ...]

    @property
    def role(self) -> str:
        return COORDINATOR if self.data is None else "agent"

    def has_flag(self, flag: str) -> bool:
        return any(word.partition("=")[0] == flag for word in self.flags)

    def anchored(self) -> "Placement":
        """With full paths on this host, for an engine that starts in a folder of its own."""
        return replace(self, key=_full_path(self.key), data=self.data and _full_path(self.data))

    def arguments(self, study: str, out: str | None) -> list[str]:
        """Values are joined to their flags, so that a leading dash is only text."""
        paths = {"key": self.key, "data": self.data, "out": out}
        given = [f"--{flag}={path}" for flag, path in paths.items() if path is not None]
        return [self.role, study, *given, *self.flags]


def plan_placements(study: Study, choices: Choices, only: str | None = None) -> list[Placement]:
    """The coordinator, then the parties in the study's order."""
    if COORDINATOR in study.names:
        raise InputError(f"A party is named {COORDINATOR!r}, as the coordinator is. Rename it.")
    names = (COORDINATOR, *study.names)
    if only is not None and only not in names:
        raise _unknown("--only", only, names)
    keys, data, flags, hosts, commands = (
        _by_name(f"--{option}", getattr(choices, option), names)
        for option in ("key", "data", "flags", "host", "command")
    )
    if COORDINATOR in data:
        raise InputError("The coordinator takes no data. Leave that --data out.")

    def placement(name: str, label: str, address: Address) -> Placement:
        def last(given: dict[str | None, list[str]], default: str) -> str:
            return (given.get(name) or given.get(None) or [default])[-1]

        party = name != COORDINATOR
        own_flags = [*(flags.get(None, []) if party else []), *flags.get(name, [])]
        host = last(hosts, "{host}").replace("{host}", address.host)
        return Placement(
            name,
            label,
            address,
            key=_fill("--key", last(keys, "{name}.key"), name),
            data=_fill("--data", last(data, "{name}.csv"), name) if party else None,
            flags=tuple(word for text in own_flags for word in split_words("--flags", text)),
            host=_checked_host(_fill("--host", host, name), name),
            command=tuple(split_words("--command", last(commands, ""))),
        )

    addresses = [member.address for member in (study.coordinator, *study.parties)]
    members = zip(names, [COORDINATOR, *labels_for(study.names)], addresses, strict=True)
    return [placement(*member) for member in members if only in (None, member[0])]


def labels_for(names: Sequence[str]) -> list[str]:
    """Distinct DNS labels. A hash of the name sets apart those that would be alike or empty."""
    slugs = [_slug(name) for name in names]
    uses = Counter([COORDINATOR, *slugs])
    return [
        slug
        if slug and (uses[slug] == 1 or slug == name)
        # No slug has two hyphens in a row, so this cannot meet one.
        else f"{slug or 'party'}--{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        for name, slug in zip(names, slugs, strict=True)
    ]


def _slug(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return "-".join(re.findall(r"[a-z0-9]+", plain))[: _LONGEST_LABEL - 10].rstrip("-")


def _full_path(path: str) -> str:
    return str((Path.home() / path[2:] if path.startswith("~/") else Path(path)).absolute())


def split_words(option: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"{option} {text!r}: {error}. Quote it as for a shell.") from None


def _by_name(
    option: str, entries: Sequence[str], names: Sequence[str]
) -> dict[str | None, list[str]]:
    given: dict[str | None, list[str]] = {}
    for entry in entries:
        if not entry.replace("\t", " ").isprintable():
            raise InputError(f"{option} {entry!r} holds an unprintable character. Remove it.")
        # Or a party named `--min-rows` could take `--min-rows=50` away from everyone.
        after = "=-" if option == "--flags" and entry.startswith("-") else "="
        name = max((n for n in names if entry.startswith(n + after)), key=len, default=None)
        if name is None and (misspelt := _NAME_LIKE.match(entry)):
            raise _unknown(option, misspelt[0], names)
        given.setdefault(name, []).append(entry if name is None else entry[len(name) + 1 :])
    return given


def _unknown(option: str, name: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"{option} names {name!r}, who is not in the study. {did_you_mean(name, names)}"
    )


def _fill(option: str, pattern: str, name: str) -> str:
    if not pattern:
        raise InputError(f"{option} is empty for {name}. Give a value, or leave it out.")
    # Whoever wrote the study must not get to choose which folder is read.
    if "{name}" in pattern and ("/" in name or name in (".", "..") or name.startswith("~")):
        raise InputError(
            f"The name {name!r} would lead to another folder. Give {option} as NAME=VALUE for it."
        )
    return pattern.replace("{name}", name)


def _checked_host(host: str, name: str) -> str:
    if not _HOST.fullmatch(host):
        raise InputError(f"{host!r} cannot be the host of {name}. Give --host as NAME=HOST for it.")
    return host


def find_rank(study: Study, environment: Mapping[str, str]) -> int:
    """Rank 0 is the coordinator, and the parties follow in the study's order."""
    needed = len(study.parties) + 1
    for variables in _VARIABLES:
        if all(environment.get(variable, "").isdecimal() for variable in variables):
            rank, count = (int(environment[variable]) for variable in variables)
            if count != needed or rank >= count:
                raise InputError(
                    f"This is rank {rank} of {count}, but the study needs {needed} ranks: the "
                    f"coordinator and {needed - 1} parties. Start it with -n {needed}."
                )
            return rank
    raise InputError(
        f"This process has no rank. Start it with `mpirun -n {needed}` or `srun -n {needed}`."
    )
