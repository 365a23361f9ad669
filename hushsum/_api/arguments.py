"""Turning what a caller passes into checked models, settings, names and tasks."""

import pickle
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, TypeVar

import msgspec
import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.site_file import SiteTable, load_site
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, did_you_mean, printable
from hushsum_core.limits import MAX_NAME_CHARS
from hushsum_core.methods import DEFAULT_METHOD
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula.roles import choose_method
from hushsum_core.models.model import Level, Model

if TYPE_CHECKING:
    from hushsum_agent.data.tables import Source

T = TypeVar("T")
Data: TypeAlias = "Source"
Reading: TypeAlias = ReadOptions | Mapping[str, ReadOptions] | None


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
    l1: float
    cov: str | None
    cluster: str | None
    drop_aliased: bool


class FitOptions(RunOptions, ModelOptions, total=False):
    pass


class SolveOptions(RunOptions, total=False):
    l1: float
    bounds: Any


class ClusterOptions(FitOptions, total=False):
    bounds: Any


class DescribeOptions(TypedDict, total=False):
    by: str | None
    formula: str | None
    times: Sequence[float] | None
    levels: Mapping[str, Sequence[Level]]
    timeout: float


class RequestOptions(ModelOptions, total=False):
    method: str
    timeout: float


def require_known(options: Mapping[str, Any], *kinds: type) -> None:
    known = [name for kind in kinds for name in kind.__annotations__]
    if name := min(options.keys() - known, default=None):
        advice = (
            f"Give it as read=ReadOptions({name}=...), or in a site file."
            if name in ReadOptions.__annotations__
            else did_you_mean(name, known)
        )
        raise TypeError(f"unexpected keyword argument {name!r}. {advice}")


def description_options(
    features: Sequence[str] | None, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The model's keys: for curves if there is a formula, and else for Table 1."""
    require_known(options, DescribeOptions)
    curves = options.get("formula") is not None
    if isinstance(features, str):
        raise InputError("Give the features as a list of names, or a formula as formula=.")
    if curves != (options.get("times") is not None):
        raise InputError("Survival curves need both a formula and times, such as 30,90,180.")
    return {**options, "features": features, "describe": not curves}


def split_options(
    options: Mapping[str, Any], usual_method: str = DEFAULT_METHOD
) -> tuple[Model, Settings]:
    run = {name: value for name, value in options.items() if name in Settings.__struct_fields__}
    model_fields = {name: value for name, value in options.items() if name not in run}
    if model_fields.get("bounds") is not None:
        model_fields["bounds"] = _bound_pairs(model_fields["bounds"])
    model = _checked(model_fields, Model)
    asked = _checked({"method": run["method"]}, Settings).method if "method" in run else None
    return model, _checked(run | {"method": choose_method(model, asked, usual_method)}, Settings)


def _bound_pairs(bounds: Any) -> list[Any]:
    """From one pair, a pair for each unknown, or scipy.optimize.Bounds."""
    try:
        if hasattr(bounds, "lb"):
            pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)).astype(float)
        elif isinstance(bounds, tuple) and any(isinstance(x, list | np.ndarray) for x in bounds):
            raise ValueError("it could be all lower and all upper bounds, or two pairs")
        else:
            given = [bounds] if np.ndim(bounds) == 1 else bounds
            ends = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in given]
            pairs = np.array(ends, dtype=float)
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "Give the bounds as one (lower, upper) for all unknowns, a list with such a pair for "
            "each, or scipy.optimize.Bounds. None is no bound."
        ) from None
    return list(pairs.tolist())


def _checked(fields: Mapping[str, object], kind: type[T]) -> T:
    try:
        return msgspec.convert(_plain(fields), kind)
    except msgspec.ValidationError as error:
        problem = str(error).replace("$.", "").replace("array", "list").replace("null", "None")
        raise InputError(f"{problem}. Correct that argument.") from None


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
    if (
        isinstance(parties, str | PathLike)
        or hasattr(type(parties), "columns")
        or callable(parties)
    ):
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


def reading_by_party(read: Reading, parties: Collection[str]) -> dict[str, ReadOptions]:
    if not isinstance(read, Mapping):
        return dict.fromkeys(parties, read or ReadOptions())
    for name, options in read.items():
        if name not in parties:
            raise InputError(
                f"`read` names {name!r}, which is no party. {did_you_mean(str(name), parties)}"
            )
        if not isinstance(options, ReadOptions):
            raise InputError(f"Give `read` a hushsum.ReadOptions for {name!r}.")
    return {name: read.get(name, ReadOptions()) for name in parties}


def local_table(name: str, source: Any, read: ReadOptions) -> "tuple[Data, SiteTable]":
    """A party's table and how to read it. Of a site file, a local run uses only the [data]."""
    is_site_file = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    data = load_site(Path(source) if is_site_file else None, read, {}).data
    if is_site_file and data.path is None:
        raise InputError(f"{source} names no table. Give its `path` under [data].")
    if isinstance(source, str | PathLike):
        return Path(data.path or source), data
    if hasattr(source, "iloc"):
        return source, data
    from hushsum_agent.data.tables.typed import as_arrow

    return as_arrow(source, name), data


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
            self._function = pickle.loads(self._packed)
            self._packed = b""
        return self._function(x)
