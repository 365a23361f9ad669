"""Reading, checking and writing the study file, format version 1."""

import dataclasses
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.files import read_text
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula import parse_formula
from hushsum_core.models.model import Model
from hushsum_core.study import Study, changed_fields, check_names, load_graph
from hushsum_core.study.members import Member, format_public_key, parse_address, parse_public_key

STUDY_VERSION = 1
_DEEPEST = 16

STUDY_FILE = "study.toml"
EDGES_FILE = "edges.txt"


class _Entry(msgspec.Struct):
    address: str
    key: str


class _StudyFile(msgspec.Struct, kw_only=True):
    version: int
    model: Model
    run: Settings = Settings()
    coordinator: _Entry
    parties: dict[str, _Entry]


def load_study(path: str | Path) -> Study:
    path = Path(path)
    text = read_text(path, "study file")
    try:
        return parse_study(text, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_study(text: str, folder: Path) -> Study:
    """`folder` is where a relative edge-list path starts."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. Correct that place.") from None
    _check_values(tables)
    _check_version(tables)
    _check_keys(tables)
    try:
        file = msgspec.convert(tables, _StudyFile)
    except (msgspec.ValidationError, OverflowError) as error:
        problem = str(error).replace("$.", "").replace("Object missing", "Missing")
        raise InputError(f"{problem}. `hushsum init` writes a study to compare with.") from None
    if file.model.formula is not None:
        parse_formula(file.model.formula)
    names = list(file.parties)
    check_names(names)
    coordinator = _member("the coordinator", "coordinator", file.coordinator)
    parties = tuple(_member(name, f"parties.{name}", file.parties[name]) for name in names)
    _check_distinct([coordinator, *parties])
    return Study(
        file.model, file.run, coordinator, parties, *load_graph(file.run.graph, names, folder)
    )


def format_study(study: Study) -> str:
    """TOML that `parse_study` reads back as the same study. An edge list keeps its own file."""

    def entry(member: Member) -> dict[str, str]:
        return {"address": str(member.address), "key": format_public_key(member.key)}

    run = changed_fields(study.run)
    if study.graph_file is not None:
        run["graph"] = str(study.graph_file.resolve())
    return tomli_w.dumps(
        {
            "version": STUDY_VERSION,
            "model": changed_fields(study.model),
            "run": run,
            "coordinator": entry(study.coordinator),
            "parties": {party.name: entry(party) for party in study.parties},
        }
    )


def _check_values(value: object, depth: int = 0) -> None:
    """tomllib lets through numbers and nestings that Python cannot even print."""
    if depth > _DEEPEST:
        raise InputError("A value is nested too deeply. Is this the right file?")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError("A whole number is beyond TOML's 64 bits. Shorten it, or quote it.")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth + 1)


def _check_version(tables: dict[str, Any]) -> None:
    if "version" not in tables:
        raise InputError(f"The version is missing. Put `version = {STUDY_VERSION}` at the top.")
    if tables["version"] != STUDY_VERSION:
        raise InputError(
            f"This Hushsum reads `version = {STUDY_VERSION}`, not {tables['version']!r}. "
            "Correct it, or upgrade Hushsum."
        )


def _check_keys(tables: dict[str, Any]) -> None:
    def check(table: object, known: Iterable[str], where: str) -> None:
        for key in table if isinstance(table, dict) else ():
            if key not in known:
                raise InputError(f"Unknown key {key!r} {where}. {did_you_mean(key, known)}")

    check(tables, _StudyFile.__struct_fields__, "at the top level")
    for name, struct in (("model", Model), ("run", Settings), ("coordinator", _Entry)):
        check(tables.get(name), struct.__struct_fields__, f"in [{name}]")
    parties = tables.get("parties")
    for name, entry in parties.items() if isinstance(parties, dict) else ():
        check(entry, _Entry.__struct_fields__, f"in [parties.{name}]")


def _member(name: str, table: str, entry: _Entry) -> Member:
    key = parse_public_key(entry.key, f"The key in [{table}]")
    return Member(name, key, parse_address(entry.address, f"The address in [{table}]"))


def _check_distinct(members: list[Member]) -> None:
    for what in ("key", "address"):
        holders: dict[object, Member] = {}
        for member in members:
            first = holders.setdefault(getattr(member, what), member)
            if first is not member:
                raise InputError(
                    f"{first.name} and {member.name} have the same {what}. Give each its own."
                )


def bundle(study: Study) -> dict[str, str]:
    """The study as text by file name. The files can be moved to any folder and keep its digest."""
    if study.graph_file is None:
        return {STUDY_FILE: format_study(study)}
    run = msgspec.structs.replace(study.run, graph=EDGES_FILE)
    return {
        STUDY_FILE: format_study(dataclasses.replace(study, run=run, graph_file=None)),
        EDGES_FILE: read_text(study.graph_file, "edge list"),
    }
