"""Reading a table as its owner's site file presents it, so that the data itself needs no edit."""

import dataclasses
from collections.abc import Mapping

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Request, Source, Table, read_table
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import TextCells, unreadable
from hushsum_agent.data.tables.values import ColumnReader
from hushsum_core.models.formula.tokens import level_name, name_key, tidy


def read_edited(
    source: Source, options: ReadOptions, request: Request, edits: Mapping[str, ColumnEdit]
) -> Table:
    """`edits` are by the file's own names. The request and the table use the new ones."""
    by_key = {name_key(name): edit for name, edit in edits.items()}
    stored = {name_key(edit.name): name for name, edit in edits.items() if edit.name}

    def edit_of(name: str) -> ColumnEdit:
        return by_key.get(name_key(name), ColumnEdit())

    def choose(header: list[str]) -> dict[str, bool]:
        presented = [tidy(edit_of(name).name or name) for name in header]
        keys = list(map(name_key, presented))
        for name in request.names:
            if name_key(name) not in keys:
                raise unreadable(
                    f"The site file renames {name!r}, which the model uses. Undo that."
                )
        for name in stored.values():
            if keys.count(name_key(edit_of(name).name or name)) > 1:
                raise unreadable(f"The site file gives {name!r} a name that is taken. Change it.")
        chosen = {stored.get(name_key(n), n): text for n, text in request.choose(presented).items()}
        return {name: text or bool(_recoding(edit_of(name))) for name, text in chosen.items()}

    # A misspelt column in the site file is an error, or its rules would lapse unseen.
    names = (*(stored.get(name_key(name), name) for name in request.names), *edits)
    table = read_table(source, options, dataclasses.replace(request, names=names, choose=choose))
    table.columns = {
        tidy(edit_of(name).name or name): _recoded(table, name, options, recoding)
        if (recoding := _recoding(edit_of(name)))
        else cells
        for name, cells in table.columns.items()
    }
    return table


def _recoding(edit: ColumnEdit) -> dict[str, str]:
    recoding = {level_name(old): cell_text(new) for old, new in edit.levels.items()}
    return recoding | dict.fromkeys(map(level_name, edit.missing), "")


def _recoded(table: Table, name: str, options: ReadOptions, recoding: dict[str, str]) -> TextCells:
    cells = table.columns[name]
    assert isinstance(cells, TextCells)
    codes, levels = ColumnReader(table, name, options).labels(recoding)
    new = {code: recoding[level] for code, level in enumerate(levels) if level in recoding}
    recoded = TextCells(categorical=cells.categorical)
    recoded.extend([new.get(code, cell) for code, cell in zip(codes.tolist(), cells, strict=True)])
    return recoded
