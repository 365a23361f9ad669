"""A formula's names, literals and operators, and when two names are the same."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from hushsum_core import limits
from hushsum_core.errors import InputError, printable

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_REFUSAL = "The formula cannot be used: "
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))

# A dot is part of a name, as in PM2.5. There is no attribute access for it to mean.
_NAME = r"[^\W\d]\w*(?:\.[^\W_]\w*)*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+) | (?P<name>{_NAME}) | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"\\]*"|'[^'\\]*')
    | (?P<operator>\*\*|//|[<>=!]=|%in%|%%|&&|\|\||[-+*/%^:~()\[\],<>=&|!]|\.(?![\w.]))
    | (?P<number>(?>{NUMBER.pattern})(?![\w.]))""",
    re.VERBOSE,
)


def tidy(text: str) -> str:
    """Drop the differences that nobody can see: stray spaces and Unicode composition."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    # Names and levels reach other parties' terminals.
    return text if text.isprintable() else _CONTROL.sub("\ufffd", text)


def name_key(name: str) -> str:
    """The key that column names are matched by. It ignores letter case and stray spaces."""
    return tidy(name).casefold()


class Token(NamedTuple):
    kind: str
    text: str


def refuse(problem: str) -> InputError:
    """The error for a formula. Every party holds the formula, so its text is public."""
    message = f"{_REFUSAL}{printable(problem)}"
    return InputError(message, public=message)


@contextlib.contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Name another subject than the formula in an error of the block."""
    try:
        yield
    except InputError as error:
        message = f"{subject} cannot be used: {str(error).removeprefix(_REFUSAL)}"
        raise InputError(message, public=message) from None


def quote(name: str) -> str:
    """A column name as a formula would spell it."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def tokenize(formula: str) -> list[Token]:
    limits.require_within(
        len(formula), limits.MAX_FORMULA_CHARS, "formula characters", "Shorten it."
    )
    tokens = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            raise refuse(
                f"{formula[position : position + 20]!r} is not allowed at character "
                f"{position + 1}. Put an unusual column name in `backticks` and arithmetic "
                "in I(...), and close every quote."
            )
        kind = match.lastgroup
        text = match[match.lastgroup]
        position = match.end()
        if len(text) > limits.MAX_NAME_CHARS and kind != "space":
            raise refuse(f"{text[:20]!r}... is over {limits.MAX_NAME_CHARS} characters long.")
        if kind == "text":
            tokens.append(Token(kind, text[1:-1]))
        elif kind != "space":
            tokens.append(Token(kind, "**" if match[0] == "^" else tidy(text)))
    return tokens
