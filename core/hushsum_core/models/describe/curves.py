"""Survival curves from pooled counts, on a grid that the data and the guards choose."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.limits import MAX_TIMES
from hushsum_core.models.cells import Cells
from hushsum_core.models.describe.grid import Intervals, find_intervals, keys_of, start_of, times_of
from hushsum_core.models.describe.kaplan_meier import Counts, Curve, LifeTable
from hushsum_core.models.describe.log_rank import log_rank_shares, log_rank_test
from hushsum_core.models.design.matrix import Design, group_sums
from hushsum_core.models.results import Findings, Step
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, decide, require_shape, total

_MOST_CHOSEN_TIMES = 8


class _Times(msgspec.Struct):
    """Where the events of each interval lie, and the times at which the curves are given."""

    begins: Array
    ends: Array
    asked: Array
    frequency_weights: bool


def survival_curves(
    cells: Cells,
    times: Sequence[float],
    names: Sequence[str],
    groups: Codes,
    rows: Design,
    *,
    weighted: bool,
) -> Steps[Findings]:
    """`groups` indexes `names` for each of the `rows`. With no `times`, round ones are chosen.

    No estimate depends on the times: they only say where the curves are read. A group with too
    few events has no curve.
    """
    assert rows.time is not None
    net = cells.net
    exits = keys_of(groups, rows.time)
    died = rows.outcome > 0
    intervals, too_few = yield from find_intervals(cells, len(names), np.sort(exits[died]))
    size = len(intervals.low)
    powers = rows.weights[:, None] ** np.arange(3 if weighted else 1)
    counted = died & ~np.isin(groups, too_few)
    places = np.searchsorted(intervals.high, exits[counted])
    delays = rows.time[counted] - times_of(intervals.low)[places]
    shares: Shares = {
        "events": group_sums(places, powers[counted], size).T,
        "event_times": group_sums(places, delays, size),
        "fractional_weights": float((rows.weights % 1).any()),
    }
    sums = yield from total(net, shares)

    def choose_times() -> _Times:
        begins, ends = _spread(intervals, sums["event_times"] / sums["events"][0])
        asked = np.array(times) if times else _round_times(ends.max(initial=0))
        return _Times(begins, ends, asked, not sums["fractional_weights"])

    chosen = yield from decide(net, _Times, choose_times)
    require_shape(net, chosen.begins, (size,))
    require_shape(net, chosen.ends, (size,))
    require_shape(net, chosen.asked, (len(times) or min(chosen.asked.size, MAX_TIMES),))
    shown = np.setdiff1d(np.arange(len(names)), too_few)
    asking = np.repeat(shown, len(chosen.asked))
    means = keys_of(intervals.groups, (chosen.begins + chosen.ends) / 2)
    keys = np.concatenate(
        [
            intervals.low + 1,
            np.clip(means, intervals.low + 1, intervals.high),
            intervals.high,
            keys_of(asking, np.tile(chosen.asked, len(shown))),
        ]
    )
    owners = np.concatenate([np.tile(intervals.groups, 3), asking])
    entries = start_of(groups) if rows.entry is None else keys_of(groups, rows.entry)
    entered = _before(entries, powers, owners, keys)
    shares = {"life_table": np.array([entered, _before(exits[~died], powers[~died], owners, keys)])}
    compared = len(names) > 1 and not len(too_few)
    if compared:
        robust = not chosen.frequency_weights
        shares = {**shares, **log_rank_shares(rows, groups, len(names), robust=robust)}
    sums |= yield from total(net, shares)

    def findings() -> Findings:
        # Without weights, or with whole ones, each unit of weight is a person.
        measures = [0, 0, 0] if not weighted else [0, 1, 1 if chosen.frequency_weights else 2]

        def counts(where: Codes) -> Counts:
            return Counts(keys[where], *sums["life_table"][:, measures][:, :, where])

        steps: dict[str, tuple[Step, ...]] = dict.fromkeys(names, ())
        curves = {}
        for group in shown.tolist():
            own = np.flatnonzero(intervals.groups == group)
            three = (counts(own + part * size) for part in range(3))
            events = sums["events"][measures][:, own]
            curve = Curve(LifeTable(events, chosen.begins[own], chosen.ends[own], *three))
            asked = counts(3 * size + np.flatnonzero(asking == group))
            steps[names[group]] = curve.steps(chosen.asked, asked)
            curves[names[group]] = curve
        return Findings(
            curves=steps,
            medians={name: curve.median() for name, curve in curves.items()},
            kaplan_meier={name: curve.points() for name, curve in curves.items()},
            log_rank=log_rank_test(sums) if compared else None,
        )

    return (yield from decide(net, Findings, findings))


def _spread(intervals: Intervals, delays: Array) -> tuple[Array, Array]:
    """The widest part of each interval whose middle is the mean time of its events."""
    low = times_of(intervals.low)
    high = times_of(intervals.high)
    means = np.clip(low + delays, low, high)
    reach = np.minimum(means - low, high - means)
    single = intervals.high - intervals.low == 1
    return np.where(single, high, means - reach), np.where(single, high, means + reach)


def _round_times(last: float) -> Array:
    """From zero to the last event, in steps of 1, 2 or 5 times a power of ten."""
    if last <= 0:
        return np.zeros(1)
    power = math.floor(math.log10(last / _MOST_CHOSEN_TIMES))
    step = next(m for m in (1, 2, 5, 10) if last < _MOST_CHOSEN_TIMES * m * 10.0**power)
    times = np.array([float(f"{step * j}e{power}") for j in range(_MOST_CHOSEN_TIMES)])
    return times[times <= last]


def _before(keys: Codes, values: Array, groups: Codes, ends: Codes) -> Array:
    """For each end, the sum of each column of `values` over its group's rows with lower keys."""
    order = np.argsort(keys)
    sums = np.vstack([np.zeros(values.shape[1]), values[order].cumsum(axis=0)])
    first, after = np.searchsorted(keys[order], [start_of(groups), ends])
    return np.asarray((sums[after] - sums[first]).T)
