"""The study files that `hushsum init` writes: a complete one, or a commented one to fill in."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from hushsum_core.errors import InputError
from hushsum_core.methods import DEFAULT_METHOD, METHODS
from hushsum_core.methods.settings import Settings
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula import model_formula
from hushsum_core.models.method_choice import choose_method
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.study import Study, check_names
from hushsum_core.study.file import parse_study

_TIMEOUT = 600
_FIRST_LINE = "# A Hushsum study. Every member needs this same file; it holds no secret.\n"
_HEAD = """\
# Fill in each address and key, then run `hushsum check` on it.
version = 1  # with 2, every party's guards refuse a revealing model instead of warning of it

[model]
{formula}
{family}  # one of {families}
# l2 = 1.0                  # a ridge penalty
# offset = "log_exposure"   # a column
# weights = "weight"        # a column

# Declare each category's levels, the reference first. Otherwise the parties unite theirs,
# which shows level names to the others.
# [model.levels]
# region = ["north", "south"]

[run]
method = "{method}"  # one of {methods}; they differ in what other parties can learn
timeout = {timeout}  # seconds to wait for a party that is missing or silent
# graph = "exponential"     # or ring, chords, complete, or an edge-list file
# drop_absent = false       # true goes on without an absent party, which can reveal its totals

# An address is where the others dial. A key is the line that `hushsum keygen` printed there.
[coordinator]
address = "hub.example.org:7400"
key = "<public key>"
"""


def write_template(
    path: Path, formula: str, family: str, method: str | None, parties: Sequence[str]
) -> None:
    model_formula(model := Model(formula=formula, family=family))
    method = choose_method(model, method, DEFAULT_METHOD)
    Settings(method=method)
    check_names(parties)
    text = _FIRST_LINE + _HEAD.format(
        timeout=_TIMEOUT,
        families=", ".join(FAMILIES),
        method=method,
        methods=", ".join(METHODS),
        formula=tomli_w.dumps({"formula": formula}).strip(),
        family=tomli_w.dumps({"family": family}).strip(),
    )
    for number, name in enumerate(parties, start=1):
        entry = {"address": f"host{number}.example.org:7401", "key": "<public key>"}
        text += "\n" + tomli_w.dumps({"parties": {name: entry}})
    _write_new(path, text)


def write_study(
    path: Path,
    model: Model | None,
    method: str | None,
    parties: Sequence[str],
    coordinator: str,
    relay: str | None,
    analysts: Sequence[str] = (),
    version: int = 2,
) -> Study:
    """A study from each member's NAME=KEY[@ADDRESS] and the coordinator's KEY."""
    sites = named_entries("--party", parties)
    askers = named_entries("--analyst", analysts)
    check_names([name for name, _ in sites], [name for name, _ in askers])
    if model is not None and model.dimension is None:
        model_formula(model)
    tables = {
        "version": version,
        "model": model and changed_fields(model),
        "run": ({} if method is None else {"method": method}) | {"timeout": _TIMEOUT},
        "relay": None if relay is None else {"address": relay},
        "coordinator": _entry(coordinator),
        "parties": dict(sites),
        "analysts": dict(askers),
    }
    toml = tomli_w.dumps({name: table for name, table in tables.items() if table})
    text = unicodedata.normalize("NFC", _FIRST_LINE + toml)
    study = parse_study(text, path.parent)
    _write_new(path, text)
    return study


def named_entries(flag: str, entries: Sequence[str]) -> list[tuple[str, dict[str, str]]]:
    named = [entry.rpartition("=") for entry in entries]
    if not all(name for name, _, _ in named):
        raise InputError(f"Give each {flag} as NAME=KEY. A party's may end in @HOST:PORT.")
    return [(name, _entry(entry)) for name, _, entry in named]


def _entry(text: str) -> dict[str, str]:
    key, at, address = text.partition("@")
    return {"address": address, "key": key} if at else {"key": key}


def _write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Choose another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None
