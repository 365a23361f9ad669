"""One party's risk sets, and sums over them in n log n that never subtract."""

from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.models.design.matrix import Design

# Times that differ only by the rounding of a subtraction are tied.
_TIED = 1e-12


class _Run(NamedTuple):
    """Rows whose sets run outwards from some midpoints. `sets` has a line for each midpoint."""

    rows: Codes
    ends: Codes
    sets: Codes


class RiskSets:
    """There is a set for each stratum and event time. Row i is in those from first_i to last_i.

    Cumulative sums would need a subtraction at each late entry and each new stratum, and lose
    the small hazards beside the large. So each row's range is cut at the multiple of the highest
    power of two in it, and both halves are summed outwards from there.
    """

    def __init__(self, design: Design) -> None:
        assert design.time is not None
        rows = len(design.time)
        self.events = np.flatnonzero(design.outcome)
        ranks = ranks_of(
            design.time if design.entry is None else np.append(design.time, design.entry)
        )
        base = 0 if design.strata is None else design.strata * (len(ranks) + 1)
        exits = base + ranks[:rows]
        entries = base + (0 if design.entry is None else ranks[rows:])
        keys, self.set_of_event = np.unique(exits[self.events], return_inverse=True)
        self.count = len(keys)
        self._rows = rows
        first = np.broadcast_to(np.searchsorted(keys, entries, "right"), rows)
        after = np.searchsorted(keys, exits, "right")
        levels = np.frexp(first ^ after)[1] - 1
        self._runs = list[_Run]()
        for level in np.unique(levels[levels >= 0]).tolist():
            chosen = np.flatnonzero(levels == level)
            middles = after[chosen] >> level << level
            self._add_runs(chosen, middles - 1, middles - first[chosen], -1)
            self._add_runs(chosen, middles, after[chosen] - middles, 1)

    def _add_runs(self, rows: Codes, starts: Codes, lengths: Codes, way: int) -> None:
        if (kept := lengths > 0).any():
            distinct, lines = np.unique(starts[kept], return_inverse=True)
            width = int(lengths.max())
            sets = np.minimum(distinct[:, None] + way * np.arange(width), self.count)
            self._runs.append(_Run(rows[kept], lines * width + lengths[kept] - 1, sets))

    def sum_rows(self, values: Array) -> Array:
        """For each set, the sum of its rows' values."""
        sums = np.zeros(self.count + 1)
        for rows, ends, sets in self._runs:
            ending = np.bincount(ends, values[rows], sets.size).reshape(sets.shape)
            sums[sets] += ending[:, ::-1].cumsum(axis=1)[:, ::-1]
        return sums[:-1]

    def sum_sets(self, values: Array) -> Array:
        """For each row, the sum of the values of the sets that it is in."""
        sums = np.zeros(self._rows)
        padded = np.append(values, 0.0)
        for rows, ends, sets in self._runs:
            sums[rows] += padded[sets].cumsum(axis=1).ravel()[ends]
        return sums


def ranks_of(times: Array) -> Codes:
    """From 1."""
    distinct, places = np.unique(times, return_inverse=True)
    later = np.diff(distinct, prepend=-np.inf) > _TIED * np.abs(distinct)
    return np.asarray(later.cumsum()[places], dtype=np.intp)
