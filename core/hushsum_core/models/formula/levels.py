"""When two spellings are one level of a category.

Numbers are compared by value, so that 1 and 1.0 agree across sites. Codes such as 0389 and 389
are kept apart where the model spells out both, or where both are stored as strings.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime

from hushsum_core.models.formula.tokens import NUMBER, tidy
from hushsum_core.models.model import Level

TRUTH = {"true": "1", "false": "0"}
_WHOLE = re.compile(r"([+-]?[0-9]{1,200})(?:\.0*)?")
_CODE = re.compile(r"[0-9]+(?:\.[0-9]+)?")
# Programs write an exponent with a sign or after a fraction, so 1E2 is a name, as of a well.
_NAME = re.compile(r"[0-9]+[eE][0-9]+")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_SECONDS = 86_400


def _is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text)) and not _NAME.fullmatch(text)


def level_name(value: Level) -> str:
    """One spelling for a level: 1, 1.0, "01" and True are all "1"."""
    text = tidy(str(value))
    if whole := _WHOLE.fullmatch(text):
        # Through int, since long codes can differ beyond the 53 bits of a float.
        return str(int(whole[1]))
    if _is_number(text) and math.isfinite(number := float(text)):
        return str(int(number)) if number.is_integer() and abs(number) < 1e18 else repr(number)
    return TRUTH.get(text.lower(), text)


def spelling_of(value: Level) -> str:
    """As `level_name`, but text that may be a code keeps its zeros."""
    text = tidy(value) if isinstance(value, str) else ""
    return text if _CODE.fullmatch(text) else level_name(value)


def differ_as_codes(one: str, other: str) -> bool:
    """Of two spellings of one number. A single .0 is only how programs write a float."""
    return one.removesuffix(".0") != other.removesuffix(".0")


def by_value(spellings: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for spelling in spellings:
        groups.setdefault(level_name(spelling), []).append(spelling)
    return groups


def meant_by(word: str, groups: dict[str, list[str]]) -> list[str]:
    """The spellings that a word stands for, of those grouped `by_value`: its own, if present."""
    equal = groups.get(level_name(word), [])
    return [spelling for spelling in equal if not differ_as_codes(spelling, word)] or equal


def days_of(text: str) -> float | None:
    """Since 1970, for a date such as 2024-01-31, with or without a time. Else None."""
    if text[4:5] != "-":
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / _DAY_SECONDS


def equal_to(text: str, groups: dict[str, list[str]]) -> list[str]:
    """The spellings that a comparison takes for this text. A date equals its own midnight."""
    if (days := days_of(text)) is None:
        return meant_by(text, groups)
    return [word for name, words in groups.items() if days_of(name) == days for word in words]


def places_among(spellings: Iterable[str], levels: Sequence[str]) -> list[int]:
    """Each spelling's index in the levels, or -1."""
    places = {level: place for place, level in enumerate(levels)}
    groups = by_value(levels)
    return [
        places[word]
        if word in places
        else places[near[0]]
        if (near := meant_by(word, groups))
        else -1
        for word in spellings
    ]


def unite_spellings(spellings: Iterable[str], stored: Collection[str]) -> tuple[str, ...]:
    """The sorted levels of all sites' spellings, of which some are `stored` as strings."""
    levels: list[str] = []
    for name, equal in by_value(spellings).items():
        apart = len({word.removesuffix(".0") for word in equal if word in stored}) > 1
        levels += (
            {word.removesuffix(".0"): word for word in sorted(equal)}.values() if apart else [name]
        )
    return tuple(sorted(levels, key=level_order))


def level_order(level: str) -> tuple[bool, float, str]:
    """Sort numbers by value, then text by code point."""
    return (False, float(level), level) if _is_number(level) else (True, 0.0, level)
