"""Each kind of model as users run it: from local files, a study file and a standing study."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hushsum
from support.commands import hushsum as command
from support.commands import hushsum_json
from support.hospitals import hospitals
from support.in_memory import estimate
from support.standing import StandingStudy
from support.studies import NAMES, HandStudy, pooled_fit

TABLES = hospitals(2, (150, 200, 250))
MODELS = {
    "cox": {"formula": "Surv(entry, time, died) ~ g + x", "family": "cox", "cluster": "ward"},
    "reml": {"formula": "y ~ g + x + (1 | ward)"},
    "quadrature": {"formula": "b ~ ns(age, df=2) + (1 | party())", "family": "binomial"},
    "lasso": {"formula": "k ~ g + x + w + offset(log(years))", "family": "poisson", "l1": 60.0},
    "robust": {"formula": "cbind(s, f) ~ factor(g) + x", "family": "binomial", "cov": "HC3"},
    "table": {"describe": True, "features": ("age", "C(copies)"), "by": "g"},
    "curves": {"formula": "Surv(time, died) ~ g", "times": (2, 5, 9)},
}


def write_tables(folder):
    for name, table in zip(NAMES, TABLES, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in NAMES]


def words(model):
    flags = ["describe" if {"describe", "times"} & set(model) else "fit"]
    for key, value in model.items():
        text = ",".join(map(str, value)) if isinstance(value, tuple) else value
        flags += [] if key == "describe" else [f"--{key}", text]
    return flags


def assert_as_in_memory(result, model):
    """Which other tests compare with R."""
    expected = estimate(TABLES, **model)
    assert (result["method"], result["n_rows"]) == ("sealed", expected.n_rows)
    if expected.coefficients:
        assert_allclose(list(result["coefficients"].values()), expected.coefficients, 1e-8)
        assert result.get("group_sd") == pytest.approx(expected.findings.group_sd)
        assert result.get("n_events") == expected.findings.n_events
    elif expected.findings.curves:
        ours, theirs = result["curves"]["b"][2], expected.findings.curves["b"][2]
        assert abs(ours["survival"] - theirs.survival) <= ours["error"] + theirs.error
    else:
        assert result["groups"]["a"]["columns"]["C(copies)"]["levels"] == (
            pd.concat(TABLES).query("g == 'a'").copies.astype(str).value_counts().to_dict()
        )


@pytest.mark.parametrize("kind", MODELS)
def test_a_local_run_saves_a_result_that_opens_again(kind, tmp_path):
    out, model = tmp_path / "out", MODELS[kind]
    assert_as_in_memory(hushsum_json(*words(model), *write_tables(tmp_path), "--out", out), model)
    opened, report = hushsum.load_result(out), (out / "report.html").read_text()
    (table,) = out.glob("*.csv")
    assert len(pd.read_csv(table)) == len(opened.table)
    shown = {
        "cox": ["stratified by party", "Hazard ratios", "Joint tests", "clusters"],
        "reml": ["Group SD", "REML"],
        "quadrature": ["knots of ns(age, df=2)", "Group SD"],
        "lasso": ["no standard errors or p-values"],
        "robust": ["AUC", "HC3", "Null deviance"],
        "table": ["median [Q1, Q3]", "exact to within"],
        "curves": ["Kaplan and Meier", "Log-rank"],
    }
    assert all(text in report and text in repr(opened) for text in shown[kind])
    figures = {"quadrature": {"spline-1"}, "robust": {"forest", "calibration"}, "table": set()}
    expected = (figures | {"curves": {"survival"}}).get(kind, {"forest"})
    assert {path.stem for path in out.glob("figures/*.svg")} == expected


def test_a_standing_study_answers_each_and_asks_before_it_shows_a_site(tmp_path):
    with StandingStudy(tmp_path, timeout=30) as study:
        write_tables(tmp_path)
        study.open()
        with hushsum.connect(study.path, study.key("ana")) as sites:
            assert sites.describe().columns["age"]["n"] == 600
        for model in MODELS.values():
            asked = hushsum_json(*words(model), "--study", study.path, "--key", study.key("ana"))
            assert_as_in_memory(asked, model)
        waiting = study.ask("y ~ x + party()")
        for name in NAMES:
            study.requests(name, "--approve", study.await_waiting(name))
        assert "party()[T.south]" in waiting.json()["coefficients"]


@pytest.mark.parametrize("kind", ["cox", "table"])
def test_a_study_file_of_version_1_needs_no_method(kind, tmp_path):
    with HandStudy(tmp_path, model=MODELS[kind]) as study:
        write_tables(tmp_path)
        study.coordinator()
        for agent in [study.agent(name) for name in NAMES]:
            assert_as_in_memory(agent.json(), MODELS[kind])


def test_reading_a_fit():
    found = hushsum.fit(TABLES, "b ~ g + x", family="binomial")
    expected = pooled_fit(TABLES, "b ~ g + x", "binomial")
    ratios = np.exp(np.column_stack([expected.params, expected.conf_int()]))[1:]
    assert_allclose(found.ratios, ratios, 1e-7)
    assert_allclose(found.covariance, expected.cov_params(), 1e-6)
    test = expected.wald_test(np.eye(4)[1:3], scalar=True)
    assert_allclose(found.joint_tests.loc["g"], [test.statistic, 2, test.pvalue], 1e-6)
    assert found.null_deviance == pytest.approx(expected.null_deviance)
    assert found.r_squared == pytest.approx(expected.pseudo_rsquared("mcf"))


def test_an_empty_cell_can_be_left_not_estimable(tmp_path):
    tables = [t.query("not (g == 'c' and copies == 3)") for t in TABLES]
    with pytest.raises(hushsum.InputError, match="--drop-aliased"):
        hushsum.fit(tables, formula := "y ~ g * C(copies)")
    hushsum.fit(tables, formula, drop_aliased=True).save(tmp_path)
    found = hushsum.load_result(tmp_path)
    assert [name for name, x in found.coefficients.items() if np.isnan(x)] == [
        "g[T.c]:C(copies)[T.3]"
    ]
    means = pd.concat(tables).groupby(["g", "copies"]).y.mean()
    cells = pd.DataFrame({"g": ["b", "c", "c"], "copies": [3, 2, 3]})
    assert_allclose(found.predict(cells), [means["b", 3], means["c", 2], np.nan])


def test_predictions_use_the_knots_the_offset_and_the_party():
    named = dict(zip(NAMES, TABLES, strict=True))
    found = hushsum.fit(named, "k ~ ns(age, df=3) + party() + offset(log(years))", family="poisson")
    assert found.predict(TABLES[1], party="south").sum() == pytest.approx(TABLES[1].k.sum())
    with pytest.raises(hushsum.InputError, match="party="):
        found.predict(TABLES[1])


def test_table_one_keeps_text_as_text(tmp_path):
    level = "=HYPERLINK(<b>)"
    tables = [t[["x"]].assign(g=t.g.replace("a", level), x=t.x - 9) for t in TABLES]
    hushsum.describe(tables).save(tmp_path)
    with (tmp_path / "description.csv").open(encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert not any(cell.lstrip().startswith(("=", "-")) for cell in cells)
    assert (
        any(level in cell for cell in cells) and "<b>" not in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([*words(MODELS["cox"]), "--method", "tracking"], "cannot compute a Cox model"),
        ([*words(MODELS["reml"]), "--method", "paper"], "cannot compute a random intercept"),
        (["describe", "--times", "5"], "Times belong to survival curves"),
        (["describe", "--formula", "Surv(t, e) ~ g", "--times", "9,2"], "rising numbers"),
    ],
)
def test_what_cannot_be_computed_is_refused_at_once(flags, cause):
    done = command(*flags, "a.csv", "b.csv")
    assert done.returncode == 2 and cause in done.stderr
