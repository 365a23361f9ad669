"""Small cells: which counts are too small to open, and how bins are merged until none is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Codes
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import announce, total

EMPTY, SMALL, THIN, AMPLE = range(4)


@dataclass(frozen=True)
class Cells:
    """One party's part in judging cells, by the guards' rule for counts.

    A cell is SMALL if a party has 1 to `least` - 1 rows in it, and the total of min(rows, cap) is
    below twice the cap. Such a total makes it THIN otherwise. `least` is 0 where this party's
    guards only warn.
    """

    net: Network
    cap: int
    least: int

    def judge(self, counts: NDArray[np.integer], *, floor: int = 0) -> Steps[Codes]:
        """A pooled count below `floor` is small too. The leader sees only the capped totals."""
        if not counts.size:
            return np.zeros(counts.shape, np.intp)
        capped = np.minimum(counts, self.cap)
        few = (counts > 0) & (counts < self.least)
        sums = yield from total(self.net, {"counts": np.array([capped, few], dtype=np.float64)})

        def states() -> NDArray[np.float64]:
            pooled, objections = sums["counts"]
            cases = [pooled == 0, pooled >= 2 * self.cap, (objections > 0) | (pooled < floor)]
            return np.select(cases, [EMPTY, AMPLE, SMALL], THIN).astype(np.float64)

        return (yield from announce(self.net, counts.shape, states)).astype(np.intp)

    def merge_bins(self, counts: NDArray[np.integer], *, floor: int = 0) -> Steps[Codes]:
        """For each row of ordered bins, the merged bin of each, so that none is small or one is
        left. A small bin joins the next that has rows, or else the one before."""
        opens = np.ones(counts.shape, dtype=bool)
        while True:
            starts = np.flatnonzero(opens)
            states = yield from self.judge(np.add.reduceat(counts.ravel(), starts), floor=floor)
            series = starts // counts.shape[1]
            before = opens.sum()
            filled = np.flatnonzero(states != EMPTY)
            done = -1
            for place in np.flatnonzero(states[filled] == SMALL).tolist():
                near = [
                    (filled[first], filled[first + 1])
                    for first in (place, place - 1)
                    if 0 <= first < len(filled) - 1
                    and series[filled[first]] == series[filled[first + 1]]
                ]
                if filled[place] > done:
                    own = np.flatnonzero(series == series[filled[place]])
                    low, done = near[0] if near else (own[0], own[-1])
                    opens.ravel()[starts[low + 1 : done + 1]] = False
            if opens.sum() == before:
                return np.asarray(opens.cumsum(axis=1) - 1)
