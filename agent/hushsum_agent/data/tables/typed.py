"""Sources whose columns have types: data frames, and Parquet and Arrow files. A duration is read as
days.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import (
    DataFile,
    Selection,
    Table,
    TextCells,
    pick_columns,
    unreadable,
)
from hushsum_core.arrays import Array
from hushsum_core.models.formula.tokens import name_key

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_ROWS = 50_000
_DAY_SECONDS = 86_400


def read_frame(frame: Any, options: ReadOptions, selection: Selection) -> Table:
    label = f"The data frame of {selection.party}" if selection.party else "The data frame"
    if not hasattr(frame, "iloc"):
        table = as_arrow(frame, label)
        return _read_arrow(label, table.schema, len(table), table.column, options, selection)
    if frame.ndim != 2:
        raise unreadable("The data is one column. Give a path or a data frame.")
    header = _names(label, [str(name) for name in frame.columns], options)
    picks = pick_columns(label, header, selection)
    series = {pick.name: frame.iloc[:, pick.position] for pick in picks}
    columns = {pick.name: _series_cells(series[pick.name], pick.as_text) for pick in picks}
    index = frame.index
    booleans = {name for name in series if series[name].dtype.kind == "b"}
    return Table(label, columns, len(frame), lambda row: f"index {index[row]}", booleans=booleans)


def as_arrow(frame: Any, label: str) -> Any:
    """A pyarrow table, from any frame that offers Arrow's stream interface."""
    import pyarrow as pa

    advice = "Give a path, or a data frame of pandas, polars or another Arrow library."
    try:
        if hasattr(type(frame), "__arrow_c_stream__"):
            return pa.table(frame)
    except (pa.ArrowException, TypeError, ValueError) as error:
        advice = f"Arrow cannot read it ({error})."
    raise unreadable(f"{label} is of type {type(frame).__name__}. {advice}")


def _series_cells(series: "pd.Series[Any]", as_text: bool) -> Array | TextCells:
    kind = series.dtype.kind
    if kind == "m":
        return _series_cells(series.dt.total_seconds() / _DAY_SECONDS, as_text=False)
    if kind in "biuf" and not as_text:
        return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if kind in "biuf":
        return _numbers_as_text(series)
    from pandas.api.types import infer_dtype

    cells = TextCells(categorical=series.dtype.name == "category")
    levels = series.cat.categories if cells.categorical else series
    if (inferred := infer_dtype(levels)) == "timedelta" and not cells.categorical:
        return _series_cells(series.astype("timedelta64[us]"), as_text)
    cells.stored = inferred == "string"
    if cells.categorical and series.cat.ordered and len(levels):
        cells.lowest = cell_text(levels[0])
    for start in range(0, len(series), _CHUNK_ROWS):
        part = series.iloc[start : start + _CHUNK_ROWS]
        values = iter(part.dropna())
        cells.extend(["" if absent else cell_text(next(values)) for absent in part.isna()])
    return cells


def _numbers_as_text(series: "pd.Series[Any]") -> TextCells:
    codes, distinct = series.factorize()
    # Through text, so that a float32 0.1 is the level 0.1.
    values = map(float, map(str, np.asarray(distinct))) if series.dtype.kind == "f" else distinct
    cells = TextCells()
    cells.extend(np.array([*map(cell_text, values), ""], dtype=object)[codes].tolist())
    return cells


def read_arrow_file(
    source: DataFile, options: ReadOptions, selection: Selection, *, parquet: bool
) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pa.OSFile(str(source.path)) as opened:
            if not parquet:
                table = pa.ipc.open_file(opened).read_all()
                return _read_arrow(
                    source.label, table.schema, len(table), table.column, options, selection
                )
            file = pq.ParquetFile(opened)
            schema = file.schema_arrow
            rows = file.metadata.num_rows

            def column(position: int) -> Any:
                return file.read([schema.names[position]], use_threads=False).column(0)

            return _read_arrow(source.label, schema, rows, column, options, selection)
    except (pa.ArrowException, OSError, ValueError) as error:
        kind = "Parquet" if parquet else "Arrow"
        raise unreadable(
            f"{source} is not a readable {kind} file ({error}). Export it again."
        ) from None


def _read_arrow(
    label: str,
    schema: Any,
    rows: int,
    column: Callable[[int], Any],
    options: ReadOptions,
    selection: Selection,
) -> Table:
    import pyarrow as pa

    # Parquet has no categories of numbers, so pandas notes them beside the data.
    noted = (schema.pandas_metadata or {}).get("columns", ())
    categories = {
        each.get("field_name") for each in noted if each.get("pandas_type") == "categorical"
    }
    table = Table(label, {}, rows, lambda row: f"row {row + 1}")
    for position, name, as_text in pick_columns(
        label, _names(label, schema.names, options), selection
    ):
        values = column(position)
        if pa.types.is_nested(values.type):
            raise unreadable(f"{label}: {name!r} holds lists or records. Flatten it.")
        if pa.types.is_boolean(values.type):
            table.booleans.add(name)
        categorical = schema.names[position] in categories or pa.types.is_dictionary(values.type)
        table.columns[name] = _arrow_cells(values, as_text, categorical)
    return table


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


def _arrow_cells(values: Any, as_text: bool, categorical: bool) -> Array | TextCells:
    import pyarrow as pa

    cells = TextCells(categorical=categorical)
    types = pa.types
    if types.is_dictionary(kind := values.type):
        if kind.ordered and values.num_chunks and len(values.chunk(0).dictionary):
            cells.lowest = cell_text(values.chunk(0).dictionary[0].as_py())
        plain = pa.large_string() if types.is_string_view(kind.value_type) else kind.value_type
        chunks = [chunk.dictionary.cast(plain).take(chunk.indices) for chunk in values.chunks]
        values = pa.chunked_array(chunks, plain)
        kind = plain
    if types.is_duration(kind):
        per_day = _DAY_SECONDS * 1000.0 ** ("s", "ms", "us", "ns").index(kind.unit)
        return _floats(values.cast(pa.int64())) / per_day
    floating = types.is_floating(kind)
    if (floating or types.is_integer(kind) or types.is_boolean(kind)) and not (
        as_text or categorical
    ):
        return _floats(values)
    cells.stored = (
        types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)
    )
    for start in range(0, len(values), _CHUNK_ROWS):
        part = values.slice(start, _CHUNK_ROWS)
        if not types.is_decimal(kind):
            part = part.cast(pa.string())
        if floating:
            part = part.cast(pa.float64())
        cells.extend([cell_text(value) for value in part.to_pylist()])
    return cells


def _floats(values: Any) -> Array:
    parts = values.cast("float64", safe=False).chunks
    return np.concatenate([np.empty(0), *map(arrow_floats, parts)])


def _names(label: str, stored: list[str], options: ReadOptions) -> Sequence[str]:
    """--columns names only columns that are merely numbered, as an array's are."""
    given = options.columns
    if given is None or [name_key(name) for name in stored] != list(map(str, range(len(stored)))):
        return stored
    if len(given) != len(stored):
        raise unreadable(f"{label} has {len(stored)} columns, but --columns names {len(given)}.")
    return given
