"""Checks of a Cox model: the test of proportional hazards, and the concordance within strata."""

import numpy as np

from hushsum_core.arrays import Array, Codes
from hushsum_core.models.cox.risk_sets import ranks_of
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import chi_squared_test, invert, squared_distance
from hushsum_core.models.results import JointTest
from hushsum_core.network.totals import Totals

# R's name for the test of all terms at once.
GLOBAL = "GLOBAL"


def proportional_hazards(problem: Problem, sums: Totals) -> dict[str, JointTest] | None:
    """The score tests of cox.zph with the identity transform, for each term and for all.

    With I the information, and C and J its sums times t and t^2, the score's variance is
    J - C I^-1 C.
    """
    if "trend_score" not in sums:
        return None
    basis = problem.basis
    covariance = sums["trend_covariance"]
    variance = sums["trend_information"] - covariance @ invert(sums["information"]) @ covariance
    # If all events share one time, what is left is rounding.
    if not (np.diag(variance) > 1e-11 * np.diag(sums["trend_information"])).all():
        return None
    columns = [j for j in range(1, len(basis.scales)) if j not in basis.aliased]
    to_columns = invert(basis.transform[columns]).T
    score = to_columns @ sums["trend_score"]
    variance = to_columns @ variance @ to_columns.T
    tests = {}
    for term, own in (*problem.terms.items(), (GLOBAL, columns)):
        places = np.flatnonzero(np.isin(columns, own))
        squares = squared_distance(score[places], variance[np.ix_(places, places)])
        if squares is not None:
            tests[term] = chi_squared_test(squares, len(places))
    return tests or None


def concordance(sums: Totals) -> float | None:
    concordant, pairs = sums["pairs"].tolist() if "pairs" in sums else (0, 0)
    return concordant / pairs if pairs > 0 else None


def pair_counts(design: Design, coefficients: Array) -> Array:
    """Of the pairs of an event and a row that outlives it in its stratum: those in which the event
    has the higher risk, with ties as a half, and all. A pair weighs the product of its rows.

    Rows are put in falling order of time, so an event's partners come before it. A late entry is a
    second row of negative weight, which takes the first away again.
    """
    assert design.time is not None
    rows = np.arange(len(design.time))
    # Column by column, so that equal rows get equal bits.
    eta = sum((b * x for b, x in zip(coefficients, design.matrix.T, strict=True)), design.offset)
    strata = 0 * rows if design.strata is None else design.strata
    risks = _dense(strata * len(rows) + _dense(-eta))
    times = design.time
    weights = design.weights
    events = weights * design.outcome
    if design.entry is not None:
        rows = np.tile(rows, 2)
        times = np.append(times, design.entry)
        weights = np.append(weights, -weights)
        events = np.append(events, 0 * events)
    # The events of one moment are no pairs with each other, and come after its other rows.
    moments = 2 * (strata[rows] * (len(rows) + 1) - ranks_of(times)) + (events > 0)
    order = np.lexsort((risks[rows], moments))
    moments, risks = moments[order], risks[rows][order]
    weights, events = weights[order], events[order]
    pairs = events @ (_earlier(weights, strata[rows][order]) - _earlier(weights, moments))
    at_once = _earlier(weights, moments * len(rows) + risks)
    lower, equal = _earlier_and_higher(risks, weights, events)
    return np.array([lower + (equal - events @ at_once) / 2, pairs])


def _dense(values: Array | Codes) -> Codes:
    return np.unique(values, return_inverse=True)[1]


def _earlier(weights: Array, runs: Codes) -> Array:
    """For each row, the weight before it in its run of equal numbers."""
    before = weights.cumsum() - weights
    starts = np.flatnonzero(np.diff(runs, prepend=runs[:1] - 1))
    return np.asarray(before - np.repeat(before[starts], np.diff(starts, append=len(runs))))


def _earlier_and_higher(ranks: Codes, weights: Array, events: Array) -> tuple[float, float]:
    """The sums of event times weight over the earlier rows of a higher rank, and of an equal one.

    Two ranks are ordered by the first bit in which they differ, so this takes one pass for each
    bit. A stable split by the bit keeps together the rows that agree so far.
    """
    higher = 0.0
    for bit in reversed(range(int(ranks.max(initial=0)).bit_length())):
        is_set = (ranks >> bit & 1).astype(bool)
        higher += float((events * ~is_set) @ _earlier(weights * is_set, ranks >> bit + 1))
        order = np.argsort(is_set, kind="stable")
        ranks, weights, events = ranks[order], weights[order], events[order]
    return higher, float(events @ _earlier(weights, ranks))
