"""Trials of `tracking` and `sealed`, with three parties and the default graph and keys.

The viewer is the leader, which decodes every total, and the target is the second party.
"""

from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

from hushsum._research.audit.reconstruct.rounds import fit_hessian
from hushsum._research.audit.reconstruct.rows import (
    binary_outcomes,
    rows_from_differences,
    rows_from_totals,
)
from hushsum._research.audit.reconstruct.totals import (
    apportion,
    evaluations,
    first_gradient,
    first_share,
    hessian_near,
    smallest_addends,
    tracked_differences,
)
from hushsum._research.audit.recording import Recording, record
from hushsum._research.audit.scores import Report, score
from hushsum._research.audit.synthetic import Fusion, Regression, draw_patients, draw_sensors
from hushsum._research.audit.view import View
from hushsum_core.arrays import Array
from hushsum_core.methods.settings import Settings
from hushsum_core.models.glm.binomial import Binomial
from hushsum_core.models.sensor import REGULARISER
from hushsum_core.network.graphs import LEADER

_TARGET = 1
_OTHER = 2
_DIMENSION = 4
_LEADER_ROWS = 60
_RIDGE = REGULARISER * np.eye(_DIMENSION)


def _sensors(seed: int, method: str, *rows: int) -> tuple[Recording, View]:
    parties = draw_sensors(seed, [_LEADER_ROWS, *rows], _DIMENSION)
    recording = record(Fusion, parties, Settings(method=method, seed=seed))
    return recording, recording.coalition(LEADER)


def _patients(seed: int, method: str, rows: int) -> tuple[Recording, View]:
    parties = draw_patients(seed, [_LEADER_ROWS, rows, rows], _DIMENSION)
    recording = record(Regression, parties, Settings(method=method, seed=seed), family="binomial")
    return recording, recording.coalition(LEADER)


def _sensor_sums(view: View) -> tuple[Array, Array]:
    """The two honest parties' X'X and X'y, from the totals at zero."""
    first = evaluations(view, _DIMENSION)[0]
    return first.hessian / 2 - 2 * _RIDGE, -first.gradient / 2


def _outcomes_of(rows: Array, view: View) -> Array:
    """The gradient is X'(p - y), and whoever has the rows can compute X'p."""
    first = evaluations(view, _DIMENSION)[0]
    return binary_outcomes(rows, expit(rows @ first.point) @ rows - first.gradient)


def try_tracking(report: Report) -> None:
    for rows in (20, 2):
        recording, view = _sensors(report.seed, "tracking", rows, rows)
        truth = recording.truths[_TARGET]
        gram, term = _sensor_sums(view)
        own = fit_hessian(tracked_differences(view, _TARGET, _DIMENSION)) / 2 - _RIDGE
        row = (f"Linear, {rows} rows each: unmix the rounds", "tracking", "party")
        report.curvature.append(score(*row, "X'X", own, truth.curvature, gram / 2))
        row = (f"Linear, {rows} rows each: split totals by X'X", "tracking", "party")
        guess = apportion(term, own, gram)
        report.attacks.append(score(*row, "X'y", guess, truth.outcome_term, term / 2))
        if 2 * rows > _DIMENSION:
            model = evaluations(view, _DIMENSION)[-1].point
            residual = truth.outcome_term - truth.curvature @ model
            guesses = (guess - own @ model, residual, (term - gram @ model) / 2)
            report.attacks.append(score(*row, "X'residuals", *guesses))
            row = (f"Linear, {rows} rows each: read its first s", "tracking", "party")
            guess = -first_gradient(view, _TARGET) / 2
            report.attacks.append(score(*row, "X'y", guess, truth.outcome_term, term / 2))


def try_tracking_logistic(report: Report) -> None:
    recording, view = _patients(report.seed, "tracking", 200)
    truth = recording.truths[_TARGET]
    last = evaluations(view, _DIMENSION)[-1]
    eta = truth.features @ last.point
    family = Binomial()
    own = hessian_near(tracked_differences(view, _TARGET, _DIMENSION), last.point)
    hessian = (truth.features.T * family.variance(eta)) @ truth.features
    row = ("Logistic, 200 rows each: unmix the rounds", "tracking", "party")
    report.curvature.append(score(*row, "X'VX", own, hessian, last.hessian / 2))
    guess = apportion(last.gradient, own, last.hessian)
    gradient = family.score(eta, truth.outcomes) @ truth.features
    row = ("Logistic, 200 rows each: split totals by X'VX", "tracking", "party")
    report.attacks.append(score(*row, "X'residuals", guess, gradient, last.gradient / 2))

    recording, view = _patients(report.seed, "tracking", count := 5)
    found = (tracked_differences(view, party, _DIMENSION) for party in (_TARGET, _OTHER))
    rows = np.vstack([rows_from_differences(seen, count) for seen in found])
    outcomes = _outcomes_of(rows, view)
    row = (f"Logistic, {count} rows each: fit rows to the rounds", "tracking", "party")
    _score_rows(report, row, "its", rows[:count], outcomes[:count], recording, [_TARGET])


