"""Tests, diagnostics and contrasts, against R on the pooled rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hushsum import ConvergenceError, InputError
from hushsum_core.models.cautions import model_warnings
from hushsum_core.models.model import Model
from hushsum_core.models.prediction import fitted_means
from support.hospitals import hospitals
from support.in_memory import Run, estimate
from support.r import ask_r, pooled

STUDIES = [hospitals(seed) for seed in range(2)]


def figures(tests):
    return [(test.statistic, test.df, test.p_value) for test in tests.values()]


def test_proportional_hazards_and_concordance(tmp_path):
    models = {
        "Surv(time, died) ~ g + x + age": None,
        "Surv(entry, time, died) ~ g + strata(age > 60)": None,
        "Surv(time, died) ~ g + age + offset(x)": "copies",
    }
    fits = ", ".join(
        f"survival::coxph({formula} + strata(site), d, 1 * {weights or 'x^0'}, eps = 1e-11)"
        for formula, weights in models.items()
    )
    code = f"""lapply(list({fits}), function(m)
        list(zph = unname(cox.zph(m, "identity")$table), c = m$concordance[["concordance"]]))"""
    for tables, by_model in zip(STUDIES, ask_r(tmp_path, STUDIES, code), strict=True):
        for (formula, weights), r in zip(models.items(), by_model, strict=True):
            found = estimate(tables, formula=formula, family="cox", weights=weights).findings
            assert_allclose(figures(found.proportional_hazards), r["zph"], 1e-7)
            assert found.concordance == pytest.approx(r["c"], rel=1e-12)


def test_a_cox_model_of_nothing_has_the_null_deviance():
    null = estimate(STUDIES[0], formula="Surv(time, died) ~ 1", family="cox")
    other = estimate(STUDIES[0], formula="Surv(time, died) ~ x", family="cox")
    assert null.names == ()
    assert null.deviance == null.aic == pytest.approx(other.findings.null_deviance, rel=1e-12)


def test_a_calendar_year_leaves_predictions_relative_to_the_mean_row():
    tables = [table.assign(year=2015 + table.x) for table in STUDIES[0]]
    fit = Run(tables, "Surv(time, died) ~ year", family="cox").ends[0]
    (slope,), years = fit.estimates.coefficients, pooled(tables).year.to_numpy()
    model = Model(formula="Surv(time, died) ~ year", family="cox")
    given = (model, fit.layout, {"year": slope})
    rows = (np.column_stack([np.ones(len(years)), years]), 0 * years)
    risks = fitted_means(*given, fit.estimates.findings.centre, *rows)
    assert_allclose(risks, np.exp(slope * (years - years.mean())), 1e-9)
    with pytest.raises(InputError, match="too large"):
        fitted_means(*given, None, *rows)


@pytest.mark.parametrize(
    ("formula", "warned"),
    [
        ("Surv(t, e) ~ arm + arm:log(t)", True),
        ("Surv(stop - start, e) ~ I(stop - start > 30)", True),
        ("Surv(stop - start, e) ~ I(start - born)", False),
        ("Surv(entry, exit, e) ~ entry", False),
    ],
)
def test_the_time_of_follow_up_is_no_covariate(formula, warned):
    assert bool(list(model_warnings(Model(formula=formula, family="cox")))) == warned


def test_a_random_intercept_has_nlmes_tests_and_the_aic_of_maximum_likelihood(tmp_path):
    studies = [[t.assign(arm=t.ward % 2) for t in tables] for tables in STUDIES]
    code = """d$unit <- paste(d$site, d$ward); m <- nlme::lme(y ~ g + x + arm, d, ~ 1 | unit)
        list(df = unname(summary(m)$tTable[, "DF"]), joint = anova(m, type = "marginal")["g", ],
             aic = AIC(update(m, method = "ML")))"""
    for tables, r in zip(studies, ask_r(tmp_path, studies, code), strict=True):
        found = estimate(tables, formula="y ~ g + x + arm + (1 | ward)").findings
        assert list(found.df.values()) == r["df"] and found.df["arm"] < 40
        assert found.joint_tests["g"].p_value == pytest.approx(r["joint"][0]["p-value"], rel=1e-4)
        assert found.aic_ml == pytest.approx(r["aic"], rel=1e-8)
        logistic = estimate(tables, formula="b ~ x + arm + (1 | ward)", family="binomial").findings
        assert logistic.df == {"arm": found.df["arm"]}


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "gaussian"), ("b", "binomial"), ("Surv(time, died)", "cox")]
)
def test_clustered_tests_have_the_clusters_degrees_of_freedom(outcome, family):
    found = estimate(STUDIES[0], formula=f"{outcome} ~ g + x", family=family, cluster="party()")
    assert set(found.findings.df.values()) == {found.findings.joint_tests["g"].denominator} == {4}


def test_a_contrast_is_the_coefficient_of_another_coding():
    contrasts = {"x in b": {"x": 1, "g[T.b]:x": 1}}
    found = estimate(STUDIES[0], formula="b ~ g * x", family="binomial", contrasts=contrasts)
    nested = estimate(STUDIES[0], formula="b ~ g / x", family="binomial")
    place = nested.names.index("g[b]:x")
    contrast = found.findings.contrasts["x in b"]
    assert contrast.estimate == pytest.approx(nested.coefficients[place], rel=1e-8)
    assert contrast.std_error == pytest.approx(nested.std_errors[place], rel=1e-8)
    with pytest.raises(InputError, match=r"'g\[b\]', which is no coefficient.*g\[T.b\]"):
        estimate(STUDIES[0], formula="y ~ g", contrasts={"slip": {"g[b]": 1}})


def test_a_splines_curve_is_the_difference_from_its_middle_knot(tmp_path):
    spline = "ns(age, knots = c(55, 65), Boundary.knots = c(40, 80))"
    code = f"""m <- lm(y ~ splines::{spline} + x, d); age <- c(55, 40, 70)
        rows <- scale(splines::{spline}, splines::{spline}[1, ], FALSE)[-1, ]
        error <- sqrt(diag(rows %*% vcov(m)[2:4, 2:4] %*% t(rows))); y <- rows %*% coef(m)[2:4]
        unname(cbind(y, y - qt(0.975, m$df.residual) * error))"""
    (expected,) = ask_r(tmp_path, STUDIES[:1], code)
    (points,) = estimate(STUDIES[0], formula=f"y ~ {spline} + x").findings.splines.values()
    assert_allclose([(p.y, p.ci_low) for p in points if p.x in (40, 70)], expected, 1e-8)


def test_knots_that_meet_get_advice_that_works():
    tables = [table.assign(packs=table.age * (table.x > 0.5)) for table in STUDIES[0]]
    with pytest.raises(InputError, match=r"many rows share a value.*Give the knots"):
        estimate(tables, formula="y ~ ns(packs, df=3)")


def test_the_auc_of_one_partys_rows_is_exact_with_delongs_interval():
    rows = STUDIES[0][0].assign(score=lambda table: table.x.round(1))
    found = estimate([rows, rows[:0], rows[:0]], formula="b ~ score", family="binomial").findings
    wins = (
        np.sign(np.subtract.outer(*(rows.score[rows.b == y].to_numpy() for y in (1, 0)))) / 2 + 0.5
    )
    variance = sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1))
    assert (found.auc, found.auc_error) == (pytest.approx(wins.mean(), rel=1e-12), 0)
    assert_allclose(
        found.auc_interval, wins.mean() + np.sqrt(variance) * np.array([-1.959964, 1.959964])
    )


NEGBIN = {
    "k ~ g + x + offset(log(years))": None,
    "I(k * 40 + s) ~ x + age": "copies",
    "k ~ 1": None,
}


def test_negbin_is_glm_nb(tmp_path):
    fits = ", ".join(
        f"MASS::glm.nb({formula}, d, {weights or 'NULL'}, control = glm.control(1e-12, 99))"
        for formula, weights in NEGBIN.items()
    )
    code = f"""lapply(list({fits}), function(m) unname(c(coef(m), sqrt(diag(vcov(m))), m$theta,
        m$deviance, m$null.deviance, m$aic, m$df.residual, m$SE.theta)))"""
    for tables, by_model in zip(STUDIES, ask_r(tmp_path, STUDIES, code), strict=True):
        for (formula, weights), r in zip(NEGBIN.items(), by_model, strict=True):
            fit = estimate(tables, formula=formula, family="negbin", weights=weights)
            found = fit.findings
            ours = [found.theta, fit.deviance, found.null_deviance, fit.aic, fit.df_residual]
            assert_allclose([*fit.coefficients, *fit.std_errors, *ours], r[:-1], 1e-6)
            # MASS takes this from its last step but one.
            assert found.theta_std_error == pytest.approx(r[-1], rel=1e-3)


def test_counts_that_are_nearly_or_less_than_poisson():
    outcomes = set()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        tables = [t.assign(n=rng.poisson(np.exp(1 + t.x / 2))) for t in STUDIES[0]]
        rows = pooled(tables)
        intercept, slope = estimate(tables, formula="n ~ x", family="poisson").coefficients
        spread = ((rows.n - np.exp(intercept + slope * rows.x)) ** 2 - rows.n).sum() > 0
        outcomes.add(spread)
        if spread:
            assert estimate(tables, formula="n ~ x", family="negbin").findings.theta > 10
        else:
            with pytest.raises(ConvergenceError, match="no more than Poisson"):
                estimate(tables, formula="n ~ x", family="negbin")
    assert outcomes == {True, False}
