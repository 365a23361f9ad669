"""Survival curves on a grid of times, from pooled counts."""

import math
from collections.abc import Sequence

import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.models.cells import Cells
from hushsum_core.models.inference import Z_95
from hushsum_core.models.results import Findings, Step
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, total


def survival_curves(
    cells: Cells,
    times: Sequence[float],
    names: Sequence[str],
    groups: Codes,
    follow_up: tuple[Array | None, Array, Array],
) -> Steps[Findings]:
    """The life table: S is the product of 1 - events / at risk over the intervals so far.

    `follow_up` has each row's entry, time and event. A row that enters or is censored inside an
    interval is at risk for half of it. So where the grid has every time in the data, this is
    Kaplan and Meier's estimate. A group loses the times that would set a few events apart.
    """
    entry, time, event = follow_up
    grid = np.array(times)
    size = len(times) + 1
    cell = groups * size + np.searchsorted(grid, time)
    events = np.bincount(cell[event > 0], minlength=len(names) * size).reshape(len(names), size)
    # What lies beyond the last time is never opened, so a small interval may always join it.
    events[:, -1] = cells.cap
    grids = [grid[np.diff(bins) > 0] for bins in (yield from cells.merge_bins(events))]
    tables = []
    for group, kept in enumerate(grids):
        rows = groups == group
        tables.append(
            _life_table(kept, None if entry is None else entry[rows], time[rows], event[rows])
        )
    sums = (yield from total(cells.net, {"life_table": np.hstack([np.empty((2, 0)), *tables])}))[
        "life_table"
    ]

    def findings() -> Findings:
        pooled = np.split(sums, np.cumsum([len(kept) for kept in grids]), axis=1)
        return Findings(curves=dict(zip(names, map(_curve, grids, pooled), strict=True)))

    return (yield from decide(cells.net, Findings, findings))


def _life_table(grid: Array, entry: Array | None, time: Array, event: Array) -> Array:
    """The rows at risk and the events, in each interval up to a time of the grid."""

    def by_interval(times: Array) -> Array:
        return np.bincount(np.searchsorted(grid, times), minlength=len(grid) + 1)[:-1].astype(
            np.float64
        )

    def gone(times: Array) -> Array:
        """By each interval: all from before it, and half of those strictly inside it."""
        inside = by_interval(times[~np.isin(times, grid)])
        return np.asarray(by_interval(times).cumsum() - by_interval(times) + inside / 2)

    events = by_interval(time[event > 0])
    present = len(time) if entry is None else gone(entry[entry > 0]) + np.sum(entry <= 0)
    return np.array([present - gone(time[event == 0]) - (events.cumsum() - events), events])


def _curve(grid: Array, table: Array) -> tuple[Step, ...]:
    """Greenwood's variance, with the interval on the log scale as in R's survfit."""
    steps = []
    survival = 1.0
    variance = 0.0
    later = np.flatnonzero(table.any(axis=0))
    for time, at_risk, events in zip(
        grid.tolist(), *table[:, : later.max(initial=-1) + 1].tolist(), strict=False
    ):
        if events and events >= at_risk:
            survival = 0.0
        elif events:
            survival *= 1 - events / at_risk
            variance += events / at_risk / (at_risk - events)
        reach = math.exp(Z_95 * math.sqrt(variance))
        interval = (survival / reach, min(1.0, survival * reach)) if survival else (None, None)
        steps.append(Step(time, at_risk, int(events), survival, *interval))
    return tuple(steps)