def try_sealed(report: Report) -> None:
    for rows in (20, 2):
        recording, view = _sensors(report.seed, "sealed", rows, rows)
        truth = recording.truths[_TARGET]
        gram, term = _sensor_sums(view)
        row = (f"Linear, {rows} rows each: halve the totals", "sealed", "party")
        report.attacks.append(score(*row, "X'y", term / 2, truth.outcome_term))
        report.curvature.append(score(*row, "X'X", gram / 2, truth.curvature))

    recording, view = _sensors(report.seed, "sealed", 3, 3000)
    truth = recording.truths[_TARGET]
    for viewer, seen in (("party", view), ("all others", recording.coalition(LEADER, _OTHER))):
        guess = -first_share(seen, _TARGET)[1 : 1 + _DIMENSION] / 2
        attack = "Take known pads off its partial sum"
        report.attacks.append(score(attack, "sealed", viewer, "X'y", guess, truth.outcome_term))
    first = evaluations(view, _DIMENSION)[0]
    sizes = (
        smallest_addends(first.exact_gradient).min() / 2,
        np.abs(truth.outcome_term).mean(),
        np.abs(first.gradient).mean() / 4,
    )
    row = ("3 rows beside 3,000: low bits of a total", "sealed", "party")
    report.attacks.append(score(*row, "size of X'y", *sizes))


def try_rare_category(report: Report) -> None:
    """The last column marks one row, so the totals' entries for that column are that row."""
    parties = draw_sensors(report.seed, [_LEADER_ROWS, 200, 200], _DIMENSION)
    for party in parties:
        party.features[:, -1] = 0
    truth = parties[_TARGET]
    truth.features[0, -1] = 1
    recording = record(Fusion, parties, Settings(method="sealed", seed=report.seed))
    gram, term = _sensor_sums(recording.coalition(LEADER))
    row = ("A category with one member: read the totals", "sealed", "party")
    report.attacks.append(score(*row, "one outcome", term[-1], truth.outcomes[0]))
    report.curvature.append(score(*row, "one row", gram[-1], truth.features[0]))


def try_sealed_logistic(report: Report) -> None:
    honest = [_TARGET, _OTHER]
    recording, view = _patients(report.seed, "sealed", count := 5)
    pooled = evaluations(view, _DIMENSION)
    rows = rows_from_totals(pooled, 2 * count)
    outcomes = _outcomes_of(rows, view)
    row = (f"Logistic, {count} rows each: fit rows to the totals", "sealed", "party")
    _score_rows(report, row, "pooled", rows, outcomes, recording, honest)

    recording, view = _patients(report.seed, "sealed", count := 15)
    # The one trial with knowledge from outside the run.
    known = np.vstack([recording.truths[party].features for party in honest])
    outcomes = _outcomes_of(known, view)
    signs = 2 * outcomes[:count] - 1, 2 * recording.truths[_TARGET].outcomes - 1
    row = (f"Logistic, {count} rows each: subset sum of X'y", "sealed", "party knowing X")
    report.attacks.append(score(*row, "its outcomes", *signs))


def _score_rows(
    report: Report,
    row: tuple[str, str, str],
    whose: str,
    rows: Array,
    outcomes: Array,
    recording: Recording,
    owners: list[int],
) -> None:
    """Rows come in no order, so each is paired with a true one. Outcomes count as -1 and 1."""
    features = np.vstack([recording.truths[party].features for party in owners])
    truth = np.concatenate([recording.truths[party].outcomes for party in owners])
    _, order = linear_sum_assignment(np.linalg.norm(features[:, None] - rows, axis=2))
    scored = partial(score, *row)
    report.curvature.append(scored(f"{whose} rows", rows[order], features))
    report.attacks.append(scored(f"{whose} outcomes", 2 * outcomes[order] - 1, 2 * truth - 1))
