"""The finest intervals of time in which the guards let each group's events be counted.

A time is held as a whole number, its key: the exponent and then the first digits. Keys rise with
the times, and times that differ only by rounding share one. Round keys are round times, so
splitting by ten reaches each whole day, and each tie, in a few steps.
"""

from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array, Codes, Mask
from hushsum_core.limits import MAX_CELLS, MAX_TIMES
from hushsum_core.models.cells import EMPTY, SMALL, Cells
from hushsum_core.network import Steps

_DIGITS = 11
_DECADE = 10**_DIGITS
_LOWEST_POWER = -290
# No key is further from zero. Each group has a span of its own, twice as wide.
_REACH = 600 * _DECADE


class Intervals(NamedTuple):
    """In order. Each has the keys above its `low`, up to its `high`, and one event or more."""

    groups: Codes
    low: Codes
    high: Codes

    def chosen(self, which: Codes | Mask) -> "Intervals":
        return Intervals(*(part[which] for part in self))


def keys_of(groups: Codes, times: Array) -> Codes:
    sizes = np.abs(times)
    powers = np.floor(np.log10(np.maximum(sizes, 10.0**_LOWEST_POWER)))
    digits = np.rint(sizes * 10.0 ** (_DIGITS - 1 - powers))
    digits[digits == _DECADE] += _DECADE // 10
    keys = np.sign(times) * ((powers - _LOWEST_POWER) * _DECADE + digits)
    return np.asarray(start_of(groups) + _REACH + keys.astype(np.int64))


def start_of(groups: Codes) -> Codes:
    """A key below all of the group's."""
    return np.asarray(2 * _REACH * groups.astype(np.int64))


def times_of(keys: Codes) -> Array:
    signed = (keys - 1) % (2 * _REACH) + 1 - _REACH
    powers, digits = np.divmod(np.abs(signed), _DECADE)
    spelt = zip(np.maximum(digits, _DECADE // 10), powers + _LOWEST_POWER, strict=True)
    sizes = [float(f"{leading}e{power + 1 - _DIGITS}") for leading, power in spelt]
    return np.asarray(np.sign(signed) * sizes)


def find_intervals(cells: Cells, groups: int, events: Codes) -> Steps[tuple[Intervals, Codes]]:
    """`events` are this party's keys, in order. Also gives the groups that have too few.

    Every interval whose events are not few is split. Those with few then join their neighbours.
    """
    step = 10 * _DECADE
    low = np.arange(0, 2 * _REACH * groups, step)
    trial = Intervals(low // (2 * _REACH), low, low + step)
    most = min(2 * MAX_TIMES, MAX_CELLS // groups)
    finished = []
    any_small = False
    while len(trial.low):
        states = yield from cells.judge(_counts(events, trial))
        step //= 10
        may_split = (states > SMALL) | ((states == SMALL) & (step >= _DECADE))
        to_split = may_split & (trial.high - trial.low > 1)
        to_split &= np.bincount(trial.groups, to_split)[trial.groups] <= most
        any_small |= bool((states[~to_split] == SMALL).any())
        finished.append(trial.chosen((states != EMPTY) & ~to_split))
        trial = _split(trial.chosen(to_split), step)
    found = Intervals(*map(np.concatenate, zip(*finished, strict=True)))
    found = found.chosen(np.argsort(found.low))
    if not any_small:
        return found, found.groups[:0]
    found = yield from _merge(cells, found, events)
    too_few = (yield from cells.judge(_counts(events, found))) == SMALL
    return found.chosen(~too_few), found.groups[too_few]


def _counts(events: Codes, intervals: Intervals) -> Codes:
    below, up_to = np.searchsorted(events, [intervals.low, intervals.high], "right")
    return np.asarray(up_to - below)


def _split(intervals: Intervals, step: int) -> Intervals:
    """In ten. The last key stands alone too, since a round time is often a tie."""
    offsets = np.array([*(step * part for part in range(10)), 10 * step - 1, 10 * step])
    edges = np.minimum(intervals.low[:, None] + offsets, intervals.high[:, None])
    groups = np.repeat(intervals.groups, len(offsets) - 1)
    parts = Intervals(groups, edges[:, :-1].ravel(), edges[:, 1:].ravel())
    return parts.chosen(parts.high > parts.low)


def _merge(cells: Cells, intervals: Intervals, events: Codes) -> Steps[Intervals]:
    groups = intervals.groups
    places = np.arange(len(groups)) - np.searchsorted(groups, groups)
    counts = np.zeros((groups.max() + 1, places.max() + 1), np.intp)
    counts[groups, places] = _counts(events, intervals)
    merged = (yield from cells.merge_bins(counts))[groups, places]
    firsts = np.flatnonzero((places == 0) | (np.diff(merged, prepend=-1) != 0))
    lasts = np.append(firsts[1:], len(groups)) - 1
    return Intervals(groups[firsts], intervals.low[firsts], intervals.high[lasts])
