"""Pooled means, standard deviations and quantiles of many samples at once."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import announce, decide_array, total

# The precision is the largest power of ten within this share of the sample's spread.
_SHARE_OF_SPREAD = 0.01
_LEAST_SPREAD = 1e-4


class Summary(msgspec.Struct, frozen=True):
    n: int
    mean: float
    sd: float
    quantiles: tuple[float, ...]
    precision: float


def summarise(
    net: Network,
    samples: Sequence[Array],
    probabilities: Sequence[Sequence[float]],
    least: int,
    weights: Sequence[Array] | None = None,
) -> Steps[list[Summary]]:
    """The leader gets each sample's summary. The quantiles are R's, of type 7, but none rests
    on the `least` - 1 smallest or largest values. A sample that is too small for that has none.

    Each is found by bisection on totals of the rows at or below a threshold. `weights` count in
    the mean and the SD, whose square is then n / (n - 1) times the weighted mean square.
    """
    if not samples:
        return []
    weights = weights or [np.ones(len(sample)) for sample in samples]
    weighted = list(zip(samples, weights, strict=True))
    shares = np.array([[len(x), (w * x).sum(), w.sum()] for x, w in weighted], dtype=np.float64).T
    sums = (yield from total(net, {"moments": shares}))["moments"]
    means = yield from announce(net, (len(samples),), lambda: _over_weight(sums[1], sums))
    own_squares = [w @ np.square(x - mean) for (x, w), mean in zip(weighted, means, strict=True)]
    squares = (yield from total(net, {"moments": np.array(own_squares)}))["moments"]
    if net.leads:
        squares = squares * _over_weight(sums[0], sums)
    searches = [
        _Search(int(sums[0, j]), float(means[j]), float(squares[j]), wanted, least)
        for j, wanted in enumerate(probabilities)
        if net.leads
    ]
    ordered = list(map(np.sort, samples))
    cuts = np.cumsum([2 * len(p) for p in probabilities])

    def thresholds() -> Array | None:
        if all(search.done for search in searches):
            return None
        return np.concatenate([search.thresholds() for search in searches])

    while (asked := (yield from decide_array(net, (int(cuts[-1]),), thresholds))) is not None:
        own = zip(ordered, np.split(asked, cuts[:-1]), strict=True)
        counts = [sample.searchsorted(at, "right") for sample, at in own]
        below = (yield from total(net, {"ranks": np.concatenate(counts, dtype=np.float64)}))[
            "ranks"
        ]
        for search, found in zip(searches, np.split(below, cuts[:-1]), strict=False):
            search.narrow(found)
    return [search.summary() for search in searches]


def _over_weight(values: Array, sums: Array) -> Array:
    return np.asarray(values / np.where(sums[2] > 0, sums[2], 1))


class _Search:
    """The leader's brackets for the two order statistics on either side of each quantile."""

    def __init__(
        self, n: int, mean: float, squares: float, probabilities: Sequence[float], least: int
    ) -> None:
        self._n = n
        self._mean = mean
        self._sd = math.sqrt(squares / max(n - 1, 1))
        self._possible = n >= 4 * least and len(probabilities) > 0
        places = np.clip(1 + (n - 1) * np.array(probabilities), least, max(least, n + 1 - least))
        self._ranks = np.array([np.floor(places), np.ceil(places)])
        self._between = places % 1
        # Cantelli's inequality bounds each order statistic.
        above = np.maximum(n + 1 - self._ranks, 1)
        self._low = mean - 1.01 * self._sd * np.sqrt(above / self._ranks)
        self._high = mean + 1.01 * self._sd * np.sqrt(self._ranks / above)
        # A threshold that no row is below asks nothing.
        self._idle = np.full(self._ranks.size, -np.finfo(np.float64).max)

    @property
    def _digits(self) -> int:
        """The spread is the SD, or the distance between the outer quantiles if that is less."""
        width = float(self._high.max() - self._low.min()) if self._between.size > 1 else math.inf
        spread = min(self._sd, max(width, _LEAST_SPREAD * self._sd))
        finest = max(_SHARE_OF_SPREAD * spread, 1e-12 * abs(self._mean), 1e-300)
        return -math.floor(math.log10(finest))

    @property
    def done(self) -> bool:
        return not self._possible or (self._high - self._low).max() <= 10.0**-self._digits / 2

    def thresholds(self) -> Array:
        return self._idle if self.done else ((self._low + self._high) / 2).ravel()

    def narrow(self, counts: Array) -> None:
        if not self.done:
            middle = (self._low + self._high) / 2
            reached = counts.reshape(2, -1) >= self._ranks
            self._low = np.where(reached, self._low, middle)
            self._high = np.where(reached, middle, self._high)

    def summary(self) -> Summary:
        if not self._possible:
            return Summary(self._n, self._mean, self._sd, (), 0.0)
        lower, upper = np.round((self._low + self._high) / 2, digits := min(self._digits, 290))
        quantiles = (lower + self._between * (upper - lower)).tolist()
        tidy = tuple(round(quantile, digits + 2) + 0.0 for quantile in quantiles)
        return Summary(self._n, self._mean, self._sd, tidy, float(f"1e{-digits}"))
