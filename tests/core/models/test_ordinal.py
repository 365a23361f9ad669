"""Proportional odds against statsmodels, and against the logistic model that it extends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from hushsum import HushsumError
from support.hospitals import hospitals
from support.in_memory import Run, estimate
from support.r import pooled

WORDS = ("none", "mild", "bad", "awful")
TABLES = [
    table.assign(
        grade=(grade := np.digitize(table.y, [99.5, 100.3, 101.5])), word=np.take(WORDS, grade)
    )
    for table in hospitals(3)
]


@pytest.mark.parametrize(
    ("outcome", "options", "cuts"),
    [
        ("grade", {}, ("0|1", "1|2", "2|3")),
        ("word", {"levels": {"word": WORDS}}, ("none|mild", "mild|bad", "bad|awful")),
        ("factor(word, levels=c('none', 'mild', 'bad', 'awful'))", {}, ("none|mild",)),
        ("cut(y, c(0, 99.5, 100.3, 101.5, Inf))", {}, ("(0,99.5]|(99.5,100]",)),
    ],
)
def test_any_way_to_give_the_order_meets_statsmodels_optimum(outcome, options, cuts):
    found = estimate(TABLES, formula=f"{outcome} ~ x + age", family="ordinal", **options)
    assert found.names[: 2 + len(cuts)] == ("x", "age", *cuts)
    rows = pooled(TABLES)
    model = OrderedModel(rows.grade, rows[["x", "age"]], distr="logit")
    expected = model.fit(method="newton", disp=False)
    thresholds = model.transform_threshold_params(expected.params)[1:-1]
    assert_allclose(found.coefficients, [*expected.params[:2], *thresholds], 1e-6)
    assert_allclose(found.std_errors[:3], expected.bse[:3], 1e-4)
    assert_allclose([found.deviance, found.aic], [-2 * expected.llf, expected.aic], 1e-10)
    assert found.findings.null_deviance == pytest.approx(-2 * expected.llnull, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"cov": "HC0", "weights": "w"}, {"cluster": "ward"}])
def test_two_levels_are_the_logistic_model(options):
    model = {"formula": "b ~ g + x + offset(years)"} | options
    ordinal = estimate(TABLES, family="ordinal", **model)
    logistic = estimate(TABLES, family="binomial", **model)
    intercept, *slopes = logistic.coefficients
    assert_allclose(ordinal.coefficients, [*slopes, -intercept], 1e-8)
    assert_allclose(ordinal.std_errors, np.roll(logistic.std_errors, -1), 1e-8)


def test_with_no_terms_the_cut_points_are_the_cumulative_log_odds():
    shares = np.bincount(pooled(TABLES).grade).cumsum()[:-1] / len(pooled(TABLES))
    found = estimate(TABLES, formula="grade ~ 1", family="ordinal")
    assert_allclose(found.coefficients, np.log(shares / (1 - shares)), 1e-10)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("word ~ x", {}, "order of the outcome's levels is not known"),
        ("grade ~ x", {"levels": {"grade": (0, 1, 2, 3, 4)}}, "No pooled row has the outcome 4"),
        ("grade ~ x + I(grade == 3)", {}, "Perfect separation"),
        ("grade ~ x", {"l2": 1.0}, "no penalty"),
        ("grade ~ x + (1 | ward)", {}, "no random intercept"),
    ],
)
def test_a_model_without_an_answer_names_the_cause(formula, options, cause):
    with pytest.raises(HushsumError, match=cause):
        estimate(TABLES, formula=formula, family="ordinal", **options)


def test_a_level_of_the_outcome_that_one_row_has_is_refused():
    tables = [table.copy() for table in TABLES[:3]]
    tables[0].loc[0, "grade"] = 4
    run = Run(tables, "grade ~ x", family="ordinal", levels={"grade": (0, 1, 2, 3, 4)})
    assert "grade sets too few rows apart" in run.refusal()
    assert "events" not in run.totals[0]
