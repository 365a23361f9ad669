"""Hashes of a table's values, which are the same however the file is saved."""

import contextlib
import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Table
from hushsum_agent.data.tables.table import TextCells
from hushsum_agent.data.tables.values import ColumnReader, Labels
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula import name_key


class ColumnSummary(NamedTuple):
    digest: str
    missing: int


def summarise_columns(table: Table, options: ReadOptions) -> dict[str, ColumnSummary]:
    """By `name_key`, over all rows in their order. No model has a say in how they are read."""
    # What this reading finds doubtful need not concern the model.
    table = dataclasses.replace(table, doubts=[])
    return {name_key(name): _summarise(table, name, options) for name in table.columns}


def _summarise(table: Table, name: str, options: ReadOptions) -> ColumnSummary:
    reader = ColumnReader(table, name, options)
    cells = table.columns[name]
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
    return ColumnSummary(digest.hexdigest()[:32], int(missing.sum()))


def _number_bytes(values: Array) -> memoryview:
    """With one kind of zero and one kind of NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8", copy=False).data


def _label_bytes(labels: Labels) -> bytes:
    names = sorted(labels.levels)
    places = {name: place for place, name in enumerate(names)}
    ranks = np.array([*map(places.get, labels.levels), -1], dtype="<i4")
    return ascii(names).encode() + ranks[labels.codes].tobytes()
