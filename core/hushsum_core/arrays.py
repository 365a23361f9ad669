"""The array types that the whole project passes around, and the packing of symmetric matrices."""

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


def upper_half(symmetric: Array) -> Array:
    return symmetric[np.triu_indices(len(symmetric))]


def from_upper_half(values: Array, size: int) -> Array:
    symmetric = np.empty((size, size))
    upper = np.triu_indices(size)
    symmetric[upper] = symmetric.T[upper] = values
    return symmetric
