"""Where each member of a study runs and keeps its files, and the command that plays its part."""

import hashlib
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.study import Study
from hushsum_core.study.members import Address, parse_relay

COORDINATOR = "coordinator"
AGENT = "agent"
RELAY = "relay"
# These flags name a file on the member's host, which an engine must find or mount.
_FILE_FLAGS = {COORDINATOR: (), AGENT: ("--site",), RELAY: ("--cert", "--cert-key")}
_TAKES_NO = {COORDINATOR: ("data",), RELAY: ("key", "data", "env")}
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
    env: Sequence[str] = ()
    admit: Sequence[str] = ()


@dataclass(frozen=True)
class Placement:
    """Where one member runs. `label` stands for its name where few characters are allowed.

    `files` holds the path of its key, and of any other small file, by the flag that names it.
    """

    name: str
    label: str
    role: str
    address: Address | None
    files: dict[str, str]
    data: str | None
    flags: tuple[str, ...]
    chosen_host: str
    command: tuple[str, ...]
    env: str | None
    admit: tuple[str, ...]
    standing: bool = False
    # Sets apart the services of two studies on one host.
    suffix: str = ""

    @property
    def service(self) -> str:
        return f"hushsum-{self.label}{self.suffix}"

    @property
    def state(self) -> str:
        """Its folder's name. A site's studies have the same, and so share its ledger."""
        return self.label if self.role == AGENT else self.label + self.suffix

    @property
    def stays_up(self) -> bool:
        return self.standing or self.role == RELAY

    @property
    def keeps_files(self) -> bool:
        return self.role != RELAY

    @property
    def host(self) -> str:
        """Only a target that picks the hosts asks for this."""
        host = self.chosen_host
        if self.address is not None:
            host = host.replace("{host}", self.address.host)
        elif "{host}" in host:
            raise InputError(
                f"{self.name} has no address in the study, so its host is unknown. Give --host as "
                "NAME=HOST for it."
            )
        return _checked_host(_fill("--host", host, self.name), self.name)

    def has_flag(self, flag: str) -> bool:
        return any(word.partition("=")[0] == flag for word in self.flags)

    def with_paths(self, change: Callable[[str], str]) -> "Placement":
        files = {flag: change(path) for flag, path in self.files.items()}
        data, env = (path and change(path) for path in (self.data, self.env))
        return replace(self, files=files, data=data, env=env)

    def anchored(self) -> "Placement":
        """With full paths on this host, for an engine that starts in a folder of its own."""
        return self.with_paths(_full_path)

    def arguments(self, study: str, out: str | None) -> list[str]:
        """Values are joined to their flags, so that a leading dash is only text."""
        serves = self.standing and self.role == AGENT
        folder = {"--state" if serves else "--out": out if self.keeps_files else None}
        paths = self.files | {"--data": self.data} | folder
        given = [f"{flag}={path}" for flag, path in paths.items() if path is not None]
        return ["serve" if serves else self.role, study, *given, *self.flags]


def plan_placements(
    study: Study, choices: Choices, only: Sequence[str] = (), *, services: bool = True
) -> list[Placement]:
    """The coordinator, then the parties in the study's order, then any relay.

    `services` says whether the target can keep a process up.
    """
    if study.standing and not services:
        raise InputError(
            "This target runs a study once, and a standing study stays up. Use `deploy systemd`, "
            "`compose` or `kubernetes`."
        )
    roster = _roster(study)
    names = list(roster)
    for name in only:
        if name not in names:
            raise _unknown("--only", name, names)
    given = {
        f.name: _by_name(f"--{f.name}", getattr(choices, f.name), names) for f in fields(choices)
    }
    for name, (_, role, _) in roster.items():
        for option in (option for option in given if name in given[option]):
            if option in _TAKES_NO.get(role, ()):
                raise InputError(f"The {role} takes no {option}. Leave that --{option} out.")
            if role == RELAY and not services:
                raise InputError(
                    f"This target does not start the relay. Leave that --{option} out, and run "
                    "`hushsum relay` on its host."
                )

    def placement(name: str, label: str, role: str, address: Address | None) -> Placement:
        def chosen(option: str) -> list[str]:
            return given[option].get(name) or given[option].get(None, [])

        def path(option: str, *default: str) -> str | None:
            paths = [] if option in _TAKES_NO.get(role, ()) else [*default, *chosen(option)]
            return _fill(f"--{option}", paths[-1], name) if paths else None

        for_every_agent = given["flags"].get(None, []) if role == AGENT else []
        texts = [*for_every_agent, *given["flags"].get(name, [])]
        words = [word for text in texts for word in split_words("--flags", text)]
        files, flags = take_flags(words, _FILE_FLAGS[role])
        if "--site" in files and not chosen("data"):
            raise InputError(
                f"{name} has --site, so give its --data too. A launcher passes the table on, and "
                "its default would take the place of the site file's path."
            )
        key = path("key", "{name}.key")
        return Placement(
            name,
            label,
            role,
            address,
            files=({"--key": key} if key else {}) | {f: _fill(f, files[f], name) for f in files},
            data=path("data", "{name}.csv"),
            flags=flags,
            chosen_host=["{host}", *chosen("host")][-1],
            command=tuple(split_words("--command", ["", *chosen("command")][-1])),
            env=path("env"),
            admit=tuple(chosen("admit")),
            standing=study.standing,
            suffix=f"-{study.label}" if study.is_directory else "",
        )

    return [
        placement(name, label, role, address)
        for name, (label, role, address) in roster.items()
        if name in (only or names) and (services or role != RELAY)
    ]


def _roster(study: Study) -> dict[str, tuple[str, str, Address | None]]:
    """Each member's label, role and address, by name."""
    relay = {} if study.relay is None else {RELAY: (RELAY, RELAY, parse_relay(study.relay))}
    for name in (reserved := (COORDINATOR, *relay)):
        if name in study.names:
            raise InputError(f"A party is named {name!r}, as the {name} is. Rename it.")
    labelled = zip(study.parties, labels_for(study.names, reserved), strict=True)
    parties = {party.name: (label, AGENT, party.address) for party, label in labelled}
    return {COORDINATOR: (COORDINATOR, COORDINATOR, study.coordinator.address), **parties, **relay}


def take_flags(
    words: Sequence[str], flags: Sequence[str]
) -> tuple[dict[str, str], tuple[str, ...]]:
    """The values of these flags, and the words that remain."""
    taken = {}
    others = []
    rest = iter(words)
    for word in rest:
        flag, joined, value = word.partition("=")
        if flag in flags:
            taken[flag] = value if joined else next(rest, "")
        else:
            others.append(word)
    return taken, tuple(others)


def labels_for(names: Sequence[str], reserved: Sequence[str] = (COORDINATOR,)) -> list[str]:
    """Distinct DNS labels. A hash of the name sets apart those that would be alike or empty."""
    slugs = [_slug(name) for name in names]
    uses = Counter([*reserved, *slugs])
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
