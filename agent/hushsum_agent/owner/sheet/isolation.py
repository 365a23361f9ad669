"""The rows of a site that a step nearly isolates: through X'X, or inside one of its terms."""

import contextlib

import numpy as np

from hushsum_agent.data.design.evaluation import evaluate, holds_text
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.matrix import joint_codes
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.terms import count_values
from hushsum_core.arrays import Codes
from hushsum_core.errors import InputError
from hushsum_core.models.formula import Factor, Node
from hushsum_core.models.formula.terms import Term

_BLOCK_CELLS = 2**22
# Only categories like identifiers have more cells, and those isolate every row.
_MOST_CELLS = 6_000
_MOST_PARTS = 100


def isolated_share(frame: ModelFrame, min_count: int) -> float:
    """Those in a product of two columns that is not zero in only 1 to `min_count` - 1 rows.

    Every level counts as a column, since the others' sums give a reference level's own. With B
    for the columns' patterns of zeros and ones, B'B counts the rows of each product.
    """
    rows = frame.rows_used
    if rows < min_count:
        return float(rows > 0)
    cells = [np.zeros(rows, np.intp)]
    for term in filter(None, frame.formula.terms):
        if (codes := _cells(frame, term)).any():
            cells.append(codes)
    starts = np.cumsum([0, *(codes.max() + 1 for codes in cells)])
    if starts[-1] > _MOST_CELLS:
        return 1.0

    def pattern(block: slice) -> "np.typing.NDArray[np.float32]":
        ones = np.zeros((len(cells[0][block]), starts[-1]), np.float32)
        for start, codes in zip(starts, cells, strict=False):
            present = np.flatnonzero(codes[block] >= 0)
            ones[present, start + codes[block][present]] = 1
        return ones

    size = max(1, _BLOCK_CELLS // starts[-1])
    blocks = [slice(start, start + size) for start in range(0, rows, size)]
    counts = np.zeros((starts[-1], starts[-1]), np.float32)
    for ones in map(pattern, blocks):
        counts += ones.T @ ones
    rare = ((counts > 0) & (counts < min_count)).astype(np.float32)
    if not rare.any():
        return 0.0
    return sum(int((ones @ rare * ones).any(axis=1).sum()) for ones in map(pattern, blocks)) / rows


def sets_few_apart(data: Variables, factor: Factor, min_count: int, least_columns: int) -> bool:
    """Whether a part of the expression does, as (id == 7) in x + y * (id == 7).

    The guards count only the whole. Parts with fewer than `least_columns` are passed over. What
    has too many parts to try is taken to do so.
    """
    parts = {
        node.key: node
        for node in factor.node.walk()
        if node.args and not holds_text(data, node) and _count_columns(node) >= least_columns
    }
    if len(parts) > _MOST_PARTS:
        return True
    for part in parts.values():
        with contextlib.suppress(InputError):
            values = np.nan_to_num(evaluate(data, part, factor.label))
            if any(0 < rows < min_count for rows in count_values(values, min_count)):
                return True
    return False


def _count_columns(node: Node) -> int:
    return len({leaf.key for leaf in node.walk() if leaf.op == "column"})


def _cells(frame: ModelFrame, term: Term) -> Codes:
    """Each row's combination of the term's levels, or -1 where its numbers are zero."""
    categories = [f for f in term if f in frame.levels or frame.formula.levels_of(f)]
    codes = joint_codes(frame.data, categories)
    codes = np.zeros(frame.rows_used, np.intp) if codes is None else codes
    for factor in term:
        if not (factor in categories or factor.spline or factor.node.is_pooled):
            codes[evaluate(frame.data, factor.node, factor.label) == 0] = -1
    return codes
