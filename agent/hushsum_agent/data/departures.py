"""Where a site's values fall outside a plan's codebook. Only its owner may hear of it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.table import Table, shown
from hushsum_agent.data.tables.values import ColumnReader
from hushsum_core.arrays import Mask
from hushsum_core.errors import InputError, listed
from hushsum_core.models.formula import name_key
from hushsum_core.models.formula.levels import places_among
from hushsum_core.study.codebook import Column

_EXAMPLES = 5


def departures(
    table: Table, codebook: Mapping[str, Column], options: ReadOptions
) -> dict[str, str]:
    """By `name_key`. All rows count, so that no filter can aim a refusal at one person."""
    table = dataclasses.replace(table, doubts=[])
    by_key = {name_key(name): column for name, column in codebook.items()}
    found = {}
    for name in table.columns:
        if (column := by_key.get(name_key(name))) is None:
            continue
        try:
            outside, values, advice = _outside(ColumnReader(table, name, options), column)
        except InputError as error:
            found[name_key(name)] = f"{error} By the codebook it is {column.in_words()}."
            continue
        if len(rows := np.flatnonzero(outside)):
            places = ", ".join(table.place(int(row)) for row in rows[:_EXAMPLES])
            found[name_key(name)] = (
                f"{table.label}: by the codebook {name!r} is {column.in_words()}, but in "
                f"{len(rows):,} of {table.rows:,} rows it is not. It has "
                f"{listed(values, _EXAMPLES)}, first at {places}. Under its [data.column.NAME], "
                f"the site file can {advice}."
            )
    return found


def _outside(reader: ColumnReader, column: Column) -> tuple[Mask, list[str], str]:
    """The rows that depart, their values, and the remedy."""
    if column.range is not None:
        numbers = reader.numbers(lambda words: "")
        outside = (numbers < column.range[0]) | (numbers > column.range[1])
        advice = (
            "convert its unit with `multiply` or `divide`, or count such values as missing with "
            f"`range = {list(column.range)}`"
        )
        return outside, [f"{value:.10g}" for value in np.unique(numbers[outside])], advice
    if column.type == "id" or (column.type == "date" and reader.holds_dates()):
        if column.type == "date":
            reader.dates()
        return np.zeros(0, dtype=bool), [], ""
    codes, levels = reader.labels(column.spellings)
    strays = np.flatnonzero(np.less(places_among(levels, column.spellings), 0))
    advice = "recode them with `levels`, or list them as `missing`"
    if column.type == "date":
        advice = 'say how they are written, as with `date_format = "%Y%m%d"`'
    return np.isin(codes, strays), [shown(levels[code]) for code in strays], advice
