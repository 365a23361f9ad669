"""Excel workbooks (xlsx)."""

import dataclasses
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.rows import (
    SAMPLE_ROWS,
    Header,
    extent,
    find_header,
    gather,
    proven_marks,
    skipped_data,
)
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import (
    DataFile,
    Pick,
    Row,
    Selection,
    Table,
    pick_columns,
    shown,
    unreadable,
)
from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.models.formula.tokens import name_key

# By row number: the positions that a merged range covers, and its text.
_Merged = dict[int, list[tuple[int, str]]]


def read_workbook(source: DataFile, options: ReadOptions, selection: Selection) -> Table:
    from openpyxl import load_workbook

    # Given a source, openpyxl would judge the file by its extension.
    with source.path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet, sample, header = _choose_sheet(source, book.worksheets, options, selection)
            label = f"{source} (sheet {sheet.title!r})"
            header.require_sound(label)
            picks = pick_columns(label, header.names, selection)
            above = sample[header.start - 1].line if header.start else options.skip_rows or 0
            blanks: dict[int, list[Pick]] = {}
            merged = _merged_values(file, sheet.title, above)
            rows = _padded(
                _rows(sheet, above, merged), header, picks, blanks, options.columns is None
            )
            table = gather(label, rows, header, picks, unit="row", keep_empty=False)
            if options.skip_rows:
                skipped = itertools.takewhile(lambda row: row.line <= above, _rows(sheet, 0))
                table.doubts += skipped_data([row.cells for row in skipped], header, sample)
            if blanks:
                formulas = load_workbook(file, read_only=True, keep_links=False)
                _require_computed(label, sheet, formulas[sheet.title], blanks)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # A damaged workbook fails in openpyxl with any type at all.
            raise unreadable(
                f"{source} is not a readable xlsx workbook ({error}). If it is another kind of "
                "archive, unpack it; else save it again as xlsx or CSV."
            ) from None
    marks = proven_marks(sample[header.start :])
    return dataclasses.replace(table, marks=marks, header_in_doubt=header.in_doubt)


def _values(sheet: Any, *, values_only: bool = True) -> Iterator[tuple[int, tuple[Any, ...]]]:
    # Some programs state a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=values_only), 1):
        limits.require_within(number, limits.MAX_SHEET_ROWS, "rows in a sheet", "Export it as CSV.")
        yield number, values


def _rows(sheet: Any, above: int, merged: _Merged | None = None) -> Iterator[Row]:
    for number, values in _values(sheet):
        if number > above and extent(cells := list(map(cell_text, values))):
            for position, text in (merged or {}).get(number, ()):
                cells += [""] * (position + 1 - len(cells))
                cells[position] = text
            yield Row(number, cells)


def _merged_values(file: IO[bytes], title: str, above: int) -> _Merged:
    """A merged range gives its value to each row that it covers.

    Only openpyxl's slow mode knows the ranges, so it is used only if the workbook has some.
    """
    from openpyxl import load_workbook

    with zipfile.ZipFile(file) as archive:
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(_has_merged_rows(archive.read(name), above) for name in parts):
            return {}
    sheet = load_workbook(file, data_only=True, keep_links=False)[title]
    merged: _Merged = {}
    for cells in sheet.merged_cells.ranges:
        text = cell_text(sheet.cell(cells.min_row, cells.min_col).value)
        for number in range(cells.min_row + 1, cells.max_row + 1) if cells.min_row > above else ():
            merged.setdefault(number, []).append((cells.min_col - 1, text))
    return merged


def _has_merged_rows(xml: bytes, above: int) -> bool:
    ranges = re.findall(rb"""mergeCell ref=["'][A-Z]+(\d+):[A-Z]+(\d+)""", xml)
    return any(above < int(first) < int(last) for first, last in ranges)


def _padded(
    rows: Iterator[Row],
    header: Header,
    picks: list[Pick],
    blanks: dict[int, list[Pick]],
    crop: bool,
) -> Iterator[Row]:
    """Fit rows to the header, and record in `blanks` the used cells that have no value."""
    width = len(header.names)
    for number, cells in rows:
        cells += [""] * (width - len(cells))
        if empty := [pick for pick in picks if not cells[pick.position]]:
            blanks[number] = empty
        # A sheet's cells cannot slip sideways, so those beyond its header are only remarks.
        yield Row(number, cells[: width if crop else max(width, extent(cells))])


def _require_computed(
    label: str, values: Any, formulas: Any, blanks: dict[int, list[Pick]]
) -> None:
    """A formula that a script wrote has no saved value, and would pass for a missing one."""
    pairs = zip(_values(values, values_only=False), _values(formulas), strict=False)
    for (number, saved), (_, written) in pairs:
        for position, name, _ in blanks.get(number, ()):
            # A formula that gave the empty text is typed as text.
            if written[position : position + 1] not in ((), (None,), ("",)) and (
                saved[position].data_type == "n"
            ):
                raise unreadable(
                    f"{label}, row {number}: {name!r} is a formula with no saved value. Open the "
                    "workbook in a spreadsheet program and save it."
                )


def _choose_sheet(
    source: DataFile, sheets: list[Any], options: ReadOptions, selection: Selection
) -> tuple[Any, list[Row], Header]:
    """The sheet that was asked for, or else the only one that holds the model's columns."""
    titles = ", ".join(shown(sheet.title) for sheet in sheets)
    if options.sheet is not None:
        named = [sheet for sheet in sheets if name_key(sheet.title) == name_key(options.sheet)]
        sheets = named or [s for n, s in enumerate(sheets, 1) if str(n) == options.sheet]
        if not sheets:
            raise unreadable(
                f"{source} has no sheet {options.sheet!r}. Give --sheet one of {titles}."
            )
    readings = []
    for sheet in sheets:
        sample = list(itertools.islice(_rows(sheet, options.skip_rows or 0), SAMPLE_ROWS))
        readings.append((sheet, sample, find_header(sample, selection.names, options.columns)))
    scores = [(header.matches, bool(sample)) for _, sample, header in readings]
    best = [
        reading for reading, score in zip(readings, scores, strict=True) if score == max(scores)
    ]
    if len(best) > 1 and best[0][1] and (best[0][2].matches or options.columns):
        fitting = ", ".join(shown(sheet.title) for sheet, _, _ in best)
        raise unreadable(
            f"{source} has several sheets that fit: {fitting}. Choose one with --sheet."
        )
    return best[0]
