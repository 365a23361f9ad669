"""Turning what a caller passes into checked models, settings, names and tasks."""

import pickle
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, TypeVar

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, printable
from hushsum_core.limits import MAX_NAME_CHARS
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula import parse_formula
from hushsum_core.models.model import Level, Model

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
Data: TypeAlias = "str | PathLike[str] | pd.DataFrame"


class RunOptions(TypedDict, total=False):
    method: str
    graph: str | PathLike[str]
    edge_prob: float | None
    step: float | None
    rounds: int | None
    seed: int | None
    timeout: float
    link_keys: str | None
    weight_range: float
    drop_absent: bool


class ModelOptions(TypedDict, total=False):
    target: str | None
    features: Sequence[str] | None
    family: str
    l2: float
    offset: str | None
    weights: str | None
    levels: Mapping[str, Sequence[Level]]


class FitOptions(RunOptions, ModelOptions, total=False):
    pass


class RequestOptions(ModelOptions, total=False):
    method: str
    timeout: float


def split_options(options: Mapping[str, Any], **model_fields: object) -> tuple[Model, Settings]:
    if unknown := options.keys() - (
        {*Settings.__struct_fields__, *Model.__struct_fields__} - {"formula", "dimension"}
    ):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    run = {name: value for name, value in options.items() if name in Settings.__struct_fields__}
    model_fields |= {name: value for name, value in options.items() if name not in run}
    model = _checked(model_fields, Model)
    if model.formula is not None:
        parse_formula(model.formula)
    return model, _checked(run, Settings)


def _checked(fields: Mapping[str, object], kind: type[T]) -> T:
    try:
        return msgspec.convert(_plain(fields), kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{str(error).replace('$.', '')}. Correct that argument.") from None


def _plain(value: Any) -> Any:
    """NumPy numbers, pandas indexes and paths, as the built-in values that they stand for."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def start_point(start: Any) -> Array:
    try:
        point = np.array(start, dtype=np.float64)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.ndim != 1 or not point.size or not np.isfinite(point).all():
        raise InputError("The start must be a flat list of finite numbers, such as np.zeros(5).")
    return point


def name_parties(parties: Sequence[T] | Mapping[str, T]) -> dict[str, T]:
    """A file gives its party its name, unless the caller gave names."""
    if isinstance(parties, Mapping):
        return {unicodedata.normalize("NFC", str(name)): source for name, source in parties.items()}
    if isinstance(parties, str | PathLike) or hasattr(parties, "columns") or callable(parties):
        raise InputError("Give a list or a dict with one entry for each party.")
    sources = list(parties)
    paths = {i: Path(item) for i, item in enumerate(sources) if isinstance(item, str | PathLike)}
    for path, count in Counter(path.resolve() for path in paths.values()).items():
        if count > 1:
            raise InputError(f"{path} is given twice, so its rows would count twice. Drop one.")
    # The shortest form that tells the files apart.
    for form in (lambda path: path.stem, lambda path: path.name, fspath):
        names = [
            printable(form(paths[i])[-MAX_NAME_CHARS:]) if i in paths else f"party{i}"
            for i in range(len(sources))
        ]
        if len(set(names)) == len(names) and all(name.strip() for name in names):
            return dict(zip(names, sources, strict=True))
    return {f"party{i}": source for i, source in enumerate(sources)}


class PickledFunction:
    """A caller's function on its way to the caller's own child process.

    cloudpickle carries what plain pickle cannot: closures, and functions from a notebook.
    """

    def __init__(self, function: UserFunction, party: str) -> None:
        import cloudpickle

        try:
            self._packed = cloudpickle.dumps(function)
        except (pickle.PicklingError, TypeError, ValueError) as error:
            raise InputError(
                f"The objective of {party} cannot be sent to its process: {error}. Open files "
                "and connections inside the function, not around it."
            ) from None
        self._function: UserFunction | None = None

    def __call__(self, x: Array) -> Sequence[Any]:
        if self._function is None:
            self._function, self._packed = pickle.loads(self._packed), b""
        return self._function(x)
