"""Each model gives what R gives on the pooled rows of seeded random studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.hospitals import hospitals
from support.in_memory import estimate
from support.r import ask_r

STUDIES = [hospitals(seed) for seed in range(4)]
SUMMARY = "list(b = unname(coef(m)), v = unname(vcov(m)), aic = AIC(m))"
EXACT = "control = glm.control(1e-14, 100)"


def answers(folder, calls, summary=SUMMARY):
    """By call, then by study."""
    code = f"lapply(list({', '.join(calls)}), function(m) {summary})"
    return list(zip(*ask_r(folder, STUDIES, code), strict=True))


def assert_same(found, expected, tolerance):
    """Coefficients are judged against their errors too, since one may be near zero."""
    covariance = np.array(expected["v"], float)
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(
        np.array(found.coefficients, float) / errors,
        np.array(expected["b"], float) / errors,
        tolerance,
        tolerance,
    )
    scales = errors * errors[:, None]
    assert_allclose(
        np.array(found.findings.covariance, float) / scales, covariance / scales, atol=tolerance
    )
    assert_allclose(np.array(found.std_errors, float), errors, tolerance)


COX = {
    "Surv(time, died) ~ g + x + age + strata(site)": {},
    "Surv(entry, time, died) ~ g + x + strata(site, age > 60)": {
        "formula": "Surv(entry, time, died == 1) ~ g + x + strata(age > 60)"
    },
    "Surv(time, died) ~ x + offset(log(years)) + strata(site, ward) + age": {
        "formula": "Surv(time, died) ~ strata(ward) + x + offset(log(years)) + age"
    },
    "Surv(time, died) ~ g + x + strata(site), weights = copies": {"weights": "copies"},
    "Surv(entry, time, died) ~ g + x + strata(site), weights = w, id = seq_along(w)": {
        "weights": "w"
    },
    "Surv(time, died) ~ g + x + strata(site), robust = TRUE": {"cov": "HC0"},
    "Surv(entry, time, died) ~ g + x + strata(site), cluster = paste(site, ward)": {
        "cluster": "ward"
    },
    "Surv(time, died) ~ x + site + age + strata(site)": {
        "formula": "Surv(time, died) ~ x + number + age",
        "drop_aliased": True,
    },
}


def test_cox(tmp_path):
    control = "control = coxph.control(eps = 1e-13, toler.chol = 1e-14, timefix = FALSE)"
    calls = [f"survival::coxph({call}, data = d, {control})" for call in COX]
    summary = """list(b = unname(coef(m)), v = m$var + 0 * outer(coef(m), coef(m)),
        l = m$loglik, n = m$nevent)"""
    for (call, options), expected in zip(
        COX.items(), answers(tmp_path, calls, summary), strict=True
    ):
        model = {"formula": call.partition(" + strata(site)")[0], "family": "cox"} | options
        for tables, r in zip(STUDIES, expected, strict=True):
            found = estimate([t.assign(number=i) for i, t in enumerate(tables)], **model)
            assert_same(found, r, 1e-8)
            assert_allclose(
                [found.findings.null_deviance, found.deviance], np.multiply(r["l"], -2), 1e-10
            )
            assert found.findings.n_events == r["n"]


MIXED = {
    "lmer(y ~ g + x + age + (1 | site:ward), d, control = l)": {
        "formula": "y ~ g + x + age + (1 | ward)"
    },
    "lmer(y ~ x + (1 | site), d, weights = w, control = l)": {
        "formula": "y ~ (1 | party()) + x",
        "weights": "w",
    },
    "glmer(b ~ g + x + (1 | site:ward), d, binomial, g, nAGQ = 21)": {
        "formula": "b ~ g + x + (1 | ward)",
        "family": "binomial",
    },
    "glmer(cbind(s, f) ~ x + (1 | site:ward), d, binomial, g, nAGQ = 21)": {
        "formula": "cbind(s, f) ~ x + (1 | ward)",
        "family": "binomial",
    },
    "glmer(k ~ x + offset(log(years)) + (1 | site), d, poisson, g, nAGQ = 21)": {
        "formula": "k ~ x + offset(log(years)) + (1 | party())",
        "family": "poisson",
    },
}


def test_random_intercepts(tmp_path):
    tight = 'Control("bobyqa", optCtrl = list(rhoend = 1e-10)'
    setting = f"""d$site <- factor(d$site); d$ward <- factor(d$ward)
        l <- lmer{tight}); g <- glmer{tight}, tolPwrss = 1e-12)"""
    calls = [f"{{{setting}; lme4::{call}}}" for call in MIXED]
    summary = """list(b = unname(fixef(m)), v = unname(as.matrix(vcov(m))), aic = AIC(m),
        sd = as.data.frame(VarCorr(m))$sdcor[1], sigma = sigma(m))"""
    for (call, model), expected in zip(
        MIXED.items(), answers(tmp_path, calls, summary), strict=True
    ):
        for tables, r in zip(STUDIES, expected, strict=True):
            found = estimate(tables, **model)
            assert_same(found, r, 1e-5 if call.startswith("lmer") else 1e-3)
            assert found.findings.group_sd == pytest.approx(r["sd"], rel=1e-4, abs=1e-6)
            assert (found.findings.residual_sd or 1) == pytest.approx(r["sigma"], rel=1e-6)
            # With quadrature, lme4 leaves out a constant that is zero for outcomes of 0 and 1.
            if model["formula"][0] in "yb":
                assert found.aic == pytest.approx(r["aic"], rel=1e-8)


GLMS = {
    "gaussian": ("y ~ g + x + age", "w"),
    "binomial": ("b ~ g + x + age", "copies"),
    "poisson": ("k ~ g + x + offset(log(years))", "copies"),
}
SANDWICHES = {
    'vcovHC(m, "HC0")': {"cov": "HC0"},
    'vcovHC(m, "HC1")': {"cov": "HC1"},
    'vcovHC(m, "HC3")': {"cov": "HC3"},
    "vcovCL(m, paste(d$site, d$ward))": {"cluster": "ward"},
    'vcovCL(m, d$site, type = "HC1")': {"cluster": "party()", "cov": "HC1"},
}


def test_robust_errors(tmp_path):
    calls = [
        f"lm({formula}, d, weights = {weights})"
        if family == "gaussian"
        else f"glm({formula}, {family}, d, weights = {weights}, {EXACT})"
        for family, (formula, weights) in GLMS.items()
    ]
    matrices = ", ".join(f"unname(sandwich::{call})" for call in SANDWICHES)
    summary = f"lapply(list({matrices}), function(v) list(b = unname(coef(m)), v = v))"
    for family, expected in zip(GLMS, answers(tmp_path, calls, summary), strict=True):
        formula, weights = GLMS[family]
        for tables, by_kind in zip(STUDIES[:2], expected, strict=False):
            for options, r in zip(SANDWICHES.values(), by_kind, strict=True):
                found = estimate(tables, formula=formula, family=family, weights=weights, **options)
                assert_same(found, r, 1e-6)


IDIOMS = {
    "cbind(s, f) ~ factor(copies) + x": "binomial",
    "b ~ relevel(factor(g), ref = 'c') + offset(x / 2) + offset(log(years))": "binomial",
    "b ~ 0 + factor(g, levels = c('c', 'a', 'b')) + x": "binomial",
    "k ~ as.factor(copies) + offset(log(years))": "poisson",
    "k ~ ns(age, knots = c(50, 60, 72), Boundary.knots = c(40, 80)) + x": "poisson",
    "k ~ x + age + I(x - 2 * age) + years": "poisson",
}


def test_what_r_users_type(tmp_path):
    calls = [
        f"glm({formula.replace('ns(', 'splines::ns(')}, {family}, d, control = glm.control(1e-10))"
        for formula, family in IDIOMS.items()
    ]
    calls = [f"{{m <- {call}; update(m, etastart = m$linear.predictors)}}" for call in calls]
    summary = f"c({SUMMARY}, deviance = deviance(m), null = m$null.deviance)"
    for (formula, family), expected in zip(
        IDIOMS.items(), answers(tmp_path, calls, summary), strict=True
    ):
        for tables, r in zip(STUDIES, expected, strict=True):
            found = estimate(tables, formula=formula, family=family, drop_aliased=True)
            assert_same(found, r, 1e-7)
            ours = [found.aic, found.deviance, found.findings.null_deviance]
            assert_allclose(ours, [r["aic"], r["deviance"], r["null"]], 1e-9)


def test_party_as_a_fixed_effect_with_joint_tests(tmp_path):
    code = """m <- lm(y ~ g + factor(site) + x, d); tests <- drop1(m, test = "F")[2:3, ]
        list(b = unname(coef(m)), v = unname(vcov(m)), r2 = summary(m)$r.squared,
             tests = unname(as.matrix(tests[c("F value", "Df", "Pr(>F)")])))"""
    for tables, r in zip(STUDIES, ask_r(tmp_path, STUDIES, code), strict=True):
        found = estimate(tables, formula="y ~ g + party() + x")
        assert_same(found, r, 1e-9)
        assert found.names[3] == "party()[T.party1]"
        assert found.findings.r_squared == pytest.approx(r["r2"], rel=1e-10)
        tests = [(t.statistic, t.df, t.p_value) for t in found.findings.joint_tests.values()]
        assert_allclose(tests, r["tests"], 1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_lasso_and_elastic_net(family, tmp_path):
    """glmnet divides the deviance by the rows."""
    studies, penalties = STUDIES[:2], [(9.0, 0.0), (4.0, 20.0)]
    outcome = {"binomial": "b", "poisson": "k"}[family]
    fits = ", ".join(
        f"""glmnet::glmnet(x, d${outcome}, "{family}", alpha = {l1 / (l1 + l2)},
            lambda = {l1 + l2} / nrow(d), standardize = FALSE, thresh = 1e-18, maxit = 1e7)"""
        for l1, l2 in penalties
    )
    code = f"""x <- model.matrix(~ g + x + age + w + years, d)[, -1]; glmnet.control(epsnr = 1e-14)
        lapply(list({fits}), function(m) as.vector(coef(m)))"""
    zeros = 0
    for tables, by_penalty in zip(studies, ask_r(tmp_path, studies, code), strict=True):
        for (l1, l2), r in zip(penalties, by_penalty, strict=True):
            formula = f"{outcome} ~ g + x + age + w + years"
            found = estimate(tables, formula=formula, family=family, l1=l1, l2=l2)
            assert_allclose(found.coefficients, r, 1e-5, 1e-6)
            assert [value == 0 for value in found.coefficients] == [value == 0 for value in r]
            assert set(found.std_errors) == {None}
            zeros += r.count(0)
    assert zeros > 2
