"""Reading a TOML file that people edit into a typed struct, with errors that help them."""

import tomllib
from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from hushsum_core import limits
from hushsum_core.errors import InputError, did_you_mean

T = TypeVar("T")


def parse_tables(text: str, versions: Sequence[int]) -> dict[str, Any]:
    """The file's tables, if it states one of these format versions."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. Correct that place.") from None
    require_version(tables, versions)
    return tables


def require_version(tables: dict[str, Any], versions: Sequence[int]) -> None:
    _check_values(tables)
    known = " or ".join(f"`version = {version}`" for version in versions)
    if "version" not in tables:
        raise InputError(f"The version is missing. Put {known} at the top.")
    if tables["version"] not in versions:
        given = tables["version"]
        raise InputError(f"This Hushsum reads {known}, not {given!r}. Correct it, or upgrade.")


def convert(
    tables: dict[str, Any], kind: type[T], advice: str, top: str = " at the top level"
) -> T:
    """An unknown key is an error, since it may be a misspelt rule. `top` says where it is."""
    _check_keys(tables, inspect.type_info(kind), (), top)
    try:
        return msgspec.convert(tables, kind)
    except (msgspec.ValidationError, OverflowError) as error:
        problem = str(error).replace("$.", "").replace("Object missing", "Missing")
        raise InputError(f"{problem}. {advice}") from None


def _check_values(value: object, depth: int = 0) -> None:
    """tomllib lets through numbers and nestings that Python cannot even print."""
    if depth > limits.MAX_TOML_DEPTH:
        raise InputError("A value is nested too deeply. Is this the right file?")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError("A whole number is beyond TOML's 64 bits. Shorten it, or quote it.")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth + 1)


def _check_keys(table: object, kind: inspect.Type, path: tuple[str, ...], top: str = "") -> None:
    if isinstance(kind, inspect.UnionType):
        kind = kind.types[0]
    for key, value in table.items() if isinstance(table, dict) else ():
        if isinstance(kind, inspect.DictType):
            _check_keys(value, kind.value_type, (*path, key))
        elif isinstance(kind, inspect.StructType | inspect.DataclassType):
            fields = {field.name: field.type for field in kind.fields}
            if key not in fields:
                where = f" in [{'.'.join(path)}]" if path else top
                raise InputError(f"Unknown key {key!r}{where}. {did_you_mean(key, fields)}")
            _check_keys(value, fields[key], (*path, key))
