"""How well a binomial fit ranks and predicts its own rows, from pooled bins of fitted risk."""

import math
from functools import partial
from statistics import NormalDist

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.models.cells import Cells
from hushsum_core.models.design.matrix import group_sums
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import Z_95
from hushsum_core.models.results import Bin, Findings
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Totals, decide, total

# Nobody asked for these counts of events, so they are kept coarser than the guards demand.
_LEAST_ROWS = 5
_USUAL_ROWS = 15
_MOST_BINS = 100
_SHOWN_BINS = 10


def calibration_shares(
    net: Network, problem: Problem, theta: Array, eta: Array, risks: Array
) -> Steps[Shares]:
    """Each bin's events, non-events and expected events.

    The edges are the quantiles of a normal distribution with eta's pooled mean and variance.
    Bins of few rows are merged before any outcome is counted. Each party adds the AUC of its own
    rows only if no other has any.
    """
    moments = yield from decide(net, list[float], partial(_moments_from_gram, problem, theta))
    if not moments:
        sums = yield from total(net, {"moments": np.array([eta.sum(), eta @ eta])}, strict=False)
        moments = (sums["moments"] / problem.sums["rows"]).tolist() if net.leads else []

    def quantiles() -> list[float]:
        rows = int(problem.sums["rows"])
        mean, square = moments
        if not square - mean**2 > 1e-12 * square:
            return []
        count = min(rows // _USUAL_ROWS, _MOST_BINS)
        normal = NormalDist(mean, math.sqrt(square - mean**2))
        return [normal.inv_cdf(j / count) for j in range(1, count)]

    edges = (yield from decide(net, list[float], quantiles))[:_MOST_BINS]
    alone = yield from decide(net, bool, lambda: bool(problem.sums["parties_with_rows"] == 1))
    bins = np.searchsorted(edges, eta)
    least = max(_LEAST_ROWS, problem.min_count)
    counts = np.bincount(bins, minlength=len(edges) + 1)
    (merged,) = yield from Cells(net, least, least).merge_bins(counts[None])
    weights = problem.design.weights
    y = problem.design.outcome
    bins = merged[bins]
    count = merged[-1] + 1
    shares = {"bins": np.array([group_sums(bins, weights * v, count) for v in (y, 1 - y, risks)])}
    if alone:
        # Equal rows may differ in the last bits of eta.
        ranks = np.unique(eta.round(11), return_inverse=True)[1]
        own = _auc(*(group_sums(ranks, weights * v) for v in (y, 1 - y))) if len(y) else (0, 0)
        shares["auc"] = np.array(own, np.float64)
    return shares


def _moments_from_gram(problem: Problem, theta: Array) -> list[float]:
    """The means of eta and its square, if X'X gives them, which spares a total."""
    design = problem.design
    gram = problem.sums["gram"]
    rows = problem.sums["rows"]
    if (
        design.has_offset
        or design.intercept is None
        or problem.model.weights
        or design.trials is not None
    ):
        return []
    coefficients = problem.basis.coefficients(theta)
    mean = float(gram[design.intercept] @ coefficients / rows)
    square = float(coefficients @ gram @ coefficients / rows)
    cancelled = np.abs(coefficients) @ np.abs(gram) @ np.abs(coefficients) / rows
    return [mean, square] if square - mean**2 > 1e-8 * cancelled else []


def _auc(events: Array, others: Array) -> tuple[float, float]:
    """From the counts at rising risks, with the variance of DeLong, DeLong and Clarke-Pearson."""
    below = (others.cumsum() - others / 2) / others.sum()
    above = 1 - (events.cumsum() - events / 2) / events.sum()
    auc = float(events @ below / events.sum())
    variance = sum(
        counts @ np.square(shares - auc) / counts.sum() / max(counts.sum() - 1, 1)
        for counts, shares in ((events, below), (others, above))
    )
    return auc, float(variance)


def read_calibration(sums: Totals) -> Findings:
    """The AUC counts a pair within one bin as a tie, so it errs by at most half of such pairs."""
    bins = sums["bins"][:, sums["bins"][:2].any(axis=0)]
    if bins.shape[1] < 2:
        return Findings()
    events, others, expected = bins
    pairs = events.sum() * others.sum()
    weights = events + others
    deciles = (_SHOWN_BINS * (weights.cumsum() - weights / 2) / weights.sum()).astype(np.intp)
    shown = zip(
        *(group_sums(deciles, v).tolist() for v in (weights, expected, events)), strict=True
    )
    auc, variance = sums["auc"].tolist() if "auc" in sums else _auc(events, others)
    reach = Z_95 * math.sqrt(variance)
    return Findings(
        auc=auc,
        auc_error=0.0 if "auc" in sums else float(events @ others / pairs / 2),
        auc_interval=(max(auc - reach, 0.0), min(auc + reach, 1.0)),
        calibration=tuple(Bin(n, risk / n, found / n) for n, risk, found in shown if n),
    )
