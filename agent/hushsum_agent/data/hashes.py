"""Hashes of a table's values, which are the same however the file is saved."""

import dataclasses
import hashlib

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Table
from hushsum_agent.data.tables.table import TextCells
from hushsum_agent.data.tables.values import ColumnReader, Labels
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula import name_key


def hash_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """By `name_key`, over all rows in their order. No model has a say in how they are read."""
    # What this reading finds doubtful need not concern the model.
    table = dataclasses.replace(table, doubts=[])
    return {name_key(name): _hash_column(table, name, options) for name in table.columns}


def _hash_column(table: Table, name: str, options: ReadOptions) -> str:
    reader = ColumnReader(table, name, options)
    cells = table.columns[name]
    digest = hashlib.sha256()
    try:
        kind = reader.kind()
        if kind != "text":
            digest.update(_number_bytes(reader.numbers(lambda words: "")))
    except InputError:
        kind = "text"
    has_value_labels = isinstance(cells, TextCells) and cells.codes is not None
    if kind != "number" or has_value_labels:
        digest.update(_label_bytes(reader.labels(())))
    return digest.hexdigest()[:32]


def _number_bytes(values: Array) -> memoryview:
    """With one kind of zero and one kind of NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8", copy=False).data


def _label_bytes(labels: Labels) -> bytes:
    names = sorted(labels.levels)
    places = {name: place for place, name in enumerate(names)}
    ranks = np.array([*map(places.get, labels.levels), -1], dtype="<i4")
    return ascii(names).encode() + ranks[labels.codes].tobytes()
