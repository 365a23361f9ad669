"""Reading a table as its owner's site file presents it, so that the data itself needs no edit."""

import dataclasses
from collections.abc import Mapping

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Selection, Source, Table, read_table
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import TextCells, unreadable
from hushsum_agent.data.tables.values import ColumnReader
from hushsum_core.models.formula.levels import by_value, level_name, meant_by, spelling_of
from hushsum_core.models.formula.tokens import name_key, tidy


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
        return {name: text or bool(edit_of(name).levels) for name, text in chosen.items()}

    # A misspelt column in the site file is an error, or its rules would lapse unseen.
    names = (*(stored.get(name_key(name), name) for name in selection.names), *edits)
    table = read_table(source, options, dataclasses.replace(selection, names=names, choose=choose))
    new_names = {name: tidy(edit_of(name).name or name) for name in table.columns}
    for name in table.columns:
        table.missing[name] = tuple(map(str, edit_of(name).missing))
        if edit_of(name).levels:
            table.columns[name] = _recoded(table, name, options, edit_of(name))
    table.columns = {new_names[name]: cells for name, cells in table.columns.items()}
    table.booleans = {new_names[name] for name in table.booleans if not edit_of(name).levels}
    table.missing = {
        new_names[n]: codes for n, codes in table.missing.items() if not edit_of(n).levels
    }
    table.doubts = [d._replace(column=new_names.get(d.column, d.column)) for d in table.doubts]
    return table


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
