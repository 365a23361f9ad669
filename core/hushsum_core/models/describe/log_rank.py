"""The log-rank test, stratified by party so that every risk set stays at its site."""

import numpy as np

from hushsum_core.arrays import Codes
from hushsum_core.models.cox.risk_sets import RiskSets
from hushsum_core.models.design.matrix import Design, group_sums, weighted_gram
from hushsum_core.models.inference import chi_squared_test
from hushsum_core.models.results import JointTest
from hushsum_core.network.totals import Shares, Symmetric, Totals


def log_rank_shares(rows: Design, groups: Codes, count: int, *, robust: bool) -> Shares:
    """Each group's observed less its expected events, and their covariance.

    Where n are at risk, in shares p, d events add d (n - d) / (n - 1) (diag p - p p') to that. If
    it is `robust`, each row adds the square of its weighted score residual instead.
    """
    sets = RiskSets(rows)
    weights = rows.weights
    members = np.equal.outer(groups, np.arange(count))
    at_risk = sets.sum_rows(weights)
    shares = np.array([sets.sum_rows(weights * own) / at_risk for own in members.T]).T
    events = group_sums(sets.set_of_event, weights[sets.events], sets.count)
    excess = (weights * rows.outcome) @ members - events @ shares
    if robust:
        hazards = events / at_risk
        scores = np.array([sets.sum_sets(hazards * share) for share in shares.T]).T
        scores -= members * sets.sum_sets(hazards)[:, None]
        scores[sets.events] += members[sets.events] - shares[sets.set_of_event]
        covariance = weighted_gram(scores, weights**2)
    else:
        spread = events * (at_risk - events) / np.maximum(at_risk - 1, 1)
        covariance = np.diag(spread @ shares) - weighted_gram(shares, spread)
    return {"log_rank": excess, "log_rank_variance": Symmetric(covariance)}


def log_rank_test(sums: Totals) -> JointTest | None:
    """None if no party has two groups at risk together."""
    values, vectors = np.linalg.eigh(sums["log_rank_variance"])
    kept = values > 1e-9 * max(values[-1], float(np.sum(sums["events"][1:2]) or 1) * 1e-3)
    squares = np.square(sums["log_rank"] @ vectors[:, kept]) @ (1 / values[kept])
    return chi_squared_test(float(squares), int(kept.sum())) if kept.any() else None
