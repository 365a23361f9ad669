"""What every reader is asked for, and what it returns."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from hushsum_agent.data.doubts import Doubt
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, listed, printable
from hushsum_core.limits import MAX_NAME_CHARS
from hushsum_core.models.formula.tokens import name_key, tidy

if TYPE_CHECKING:
    import pandas as pd


class ArrowFrame(Protocol):
    """A polars frame, a pyarrow table or the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = "str | PathLike[str] | pd.DataFrame | ArrowFrame"

# What pandas calls an index that it has saved and read back.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|__index_level_\d+__")


@dataclass(frozen=True)
class DataFile:
    """A file to read. In messages it is its `label`, which for an unpacked copy is the original."""

    path: Path
    label: str

    def __str__(self) -> str:
        return self.label


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class TextCells:
    """A column as written. Each chunk is its cells joined by NUL, a tenth the size of a list."""

    chunks: list[str] = field(default_factory=list)
    # A data frame's own statement that these are categories, even if they look like numbers.
    categorical: bool = False
    # Whether the source has types, and says that these are strings.
    stored: bool = False
    # The first level of an ordered category.
    lowest: str | None = None
    # The numbers behind cells that are value labels.
    codes: Array | None = None
    value_labels: dict[float, str] = field(default_factory=dict)

    def extend(self, cells: Sequence[str]) -> None:
        chunk = "\0".join(cells)
        if chunk.count("\0") >= len(cells) > 0:
            chunk = "\0".join(cell.replace("\0", "\ufffd") for cell in cells)
        if cells:
            self.chunks.append(chunk)

    def __iter__(self) -> Iterator[str]:
        for chunk in self.chunks:
            yield from chunk.split("\0")


@dataclass(frozen=True)
class Selection:
    """What a reader is asked for. `names` must be in the header, and help to find it.

    `choose` is given the header's names. It returns the columns to read, each with whether its
    exact spelling matters because it holds category levels. `words` are texts that the file may
    hold, which tell code pages apart.
    """

    names: tuple[str, ...]
    choose: Callable[[list[str]], dict[str, bool]]
    words: tuple[str, ...] = ()
    keep_empty_rows: bool = False
    # Whose table it is, since a frame has no name of its own.
    party: str = ""


class Pick(NamedTuple):
    position: int
    name: str
    as_text: bool


@dataclass
class Table:
    """The chosen columns by name, in the file's order. NaN is missing in a numeric one."""

    label: str
    columns: dict[str, Array | TextCells]
    rows: int
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    delimiter: str = ""
    # Each row's number in the file, where it was read row by row.
    lines: Sequence[int] = ()
    # The decimal marks that the first rows prove, in any column.
    marks: frozenset[str] = frozenset()
    # Whether a line above the header could be the header too. The selection has then picked it.
    header_in_doubt: bool = False
    encoding_guessed: bool = False
    # The label of each row that begins like a summary, such as Total.
    summary_labels: dict[int, str] = field(default_factory=dict)
    # By column: those that are stored as true and false, and a site file's missing codes.
    booleans: set[str] = field(default_factory=set)
    missing: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Those that a site file has converted, after it took their missing codes out.
    converted: set[str] = field(default_factory=set)
    # The keys of those that have a range in a codebook, and so are numbers however stored.
    ranged: set[str] = field(default_factory=set)
    # By step, each row's value of predict(), and whether some of those are only stand-ins.
    fitted: dict[str, Array] = field(default_factory=dict)
    awaits_fits: bool = False

    def at(self, row: int) -> str:
        return f"{self.label}, {self.place(row)}"


class ColumnError(InputError):
    """A fault that concerns only the models that need this column."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(printable(message, 2000))
        self.column = column


def unreadable(message: str) -> InputError:
    return InputError(printable(message, 2000))


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def pick_columns(label: str, header: Sequence[str], selection: Selection) -> list[Pick]:
    """Match the selection to a header by name. Columns that it does not use are not judged."""
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        if not _UNNAMED.fullmatch(key := name_key(name)):
            positions.setdefault(key, []).append(position)
    named = [tidy(header[found[0]]) for found in positions.values()]
    for name in selection.names:
        if name_key(name) not in positions:
            raise _no_column(label, name, named)
    picks = []
    for name, as_text in selection.choose(named).items():
        found = positions.get(name_key(name))
        if found is None:
            raise _no_column(label, name, named)
        if len(found) > 1:
            raise ColumnError(
                f"{label} has {shown(name)} twice, as columns {found[0] + 1} and {found[1] + 1} "
                "(letter case and spaces do not count). Rename one.",
                name,
            )
        if len(name) > MAX_NAME_CHARS:
            raise ColumnError(f"{label}: the name {shown(name)} is too long. Shorten it.", name)
        picks.append(Pick(found[0], name, as_text))
    return sorted(picks)


def _no_column(label: str, name: str, named: list[str]) -> InputError:
    spelling = {name_key(column): column for column in named}
    near = difflib.get_close_matches(name_key(name), spelling, n=3)
    if re.fullmatch(r"(np\.)?log\w*\(.+\)", name):
        advice = f"A function belongs in the formula: for an offset, add + offset({name}) there."
    elif near:
        advice = f"Did you mean {' or '.join(shown(spelling[key]) for key in near)}?"
    else:
        known = listed([*map(shown, named)], 30)
        advice = (
            f"Its columns are: {known or 'none'}. If that is not its header, give --skip-rows, "
            "--delimiter or --columns."
        )
    return ColumnError(f"{label} has no column {name!r}. {advice}", name)
