"""The array types that the whole project passes around, and the packing of symmetric matrices."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]


def as_numpy(values: Any) -> NDArray[Any]:
    """Also from JAX and PyTorch, whose tensors may be on a GPU or part of a graph."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    return np.asarray(values)


@lru_cache(maxsize=4)
def _upper(size: int) -> Mask:
    return ~np.tri(size, k=-1, dtype=np.bool_)


def upper_half(symmetric: Array) -> Array:
    return symmetric[_upper(len(symmetric))]


def from_upper_half(values: Array, size: int) -> Array:
    symmetric = np.empty((size, size))
    upper = _upper(size)
    symmetric[upper] = symmetric.T[upper] = values
    return symmetric
