"""Models that have no answer are named as such."""

import numpy as np
import pytest

from hushsum import ConvergenceError, InputError
from support.in_memory import estimate
from support.studies import FORMULA, pooled_fit, synthetic_tables

pytestmark = pytest.mark.parametrize("method", ["tracking", "sealed"])


def changed(family="gaussian", **columns):
    return [table.assign(**columns) for table in synthetic_tables(family=family).values()]


@pytest.mark.parametrize(
    ("c", "message"),
    [
        (lambda t: 0.1 * t.a - 3 * t.b, r"Collinear columns: .* one of a, b, c is"),
        (lambda t: t.b / 3 + 1, r"Collinear columns: .* one of Intercept, b, c is"),
        (lambda t: t.a, r"Collinear columns: .* one of a, c is"),
        (2013, r"Constant columns: c has one value"),
        (0.1, r"Constant columns: c has one value"),
        (0, r"Constant columns: c is zero"),
    ],
)
def test_collinear_and_constant_columns(c, message, method):
    with pytest.raises(InputError, match=message):
        estimate(changed(c=c), method, formula="y ~ a + b + c")


def test_a_penalty_makes_collinear_columns_share_their_effect(method):
    found = estimate(changed(c=lambda t: t.a), method, formula="y ~ a + b + c", l2=0.5)
    assert found.coefficients[1] == pytest.approx(found.coefficients[3], rel=1e-9)


def test_a_column_that_is_constant_only_within_each_site_is_fine(method):
    tables = [table.assign(c=place**2) for place, table in enumerate(changed())]
    found = estimate(tables, method, formula="y ~ a + c")
    np.testing.assert_allclose(found.coefficients, pooled_fit(tables, "y ~ a + c").params, 1e-9)


def test_timestamps_are_not_taken_for_a_constant(method):
    found = estimate(changed(c=lambda t: 2.0**31 + t.b.round()), method, formula="y ~ c")
    expected = pooled_fit(changed(c=lambda t: t.b.round()), "y ~ c")
    assert found.coefficients[1] == pytest.approx(expected.params["c"], rel=1e-8)


def test_complete_separation(method):
    with pytest.raises(ConvergenceError, match=r"Perfect separation: a\b"):
        estimate(changed(y=lambda t: t.a > 0.4), method, formula=FORMULA, family="binomial")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_group_with_no_events_is_separation_too(family, method):
    tables = changed(family, rare=lambda t: (t.y == 0) & (t.b > 62))
    tables = [table.astype({"rare": int}) for table in tables]
    with pytest.raises(ConvergenceError, match="Perfect separation: rare predicts"):
        estimate(tables, method, formula="y ~ a + rare", family=family)


def test_one_wrong_label_is_enough_for_an_answer(method):
    tables = changed(y=lambda t: (t.a > 0.4) * 1)
    tables[0].loc[(tables[0].a - 0.6).abs().idxmin(), "y"] = 0
    found = estimate(tables, method, formula="y ~ a", family="binomial")
    expected = pooled_fit(tables, "y ~ a", "binomial")
    np.testing.assert_allclose(found.coefficients, expected.params, rtol=1e-8)


@pytest.mark.parametrize(("family", "y"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_an_outcome_that_never_varies(family, y, method):
    with pytest.raises(ConvergenceError, match="one value in all pooled rows"):
        estimate(changed(y=y), method, formula=FORMULA, family=family, l2=1.0)


@pytest.mark.parametrize(("family", "y"), [("binomial", 2), ("poisson", -1)])
def test_an_outcome_outside_the_range(family, y, method):
    with pytest.raises(InputError, match=f"outside the {family} family's range"):
        estimate(changed(y=y), method, formula=FORMULA, family=family)


def test_too_few_rows(method):
    for formula in (FORMULA, "y ~ center(a)"):
        with pytest.raises(InputError, match="No party has a complete row"):
            estimate(changed(a=np.nan), method, formula=formula)
    with pytest.raises(InputError, match="4 columns but fewer pooled"):
        estimate([table.head(1) for table in changed()], method, formula="y ~ a * b")


def test_values_too_large_to_sum_are_an_error_not_a_wrap(method):
    with pytest.raises(InputError, match="Rescale the data"):
        estimate(changed(a=lambda t: t.a * 1e30), method, formula=FORMULA)
