"""Hashes of a table's values, which are the same however the file is saved."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Table
from hushsum_agent.data.tables.table import TextCells
from hushsum_agent.data.tables.values import ColumnReader, Labels
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula import name_key

# So many digits of a digest are the same whichever model reads the column.
VALUE_DIGITS = 32


class ColumnSummary(NamedTuple):
    digest: str
    missing: int


def summarise_columns(
    table: Table, options: ReadOptions, levels: Mapping[str, Collection[str]]
) -> dict[str, ColumnSummary]:
    """By `name_key`, over all rows in their order.

    A model can tell more apart in the columns that it reads as `levels`, such as 0389 from 389, or
    a level NA that it names from a blank. Their digests go on with a hash of that reading.
    """
    # What this reading finds doubtful need not concern the model.
    table = dataclasses.replace(table, doubts=[])
    summaries = {}
    for name in table.columns:
        key = name_key(name)
        reader = ColumnReader(table, name, options)
        digest, missing = _summarise(reader, table.columns[name])
        if key in levels:
            digest += hashlib.sha256(_label_bytes(reader.labels(levels[key]))).hexdigest()[:16]
        summaries[key] = ColumnSummary(digest, missing)
    return summaries


def _summarise(reader: ColumnReader, cells: Array | TextCells) -> ColumnSummary:
    digest = hashlib.sha256()
    numbers = None
    with contextlib.suppress(InputError):
        if reader.holds_dates():
            numbers = reader.dates()
        elif reader.kind() != "text":
            numbers = reader.numbers(lambda words: "")
    if numbers is not None:
        digest.update(_number_bytes(numbers))
        missing = np.isnan(numbers)
    # Labels, and the zeros of a stored code, mean more than their numbers.
    is_coded = isinstance(cells, TextCells) and (cells.stored or cells.codes is not None)
    if numbers is None or is_coded:
        labels = reader.labels(())
        digest.update(_label_bytes(labels))
        missing = labels.codes < 0
    return ColumnSummary(digest.hexdigest()[:VALUE_DIGITS], int(missing.sum()))


def _number_bytes(values: Array) -> memoryview:
    """With one kind of zero and one kind of NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8", copy=False).data


def _label_bytes(labels: Labels) -> bytes:
    names = sorted(labels.levels)
    places = {name: place for place, name in enumerate(names)}
    ranks = np.array([*map(places.get, labels.levels), -1], dtype="<i4")
    return ascii(names).encode() + ranks[labels.codes].tobytes()
