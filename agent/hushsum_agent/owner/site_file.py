"""The site file, format version 1: where an owner's data is, how to read it, and their policy."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.owner.policy import MIN_COUNT, Policy
from hushsum_core.errors import InputError
from hushsum_core.files import read_text
from hushsum_core.study.toml import convert, parse_tables

SITE_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class SiteTable(ReadOptions):
    """The site file's `[data]`: the reading options, the file, and edits by column."""

    path: str | None = None
    column: dict[str, ColumnEdit] = field(default_factory=dict)


class SiteSettings(msgspec.Struct, frozen=True):
    """All that an owner has decided, in a site file, with flags or with both."""

    version: int = SITE_VERSION
    data: SiteTable = SiteTable()
    policy: Policy = Policy()
    # A command and its arguments, which is run when a request waits.
    notify: tuple[str, ...] = ()


def load_site(path: Path | None, read: ReadOptions, policy: Mapping[str, Any]) -> SiteSettings:
    """The site file, if there is one, with the flags that were given in place of its values."""
    site = SiteSettings() if path is None else _read(path)
    flags = {name: value for name, value in vars(read).items() if value not in (None, ())}
    data = dataclasses.replace(site.data, **flags)
    return msgspec.structs.replace(
        site, data=data, policy=dataclasses.replace(site.policy, **policy)
    )


def _read(path: Path) -> SiteSettings:
    text = read_text(path, "site file")
    try:
        tables = parse_tables(text, [SITE_VERSION])
        data = tables.get("data")
        policy = tables.setdefault("policy", {})
        if isinstance(policy, dict):
            policy.setdefault("min_count", MIN_COUNT)
        if isinstance(data, dict):
            _as_flags(data, path.parent)
        if isinstance(tables.get("notify"), str):
            raise InputError(
                'Give `notify` as a list, since no shell runs it: ["mail", "-s", "Hushsum", "me"].'
            )
        return convert(tables, SiteSettings, "docs/policy.md shows a site file to compare with.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _as_flags(data: dict[str, Any], folder: Path) -> None:
    """A number may be written without quotes, and a path starts at the site file's folder."""
    if isinstance(missing := data.get("missing"), list):
        data["missing"] = [str(code) if type(code) in (int, float) else code for code in missing]
    if type(data.get("sheet")) is int:
        data["sheet"] = str(data["sheet"])
    if isinstance(path := data.get("path"), str) and not path.startswith("~"):
        data["path"] = str(folder / path)
