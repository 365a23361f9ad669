"""Reading, checking and writing the study file, format versions 1 to 3."""

import dataclasses
from pathlib import Path

import msgspec
import tomli_w

from hushsum_core.errors import InputError, listed
from hushsum_core.files import read_text
from hushsum_core.methods import DEFAULT_METHOD
from hushsum_core.methods.settings import Settings
from hushsum_core.models.method_choice import choose_method
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.models.options import OF_PLANS
from hushsum_core.study import Study, check_names, load_graph
from hushsum_core.study.members import (
    Member,
    format_public_key,
    parse_address,
    parse_public_key,
    parse_relay,
)
from hushsum_core.study.toml import convert, parse_tables
from hushsum_core.study.watched import Watched

STUDY_VERSIONS = (1, 2, 3)

STUDY_FILE = "study.toml"
EDGES_FILE = "edges.txt"


class _Entry(msgspec.Struct):
    key: str
    address: str | None = None
    contact: str = ""


class _Analyst(msgspec.Struct):
    key: str
    contact: str = ""


class _Relay(msgspec.Struct):
    address: str


class _StudyFile(msgspec.Struct, kw_only=True):
    version: int
    model: Model | None = None
    run: Settings = Settings()
    relay: _Relay | None = None
    coordinator: _Entry
    parties: dict[str, _Entry]
    analysts: dict[str, _Analyst] = {}


def load_study(path: str | Path) -> Study:
    path = Path(path)
    text = read_text(path, "study file")
    try:
        return parse_study(text, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def watch_study(path: Path) -> Watched[Study]:
    def edge_list(study: Study) -> list[Path]:
        return [] if study.graph_file is None else [study.graph_file]

    return Watched(lambda: load_study(path), [path], edge_list)


def parse_study(text: str, folder: Path) -> Study:
    """`folder` is where a relative edge-list path starts."""
    tables = parse_tables(text, STUDY_VERSIONS)
    model = tables.get("model", {})
    run = tables.setdefault("run", {})
    asked = run.get("method") if isinstance(run, dict) else None
    if isinstance(model, dict) and isinstance(run, dict):
        run.setdefault("method", _default_method(tables["version"], "dimension" in model))
        if tables["version"] >= 3 and "model" not in tables:
            # Every party is then one hop from the leader, so a total takes the least time.
            run.setdefault("graph", "wheel")
    file = convert(tables, _StudyFile, "`hushsum init` writes a study to compare with.")
    _check_model(file)
    if file.model is not None:
        method = choose_method(file.model, asked, file.run.method)
        file.run = msgspec.convert(run | {"method": method}, Settings)
    names = list(file.parties)
    check_names(names, list(file.analysts))
    coordinator = _member("the coordinator", "coordinator", file.coordinator)
    parties = tuple(_member(name, f"parties.{name}", file.parties[name]) for name in names)
    analysts = tuple(
        _member(name, f"analysts.{name}", _Entry(entry.key, None, entry.contact))
        for name, entry in file.analysts.items()
    )
    _check_distinct([coordinator, *parties, *analysts])
    relay = _checked_relay(file, [coordinator, *parties])
    graph = load_graph(file.run.graph, names, folder)
    return Study(
        file.model,
        file.run,
        coordinator,
        parties,
        *graph,
        version=file.version,
        relay=relay,
        analysts=analysts,
    )


def _check_model(file: _StudyFile) -> None:
    if file.model is not None:
        if file.analysts:
            raise InputError("Analysts choose the models of a standing study. Leave [model] out.")
        for key in changed_fields(file.model).keys() & OF_PLANS:
            raise InputError(f"`{key}` belongs to a plan, not to a study's [model]. Leave it out.")
    elif file.version == 1:
        raise InputError("There is no [model]. Add one, or `version = 2` for a standing study.")
    elif file.run.drop_absent:
        raise InputError(
            "In a standing study, the same model with and without a party would reveal that "
            "party's totals. Leave `drop_absent` out."
        )


def _checked_relay(file: _StudyFile, members: list[Member]) -> str | None:
    if file.relay is not None:
        if file.version == 1:
            raise InputError("A [relay] needs `version = 2`. Change the version at the top.")
        parse_relay(url := file.relay.address.strip())
        return url
    if dialling := [member.name for member in members if member.address is None]:
        raise InputError(
            f"There is no address for {listed(dialling)}. Give each its `address`, or name "
            "a relay in a study of version 2."
        )
    return None


def _default_method(version: int, own_objective: bool) -> str:
    return DEFAULT_METHOD if version == 1 or own_objective else "sealed"


def format_study(study: Study) -> str:
    """TOML that `parse_study` reads back as the same study. An edge list keeps its own file."""

    def entry(member: Member) -> dict[str, str]:
        address = {} if member.address is None else {"address": str(member.address)}
        contact = {"contact": member.contact} if member.contact else {}
        return address | {"key": format_public_key(member.key)} | contact

    analysts = {analyst.name: entry(analyst) for analyst in study.analysts}
    run = changed_fields(study.run) | {"method": study.run.method}
    if study.is_directory:
        run["graph"] = study.run.graph
    if study.graph_file is not None:
        run["graph"] = str(study.graph_file.resolve())
    return tomli_w.dumps(
        {
            "version": study.version,
            **({} if study.standing else {"model": changed_fields(study.model)}),
            "run": run,
            **({} if study.relay is None else {"relay": {"address": study.relay}}),
            "coordinator": entry(study.coordinator),
            "parties": {party.name: entry(party) for party in study.parties},
            **({"analysts": analysts} if analysts else {}),
        }
    )


def _member(name: str, table: str, entry: _Entry) -> Member:
    key = parse_public_key(entry.key, f"The key in [{table}]")
    where = f"The address in [{table}]"
    address = None if entry.address is None else parse_address(entry.address, where)
    return Member(name, key, address, entry.contact)


def _check_distinct(members: list[Member]) -> None:
    for what in ("key", "address"):
        holders: dict[object, Member] = {}
        for member in members:
            first = holders.setdefault(getattr(member, what), member)
            if first is not member and getattr(member, what) is not None:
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
