"""One group's survival curve, from its pooled life table."""

import math
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.models.inference import Z_95
from hushsum_core.models.results import Median, Point, Step

_MOST_POINTS = 400
_ROUNDING = 1e-9


class Counts(NamedTuple):
    """Before each of some times: those who have `entered`, and those who were `censored`.

    Each has a row for the people, one for their weights, and one for the squares of those.
    """

    keys: Codes
    entered: Array
    censored: Array


class LifeTable(NamedTuple):
    """For each interval: its `events`, in the rows of `Counts`, and the counts at three times.

    The events are taken to be spread evenly from `begins` to `ends`, around their mean time.
    """

    events: Array
    begins: Array
    ends: Array
    at_first: Counts
    at_mean: Counts
    at_last: Counts


class Curve:
    """S is the product of 1 - h, where h = d / n is an interval's events over those at risk.

    n is counted at the mean time of the events. Were it the least or the most that can have been
    at risk in the interval, the product would be below or above Kaplan and Meier's. That is the
    bound. An interval of one time is exact.

    With a = 1 / (n - d), A the earlier sum of a h, and D and N the squared weights of the events
    and of those at risk, each interval adds to the variance of log S

        a^2 (D (1 - 2 h) + N h^2) - 2 A a (D - h N).

    That is the infinitesimal jackknife of R's survfit, and without weights Greenwood's formula.
    """

    def __init__(self, table: LifeTable) -> None:
        self._table = table
        self._earlier = earlier = table.events.cumsum(axis=1) - table.events
        _, events, event_squares = table.events
        _, at_risk, squares = table.at_mean.entered - table.at_mean.censored - earlier
        self._hazards = hazards = _hazard(events, at_risk)
        with np.errstate(all="ignore"):
            inverse = 1 / (at_risk * (1 - hazards))
            drift = (inverse * hazards).cumsum() - inverse * hazards
            spread = inverse**2 * (event_squares * (1 - 2 * hazards) + squares * hazards**2)
            self._variances = spread - 2 * drift * inverse * (event_squares - hazards * squares)
        least = table.at_first.entered - table.at_last.censored - earlier
        most = table.at_last.entered - table.at_first.censored - earlier
        self._highest_hazards = _hazard(events, least[1])
        self._lowest_hazards = _hazard(events, most[1])

    def steps(self, times: Array, counts: Counts) -> tuple[Step, ...]:
        """Up to the first of the `times` by which nobody is left."""
        table = self._table
        people = table.events[0]
        steps = []
        counted = 0
        for place, (time, key) in enumerate(zip(times.tolist(), counts.keys, strict=True)):
            passed = key >= table.at_last.keys
            inside = (key >= table.at_first.keys) & ~passed
            shares = passed.astype(np.float64)
            shares[inside] = np.clip(self._share_by(time)[inside], 0, 1)
            point = self._point(time, shares)
            present = counts.entered[0, place] - counts.censored[0, place]
            at_risk = max(0, round(present - people @ (shares * (key > table.at_first.keys))))
            # Only whole intervals, so that no count rests on a few.
            events = int(people[shares >= 0.5].sum())
            least = table.at_first.entered[1] - counts.censored[1, place] - self._earlier[1]
            highest = np.where(inside, _hazard(table.events[1], least), self._highest_hazards)
            lower = float(np.prod(1 - highest[passed | inside]))
            upper = float(np.prod(1 - self._lowest_hazards[passed]))
            error = round(max(upper - point.y, point.y - lower, 0.0), 12)
            interval = (point.ci_low, point.ci_high)
            steps.append(Step(time, float(at_risk), events - counted, point.y, *interval, error))
            counted = events
            if not at_risk and counts.entered[0, place] == counts.entered[0, -1]:
                break
        return tuple(steps)

    def points(self) -> tuple[Point, ...]:
        """For drawing: the curve just after each interval, at the mean time of its events."""
        survival = np.cumprod(1 - self._hazards)
        fallen = np.floor(_MOST_POINTS * (1 - survival) / (1 - survival.min(initial=0.999)))
        times = ((self._table.begins + self._table.ends) / 2).tolist()
        places = np.arange(len(times))
        shown = np.flatnonzero(np.diff(fallen, append=math.inf)).tolist()
        return tuple(self._point(times[j], np.where(places <= j, 1.0, 0.0)) for j in shown)

    def median(self) -> Median:
        """Where the curve, and each end of its interval, first reaches one half."""
        survival = np.cumprod(1 - self._hazards)
        with np.errstate(all="ignore"):
            reach = np.where(survival > 0, np.exp(Z_95 * np.sqrt(self._variances.cumsum())), np.nan)
        curves = np.array([survival, survival / reach, survival * reach], np.float64)
        return Median(*map(self._half_time, curves))

    def _half_time(self, values: Array) -> float | None:
        begins = self._table.begins
        ends = self._table.ends
        for place in np.flatnonzero(values <= 0.5 + _ROUNDING)[:1].tolist():
            if values[place] > 0.5 - _ROUNDING and place + 1 < len(values):
                # As in R, the middle of a stretch that lies exactly at one half.
                return float(ends[place] + begins[place + 1]) / 2
            before = values[place - 1] if place else 1.0
            share = (before - 0.5) / (before - values[place])
            return float(begins[place] + share * (ends[place] - begins[place]))
        return None

    def _share_by(self, time: float) -> Array:
        table = self._table
        return (time - table.begins) / np.maximum(table.ends - table.begins, 1e-200)

    def _point(self, time: float, shares: Array) -> Point:
        """After these shares of each interval's events."""
        survival = float(np.prod(1 - shares * self._hazards))
        variance = float(shares[shares > 0] @ self._variances[shares > 0])
        if not (survival and math.isfinite(variance)):
            return Point(time, survival, None, None)
        reach = math.exp(min(Z_95 * math.sqrt(max(variance, 0.0)), 100))
        return Point(time, survival, survival / reach, min(1.0, survival * reach))


def _hazard(events: Array, at_risk: Array) -> Array:
    all_died = at_risk <= events * (1 + _ROUNDING)
    return np.where(all_died, 1.0, events / np.maximum(at_risk, events))
