"""Reading, checking and writing the study file, format versions 1 and 2."""

import dataclasses
from pathlib import Path

import msgspec
import tomli_w

from hushsum_core.errors import InputError
from hushsum_core.files import read_text
from hushsum_core.methods import DEFAULT_METHOD
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula import parse_formula
from hushsum_core.models.model import Model
from hushsum_core.study import Study, changed_fields, check_names, load_graph
from hushsum_core.study.members import Member, format_public_key, parse_address, parse_public_key
from hushsum_core.study.toml import convert, parse_tables

STUDY_VERSIONS = (1, 2)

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
    tables = parse_tables(text, STUDY_VERSIONS)
    model, run = tables.get("model"), tables.setdefault("run", {})
    if isinstance(model, dict) and isinstance(run, dict):
        run.setdefault("method", _default_method(tables["version"], "dimension" in model))
    file = convert(tables, _StudyFile, "`hushsum init` writes a study to compare with.")
    if file.model.formula is not None:
        parse_formula(file.model.formula)
    names = list(file.parties)
    check_names(names)
    coordinator = _member("the coordinator", "coordinator", file.coordinator)
    parties = tuple(_member(name, f"parties.{name}", file.parties[name]) for name in names)
    _check_distinct([coordinator, *parties])
    graph = load_graph(file.run.graph, names, folder)
    return Study(file.model, file.run, coordinator, parties, *graph, version=file.version)


def _default_method(version: int, own_objective: bool) -> str:
    return DEFAULT_METHOD if version == 1 or own_objective else "sealed"


def format_study(study: Study) -> str:
    """TOML that `parse_study` reads back as the same study. An edge list keeps its own file."""

    def entry(member: Member) -> dict[str, str]:
        return {"address": str(member.address), "key": format_public_key(member.key)}

    run = changed_fields(study.run) | {"method": study.run.method}
    if study.graph_file is not None:
        run["graph"] = str(study.graph_file.resolve())
    return tomli_w.dumps(
        {
            "version": study.version,
            "model": changed_fields(study.model),
            "run": run,
            "coordinator": entry(study.coordinator),
            "parties": {party.name: entry(party) for party in study.parties},
        }
    )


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
