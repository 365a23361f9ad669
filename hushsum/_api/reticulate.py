"""Python's side of the conversions in reticulate.R, through which R uses the API."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from types import ModuleType
from typing import Any

from hushsum_core.errors import InputError

# As R names them. Their attributes and methods are converted.
CLASSES = [
    "hushsum._api.reticulate.Package",
    "hushsum._api.results.Result",
    "hushsum._api.results.PlanResult",
    "hushsum._api.sites.Sites",
]


class Package(ModuleType):
    """R chooses a method by an object's class, so the package needs one of its own."""


def attach(package: ModuleType) -> None:
    """`r` is reticulate's way into the R session."""
    sys.modules["__main__"].r[files(__package__).joinpath("reticulate.R").read_text("utf-8")]
    package.__class__ = Package


def call(function: Callable[..., Any], unnamed: Sequence[Any], named: Mapping[str, Any]) -> Any:
    """R gives an empty list where there are no names."""
    return function(*unnamed, **dict(named))


def data_frame(names: Sequence[str], columns: Sequence[tuple[str, Any, list[str]]]) -> Any:
    """Each column comes as its class in R, numbers with NaN for NA, and any levels."""
    import numpy as np
    import pandas as pd

    converted = []
    for name, (kind, values, levels) in zip(names, columns, strict=True):
        series: Any = pd.Series(np.array(values, np.float64, ndmin=1), name=name)
        if kind == "nested":
            raise InputError(f"The column {name!r} holds lists or a matrix. Flatten it.")
        if kind in ("factor", "character"):
            codes = series.fillna(0).to_numpy(int) - 1
            # As ordered, it gets a warning if its first level is not the reference.
            series = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), True), name=name)
        if kind in ("Date", "POSIXct"):
            series = pd.to_datetime(series, unit="D" if kind == "Date" else "s")
        dtypes: dict[str, Any] = {"character": object, "logical": "boolean"}
        converted.append(series.astype(dtypes.get(kind, series.dtype)))
    frame = pd.concat(converted, axis=1)
    return frame.set_axis(range(1, len(frame) + 1))


def parts_for_r(value: Any) -> dict[str, Any] | None:
    """Those of an array or a data frame, as plain lists. None for anything else."""
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        if not value.index.is_unique:
            value = value.reset_index()
        columns = {
            str(name): (own if own.dtype.kind == "f" else own.fillna("")).tolist()
            for name, own in value.items()
        }
        names = None if value.index.name is None else value.index.tolist()
        return {"columns": columns, "row_names": names}
    if hasattr(value, "ravel"):
        return {"values": value.ravel().tolist(), "shape": value.shape}
    return None
