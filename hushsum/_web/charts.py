"""The report's line chart, and where the marks go for calibration and survival."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hushsum_core.models.results import Bin, Step

Points = list[tuple[float, float]]


class Series(NamedTuple):
    name: str
    line: Points
    band: Points


class Chart(NamedTuple):
    """Positions are percentages from the top left. A tick is a position and its label."""

    series: list[Series]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


class _Axis:
    """It runs between round numbers, in at most five steps."""

    def __init__(self, low: float, high: float, *, upwards: bool = False) -> None:
        high = high if high > low else low + 1
        power = 10.0 ** math.floor(math.log10((high - low) / 5))
        stride = next(m * power for m in (1, 2, 5, 10) if (high - low) / (m * power) <= 5)
        steps = range(math.floor(low / stride + 1e-9), math.ceil(high / stride - 1e-9) + 1)
        self.low = steps[0] * stride
        self.high = steps[-1] * stride
        self._upwards = upwards
        self.ticks = [(self(step * stride), f"{step * stride:g}") for step in steps]

    def __call__(self, value: float) -> float:
        share = 100 * (value - self.low) / (self.high - self.low)
        return round(100 - share if self._upwards else share, 2)


def draw_calibration(bins: Sequence[Bin]) -> Chart:
    largest = max(max(each.predicted, each.observed) for each in bins)
    x = _Axis(0, largest)
    y = _Axis(0, largest, upwards=True)
    line = [(x(each.predicted), y(each.observed)) for each in bins]
    return Chart([Series("", line, [])], x.ticks, y.ticks)


def draw_survival(curves: Mapping[str, Sequence[Step]]) -> Chart | None:
    """Straight lines join the times, since the curve is not known between them."""
    if not (steps := list(itertools.chain(*curves.values()))):
        return None
    start = min(0.0, *(step.time for step in steps))
    x = _Axis(start, max(step.time for step in steps))
    y = _Axis(min(0.95, *(step.ci_low or 0.0 for step in steps)), 1, upwards=True)

    def line(own: Sequence[Step], field: str) -> Points:
        return [(x(start), y(1)), *((x(s.time), y(getattr(s, field) or 0.0)) for s in own)]

    series = [
        Series(name, line(own, "survival"), line(own, "ci_high") + line(own, "ci_low")[::-1])
        for name, own in curves.items()
    ]
    return Chart(series, x.ticks, y.ticks)
