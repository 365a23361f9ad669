"""Table 1: counts, means and quartiles of the pooled rows, overall and by group."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace
from numpy.typing import NDArray

from hushsum_core.arrays import Array, Codes, Mask
from hushsum_core.models.cells import SMALL, Cells
from hushsum_core.models.describe.quantiles import Summary, summarise
from hushsum_core.models.describe.suppression import suppressed_rows, worst_state
from hushsum_core.models.design.matrix import group_sums
from hushsum_core.models.inference import or_none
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
    weights: Array | None = None,
) -> Steps[Findings]:
    """`groups` indexes `names` for each row. Without names, all rows are in group 0.

    With `weights` there are no quartiles, whose search would show single rows' weights.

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
    groups = places[groups]
    count = len(shown) + 1
    parts = [_Part(feature, groups, weights, count) for feature in features]
    counts = [part.counts(count_values) for part in parts]
    judged = yield from cells.judge(np.concatenate([[], *map(np.ravel, counts)]), floor=floor)
    cuts = np.cumsum([table.size for table in counts])
    for part, table, found in zip(parts, counts, np.split(judged, cuts), strict=False):
        part.suppress(found.reshape(table.shape))
    shares = {
        "group_rows": _with_overall(group_sums(groups, np.ones(len(groups)), count)),
        "values": np.array([part.sizes for part in parts], dtype=np.float64),
        "levels": np.concatenate([[], *(part.level_sums() for part in parts)]),
        "not_binary": np.array([part.has_other_than_0_and_1() for part in parts], np.float64),
    }
    if weights is not None:
        shares["group_weights"] = _with_overall(group_sums(groups, weights, count))[:-1]
        shares["level_weights"] = np.concatenate([[], *(part.level_weights() for part in parts)])
    sums = yield from total(net, shares)
    chosen = [(part, rows) for part in parts for rows in part.samples()]
    summaries = yield from summarise(
        net,
        [part.feature.values[rows] for part, rows in chosen],
        [_QUARTILES if weights is None else ()] * len(chosen),
        floor,
        [part.weights[rows] for part, rows in chosen if part.weights is not None],
    )

    def findings() -> Findings:
        overall, *by_group = _assemble(parts, sums, summaries)
        known = dict(zip(shown.tolist(), by_group, strict=False))
        listed = [j for j, name in enumerate(names) if states[j] or name != OTHER]
        empty = Group(0, {})
        return Findings(
            columns=overall.columns,
            weight=overall.weight or None,
            groups={names[j]: known.get(j, None if states[j] else empty) for j in listed} or None,
        )

    return (yield from decide(net, Findings, findings))


def _with_overall(by_group: NDArray[Any]) -> NDArray[Any]:
    """Along the last axis: the sum, then each group."""
    return np.concatenate([by_group.sum(axis=-1, keepdims=True), by_group], axis=-1)


class _Part:
    """One feature's cells. Column 0 is overall, and the last is the groups that are not shown."""

    def __init__(self, feature: Feature, groups: Codes, weights: Array | None, count: int) -> None:
        self.feature = feature
        self._groups = groups[feature.rows]
        self.weights = None if weights is None else weights[feature.rows]
        self._count = count
        self.sizes = _with_overall(np.bincount(self._groups, minlength=count))

    def _samples(self) -> list[Mask | slice]:
        return [slice(None), *(self._groups == group for group in range(self._count))]

    def _by_cell(self, values: Array | None = None) -> NDArray[Any]:
        """For each level and column: the rows, or the sum of their `values`."""
        levels = len(self.feature.levels or ())
        cells = self.feature.values.astype(np.intp) * self._count + self._groups
        table = np.bincount(cells, values, levels * self._count)
        return _with_overall(table.reshape(levels, self._count))

    def counts(self, count_values: CountValues) -> NDArray[np.intp]:
        if self.feature.levels is None:
            samples = (self.feature.values[rows] for rows in self._samples())
            table = np.array([(len(sample), *count_values(sample)) for sample in samples])
        else:
            table = self._by_cell()
        return np.where(self.feature.withheld, 0, table)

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

    def level_sums(self, values: Array | None = None) -> Array:
        if self.feature.levels is None:
            return np.empty(0)
        return np.asarray(self._by_cell(values)[self.open], np.float64)

    def level_weights(self) -> Array:
        """Those of the open cells, and then of each column that has one."""
        if self.feature.levels is None or self.weights is None:
            return np.empty(0)
        whole = _with_overall(group_sums(self._groups, self.weights, self._count))
        return np.append(self.level_sums(self.weights), whole[self.open.any(axis=0)])

    def has_other_than_0_and_1(self) -> bool:
        is_opened = self.feature.levels is None and self.open[0]
        return bool(is_opened and not np.isin(self.feature.values, (0, 1)).all())

    def samples(self) -> list[Mask | slice]:
        if self.feature.levels is not None:
            return []
        return [rows for rows, opened in zip(self._samples(), self.open, strict=True) if opened]


def _assemble(parts: Sequence[_Part], sums: Totals, summaries: Sequence[Summary]) -> list[Group]:
    groups = [Group(int(rows), {}) for rows in sums["group_rows"][:-1]]
    if weighted := "group_weights" in sums:
        weights = sums["group_weights"].tolist()
        groups = [replace(group, weight=w) for group, w in zip(groups, weights, strict=True)]
    counts = iter(sums["levels"].tolist())
    level_weights = iter(sums["level_weights"].tolist()) if weighted else None
    unread = iter(summaries)
    for place, part in enumerate(parts):
        sizes = zip(groups, sums["values"][place].astype(int).tolist(), strict=False)
        columns = [Column(n, group.n_rows - n) for group, n in sizes]
        if part.feature.levels is not None:
            columns = _with_levels(part, columns, counts, level_weights)
        else:
            binary = part.open[0] and not sums["not_binary"][place]
            columns = [
                _with_summary(column, next(unread) if opened else None, binary, weighted)
                for column, opened in zip(columns, part.open, strict=False)
            ]
        for group, column in zip(groups, columns, strict=True):
            group.columns[part.feature.name] = column
    return groups


def _with_summary(column: Column, summary: Summary | None, binary: bool, weighted: bool) -> Column:
    if summary is None:
        hidden = replace(column, mean=None, sd=None, quartiles=None, precision=None)
        return replace(hidden, count=None if binary else UNSET)
    ones = None if weighted else round(summary.mean * summary.n)
    quartiles = (summary.quantiles or None, summary.precision or None)
    column = Column(column.n, column.missing, summary.mean, summary.sd, *quartiles)
    return replace(column, count=ones if binary else UNSET)


def _with_levels(
    part: _Part, columns: list[Column], counts: Iterator[float], weights: Iterator[float] | None
) -> list[Column]:
    def cells(values: Iterator[float], opened: Mask) -> Array:
        table = np.full(opened.shape, np.nan)
        table[opened] = list(itertools.islice(values, int(opened.sum())))
        return table

    levels = zip(part.feature.levels or (), part.occurs, strict=True)
    listed = {level: j for j, (level, occurs) in enumerate(levels) if occurs or level != OTHER}
    table = cells(counts, part.open)
    if weights is not None:
        shares = cells(weights, part.open) / cells(weights, np.asarray(part.open.any(axis=0)))
    for j, column in enumerate(columns):
        found = {x: int(table[i, j]) if part.open[i, j] else None for x, i in listed.items()}
        columns[j] = replace(column, levels=found)
        if weights is not None:
            own = {level: or_none(shares[i, j]) for level, i in listed.items()}
            columns[j] = replace(columns[j], shares=own)
    return columns
