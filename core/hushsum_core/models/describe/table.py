"""Table 1: counts, means and quartiles of the pooled rows, overall and by group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Array, Codes, Mask
from hushsum_core.models.cells import SMALL, Cells
from hushsum_core.models.describe.quantiles import Summary, summarise
from hushsum_core.models.describe.suppression import suppressed_rows, worst_state
from hushsum_core.models.results import Column, Findings, Group
from hushsum_core.network import Steps
from hushsum_core.network.totals import Totals, decide, total

# The name under which the levels that are too rare to be named are counted together.
OTHER = "(other)"
_QUARTILES = (0.25, 0.5, 0.75)

# The counts by which the guards judge a sample of numbers.
CountValues = Callable[[Array], tuple[int, ...]]


@dataclass(frozen=True)
class Feature:
    """One column at one party: the `values` of its `rows`, which index the `levels` if it has any.

    Nothing but its missing values is counted if it is `withheld`.
    """

    name: str
    rows: Codes
    values: Array
    levels: Sequence[str] | None
    withheld: bool = False


def describe(
    cells: Cells,
    features: Sequence[Feature],
    names: Sequence[str],
    groups: Codes,
    count_values: CountValues,
) -> Steps[Findings]:
    """`groups` indexes `names` for each row. Without names, all rows are in group 0.

    Suppressed groups go on as one, whose figures the others would give by subtraction. No total
    is taken of a suppressed cell.
    """
    net = cells.net
    floor = cells.cap
    sizes = np.bincount(groups, minlength=max(len(names), 1))
    states = yield from cells.judge(sizes, floor=floor)
    shown = np.flatnonzero(~suppressed_rows(states[:, None]) & (states > SMALL))[: len(names)]
    places = np.full(len(sizes), len(shown))
    places[shown] = np.arange(len(shown))
    parts = [_Part(feature, places[groups[feature.rows]], len(shown) + 1) for feature in features]
    counts = [part.counts(count_values) for part in parts]
    judged = yield from cells.judge(np.concatenate([[], *map(np.ravel, counts)]), floor=floor)
    cuts = np.cumsum([table.size for table in counts])
    for part, table, found in zip(parts, counts, np.split(judged, cuts), strict=False):
        part.suppress(found.reshape(table.shape))
    shares = {
        "group_rows": _with_overall(np.bincount(places[groups], minlength=len(shown) + 1)) * 1.0,
        "values": np.array([part.sizes for part in parts], dtype=np.float64),
        "levels": np.concatenate([[], *(part.level_counts() for part in parts)]),
    }
    sums = yield from total(net, shares)
    samples = [sample for part in parts for sample in part.samples()]
    summaries = yield from summarise(net, samples, [_QUARTILES] * len(samples), floor)

    def findings() -> Findings:
        overall, *by_group = _assemble(parts, sums, summaries)
        known = dict(zip(shown.tolist(), by_group, strict=False))
        listed = [j for j, name in enumerate(names) if states[j] or name != OTHER]
        empty = Group(0, {})
        return Findings(
            columns=overall.columns,
            groups={names[j]: known.get(j, None if states[j] else empty) for j in listed} or None,
        )

    return (yield from decide(net, Findings, findings))


def _with_overall(by_group: NDArray[np.intp]) -> NDArray[np.intp]:
    """Along the last axis: the sum, then each group."""
    return np.concatenate([by_group.sum(axis=-1, keepdims=True), by_group], axis=-1)


class _Part:
    """One feature's cells. Column 0 is overall, and the last is the groups that are not shown."""

    def __init__(self, feature: Feature, groups: Codes, count: int) -> None:
        self.feature = feature
        self._groups = groups
        self._count = count
        self.sizes = _with_overall(np.bincount(groups, minlength=count))

    def _samples(self) -> list[Array]:
        values = self.feature.values
        return [values, *(values[self._groups == group] for group in range(self._count))]

    def counts(self, count_values: CountValues) -> NDArray[np.intp]:
        if (levels := self.feature.levels) is None:
            self._table = np.array([(len(x), *count_values(x)) for x in self._samples()])
        else:
            cells = self.feature.values.astype(np.intp) * self._count + self._groups
            table = np.bincount(cells, minlength=len(levels) * self._count)
            self._table = _with_overall(table.reshape(len(levels), self._count))
        return np.where(self.feature.withheld, 0, self._table)

    def suppress(self, states: Codes) -> None:
        if self.feature.levels is None:
            overall, *groups = worst_state(states)
            hidden = suppressed_rows(np.array(groups)[:, None]) | (overall == SMALL)
            self.open: Mask = np.append(overall != SMALL, ~hidden) & (states[:, 0] > SMALL)
        else:
            totals = suppressed_rows(states[:, :1])
            self.open = ~np.column_stack(
                [totals, *[suppressed_rows(states[:, 1:], totals)] * self._count]
            )
            self.occurs = states[:, 0] > 0
        self.open[..., -1] = False
        self.open &= not self.feature.withheld

    def level_counts(self) -> Array:
        return np.empty(0) if self.feature.levels is None else self._table[self.open] * 1.0

    def samples(self) -> list[Array]:
        if self.feature.levels is not None:
            return []
        return [x for x, opened in zip(self._samples(), self.open, strict=True) if opened]


def _assemble(parts: Sequence[_Part], sums: Totals, summaries: Sequence[Summary]) -> list[Group]:
    groups = [Group(int(rows), {}) for rows in sums["group_rows"][:-1]]
    level_counts = iter(sums["levels"].tolist())
    unread = iter(summaries)
    for part, sizes in zip(parts, sums["values"].astype(int).tolist(), strict=True):
        name = part.feature.name
        levels = part.feature.levels
        if levels is not None:
            table = [
                [int(next(level_counts)) if is_open else None for is_open in row]
                for row in part.open
            ]
        for j, (group, n) in enumerate(zip(groups, sizes, strict=False)):
            missing = group.n_rows - n
            if levels is not None:
                rows = zip(levels, table, part.occurs, strict=True)
                found = {level: row[j] for level, row, occurs in rows if occurs or level != OTHER}
                group.columns[name] = Column(n, missing, levels=found)
            elif part.open[j]:
                summary = next(unread)
                quartiles = (summary.quantiles or None, summary.precision or None)
                group.columns[name] = Column(n, missing, summary.mean, summary.sd, *quartiles)
            else:
                group.columns[name] = Column(n, missing, None, None, None, None)
    return groups
