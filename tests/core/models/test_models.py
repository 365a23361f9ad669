"""Families, weights, offsets and penalties against statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

import hushsum
from support.in_memory import estimate
from support.studies import FAMILIES, FORMULA, pooled_fit, synthetic_tables

both_methods = pytest.mark.parametrize("method", ["tracking", "sealed"])


def assert_same(found, expected):
    np.testing.assert_allclose(found.coefficients, expected.params[list(found.names)], rtol=1e-8)
    np.testing.assert_allclose(found.std_errors, expected.bse[list(found.names)], rtol=1e-7)


@pytest.mark.parametrize("method", ["tracking", "sealed", "paper"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family(family, method):
    tables = list(synthetic_tables(family=family).values())
    found = estimate(tables, method, formula=FORMULA, family=family)
    expected = pooled_fit(tables, family=family)
    assert_same(found, expected)
    assert found.deviance == pytest.approx(expected.deviance, rel=1e-10)
    assert found.aic == pytest.approx(expected.aic, rel=1e-10)
    assert found.df_residual == expected.df_resid


@both_methods
@pytest.mark.parametrize("family", FAMILIES)
def test_offsets_and_weights(family, method):
    rng = np.random.default_rng(5)
    tables = [
        table.assign(w=rng.uniform(0.2, 4, len(table)), o=rng.normal(0, 0.5, len(table)))
        for table in synthetic_tables(family=family).values()
    ]
    pooled = pd.concat(tables, ignore_index=True)
    found = estimate(tables, method, formula=FORMULA, family=family, weights="w", offset="o")
    if family == "gaussian":
        expected = smf.wls("I(y - o) ~ a + b", pooled, weights=pooled.w).fit()
    else:
        expected = pooled_fit(tables, family=family, var_weights=pooled.w, offset=pooled.o)
    assert_same(found, expected)
    assert found.aic == pytest.approx(expected.aic, rel=1e-10)


@both_methods
def test_proportions_with_trials_as_weights(method):
    rng = np.random.default_rng(2)
    tables = [
        table.assign(n=rng.integers(1, 30, len(table))) for table in synthetic_tables().values()
    ]
    tables = [t.assign(y=rng.binomial(t.n, 1 / (1 + np.exp(-t.a))) / t.n) for t in tables]
    found = estimate(tables, method, formula=FORMULA, family="binomial", weights="n")
    expected = pooled_fit(tables, family="binomial", var_weights=pd.concat(tables).n.to_numpy())
    assert_same(found, expected)
    assert found.deviance == pytest.approx(expected.deviance, rel=1e-10)


@both_methods
@pytest.mark.parametrize("family", FAMILIES)
def test_penalised_fits_match_scikit_learn(family, method):
    tables, l2 = list(synthetic_tables(family=family).values()), 25.0
    pooled, newton = pd.concat(tables), {"solver": "newton-cholesky", "tol": 1e-13}
    reference = {
        "gaussian": Ridge(alpha=l2),
        "binomial": LogisticRegression(C=1 / l2, **newton),
        "poisson": PoissonRegressor(alpha=l2 / len(pooled), **newton),
    }[family].fit(pooled[["a", "b"]], pooled.y)
    found = estimate(tables, method, formula=FORMULA, family=family, l2=l2)
    expected = np.append(reference.intercept_, reference.coef_)
    np.testing.assert_allclose(found.coefficients, expected, rtol=1e-8)


def test_penalised_errors_are_the_ridge_sandwich():
    tables, l2 = list(synthetic_tables().values()), 25.0
    found, pooled = estimate(tables, "sealed", formula=FORMULA, l2=l2), pd.concat(tables)
    matrix = np.column_stack([np.ones(len(pooled)), pooled.a, pooled.b])
    smoother = np.linalg.solve(matrix.T @ matrix + np.diag([0, l2, l2]), matrix.T)
    variance = found.deviance / (len(pooled) - np.trace(matrix @ smoother))
    np.testing.assert_allclose(found.std_errors, np.sqrt(variance * (smoother**2).sum(1)), 1e-9)


@both_methods
def test_breast_cancer_split_after_sorting_by_label(method):
    frame = load_breast_cancer(as_frame=True).frame.sort_values("target", kind="stable")
    tables = [frame.iloc[part] for part in np.array_split(np.arange(len(frame)), 4)]
    result = hushsum.fit(tables, target="target", family="binomial", l2=1.0, method=method)
    reference = LogisticRegression(C=1.0, solver="newton-cholesky", tol=1e-14, max_iter=200)
    reference.fit(frame.drop(columns="target"), frame.target)
    np.testing.assert_allclose(result.x, np.append(reference.intercept_, reference.coef_), 1e-7)


@both_methods
def test_sites_with_one_row_one_class_or_no_complete_row_take_part(method):
    north, south, east = synthetic_tables(family="binomial").values()
    tables = [east.assign(a=np.nan), north.head(1), south[south.y == 1], east, north.head(0)]
    found = estimate(tables, method, formula=FORMULA, family="binomial")
    assert_same(found, pooled_fit(tables[:-1], family="binomial"))
    assert (found.rows_left_out, found.parties_with_rows) == (len(east), 3)


@both_methods
def test_levels_and_scaling_are_pooled_and_columns_match_by_name(method):
    tables = list(synthetic_tables().values())
    groups = [["p", "q"], ["q", "r"], ["r", "s", "p"]]
    tables = [t.assign(g=np.resize(g, len(t))) for t, g in zip(tables, groups, strict=True)]
    tables[1] = tables[1][["g", "b", "y", "a"]]
    formula = "y ~ center(a) * C(g) + b"
    assert_same(estimate(tables, method, formula=formula), pooled_fit(tables, formula))


@both_methods
@pytest.mark.parametrize("unit", [1e-24, 1e-9, 1e9, 1e20])
def test_units_do_not_matter(unit, method):
    tables = list(synthetic_tables().values())
    expected = pooled_fit(tables)
    found = estimate(
        [t.assign(a=t.a * unit, y=t.y * unit) for t in tables], method, formula=FORMULA
    )
    np.testing.assert_allclose(found.coefficients, expected.params * [unit, 1, unit], rtol=1e-9)
    np.testing.assert_allclose(found.std_errors, expected.bse * [unit, 1, unit], rtol=1e-9)


@both_methods
def test_counts_in_the_millions_and_rates_that_span_many_orders(method):
    rng = np.random.default_rng(3)
    tables = [t.assign(y=rng.poisson(np.exp(9 + 2.5 * t.a))) for t in synthetic_tables().values()]
    found = estimate(tables, method, formula="y ~ a", family="poisson")
    assert_same(found, pooled_fit(tables, "y ~ a", "poisson"))


@both_methods
def test_a_fit_with_no_row_to_spare_has_no_errors(method):
    tables = [table.head(1) for table in synthetic_tables().values()]
    found = estimate(tables, method, formula=FORMULA)
    pooled = pd.concat(tables)
    exact = np.linalg.solve(np.column_stack([np.ones(3), pooled.a, pooled.b]), pooled.y)
    np.testing.assert_allclose(found.coefficients, exact, rtol=1e-9)
    assert found.std_errors == (None, None, None)


@both_methods
@pytest.mark.parametrize(
    ("outcome", "family", "expected"),
    [([0.0, 0.0], "gaussian", 0.0), ([-1.0, 1.0], "gaussian", 0.0), ([0, 1], "binomial", 0.0)],
)
def test_an_optimum_at_zero(outcome, family, expected, method):
    tables = [pd.DataFrame({"y": outcome})] * 3
    found = estimate(tables, method, formula="y ~ 1", family=family)
    assert found.coefficients == pytest.approx((expected,), abs=1e-12)
