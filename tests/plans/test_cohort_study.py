"""The example of a propensity-weighted cohort study, against R on the pooled rows."""

import csv
import tomllib
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hushsum
from hushsum_core.study.plan import plan_of
from support.browser import chromium
from support.commands import hushsum as command
from support.public_data import ROOT
from support.r import ask_r

FOLDER = ROOT / "examples" / "cohort"
FILES = [FOLDER / f"{name}.csv" for name in ("north", "south", "east", "west")]
PLAN = tomllib.loads((FOLDER / "plan.toml").read_text("utf-8"))
IN_R = """
    d <- subset(d, age >= 45 & !is.na(ldl))
    d$days <- as.numeric(as.Date(d$last_seen) - as.Date(d$discharged))
    d$breathless <- factor(d$breathless, c("never", "on stairs", "on the flat", "at rest"))
    tight <- glm.control(1e-13, 99)
    propensity <- glm(statin ~ sex + diabetes + age + ldl, binomial, d, control = tight)
    d$w <- 1 / ifelse(d$statin == "yes", fitted(propensity), 1 - fitted(propensity))
    cox <- function(terms, ...) survival::coxph(
        as.formula(paste("Surv(days, died) ~ strata(site) +", terms)), d, eps = 1e-11, ...)
    age <- "+ splines::ns(age, knots = c(60, 72), Boundary.knots = c(48, 88))"
    adjusted <- cox(paste("statin + diabetes", age))
    subgroups <- cox(paste("statin * diabetes", age))
    diabetic <- cox(paste("statin * relevel(diabetes, 'yes')", age))
    risk <- glm(died ~ diabetes + statin + age, binomial, d, subset = site != 3, control = tight)
    west <- subset(d, site == 3); west$lp <- predict(risk, west)
    fits <- list(
        propensity = propensity, crude = cox("statin"), adjusted = adjusted, risk_model = risk,
        weighted = coxph(Surv(days, died) ~ strata(site) + statin, d, w, eps = 1e-11),
        readmissions = MASS::glm.nb(readmissions ~ statin + age + offset(log(days)), d,
                                    control = tight),
        validation = glm(died ~ lp, binomial, west, control = tight))
    ordinal <- polr(breathless ~ statin + diabetes + age, d, Hess = TRUE,
                    control = list(reltol = 1e-15, maxit = 999))
    curves <- summary(survfit(Surv(days, died) ~ statin, d, w, robust = TRUE), c(400, 1000))
    list(fits = lapply(fits, function(m) unname(cbind(coef(m), sqrt(diag(vcov(m)))))),
         ordinal = unname(coef(summary(ordinal))[, 1:2]), ordinal_aic = AIC(ordinal),
         probabilities = unname(fitted(ordinal)[1:3, ]), rows = nrow(d),
         ages = sapply(unname(split(d, d$statin)), function(g) weighted.mean(g$age, g$w)),
         curves = with(curves, cbind(surv, lower, upper)),
         ratio = 2 * (subgroups$loglik[2] - adjusted$loglik[2]),
         contrast = unname(coef(summary(diabetic))[1, c(1, 3, 5)]),
         auc = concordance(died ~ round(lp, 9), west)$concordance)"""


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    done = command("run", FOLDER / "plan.toml", *FILES, "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_every_step_is_rs(paper, tmp_path):
    result, tables = hushsum.load_result(paper), list(map(pd.read_csv, FILES))
    (r,) = ask_r(tmp_path, [tables], IN_R)
    assert result.cohort[-1]["rows"] == r["rows"]
    for name, expected in r["fits"].items():
        assert_allclose(result[name].table[["estimate", "std_error"]], expected, 1e-6, err_msg=name)
    # polr searches by BFGS, and takes its Hessian by differences.
    symptoms = result["symptoms"]
    assert_allclose(symptoms.table[["estimate", "std_error"]], r["ordinal"], 1e-3)
    assert symptoms.aic == pytest.approx(r["ordinal_aic"], rel=1e-10)
    first = tables[0].query("age >= 45").dropna()[:3]
    assert_allclose(symptoms.predict(first), r["probabilities"], 1e-5)
    groups = result["balance"].groups.values()
    assert_allclose([group["columns"]["age"]["mean"] for group in groups], r["ages"], 1e-8)
    assert max(result["balance"].smd.values()) < 0.05 < 0.3 < result["table1"].smd["age"]
    steps = result["curves"].numbers.query("time in (400, 1000)")
    assert_allclose(steps[["survival", "ci_low", "ci_high"]], r["curves"], 1e-8)
    subgroups = result["subgroups"]
    assert subgroups.likelihood_ratio.loc["adjusted", "statistic"] == pytest.approx(r["ratio"])
    assert_allclose(
        subgroups.contrasts[["estimate", "std_error", "p_value"]], [r["contrast"]], 1e-6
    )
    assert result["validation"].auc == pytest.approx(r["auc"], rel=1e-12)


def test_the_paper_has_its_figures_and_tables(paper):
    def words(name):
        root = ElementTree.parse(paper / "figures" / name).getroot()
        return {text.text for text in root.findall("{*}text")}

    assert {"Aged 45 or more", "All rows"} <= words("cohort.svg")
    expected = {"Time since discharge (days)", "Statin: yes", "Number at risk", "Survival"}
    assert expected <= words("04-curves-survival.svg")
    assert {"crude", "weighted", "adjusted"} <= words("forest-01-Statin-and-death.svg")
    assert {"Diabetes", "reference"} <= words("07-adjusted-forest.svg")
    assert not any("ns(" in word for word in words("07-adjusted-forest.svg"))
    assert {"Age (years)", "Hazard ratio"} <= words("07-adjusted-spline-1.svg")
    with (paper / "tables" / "01-table1.csv").open(encoding="utf-8-sig") as file:
        assert "Age (years), mean (SD)" in [row[0] for row in csv.reader(file)]
    result = hushsum.load_result(paper)
    assert result._repr_html_().count("<svg") == (paper / "report.html").read_text().count("<svg")
    assert "<table" in result["crude"]._repr_html_()


def test_the_report_shows_well_in_a_browser(paper):
    with chromium() as browser:
        browser.open((paper / "report.html").as_uri())
        assert browser.complaints() == browser.spilling() == []
        assert "Statin and death" in browser.texts("h2")


def test_the_whole_plan_can_be_rehearsed():
    assert hushsum.run_plan(PLAN, dummy=True).errors.keys() <= {"readmissions"}


def test_a_failed_step_stops_only_those_that_need_it_and_rows_must_be_the_same():
    steps = {
        "first": {"formula": "died ~ age + I(2 * age)", "family": "binomial"},
        "needs it": {"formula": "ldl ~ predict(first)"},
        "small": {"formula": "age ~ sex"},
        "large": {"formula": "age ~ sex + ldl", "compare": "small"},
        "men": {"formula": "age ~ diabetes + log(days)", "where": "sex == 'male'"},
        "trimmed": {"formula": "died ~ 1", "where": "predict(men) > 66", "weights": "p"},
    }
    variables = {"days": "last_seen - discharged", "p": "predict(men)"}
    result = hushsum.run_plan({"title": "T", "variables": variables, "steps": steps}, FILES)
    assert list(result.errors) == ["first", "needs it"]
    assert "needs the step 'first'" in str(result.errors["needs it"])
    assert result["large"].likelihood_ratio.empty
    assert "use different rows" in result["large"].warnings[-1]
    rows = pd.concat(map(pd.read_csv, FILES), ignore_index=True)
    ages = result["men"].predict(rows)
    trimmed = result["trimmed"]
    assert trimmed.x == pytest.approx(np.average(rows.died[ages > 66], weights=ages[ages > 66]))
    assert 'cov = "HC0"' in trimmed.warnings[-1]
    with pytest.raises(hushsum.InputError, match="only within its plan"):
        hushsum.fit(FILES, "age ~ predict(men)")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cohort": {"High": "predict(propensity) > 0.5"}}, r"\[cohort\].*no earlier step"),
        ({"variables": {"score": "predict(crude)"}}, r"steps.balance.*'crude'.*no earlier step"),
        ({"variables": {"score": "predict(table1)"}}, "'table1'.*no regression"),
        ({"steps": {"z": {"formula": "age ~ predict(symptoms)"}}}, "no one fitted mean"),
        ({"steps": {"z": {"formula": "age ~ sex", "compare": "crude"}}}, "`compare`.*same family"),
        ({"steps": {"z": PLAN["steps"]["weighted"] | {"compare": "crude"}}}, "is wrong with"),
        ({"steps": {"z": {"formula": "breathless ~ sex"}}}, "words|ordinal"),
        ({"forests": {"f": {"steps": ["crude", "curves"]}}}, "forests.*'curves'"),
        ({"forests": {"f": {"steps": ["cruel"]}}}, "'cruel'.*crude"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(change, message):
    with pytest.raises(hushsum.InputError, match=message):
        plan_of(PLAN | {key: PLAN[key] | entries for key, entries in change.items()})
