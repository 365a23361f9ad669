"""The flow chart of a cohort: the rows that remain after each criterion."""

from collections.abc import Sequence

import numpy as np

from hushsum_core.models.cells import SMALL, Cells
from hushsum_core.models.results import Criterion, Findings
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, total

ALL_ROWS = "All rows"


def count_cohort(
    cells: Cells, criteria: Sequence[str], remaining: Sequence[int]
) -> Steps[Findings]:
    """`remaining` has this party's rows at the start, and after each criterion.

    A criterion that removes only a few is reported together with its neighbour. If all of them
    together remove only a few, that neighbour is the start.
    """
    names = [ALL_ROWS, *criteria]
    counts = np.array(remaining)
    removed = -np.diff(counts)
    (merged,) = yield from cells.merge_bins(removed[None, :], floor=cells.cap)
    boxes = np.append(0, merged + 1)
    if not merged.any():
        (state,) = yield from cells.judge(removed.sum(keepdims=True), floor=cells.cap)
        boxes[1:] = state != SMALL
    # Each box shows what remains after the last of its criteria.
    ends = np.flatnonzero(np.append(np.diff(boxes), 1))
    hidden = (yield from cells.judge(counts[ends], floor=cells.cap)) == SMALL
    sums = yield from total(cells.net, {"cohort": np.where(hidden, 0.0, counts[ends])})

    def findings() -> Findings:
        flow = []
        for box, rows in enumerate(sums["cohort"].tolist()):
            name = "; ".join(names[place] for place in np.flatnonzero(boxes == box))
            flow.append(Criterion(name, None if hidden[box] else int(rows)))
        return Findings(cohort=tuple(flow))

    return (yield from decide(cells.net, Findings, findings))
