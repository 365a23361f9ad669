"""How numbers and missing values are written in cells."""

import math
import re
import string
from collections.abc import Iterable
from decimal import Decimal

MISSING = frozenset(
    {"", "?", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
    # Stata's and SAS's own kinds of missing value.
    | {f".{letter}" for letter in string.ascii_letters + "_"}
)
# What spreadsheets write in a cell that they cannot compute, in any language.
ERROR_CELL = re.compile(
    r"#(?:¡?[^\W\d_][\w/]{1,14}[!?]"
    r"|¿NOMBRE\?|NV|N/[BD]|GETTING_DATA|#{2,})|Err:\d{3}"
)
NON_ANSWER = re.compile(
    r"unk(nown|n)?|asku|nask|ni|dk|(do not|don.?t|does not) (know|apply)|refus\w+|declined.*"
    r"|no (answer|response|data|information)|prefer not.*|n\.? ?[/.] ?[adkr]\.?|unsure|missing"
    r"|not (known|sure|stated|asked|answered|applicable|available|recorded|reported|done|tested)"
    r"|unbekannt|k\.? ?a\.|keine angabe|inconnu|desconocido|[-?*]+",
    re.IGNORECASE,
)
_MONTH = (
    r"(jan|j[äa]n|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[bpv]r|ma[iyg]|mei|ju[inl]|giu|lug|a[ou][gû]"
    r"|ago|se[pt]|o[ckut]t|nov|d[eéi][cz])[^\W\d]{0,7}\.?"
)
_DAY = r"\d{1,2}(st|nd|rd|th|\.| de)?"
_YEAR = r"(de )?'?\d\d(\d\d)?"
# A day, perhaps with its weekday and time, or a time of day, or a duration.
DATE = re.compile(
    rf"([^\W\d]{{2,10}},? )?(\d{{1,4}}(?P<mark>[-/.]) ?\d{{1,2}}(?P=mark) ?\d{{1,4}}"
    rf"|{_DAY}[-/ ]?{_MONTH}([-/ ,]*{_YEAR})?|{_MONTH}[-/ ]{_DAY}[-/ ,]+{_YEAR}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY}|\d{{4}}[年년] ?\d\d?[月월] ?\d\d?[日일]"
    rf"|{_MONTH} +\d\d? \d\d:\d\d)"
    r"([ T:,]\s*\d.*)?|(-?\d+ days?,? \+?)?\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]\.?m\.?)?",
    re.IGNORECASE,
)
OTHER_MARK = {".": ",", ",": "."}

_SPACERS = " '\u2019\u00a0\u2009\u202f"
# The typographic minus, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}


def _pattern(mark: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]}{_SPACERS}][0-9]{{3}})+"
    digits = rf"(?:{grouped}(?:[{mark}][0-9]*)?|[0-9]++(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)"
    return rf"[+\-\u2212]?{digits}(?:[eE][+-]?[0-9]+)?"


def _proof(mark: str) -> str:
    end = r"\s*(?![^\0])"
    return rf"(?!{_pattern(OTHER_MARK[mark])}{end}){_pattern(mark)}{end}"


_NUMBER = {mark: re.compile(_pattern(mark)) for mark in OTHER_MARK}
# A cell, in a NUL-joined chunk, that is a number under one decimal mark only.
_PROOF = re.compile(rf"(?<![^\0])\s*+(?:(?P<point>{_proof('.')})|(?P<comma>{_proof(',')}))")
_DIGITS_ONLY = {
    mark: str.maketrans({mark: "."} | dict.fromkeys(other + _SPACERS))
    for mark, other in OTHER_MARK.items()
}
_SPECIAL = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def plain_number(cell: str, mark: str) -> str | None:
    """The cell as `float` reads it, or None if it is no number under this decimal mark."""
    cell = cell.strip().translate(_PLAIN)
    if _NUMBER[mark].fullmatch(cell):
        return cell.translate(_DIGITS_ONLY[mark])
    return cell if _SPECIAL.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(plain_number(cell, mark) for mark in OTHER_MARK)


def proven_mark(chunks: Iterable[str]) -> tuple[str, str] | None:
    """The decimal mark of the first cell that leaves no doubt (0.5, not 1.234), and that cell."""
    for chunk in chunks:
        if ("." in chunk or "," in chunk) and (match := _PROOF.search(chunk)):
            return ("." if match["point"] else ","), match[0].strip()
    return None


def cell_text(value: object) -> str:
    """A typed value as a cell. A float gets no decimal mark, so no setting can misread it."""
    if value is None:
        return ""
    if isinstance(value, float | Decimal) and math.isfinite(value):
        digits, _, exponent = str(value).lower().partition("e")
        whole, _, fraction = digits.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction):+}"
    return str(value)
