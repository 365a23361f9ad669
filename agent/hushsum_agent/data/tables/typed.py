"""Sources whose columns have types: Parquet files and data frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import Request, Table, TextCells, pick_columns, unreadable
from hushsum_core.arrays import Array
from hushsum_core.models.formula.tokens import name_key

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_ROWS = 50_000


def read_frame(frame: "pd.DataFrame", options: ReadOptions, request: Request) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise unreadable(
            f"The data is a {type(frame).__name__}. Give a path or a pandas DataFrame."
        )
    label = "The data frame"
    header = _names(label, [str(name) for name in frame.columns], options)
    columns = {
        pick.name: _series_cells(frame.iloc[:, pick.position], pick.as_text)
        for pick in pick_columns(label, header, request)
    }
    index = frame.index
    return Table(label, columns, len(frame), lambda row: f"index {index[row]}")


def _series_cells(series: "pd.Series[Any]", as_text: bool) -> Array | TextCells:
    kind = series.dtype.kind
    if kind in "biuf" and not as_text:
        return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    cells = TextCells(categorical=series.dtype.name == "category")
    for start in range(0, len(series), _CHUNK_ROWS):
        part = series.iloc[start : start + _CHUNK_ROWS]
        # Through text, so that a float32 0.1 is the level 0.1.
        values = map(float, part.dropna().astype(str)) if kind == "f" else iter(part.dropna())
        cells.extend(["" if absent else cell_text(next(values)) for absent in part.isna()])
    return cells


def read_parquet(path: Path, options: ReadOptions, request: Request) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    label = str(path)
    try:
        with pa.OSFile(label) as source:
            file = pq.ParquetFile(source)
            stored = file.schema_arrow.names
            columns = {}
            for pick in pick_columns(label, _names(label, stored, options), request):
                name = stored[pick.position]
                values = file.read([name], use_threads=False).column(name)
                if pa.types.is_nested(values.type):
                    raise unreadable(f"{label}: {name!r} holds lists or records. Flatten it.")
                columns[pick.name] = _arrow_cells(values, pick.as_text)
            return Table(label, columns, file.metadata.num_rows, lambda row: f"row {row + 1}")
    except (pa.ArrowException, OSError, ValueError) as error:
        raise unreadable(
            f"{label} is not a readable Parquet file ({error}). Export it again."
        ) from None


def arrow_floats(values: Any) -> Array:
    """An Arrow float64 array, with NaN for null. Its own `to_numpy` would import pandas."""
    if not len(values):
        return np.empty(0)
    validity, data = values.buffers()
    window = slice(values.offset, values.offset + len(values))
    numbers = np.frombuffer(data, np.float64, window.stop)[window]
    if not values.null_count:
        return numbers
    present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[window]
    return np.where(present, numbers, np.nan)


def _arrow_cells(values: Any, as_text: bool) -> Array | TextCells:
    import pyarrow as pa

    kind = values.type
    floating = pa.types.is_floating(kind)
    if (floating or pa.types.is_integer(kind) or pa.types.is_boolean(kind)) and not as_text:
        parts = values.cast(pa.float64(), safe=False).chunks
        return np.concatenate([np.empty(0), *map(arrow_floats, parts)])
    cells = TextCells(categorical=pa.types.is_dictionary(kind))
    for start in range(0, len(values), _CHUNK_ROWS):
        part = values.slice(start, _CHUNK_ROWS)
        if not pa.types.is_decimal(kind):
            part = part.cast(pa.string())
        if floating:
            part = part.cast(pa.float64())
        cells.extend([cell_text(value) for value in part.to_pylist()])
    return cells


def _names(label: str, stored: list[str], options: ReadOptions) -> Sequence[str]:
    """--columns names only columns that are merely numbered, as an array's are."""
    given = options.columns
    if given is None or [name_key(name) for name in stored] != list(map(str, range(len(stored)))):
        return stored
    if len(given) != len(stored):
        raise unreadable(f"{label} has {len(stored)} columns, but --columns names {len(given)}.")
    return given
