"""How well a binomial fit ranks and predicts its own rows, from pooled bins of fitted risk."""

import math
from statistics import NormalDist

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.models.cells import Cells
from hushsum_core.models.design.matrix import group_sums
from hushsum_core.models.family import Problem
from hushsum_core.models.results import Bin, Findings
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, decide, total

# Nobody asked for these counts of events, so they are kept coarser than the guards demand.
_LEAST_ROWS = 5
_USUAL_ROWS = 15
_MOST_BINS = 100
_SHOWN_BINS = 10


def calibration_shares(net: Network, problem: Problem, eta: Array, risks: Array) -> Steps[Shares]:
    """Each bin's events, non-events and expected events.

    The edges are the quantiles of a normal distribution with eta's pooled mean and variance.
    Bins of few rows are merged before any outcome is counted.
    """
    sums = yield from total(net, {"moments": np.array([eta.sum(), eta @ eta])}, strict=False)

    def quantiles() -> list[float]:
        rows = int(problem.sums["rows"])
        mean, square = (sums["moments"] / rows).tolist()
        if not square - mean**2 > 1e-12 * square:
            return []
        count = min(rows // _USUAL_ROWS, _MOST_BINS)
        normal = NormalDist(mean, math.sqrt(square - mean**2))
        return [normal.inv_cdf(j / count) for j in range(1, count)]

    edges = (yield from decide(net, list[float], quantiles))[:_MOST_BINS]
    bins = np.searchsorted(edges, eta)
    least = max(_LEAST_ROWS, problem.min_count)
    counts = np.bincount(bins, minlength=len(edges) + 1)
    (merged,) = yield from Cells(net, least, least).merge_bins(counts[None])
    weights = problem.design.weights
    y = problem.design.outcome
    bins = merged[bins]
    count = merged[-1] + 1
    return {"bins": np.array([group_sums(bins, weights * v, count) for v in (y, 1 - y, risks)])}


def read_calibration(bins: Array) -> Findings:
    """The AUC counts a pair within one bin as a tie, so it errs by at most half of such pairs."""
    bins = bins[:, bins[0] + bins[1] > 0]
    if bins.shape[1] < 2:
        return Findings()
    events, others, expected = bins
    pairs = events.sum() * others.sum()
    weights = events + others
    deciles = (_SHOWN_BINS * (weights.cumsum() - weights / 2) / weights.sum()).astype(np.intp)
    shown = zip(
        *(group_sums(deciles, v).tolist() for v in (weights, expected, events)), strict=True
    )
    return Findings(
        auc=float(events @ (others.cumsum() - others / 2) / pairs),
        auc_error=float(events @ others / pairs / 2),
        calibration=tuple(Bin(n, risk / n, found / n) for n, risk, found in shown if n),
    )
