"""From a column's cells to numbers or to category levels."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.spelling import (
    MISSING,
    OTHER_MARK,
    is_number,
    plain_number,
    proven_mark,
)
from hushsum_agent.data.tables.table import Table, TextCells, shown
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula.tokens import TRUTH, level_name, tidy

_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[0-9][.,][0-9]{3}[.,][0-9]")
# Amounts, percentages, measures with a unit, dates and times.
_QUANTITY = re.compile(
    r"[-+(]?[$€£¥₹] ?[-+]?[\d.,' ]+\)?|[-+]?\d[\d.,']*( ?[%$€£¥°]\w?| [^\W\d][\w/]{0,4})"
    r"|\d{1,4}([-/.])\d{1,2}\2\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?|'[-+]?[\d.,]+|=\".*\""
)


class Labels(NamedTuple):
    """A categorical column: `codes` index `levels`, and -1 is missing."""

    codes: NDArray[np.int32]
    levels: list[str]


class ColumnReader:
    """One column of a table, read as whatever the model needs."""

    def __init__(self, table: Table, name: str, options: ReadOptions) -> None:
        self._table, self._name, self._decimal = table, name, options.decimal
        self._cells = table.columns[name]
        extra = {tidy(marker) for marker in options.missing}
        self._missing = MISSING | extra
        plain = (plain_number(marker, options.decimal or ".") for marker in extra)
        self._missing_numbers = [float(marker) for marker in plain if marker]

    def is_text(self) -> bool:
        """Whether it holds words and no number. A mixture is left for `numbers` to report."""
        if not isinstance(self._cells, TextCells):
            return False
        first = None
        quantities = True
        for chunk in self._cells.chunks:
            for cell in map(tidy, dict.fromkeys(chunk.split("\0"))):
                if cell in self._missing:
                    continue
                if self._cells.categorical:
                    return True
                if is_number(cell):
                    if float(plain_number(cell, ".") or "nan") in self._missing_numbers:
                        continue
                    return False
                if cell.lower() not in TRUTH:
                    first = first or cell
                    quantities = quantities and bool(_QUANTITY.fullmatch(cell))
        if first and quantities:
            raise self._fault(
                first,
                "looks like a date or a number with a unit, as does the whole column. Write plain "
                "numbers, leave the column out, or make it a category with C(...).",
            )
        return first is not None

    def numbers(self, advice: str) -> Array:
        """NaN where missing. `advice` says what else to do about a word among the numbers."""
        values = (
            self._parse(self._cells, advice) if isinstance(self._cells, TextCells) else self._cells
        )
        if self._missing_numbers:
            values[np.isin(values, self._missing_numbers)] = np.nan
        return values

    def labels(self, expected: Collection[str]) -> Labels:
        """A level that the model names, such as NA for North America, is not missing."""
        missing = (self._missing | set(map(level_name, self._missing_numbers))) - set(expected)
        levels: dict[str, int] = {}

        def code(level: str) -> int:
            return -1 if level in missing or not level else levels.setdefault(level, len(levels))

        if not isinstance(self._cells, TextCells):
            distinct, inverse = np.unique(self._cells, return_inverse=True)
            lookup = np.array([code(level_name(float(v))) for v in distinct], dtype=np.int32)
            return Labels(lookup[inverse], list(levels))
        mark = self._decimal
        if mark is None and self._table.delimiter not in ("", ","):
            proof = proven_mark(self._cells.chunks)
            mark = proof[0] if proof else "," if self._table.marks == {","} else None
        parts = [np.empty(0, dtype=np.int32)]
        for chunk in self._cells.chunks:
            cells = chunk.split("\0")
            codes = {
                cell: code(level_name((mark and plain_number(cell, mark)) or cell))
                for cell in dict.fromkeys(cells)
            }
            parts.append(np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))
        return Labels(np.concatenate(parts), list(levels))

    def _parse(self, column: TextCells, advice: str) -> Array:
        mark, proof = self._mark(column)
        other = OTHER_MARK[mark]
        grouping = self._decimal is not None or (
            any(other in chunk and _GROUPED.search(chunk) for chunk in column.chunks)
        )
        truths: list[str] = []

        def number(cell: str) -> float:
            text = tidy(cell)
            if text in self._missing:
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
                raise self._fault(text, problem)
            raise self._stray(text, advice)

        blanks = dict.fromkeys((marker.replace(mark, ".") for marker in self._missing), "nan")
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

    def _stray(self, text: str, advice: str) -> InputError:
        return self._fault(
            text,
            f"is not a number. Correct it, or give --missing {shown(text)} if it marks a missing "
            f"value. {advice}",
        )

    def _fault(self, text: str, problem: str) -> InputError:
        assert isinstance(self._cells, TextCells)
        row = next(row for row, cell in enumerate(self._cells) if tidy(cell) == text)
        return InputError(
            f"{self._table.at(row)}: {shown(text)} in column {self._name!r} {problem}".rstrip()
        )
