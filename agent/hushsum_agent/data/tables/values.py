"""From a column's cells to numbers or to category levels."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.odd_values import is_ordinary, label_doubts, shared_labels
from hushsum_agent.data.tables.spelling import (
    DATE,
    ERROR_CELL,
    MISSING,
    OTHER_MARK,
    is_number,
    plain_number,
    proven_mark,
)
from hushsum_agent.data.tables.table import Table, TextCells, shown
from hushsum_agent.data.tables.written_dates import DateError, in_form, read_dates
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_LEVELS
from hushsum_core.models.formula.levels import TRUTH, days_of, level_name, spelling_of
from hushsum_core.models.formula.tokens import tidy

_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[0-9][.,][0-9]{3}[.,][0-9]")
# Amounts, percentages and measures with a unit.
_QUANTITY = re.compile(
    r"[-+(]?[$€£¥₹] ?[-+]?[\d.,' ]+\)?|[-+]?\d[\d.,']*( ?[%$€£¥°]\w?| [^\W\d][\w/]{0,4})"
    r"|'[-+]?[\d.,]+|=\".*\""
)
_LIMIT = re.compile(r"[<>≤≥]=? ?([\d.,]+)")

Advice = Callable[[list[str]], str]


class Labels(NamedTuple):
    """A categorical column: `codes` index `levels`, which are spellings. -1 is missing."""

    codes: NDArray[np.int32]
    levels: list[str]


class ColumnReader:
    """One column of a table, read as whatever the model needs."""

    def __init__(self, table: Table, name: str, options: ReadOptions) -> None:
        self._table = table
        self._name = name
        self._decimal = options.decimal
        self._cells = table.columns[name]
        shared = () if name in table.converted else options.missing
        self._given = {tidy(marker) for marker in (*shared, *table.missing.get(name, ()))}
        self._missing = MISSING | self._given
        self._missing_numbers = self._as_numbers(self._given)
        self._shared_codes = self._as_numbers(shared)
        # Whether a code for all columns occurs in this one, and whether among its ordinary values.
        self.has_shared_code = self.code_is_ordinary = False
        self.levels_are_codes = False
        self.is_boolean = name in table.booleans

    def _as_numbers(self, markers: Iterable[str]) -> list[float]:
        plain = (plain_number(tidy(marker), self._decimal or ".") for marker in markers)
        return [float(marker) for marker in plain if marker]

    def _doubt(self, kind: str, text: str) -> None:
        if not any(doubt[:2] == (kind, self._name) for doubt in self._table.doubts):
            self._table.doubts.append(Doubt(kind, self._name, f"It has {shown(text)}."))

    def _is_missing(self, text: str) -> bool:
        if text in self._missing:
            return True
        if is_error := ERROR_CELL.fullmatch(text) is not None:
            self._doubt("error cells", text)
        return is_error

    def _distinct(self, column: TextCells) -> Iterator[str]:
        """The cells that are not missing, each once for every chunk."""
        for chunk in column.chunks:
            for cell in map(tidy, dict.fromkeys(chunk.split("\0"))):
                coded = (
                    self._missing_numbers
                    and float(plain_number(cell, ".") or "nan") in self._missing_numbers
                )
                if not (coded or self._is_missing(cell)):
                    yield cell

    def kind(self) -> str:
        """ "text" for words and no number, "codes" for what can be either, and else "number".

        A mixture of words and numbers is left for `numbers` to report.
        """
        if not isinstance(cells := self._cells, TextCells):
            return "number"
        if cells.codes is not None:
            labels = [cells.value_labels.get(code, "") for code in self._codes(cells).tolist()]
            return "codes" if all(labels) and not all(map(is_number, labels)) else "number"
        words: dict[str, None] = {}
        for cell in self._distinct(cells):
            if cells.categorical:
                return "text"
            if is_number(cell):
                return "number" if not cells.stored or words else self._kind_of_strings(cells)
            if cell.lower() not in TRUTH and len(words) < MAX_LEVELS:
                words[cell] = None
        dates = [word for word in words if DATE.fullmatch(word)]
        if 2 * len(dates) > len(words) or (
            words and all(map(_QUANTITY.fullmatch, words.keys() - dates))
        ):
            raise self._fault(
                next(iter(dates or words)),
                "looks like a date or a number with a unit, as does the whole column. Write plain "
                "numbers, leave the column out, or make it a category with C(...).",
            )
        return "text" if words else "number"

    def _codes(self, cells: TextCells) -> Array:
        """The distinct ones of a labelled column that are not missing."""
        codes = np.unique(() if cells.codes is None else cells.codes)
        gone = [code for code, label in cells.value_labels.items() if tidy(label) in self._given]
        return codes[~(np.isnan(codes) | np.isin(codes, [*gone, *self._missing_numbers]))]

    def _kind_of_strings(self, cells: TextCells) -> str:
        """Numbers are often strings only because a reader did not know a marker or the comma."""
        distinct = set(map(tidy, cells)) - {""}
        unparsed = any(cell in self._missing - {"nan"} or "," in cell for cell in distinct)
        return "number" if unparsed or not all(map(is_number, distinct)) else "codes"

    def numbers(self, advice: Advice) -> Array:
        """NaN where missing. `advice` says what to do about a word, given the column's words."""
        cells = self._cells
        if not isinstance(cells, TextCells):
            values = cells
        elif cells.codes is None:
            values = self._parse(cells, advice)
        else:
            values = np.where([tidy(cell) in self._given for cell in cells], np.nan, cells.codes)
            for kind, label in label_doubts(self._codes(cells), cells.value_labels):
                self._doubt(kind, label)
        if self._missing_numbers and (coded := np.isin(values, self._missing_numbers)).any():
            shared = set(values[coded].tolist()) & set(self._shared_codes)
            rest = values[~coded]
            self.code_is_ordinary = any(
                is_ordinary(code, int((values == code).sum()), rest) for code in shared
            )
            self.has_shared_code = bool(shared)
            values = np.where(coded, np.nan, values)
        return values

    def holds_dates(self) -> bool:
        if not isinstance(self._cells, TextCells) or self._cells.codes is not None:
            return False
        first = next(self._distinct(self._cells), "")
        return not is_number(first) and bool(DATE.fullmatch(first) or days_of(first))

    def dates(self) -> Array:
        """Days since 1970, or NaN."""
        assert isinstance(self._cells, TextCells)
        try:
            days = read_dates(dict.fromkeys(self._distinct(self._cells)))
        except DateError as error:
            raise self._fault(*error.args) from None
        known = {cell: days.get(tidy(cell), math.nan) for cell in set(self._cells)}
        return np.fromiter(map(known.__getitem__, self._cells), np.float64)

    def dates_in(self, form: str) -> TextCells:
        """Written as 2024-01-31."""
        if not isinstance(self._cells, TextCells):
            numbers = self._cells.tolist()
            self._cells = TextCells()
            self._cells.extend(list(map(str, numbers)))
        # A stored 20240131 may have come as 20240131.0.
        written = {
            text: spelling_of(text).removesuffix(".0") for text in self._distinct(self._cells)
        }
        try:
            dates = {text: in_form(spelling, form) for text, spelling in written.items()}
        except DateError as error:
            text = next(text for text in written if written[text] == error.args[0])
            raise self._fault(text, error.args[1]) from None
        cells = TextCells()
        cells.extend([dates.get(tidy(cell), "") for cell in self._cells])
        return cells

    def labels(self, expected: Collection[str]) -> Labels:
        """A level that the model names, such as NA for North America, is not missing.

        A column with value labels gives those, unless the model names only numbers.
        """
        cells = self._cells
        named = set(map(level_name, expected))
        missing_codes = set(map(level_name, self._missing_numbers))
        stored = isinstance(cells, TextCells) and cells.stored
        levels: dict[str, int] = {}

        def code(level: str) -> int:
            if (name := level_name(level)) not in named:
                if (
                    stored
                    and name.strip("<>#").replace("/", "").isalpha()
                    and name in MISSING - self._given - {"nan"}
                ):
                    self._doubt("stored NA", name)
                kept = stored and name == "NA" and name not in self._given
                if name in missing_codes or (not kept and self._is_missing(name)):
                    return -1
            return levels.setdefault(level, len(levels)) if level else -1

        if isinstance(cells, TextCells) and (numbers := cells.codes) is not None:
            if named and all(map(is_number, named)):
                cells = numbers
                self.levels_are_codes = True
            else:
                for label in shared_labels(self._codes(cells), cells.value_labels) - named:
                    self._doubt("shared label", label)
                gone = np.isin(numbers, self._missing_numbers).tolist()
                (cells := TextCells()).extend(
                    ["" if out else cell for cell, out in zip(self._cells, gone, strict=True)]
                )
        if not isinstance(cells, TextCells):
            distinct, inverse = np.unique(cells, return_inverse=True)
            lookup = np.array([code(level_name(float(v))) for v in distinct], dtype=np.int32)
            return Labels(lookup[inverse], list(levels))
        mark = self._decimal
        if mark is None and self._table.delimiter not in ("", ","):
            proof = proven_mark(cells.chunks)
            mark = proof[0] if proof else "," if self._table.marks == {","} else None
        parts = [np.empty(0, dtype=np.int32)]
        for chunk in cells.chunks:
            texts = chunk.split("\0")
            codes = {
                cell: code(spelling_of((mark and plain_number(cell, mark)) or cell))
                for cell in dict.fromkeys(texts)
            }
            parts.append(np.fromiter(map(codes.__getitem__, texts), np.int32, len(texts)))
        if self._table.encoding_guessed:
            for level in itertools.filterfalse(str.isascii, levels):
                self._doubt("encoding", level)
        return Labels(np.concatenate(parts), list(levels))

    def _parse(self, column: TextCells, advice: Advice) -> Array:
        mark, proof = self._mark(column)
        other = OTHER_MARK[mark]
        grouping = self._decimal is not None or (
            any(other in chunk and _GROUPED.search(chunk) for chunk in column.chunks)
        )
        truths: list[str] = []
        # A numeric code stays a number here, so that `numbers` sees where it occurs.
        codes = {
            marker: plain
            for marker in self._given
            if (plain := plain_number(marker, mark)) and float(plain) in self._missing_numbers
        }

        def number(cell: str) -> float:
            if (text := tidy(cell)) in codes:
                return float(codes[text])
            if self._is_missing(text):
                return math.nan
            if text.lower() in TRUTH:
                truths.append(text)
                return float(TRUTH[text.lower()])
            if plain := plain_number(text, mark):
                if other in text and not grouping:
                    raise self._ambiguity(text)
                return float(plain)
            if is_number(text):
                source = f"--decimal is {mark!r}" if proof is None else f"it also has {proof!r}"
                problem = f"has the decimal mark {other!r}, but {source}. Use one mark throughout."
                if proof is None:
                    problem += " A site file gives one file options of its own."
                raise self._fault(text, problem)
            raise self._stray(text, advice)

        blanks = {marker.replace(mark, "."): codes.get(marker, "nan") for marker in self._missing}
        parts = [np.empty(0)]
        for chunk in column.chunks:
            # `float` is exact and quick, but would take 1_000 for a number.
            if other not in chunk and "_" not in chunk:
                cells = chunk.replace(mark, ".").split("\0")
                try:
                    floats = map(float, map(blanks.get, cells, cells))
                    parts.append(np.fromiter(floats, np.float64, len(cells)))
                    continue
                except ValueError:
                    pass
            cells = chunk.split("\0")
            known = {cell: number(cell) for cell in dict.fromkeys(cells)}
            parts.append(np.array([known[cell] for cell in cells]))
        values = np.concatenate(parts)
        if truths and not np.isin(values[~np.isnan(values)], [0, 1, *self._missing_numbers]).all():
            raise self._stray(truths[0], advice)
        self.is_boolean |= bool(truths)
        return values

    def _mark(self, column: TextCells) -> tuple[str, str | None]:
        """The decimal mark, and the cell that proves it."""
        if self._decimal is not None:
            return self._decimal, None
        if proof := proven_mark(column.chunks):
            return proof
        table = self._table
        if table.delimiter == "," or not (
            table.marks == {","} or (table.delimiter == ";" and table.marks != {"."})
        ):
            return ".", None
        if table.marks == {","}:
            return ",", None
        for chunk in column.chunks:
            for cell in chunk.split("\0") if "." in chunk else ():
                if _AMBIGUOUS.fullmatch(text := tidy(cell)):
                    raise self._ambiguity(text)
        return ".", None

    def _ambiguity(self, text: str) -> InputError:
        return self._fault(
            text,
            "is ambiguous: its mark may be decimal or separate thousands. Name the decimal mark "
            "with --decimal . or --decimal ,",
        )

    def _stray(self, text: str, advice: Advice) -> InputError:
        """`advice` gets no words if the column has numbers too."""
        assert isinstance(self._cells, TextCells)
        words = list(dict.fromkeys(itertools.islice(self._distinct(self._cells), MAX_LEVELS)))
        if limit := _LIMIT.fullmatch(text):
            return self._fault(
                text,
                "is a limit, and leaving such rows out would bias the result. Give it a value in a "
                f'site file, as in levels = {{ "{text}" = {limit[1].replace(",", ".")} }} under '
                f"[data.column.NAME], or half of that for a limit of detection. {advice([])}",
            )
        if not any(map(is_number, words)):
            return self._fault(
                text, f"is not a number, nor is the rest of the column. {advice(words)}"
            )
        return self._fault(
            text,
            f"is not a number. Correct it, or give --missing {shown(text)} if it marks a missing "
            f"value. {advice([])}",
        )

    def _fault(self, text: str, problem: str) -> InputError:
        assert isinstance(self._cells, TextCells)
        row = next(row for row, cell in enumerate(self._cells) if tidy(cell) == text)
        return InputError(
            f"{self._table.at(row)}: {shown(text)} in column {self._name!r} {problem}".rstrip()
        )
