"""Changing the members of a study file, while the rest of its text stays as it is."""

import contextlib
import copy
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.files import read_text, write_atomically
from hushsum_core.study import Study
from hushsum_core.study.file import load_study, parse_study
from hushsum_core.study.template import named_entries

Tables = dict[str, Any]

_GROUPS = ("parties", "analysts")


def change_members(
    path: Path,
    remove: Sequence[str],
    parties: Sequence[str],
    analysts: Sequence[str],
    keys: Sequence[str],
    contacts: Sequence[str],
) -> Study:
    """Each entry is as its flag takes it. The file changes only if all of them can be made."""
    load_study(path)
    text = read_text(path, "study file")
    before: Tables = {group: {} for group in _GROUPS} | tomllib.loads(text)
    after = copy.deepcopy(before)
    for name in map(_normal, remove):
        del _group_of(after, name)[name]
    for group, flag, entries in (
        ("parties", "--add-party", parties),
        ("analysts", "--add-analyst", analysts),
    ):
        for name, entry in named_entries(flag, list(map(_normal, entries))):
            if any(name in after[each] for each in _GROUPS):
                raise InputError(f"{name} is a member already. For a new key, give --replace-key.")
            after[group][name] = entry
    for name, entry in named_entries("--replace-key", list(map(_normal, keys))):
        _entry_of(after, name).update(entry)
    for name, equals, contact in (_normal(each).partition("=") for each in contacts):
        if not equals:
            raise InputError("Give each --contact as NAME=TEXT.")
        _entry_of(after, name)["contact"] = contact
    text = _rewritten(text, before, after)
    study = parse_study(text, path.parent)
    try:
        mode = path.stat().st_mode
        write_atomically(path.resolve(), text.encode())
        path.chmod(mode)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None
    return study


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _group_of(tables: Tables, name: str) -> Tables:
    for group in _GROUPS:
        if name in tables[group]:
            members: Tables = tables[group]
            return members
    hint = did_you_mean(name, [member for group in _GROUPS for member in tables[group]])
    raise InputError(f"{name!r} is neither a party nor an analyst. {hint}")


def _entry_of(tables: Tables, name: str) -> Tables:
    is_hub = name == "coordinator" and not any(name in tables[group] for group in _GROUPS)
    entry: Tables = (tables if is_hub else _group_of(tables, name))[name]
    return entry


def _rewritten(text: str, before: Tables, after: Tables) -> str:
    """Only the changed members' own tables are written anew. Lines of comment stay."""
    old = _member_tables(before)
    new = _member_tables(after)
    sections = []
    for section in re.split(r"^(?=[ \t]*\[)", text, flags=re.MULTILINE):
        place = _place_of(section)
        if place in old and old[place] != new.get(place):
            comments = re.findall(r"^[ \t]*#.*\n", section, re.MULTILINE)
            section = "".join([new.get(place, ""), "\n" * (place in new), *comments])
        sections.append(section)
    added = [table for place, table in new.items() if place not in old]
    text = "\n".join(["".join(sections).rstrip() + "\n", *added])
    with contextlib.suppress(tomllib.TOMLDecodeError):
        if {group: {} for group in _GROUPS} | tomllib.loads(text) == after:
            return text
    raise InputError("Not every member has a table like [parties.north]. Edit the file by hand.")


def _member_tables(tables: Tables) -> dict[tuple[str, ...], str]:
    found: dict[tuple[str, ...], str] = {
        (group, name): tomli_w.dumps({group: {name: entry}})
        for group in _GROUPS
        for name, entry in tables[group].items()
    }
    return found | {("coordinator",): tomli_w.dumps({"coordinator": tables["coordinator"]})}


def _place_of(section: str) -> tuple[str, ...]:
    """The keys in its header."""
    place = []
    with contextlib.suppress(tomllib.TOMLDecodeError):
        header = tomllib.loads(section.partition("\n")[0])
        while isinstance(header, dict) and header:
            key, header = header.popitem()
            place.append(key)
    return tuple(place)
