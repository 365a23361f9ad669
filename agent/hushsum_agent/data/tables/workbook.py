"""Workbooks: xlsx, xls and ods."""

import dataclasses
import itertools
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np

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
from hushsum_agent.data.tables.sheets import UNSAVED, Merged, Sheet, open_sheets
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import (
    DataFile,
    Pick,
    Row,
    Selection,
    Table,
    TextCells,
    pick_columns,
    shown,
    unreadable,
)
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula.tokens import name_key

# Whole numbers up to here are exact as floats.
_EXACT = 2**53


def read_workbook(source: DataFile, options: ReadOptions, selection: Selection) -> Table:
    try:
        sheets = open_sheets(source.path)
    except InputError as error:
        raise unreadable(f"{source}: {error}") from None
    except (MemoryError, ModuleNotFoundError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Damage fails with any type, and Rust's panic is no Exception.
        raise unreadable(
            f"{source} is not a readable xlsx, xls or ods workbook ({error}). If it is another "
            "kind of archive, unpack it; else save it again as xlsx or CSV, with no password."
        ) from None
    sheet, sample, header = _choose_sheet(source, sheets, options, selection)
    label = f"{source} (sheet {sheet.title!r})"
    header.require_sound(label)
    picks = pick_columns(label, header.names, selection)
    above = sample[header.start - 1].line if header.start else options.skip_rows or 0
    body = dict(_body(sheet, above, len(header.names)))
    outlines = (
        (number, _outline(values, len(header.names), crop=options.columns is None))
        for number, values in body.items()
    )
    table = gather(label, outlines, header, [], unit="row", keep_empty=False)
    rows = [body[number] for number in table.lines]
    for pick in picks:
        table.columns[pick.name] = _column(table, pick, [row[pick.position] for row in rows])
    if options.skip_rows:
        skipped = itertools.takewhile(lambda row: row.line <= above, _rows(sheet, 0))
        table.doubts += skipped_data([row.cells for row in skipped], header, sample)
    marks = proven_marks(sample[header.start :])
    return dataclasses.replace(table, marks=marks, header_in_doubt=header.in_doubt)


def _text(value: Any) -> str:
    """A sheet has one type for all numbers, and one for all dates."""
    if type(value) is float and value.is_integer() and abs(value) < _EXACT:
        return str(int(value))
    return f"{value} 00:00:00" if type(value) is date else cell_text(value)


def _rows(sheet: Sheet, above: int) -> Iterator[Row]:
    for number, values in sheet.rows():
        if number > above and extent(cells := [_text(v).replace(UNSAVED, "") for v in values]):
            yield Row(number, cells)


def _body(sheet: Sheet, above: int, width: int) -> Iterator[tuple[int, list[Any]]]:
    """The rows below the header, filled up to it. A merged range gives its value to each."""
    starting: dict[int, list[Merged]] = {}
    for merged in sheet.merged:
        starting.setdefault(merged.first, []).append(merged)
    # By position: the last row of the latest merged range, and its value.
    covered: dict[int, tuple[int, Any]] = {}
    for number, values in itertools.islice(sheet.rows(), above, None):
        if values.count("") == len(values):
            continue
        values += [""] * (width - len(values))
        for position, _, last in starting.get(number, ()):
            if position < width:
                covered[position] = last, values[position]
        for position, (last, value) in covered.items():
            if number <= last:
                values[position] = value
        yield number, values


def _outline(values: list[Any], width: int, *, crop: bool) -> list[str]:
    """To tell data from remarks, it matters only that a cell holds a value, and not which."""
    cells = ["0" if type(value) is not str else value for value in values]
    if UNSAVED in cells:
        cells = ["" if cell == UNSAVED else cell for cell in cells]
    # A sheet's cells cannot slip sideways, so those beyond its header are only remarks.
    return cells[: width if crop else max(width, extent(cells))]


def _column(table: Table, pick: Pick, values: list[Any]) -> Array | TextCells:
    texts = {value for value in values if type(value) is not float}
    # A formula that a script wrote has no saved value, and would pass for a missing one.
    if UNSAVED in texts:
        raise unreadable(
            f"{table.at(values.index(UNSAVED))}: {pick.name!r} is a formula with no saved value. "
            "Open the workbook in a spreadsheet program and save it."
        )
    if texts <= {""} and not pick.as_text:
        return np.array([np.nan if value == "" else value for value in values], dtype=np.float64)
    cells = TextCells()
    cells.extend([value if type(value) is str else _text(value) for value in values])
    return cells


def _choose_sheet(
    source: DataFile, sheets: list[Sheet], options: ReadOptions, selection: Selection
) -> tuple[Sheet, list[Row], Header]:
    """The sheet that was asked for, or else the only one that holds the model's columns."""
    if not sheets:
        raise unreadable(f"{source} has no sheet of cells. Give another file.")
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
