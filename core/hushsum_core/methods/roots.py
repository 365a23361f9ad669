"""The root of a rising function of one number, each value of which takes a total."""

import math
from collections.abc import Callable
from functools import partial

import msgspec

from hushsum_core.errors import ConvergenceError
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Totals, decide, total

_TOLERANCE = 1e-9
_MOST_TRIALS = 200


class _Trial(msgspec.Struct):
    point: float
    error: float


def find_root(
    net: Network,
    shares: Callable[[float], Shares],
    value: Callable[[float, Totals], float],
    start: float,
    lowest: float = -math.inf,
    on_round: Callable[[float], None] = lambda error: None,
) -> Steps[float]:
    """The leader computes `value` from the totals at a point. If that is positive all the way
    down, the answer is `lowest`."""
    search = _Search(lowest)
    point = start
    while True:
        sums = yield from total(net, shares(point), strict=False)
        trial = yield from decide(net, _Trial, partial(search.next_trial, point, value, sums))
        on_round(min(trial.error, 1.0))
        point = trial.point
        if trial.error <= _TOLERANCE:
            return point


class _Search:
    """Steps that double until the sign changes, then the Illinois form of regula falsi."""

    def __init__(self, lowest: float) -> None:
        self._lowest = lowest
        self._stride = 1.0
        self._trials = 0
        self._ends: dict[bool, tuple[float, float]] = {}
        self._last_side: bool | None = None

    def next_trial(
        self, point: float, value: Callable[[float, Totals], float], sums: Totals
    ) -> _Trial:
        found = value(point, sums)
        self._trials = self._trials + 1
        if not math.isfinite(found) or self._trials > _MOST_TRIALS:
            raise ConvergenceError("A search along one line found no optimum. Simplify the model.")
        side = found > 0
        if found == 0 or (side and point <= self._lowest):
            return _Trial(point, 0.0)
        self._ends[side] = (point, found)
        if len(self._ends) < 2:
            self._stride *= 2
            return _Trial(max(point + (-self._stride if side else self._stride), self._lowest), 1.0)
        other, beyond = self._ends[not side]
        if side == self._last_side:
            self._ends[not side] = (other, beyond := beyond / 2)
        self._last_side = side
        step = (other - point) * found / (found - beyond)
        # A short step proves nothing while the other end is far.
        return _Trial(point + step, max(abs(step), 1e-6 * abs(other - point)))
