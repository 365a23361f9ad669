"""The guards of survival models, groups, splines and bins of fitted risk."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from hushsum import Policy, ReadOptions
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.differencing import near_misses
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.terms import reasons_to_ask
from hushsum_core.models.cells import Cells
from hushsum_core.models.formula import model_formula
from hushsum_core.models.model import Model
from hushsum_core.study.file import load_study
from support.hospitals import hospitals
from support.in_memory import Run, driver_for
from support.r import pooled
from support.studies import HandStudy, pooled_fit

SIZES = (120, 120, 120)


def test_ordinary_models_pass():
    for formula, options in {
        "Surv(entry, time, died) ~ x + g + strata(ward)": {"family": "cox"},
        "b ~ ns(age, df=3) + (1 | ward)": {"family": "binomial"},
        "y ~ x + party()": {"cluster": "ward"},
    }.items():
        assert Run(hospitals(1, SIZES), formula, **options).ends[0].estimates.n_rows == 360


def test_strata_cannot_cut_a_cox_model_down_to_one_pair():
    tables = [t.assign(pair=np.arange(len(t))) for t in hospitals(1, SIZES)]
    tables[1].loc[:1, ["pair", "died"]] = 1
    run = Run(tables, "Surv(time, died) ~ x + strata(pair)", family="cox")
    assert "sets too few rows apart" in run.refusal()
    assert "gram" not in run.totals[1]


@pytest.mark.parametrize(
    "model", [{"formula": "y ~ x + (1 | party())"}, {"formula": "y ~ x", "cluster": "party()"}]
)
def test_a_tiny_group_needs_many_others(model):
    assert "party() sets too few rows apart" in Run(hospitals(1, (*SIZES, 2)), **model).refusal()
    assert Run(hospitals(1, (2, *[12] * 30)), **model).ends[0].estimates.n_rows == 362


def test_a_tiny_site_gets_no_effect_of_its_own():
    assert "party()" in Run(hospitals(1, (*SIZES, 2)), "y ~ x + party()").refusal()


def test_no_knot_is_placed_before_its_column_is_counted():
    tables = [t.assign(z=0.0) for t in hospitals(1, SIZES)]
    tables[1].loc[0, "z"] = 5
    run = Run(tables, "y ~ ns(z, df=2)")
    assert "sets too few rows apart" in run.refusal()
    assert "moments" not in run.totals[0]


def test_knots_are_pooled_quantiles_and_never_an_extreme():
    ages = pooled(tables := hospitals(1, SIZES)).age
    (knots,) = Run(tables, "y ~ ns(age, df=3)").ends[0].layout.knots.values()
    np.testing.assert_allclose(knots, ages.quantile([0.05, 1 / 3, 2 / 3, 0.95]), atol=1e-3)
    values = np.sort(pooled(tables := hospitals(1, (6, 6, 6))).x)
    (knots,) = Run(tables, "y ~ ns(x, df=1)", Policy()).ends[0].layout.knots.values()
    np.testing.assert_allclose(knots, values[[2, -3]], atol=0.01)


def test_a_small_group_gets_no_curve():
    tables = hospitals(1, SIZES)
    tables[1].loc[0, "g"] = "d"
    run = Run(tables, "Surv(time, died) ~ g", times=(5,), levels={"g": tuple("abcd")})
    assert "g sets too few rows apart" in run.refusal()


@pytest.mark.parametrize("seed", range(20))
def test_merged_bins_hide_each_partys_few_rows(seed):
    rng = np.random.default_rng(seed)
    counts, driver = rng.poisson(rng.exponential(1.5, (3, 2, 12))), driver_for(3)
    cells = [Cells(party.net, 3, 3) for party in driver.parties]
    merged = driver.run(list(map(Cells.merge_bins, cells, counts)))[0]
    for series, bins in enumerate(merged):
        own = np.array([np.bincount(bins, party[series]) for party in counts])
        has_few = ((own > 0) & (own < 3)).any(axis=0)
        assert bins[-1] > 0 and (np.minimum(own, 3).sum(axis=0)[has_few] >= 6).all()


@pytest.mark.parametrize("rows", [25, 120, 3000])
def test_the_auc_is_within_its_stated_error_and_no_bin_is_small(rows):
    tables = hospitals(1, (rows + 1,) * 3)
    found = Run(tables, "b ~ x + age", family="binomial").ends[0].estimates.findings
    expected = pooled_fit(tables, "b ~ x + age", "binomial")
    error = abs(found.auc - roc_auc_score(expected.model.endog, expected.fittedvalues))
    assert error <= found.auc_error and error < 3 / rows
    weights, risks, shares = np.array(
        [(b.weight, b.predicted, b.observed) for b in found.calibration]
    ).T
    assert weights.min() >= 10 and len(weights) <= 10 and (np.diff(risks) > 0).all()
    assert weights @ risks == pytest.approx(weights @ shares) == expected.model.endog.sum()


def test_no_outcome_is_counted_in_a_bin_of_few_rows():
    tables = [t.assign(x=(t.x > 0) + t.w / 1e3) for t in hospitals(1, SIZES)]
    tables[2].loc[0, "x"] = 0.5
    found = Run(tables, "b ~ x", Policy(), family="binomial").ends[0].estimates.findings
    assert min(each.weight for each in found.calibration) >= 10


@pytest.mark.parametrize(
    ("model", "reasons"),
    [
        ({"formula": "y ~ party()"}, {"party"}),
        ({"formula": "y ~ x:relevel(party(), 'a')"}, {"party"}),
        ({"formula": "y ~ x", "cluster": "party()"}, {"party"}),
        ({"describe": True, "by": "party()"}, {"party"}),
        ({"describe": True, "features": ("I(x * (age == 28))",)}, {"terms"}),
        ({"formula": "y ~ x + (1 | I(age == 28))"}, {"terms"}),
        ({"formula": "y ~ x + offset(x * (age == 28))"}, {"terms"}),
        ({"formula": "Surv(t + (age == 28), e) ~ x", "family": "cox"}, {"terms"}),
        ({"formula": "Surv(t, e == 2) ~ ns(x, 3) + strata(g)", "family": "cox"}, set()),
        ({"formula": "y ~ factor(g) + offset(log(t)) + (1 | party())"}, set()),
    ],
)
def test_what_an_owner_is_asked_about(model, reasons):
    assert reasons_to_ask(model_formula(Model(**model))).keys() == reasons


def test_the_ledger_compares_a_fit_with_each_described_column(tmp_path):
    table = hospitals(1, SIZES)[0]
    table.loc[:29, "y"], table.loc[:30, "x"] = np.nan, np.nan

    def entry(name, **model):
        (folder := tmp_path / name).mkdir()
        recorder = Recorder(None, load_study(HandStudy(folder, model=model).path), 0, Policy())
        recorder.note_rows(ModelFrame.open(table, Model(**model), ReadOptions()))
        return recorder.entry

    earlier = entry("table", describe=True, features=["y", "age"])
    earlier.status, earlier.totals = "converged", ["values"]
    (miss,) = near_misses(entry("near", formula="y ~ x"), [earlier])
    assert "differ by only 1" in miss.text
    assert not list(near_misses(entry("far", formula="age ~ x"), [earlier]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cbind(copies, rare) ~ x", {"family": "binomial"}),
        ("Surv(time, rare) ~ g", {"times": (30,)}),
        ("y ~ rare + (1 | ward)", {}),
    ],
    ids=["failures", "a curve's events", "beside many groups"],
)
def test_one_row_apart_is_refused_in_every_part_of_a_model(formula, options):
    tables = [t.assign(rare=0, ward=t.index // 6) for t in hospitals(1, SIZES)]
    tables[1].loc[0, "rare"] = 1
    assert "rare sets too few rows apart" in Run(tables, formula, **options).refusal()


def test_a_lasso_does_not_escape_the_leverage_guard():
    tables = [t.assign(z=t.x) for t in hospitals(1, SIZES)]
    tables[1].loc[0, "z"] += 1
    assert "large part in its own fit" in Run(tables, "y ~ x + z", l1=1.0).refusal()


def test_bins_of_risk_follow_a_large_min_count():
    run = Run(hospitals(1, SIZES), "b ~ x", Policy(min_count=40), family="binomial")
    assert min(each.weight for each in run.ends[0].estimates.findings.calibration) >= 80


def test_a_comparison_does_not_tell_how_many_other_values_a_site_has():
    def messages(others):
        tables = hospitals(1, SIZES)
        tables[1]["g"] = tables[1].g.where(
            tables[1].g == "a", "v" + (tables[1].age % others).map(str)
        )
        return Run(tables, "y ~ I(g == 'a')").messages

    assert messages(6) == messages(9)
