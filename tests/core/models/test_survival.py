"""Cox models and survival curves against statsmodels, closed forms and R's published fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from hushsum import ConvergenceError, InputError
from hushsum_core.models.cox.risk_sets import RiskSets
from hushsum_core.models.design.matrix import Design
from support.hospitals import hospitals
from support.in_memory import estimate
from support.r import pooled


def reference(tables, columns):
    rows = pooled(tables).query("site != 4")
    return PHReg(rows.time, rows[columns], rows.died, strata=rows.site, ties="efron")


@pytest.mark.parametrize("seed", [10, 11])
def test_cox_is_statsmodels(seed):
    tables = hospitals(seed)
    found = estimate(tables, formula="Surv(time, died) ~ x + age", family="cox")
    expected = reference(tables, ["x", "age"]).fit()
    assert found.names == ("x", "age")
    assert_allclose(found.coefficients, expected.params, 1e-7)
    assert_allclose(found.std_errors, expected.bse, 1e-7)


def test_a_cox_lasso_meets_the_conditions_of_its_optimum():
    tables, columns, l1, l2 = hospitals(10), ["x", "age", "w", "years"], 12.0, 3.0
    formula = f"Surv(time, died) ~ {' + '.join(columns)}"
    found = np.array(estimate(tables, formula=formula, family="cox", l1=l1, l2=l2).coefficients)
    pull = reference(tables, columns).score(found) - l2 * found
    assert 0 < np.count_nonzero(found) < len(found)
    assert_allclose(pull[found != 0], l1 * np.sign(found[found != 0]), 1e-7)
    assert (np.abs(pull[found == 0]) < l1).all()


def efron_score(rows, columns, weights, beta):
    """The gradient of the log partial likelihood, one tied event at a time."""
    x = rows[columns].to_numpy()
    site, entry, time, died = rows[["site", "entry", "time", "died"]].to_numpy().T
    risks = weights * np.exp(x @ beta)
    score = (weights * died) @ x
    for place, moment in set(zip(site[died == 1], time[died == 1], strict=True)):
        at_risk = (site == place) & (entry < moment) & (moment <= time)
        tied = at_risk & (time == moment) & (died == 1)
        for gone in np.arange(tied.sum()) / tied.sum():
            remaining = risks * (at_risk - gone * tied)
            score = score - weights[tied].mean() * (remaining @ x) / remaining.sum()
    return score


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", None), ("w", "ward")])
def test_robust_errors_with_ties_follow_each_rows_influence(weights, cluster):
    """A row's score residual is the slope of the score in the log of that row's weight."""
    tables, columns = hospitals(10, (40, 30, 30)), ["x", "age"]
    formula = "Surv(entry, time, died) ~ x + age"
    options = {"weights": weights, "cluster": cluster, "cov": "HC0"}
    found = estimate(tables, formula=formula, family="cox", **options)
    rows, beta = pooled(tables), np.array(found.coefficients)
    assert rows.query("died == 1").groupby(["site", "time"]).size().max() > 3
    w = rows[weights].to_numpy() if weights else np.ones(len(rows))
    assert_allclose(efron_score(rows, columns, w, beta), 0, atol=1e-7)

    # An imaginary step gives a derivative with no cancellation.
    step = 1e-20j
    units = rows.groupby(["site", cluster]).ngroup() if cluster else np.arange(len(rows))
    by_unit = [w * (1 + step * (np.asarray(units) == unit)) for unit in np.unique(units)]
    residuals = np.array([efron_score(rows, columns, moved, beta) for moved in by_unit])
    hessian = np.array([efron_score(rows, columns, w, beta + step * axis) for axis in np.eye(2)])
    influences = residuals.imag @ np.linalg.inv(hessian.imag)
    assert_allclose(found.findings.covariance, influences.T @ influences, 1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_sums_over_risk_sets_keep_small_values_beside_huge_ones(seed):
    rng, rows = np.random.default_rng(seed), 300
    time, strata = rng.integers(1, 60, rows) * 1.0, rng.integers(0, 4, rows)
    entry, event = time - rng.integers(1, 30, rows), rng.integers(0, 2, rows) * 1.0
    ones = np.ones(rows)
    sets = RiskSets(
        Design((), ones, event, ones, ones, None, time=time, entry=entry, strata=strata)
    )
    keys = sorted({(s, t) for s, t, e in zip(strata, time, event, strict=True) if e})
    at_risk = np.array([(strata == s) & (entry < t) & (t <= time) for s, t in keys])
    by_row, by_set = 10.0 ** rng.uniform(-60, 60, rows), 10.0 ** rng.uniform(-60, 60, len(keys))
    assert_allclose(sets.sum_rows(by_row), at_risk @ by_row, 1e-13)
    assert_allclose(sets.sum_sets(by_set), by_set @ at_risk, 1e-13)


def test_times_that_differ_by_rounding_are_tied():
    tables, model = hospitals(10), {"formula": "Surv(time, died) ~ x", "family": "cox"}
    subtracted = [t.assign(time=(t.time / 10 + t.years) - t.years) for t in tables]
    assert len(set(subtracted[0].time)) > len(set(tables[0].time))
    assert_allclose(
        estimate(subtracted, **model).coefficients, estimate(tables, **model).coefficients, 1e-9
    )


@pytest.mark.parametrize(
    ("change", "formula", "error", "cause"),
    [
        (lambda t, i: t.assign(z=i), "~ x + z", InputError, "z does not vary within any risk set"),
        (lambda t, i: t.assign(died=0), "~ x", InputError, "No pooled row has an event"),
        (lambda t, i: t.assign(died=t.died + 1), "~ x", InputError, "outside the cox family"),
        (
            lambda t, i: t.assign(z=(1 - t.died) * (t.x > 0)),
            "~ x + z",
            ConvergenceError,
            "separation: z",
        ),
    ],
)
def test_a_cox_model_without_an_answer_names_the_cause(change, formula, error, cause):
    tables = [change(table, i) for i, table in enumerate(hospitals(10))]
    with pytest.raises(error, match=cause):
        estimate(tables, formula=f"Surv(time, died) {formula}", family="cox")


def test_an_entry_must_come_before_its_time():
    with pytest.raises(InputError, match="index 0: the time is not after the entry"):
        estimate(hospitals(10), formula="Surv(time, entry, died) ~ x", family="cox")
