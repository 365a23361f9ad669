"""Reading a table as its owner's site file presents it, so that the data itself needs no edit."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Selection, Source, Table, read_table
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import ColumnError, TextCells, unreadable
from hushsum_agent.data.tables.values import ColumnReader
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula.levels import by_value, level_name, meant_by, spelling_of
from hushsum_core.models.formula.tokens import name_key, tidy

_DIGITS = 13


def read_edited(
    source: Source, options: ReadOptions, selection: Selection, edits: Mapping[str, ColumnEdit]
) -> Table:
    """`edits` are by the file's own names. The selection and the table use the new ones."""
    by_key = {name_key(name): edit for name, edit in edits.items()}
    stored = {name_key(edit.name): name for name, edit in edits.items() if edit.name}

    def edit_of(name: str) -> ColumnEdit:
        return by_key.get(name_key(name), ColumnEdit())

    def choose(header: list[str]) -> dict[str, bool]:
        presented = [tidy(edit_of(name).name or name) for name in header]
        keys = list(map(name_key, presented))
        for name in selection.names:
            if name_key(name) not in keys:
                raise unreadable(
                    f"The site file renames {name!r}, which the model uses. Undo that."
                )
        for name in stored.values():
            if keys.count(name_key(edit_of(name).name or name)) > 1:
                raise unreadable(f"The site file gives {name!r} a name that is taken. Change it.")
        chosen = {
            stored.get(name_key(n), n): text for n, text in selection.choose(presented).items()
        }
        return {
            name: text or bool(edit_of(name).levels or edit_of(name).date_format)
            for name, text in chosen.items()
        }

    # A misspelt column in the site file is an error, or its rules would lapse unseen.
    names = (*(stored.get(name_key(name), name) for name in selection.names), *edits)
    table = read_table(source, options, dataclasses.replace(selection, names=names, choose=choose))
    new_names = {name: tidy(edit_of(name).name or name) for name in table.columns}
    for name in table.columns:
        try:
            _apply(edit_of(name), table, name, options)
        except InputError as error:
            raise ColumnError(str(error), new_names[name]) from None
    table.columns = {new_names[name]: cells for name, cells in table.columns.items()}
    table.booleans = {new_names[name] for name in table.booleans}
    table.converted = {new_names[name] for name in table.converted}
    table.missing = {new_names[name]: codes for name, codes in table.missing.items()}
    table.doubts = [d._replace(column=new_names.get(d.column, d.column)) for d in table.doubts]
    return table


def _apply(edit: ColumnEdit, table: Table, name: str, options: ReadOptions) -> None:
    table.missing[name] = tuple(map(str, edit.missing))

    def put(cells: Array | TextCells) -> None:
        table.columns[name] = cells
        table.missing[name] = ()
        table.booleans.discard(name)

    if edit.levels:
        put(_recoded(table, name, options, edit))
    if edit.date_format:
        put(ColumnReader(table, name, options).dates_in(edit.date_format))
    if edit.converts:
        put(_converted(ColumnReader(table, name, options).numbers(lambda words: ""), edit))
        table.converted.add(name)


def _converted(values: Array, edit: ColumnEdit) -> Array:
    with np.errstate(all="ignore"):
        exact = (values + edit.add) * edit.multiply / edit.divide
        # Rounding error must not carry a value over a cut, as it would 0.1 * 3 over 0.3.
        shift = 10 ** (_DIGITS - np.ceil(np.log10(np.abs(exact))))
        rounded = np.round(exact * shift) / shift
    values = np.where(np.isfinite(rounded) & (exact != values), rounded, exact)
    low, high = edit.range or (-np.inf, np.inf)
    return np.where((values < low) | (values > high), np.nan, values)


def _recoded(table: Table, name: str, options: ReadOptions, edit: ColumnEdit) -> TextCells:
    """A rule for 389 leaves 0389 alone if both occur, and else it applies to either."""
    cells = table.columns[name]
    rules = {spelling_of(old): new for old, new in edit.levels.items()}
    missing = list(map(spelling_of, edit.missing))
    labelled = isinstance(cells, TextCells) and cells.codes is not None
    expected = [*rules, *(() if labelled else missing)]
    codes, levels = ColumnReader(table, name, options).labels(expected)
    groups = by_value(levels)
    new = dict[str, str]()
    for old in sorted(rules, key=levels.__contains__):
        new |= dict.fromkeys(meant_by(old, groups), cell_text(rules[old]))
    new |= {level: "" for code in missing for level in groups.get(level_name(code), ())}
    as_written = isinstance(cells, TextCells) and not labelled
    written = (
        cells if as_written else [levels[code] if code >= 0 else "" for code in codes.tolist()]
    )
    recoded = TextCells(categorical=isinstance(cells, TextCells) and cells.categorical)
    by_code = {code: new[level] for code, level in enumerate(levels) if level in new}
    recoded.extend(
        [by_code.get(code, str(cell)) for code, cell in zip(codes.tolist(), written, strict=True)]
    )
    return recoded
