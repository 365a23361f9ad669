"""The options that a caller passes, as checked models and settings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike, fspath
from typing import Any, TypedDict, TypeVar

import msgspec
import numpy as np

from hushsum._api.graphs import graph_setting
from hushsum_agent.data.options import ReadOptions
from hushsum_core.arrays import Array, as_numpy
from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.methods import DEFAULT_METHOD
from hushsum_core.methods.settings import Settings
from hushsum_core.models.method_choice import choose_method
from hushsum_core.models.model import Level, Model

T = TypeVar("T")


class RunOptions(TypedDict, total=False):
    method: str
    graph: str | PathLike[str] | Iterable[Any]
    edge_prob: float | None
    step: float | None
    rounds: int | None
    seed: int | None
    timeout: float
    link_keys: str | None
    weight_range: float
    drop_absent: bool


class TableOptions(TypedDict, total=False):
    """What regressions, descriptions and curves all take."""

    levels: Mapping[str, Sequence[Level]]
    where: str | None
    weights: str | None


class ModelOptions(TableOptions, total=False):
    target: str | None
    features: Sequence[str] | None
    family: str
    l2: float
    offset: str | None
    l1: float
    cov: str | None
    cluster: str | None
    drop_aliased: bool


class FitOptions(RunOptions, ModelOptions, total=False):
    pass


class ProblemOptions(TypedDict, total=False):
    """What each `solve` of a program may have of its own."""

    method: str
    step: float | None
    rounds: int | None
    l1: float
    bounds: Any
    tol: float | None
    callback: Callable[[Array], object] | None


class SolveOptions(RunOptions, ProblemOptions, total=False):
    pass


class ClusterOptions(FitOptions, ProblemOptions, total=False):
    pass


class DescribeOptions(TableOptions, total=False):
    by: str | None
    tests: bool
    formula: str | None
    times: Sequence[float] | None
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
    if isinstance(features, str):
        raise InputError("Give the features as a list of names, or a formula as formula=.")
    if options.get("times") is not None and options.get("formula") is None:
        raise InputError("Times belong to survival curves. Give a formula such as Surv(t, e) ~ 1.")
    return {**options, "features": features, "describe": True}


def split_options(
    options: Mapping[str, Any], usual_method: str = DEFAULT_METHOD
) -> tuple[Model, Settings]:
    run = {name: value for name, value in options.items() if name in Settings.__struct_fields__}
    model_fields = {name: value for name, value in options.items() if name not in run}
    if "graph" in run:
        run["graph"] = graph_setting(run["graph"])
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
        return msgspec.convert(plain(fields), kind)
    except msgspec.ValidationError as error:
        problem = str(error).replace("$.", "").replace("array", "list").replace("null", "None")
        raise InputError(f"{problem}. Correct that argument.") from None


def plain(value: Any) -> Any:
    """NumPy numbers, pandas indexes and paths, as the built-in values that they stand for."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def start_point(start: Any) -> Array:
    try:
        point = as_numpy(start).astype(np.float64)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.ndim != 1 or not point.size or not np.isfinite(point).all():
        raise InputError("The start must be a flat list of finite numbers, such as np.zeros(5).")
    return point
