"""One party's design matrix, and products over its rows, in blocks so that memory stays flat."""

from dataclasses import dataclass

import numpy as np

from hushsum_core.arrays import Array, Codes

_BLOCK_FLOATS = 2**17
# Up to here, BLAS is quicker at a general product of short blocks than at a symmetric one.
_FEW_COLUMNS = 16
# Two 21-bit halves multiply exactly, and 2^11 such products still add exactly.
_HEAD_BITS = 21
_HARMLESS_STRETCH = 32


@dataclass(frozen=True)
class Design:
    """One party's complete rows. `intercept` is that column's place. Weights are above zero.

    `trials` is given with cbind(), and is then a factor of the weights. Strata, groups and
    clusters are numbered from zero at each party. If there are `outcome_levels`, the outcome is the
    place among them.
    """

    names: tuple[str, ...]
    matrix: Array
    outcome: Array
    offset: Array
    weights: Array
    intercept: int | None
    has_offset: bool = False
    trials: Array | None = None
    time: Array | None = None
    entry: Array | None = None
    strata: Codes | None = None
    groups: Codes | None = None
    clusters: Codes | None = None
    outcome_levels: int = 0


def blocks(matrix: Array, floats: int = _BLOCK_FLOATS) -> list[slice]:
    height = max(256, floats // max(matrix.shape[1], 1))
    return [slice(start, start + height) for start in range(0, len(matrix), height)]


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """X' diag(w) X."""
    gram = np.zeros((matrix.shape[1], matrix.shape[1]))
    if len(gram) <= _FEW_COLUMNS:
        for block in blocks(matrix, _BLOCK_FLOATS // 3):
            gram += (matrix[block] * weights[block, None]).T @ matrix[block]
    else:
        for block in blocks(matrix):
            scaled = matrix[block] * np.sqrt(weights[block, None])
            gram += scaled.T @ scaled
    return gram


def careful_product(matrix: Array, scales: Array, transform: Array) -> Array:
    """(X diag(scales)) T, where the scales are powers of two that give the columns unit length.

    Whitening an ill-conditioned X cancels most of its digits. So each factor is split into a
    short head and a tail (Ozaki's scheme): the heads' product is exact, and only the small rest
    is rounded. That gains about 21 bits, and is spared where T is too small to cancel much.
    """
    product = np.empty((len(matrix), transform.shape[1]), order="F")
    if np.abs(transform).max() < _HARMLESS_STRETCH:
        return np.matmul(matrix, scales[:, None] * transform, out=product)
    transform_head = _head(transform, axis=0)
    for block in blocks(matrix):
        rows = matrix[block] * scales
        head = _head(rows, axis=1)
        rest = head @ (transform - transform_head) + (rows - head) @ transform
        product[block] = head @ transform_head + rest
    return product


def _head(values: Array, axis: int) -> Array:
    _, exponents = np.frexp(np.abs(values).max(axis=axis, keepdims=True))
    unit = np.ldexp(1.0, np.maximum(exponents - _HEAD_BITS, -1000))
    head: Array = np.round(values / unit) * unit
    return head


def group_sums(codes: Codes, values: Array, count: int = 0) -> Array:
    """The sum of the values, or of the rows of a matrix, in each group."""
    if values.ndim == 1:
        return np.bincount(codes, values, count).astype(np.float64, copy=False)
    sums = np.empty((max(count, int(codes.max(initial=-1)) + 1), values.shape[1]), order="F")
    for column, addends in zip(sums.T, values.T, strict=True):
        column[:] = group_sums(codes, addends, count)
    return sums
