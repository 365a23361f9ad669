"""A whole paper on the International Stroke Trial, at real sites, against R on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest

import hushsum
from hushsum_agent.owner.approvals import Approvals
from support.patients import prying, with_steps
from support.public_data import DATA, needs_public_data
from support.r import ask_r
from support.standing import StandingStudy

pytestmark = needs_public_data

SITES = ("ITAL", "SWIT", "POLA", "NETH")
VARIABLES = {
    "band": "cut(AGE, c(0, 60, 70, 80, Inf))",
    "poor": "ifelse(OCCODE %in% c(1, 2), 'yes', ifelse(OCCODE %in% c(3, 4), 'no', NA))",
    "heparin": "RXHEP != 'N'",
    "pressure": "pmin(pmax(RSBP, 100), 220) / 10",
    "fibrillation": "ifelse(is.na(RATRIAL), 'unknown', RATRIAL)",
    "recovery": "ifelse(OCCODE %in% c(1, 2, 3, 4), OCCODE, NA)",
}
WEIGHT = "ifelse(RATRIAL == 'Y', 1 / {0}, 1 / (1 - {0}))"
COHORT = {"Adults": "AGE >= 18", "Conscious": "RCONSC != 'U'", "Within 40 h": "RDELAY <= 40"}
ADJUSTED = "RXASP + AGE + SEX + RCONSC"
SUBGROUPS = {
    "women": "SEX == 'F'",
    "men": "SEX == 'M'",
    "old": "band == '(80,Inf]'",
    "younger": "band != '(80,Inf]'",
    "anterior": "STYPE %in% c('TACS', 'PACS')",
    "no heparin": "!heparin",
}
REGRESSIONS = {
    "crude": ("ID14 ~ RXASP", "binomial"),
    "adjusted": (f"ID14 ~ {ADJUSTED}", "binomial"),
    "bands": ("ID14 ~ RXASP + band + SEX", "binomial"),
    "six months": (f"poor ~ {ADJUSTED}", "binomial"),
    "subtype": ("poor ~ RXASP + STYPE + AGE", "binomial"),
    "factorial": ("poor ~ RXASP * heparin", "binomial"),
    "propensity": ("I(RATRIAL == 'Y') ~ pressure + I(pressure^2) + AGE", "binomial"),
    "fibrillation": ("ID14 ~ fibrillation + AGE", "binomial"),
    "blood pressure": ("RSBP ~ AGE + SEX", "gaussian"),
    "delay": ("RDELAY ~ band + RCONSC", "negbin"),
    "days treated": ("ONDRUG ~ RXASP + heparin + RCONSC", "poisson"),
    "survival": (f"Surv(TD, DIED) ~ {ADJUSTED}", "cox"),
    "survival by band": ("Surv(TD, DIED) ~ RXASP + band + pressure", "cox"),
    **{name: ("poor ~ RXASP + AGE", "binomial", where) for name, where in SUBGROUPS.items()},
}
PLAN = {
    "title": "Aspirin and early death",
    "purpose": "To estimate the effect of aspirin on death and dependency after a stroke.",
    "variables": VARIABLES | {"w": WEIGHT.format("predict(propensity)")},
    "cohort": COHORT,
    "steps": {
        "table 1": {"describe": True, "features": ["AGE", "SEX", "RSBP", "band"], "by": "RXASP"},
        "outcomes": {"describe": True, "features": ["poor", "C(ID14)"], "by": "RXASP"},
        "subtypes": {"describe": True, "features": ["STYPE", "RDELAY"]},
        "curves": {"formula": "Surv(TD, DIED) ~ RXASP", "times": [7, 14, 30, 90, 180]},
        **{
            name: dict(zip(("formula", "family", "where"), step, strict=False))
            for name, step in REGRESSIONS.items()
        },
        "weighted": {"formula": "Surv(TD, DIED) ~ RATRIAL", "family": "cox", "weights": "w"},
        "shift": {"formula": "recovery ~ RXASP + AGE", "family": "ordinal"},
    },
}


def in_r(name, formula, family, where="TRUE"):
    rows = f"data = subset(d, {where})"
    fit = f"glm({formula}, {family}, {rows}, control = list(epsilon = 1e-13))"
    if family == "cox":
        fit = f"survival::coxph({formula} + strata(site), {rows}, eps = 1e-11)"
    if family == "negbin":
        fit = f"MASS::glm.nb({formula}, {rows}, control = glm.control(1e-12))"
    return f"`{name}` = estimates({fit})"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with StandingStudy(tmp_path_factory.mktemp("stroke"), names=SITES, version=3) as study:
        for name in SITES:
            study.tables[name] = pd.read_csv(DATA / "stroke" / f"{name}.csv")
            study.tables[name].to_csv(study.data(name), index=False)
        yield study.open()


def sheets(study, plan):
    with (
        hushsum.connect(study.path, study.key("ana")) as sites,
        pytest.raises(hushsum.PartyError, match="approval of request"),
    ):
        sites.run_plan(plan, timeout=0.3)
    return [study.waiting(name, plan["title"]).sections for name in SITES]


def test_25_steps_cost_each_owner_one_calm_decision_and_match_r(study, tmp_path):
    derived = "; ".join(f"d${name} <- with(d, {text})" for name, text in VARIABLES.items())
    code = f"""
        d$RATRIAL <- ifelse(d$RATRIAL == "", NA, as.character(d$RATRIAL)); {derived}
        d$poor <- factor(d$poor); flow <- nrow(d)
        {"; ".join(f"d <- subset(d, {text}); flow <- c(flow, nrow(d))" for text in COHORT.values())}
        d <- droplevels(d)
        estimates <- function(fit) list(b = sort(coef(fit)), se = sort(sqrt(diag(vcov(fit)))))
        propensity <- glm({REGRESSIONS["propensity"][0]}, binomial, d, epsilon = 1e-13)
        d$p <- predict(propensity, d, "response"); d$w <- with(d, {WEIGHT.format("p")})
        weighted <- coxph(Surv(TD, DIED) ~ RATRIAL + strata(site), d, w, eps = 1e-11)
        shift <- polr(factor(recovery) ~ RXASP + AGE, d, control = list(reltol = 1e-15))
        curves <- summary(survfit(Surv(TD, DIED) ~ RXASP, d), c(7, 14, 30, 90, 180))$surv
        list(weighted = estimates(weighted), shift = c(coef(shift), shift$zeta), curves = curves,
             zph = cox.zph(weighted, "identity")$table[1, 1], flow = flow,
             age = tapply(d$AGE, d$RXASP, mean), poor = sum(d$poor %in% "yes"),
             {", ".join(in_r(name, *step) for name, step in REGRESSIONS.items())})"""
    (expected,) = ask_r(tmp_path, [study.tables.values()], code)
    assert len(PLAN["steps"]) == 25
    assert [next(iter(sheet)) for sheet in sheets(study, PLAN)] == ["Nothing stands out"] * 4
    for name in SITES:
        study.decide(name, "approved", title=PLAN["title"])
    with hushsum.connect(study.path, study.key("ana")) as sites:
        result = sites.run_plan(PLAN)

    assert result.errors == {}
    assert [len(Approvals(study.folder / name).approved()) for name in SITES] == [1] * 4
    assert [box["rows"] for box in result.cohort][-2:] == expected["flow"][-2:]
    groups = result["table 1"].groups
    np.testing.assert_allclose([groups[g]["columns"]["AGE"]["mean"] for g in "NY"], expected["age"])
    assert result["outcomes"].columns["poor"]["levels"]["yes"] == expected["poor"]
    np.testing.assert_allclose(result["shift"].x, expected["shift"], 1e-5)
    curves = result["curves"].numbers
    assert (abs(curves.survival - expected["curves"]) <= curves.error.clip(1e-12, 0.002)).all()
    assert result["weighted"].proportional_hazards.statistic.iloc[0] == pytest.approx(
        expected["zph"]
    )
    for name in (*REGRESSIONS, "weighted"):
        errors = sorted(result[name].std_errors.values())
        np.testing.assert_allclose(sorted(result[name].x), expected[name]["b"], 1e-6, err_msg=name)
        np.testing.assert_allclose(errors, expected[name]["se"], 1e-6, err_msg=name)


def test_each_way_to_pry_stands_at_the_top_of_every_sheet(study):
    routes = prying("RSBP", "AGE", "ID14", "STYPE:C(RDELAY) + RSBP:C(AGE):SEX", "TD")
    for route, step in routes.items():
        for sheet in sheets(study, with_steps(PLAN, hidden=step) | {"title": route}):
            heading, alarms = next(iter(sheet.items()))
            assert heading == "Look closely" and re.match("In steps? 'hidden'", alarms[0]), route
