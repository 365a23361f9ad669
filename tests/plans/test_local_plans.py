"""Plans on local files and frames."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

import hushsum
from support import commands
from support.patients import HONEST, patients, with_steps
from support.studies import pooled_fit

TABLES = patients()
COHORT = pd.concat(TABLES.values()).query("age >= 18 and day <= 1000")
NASTY = "../<script>alert(1)</script>"


def test_the_command_gives_all_that_it_has_when_some_steps_fail(tmp_path):
    failing = {
        NASTY: {"formula": "lab ~ age"},
        "collinear": {"formula": "lab ~ age + I(2 * age)"},
        "absent": {"formula": "lab ~ agee"},
        "separated": {"formula": "I(age > 50) ~ age", "family": "binomial"},
        "undefined": {"formula": "lab ~ log(ifelse(party() == 'south', -1, age))"},
        "overflows": {"formula": "lab ~ I(age * 1e200):I(day * 1e200)"},
    }
    plan = with_steps(HONEST, **failing) | {"title": NASTY}
    plan["cohort"] = {"=Adults": "age >= 18", "Early": "day <= 1000"}
    (tmp_path / "plan.toml").write_text(tomli_w.dumps(plan))
    for name, table in TABLES.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [f"{name}.csv" for name in TABLES]
    done = commands.hushsum("run", "plan.toml", *files, "--json", "--out", "out", cwd=tmp_path)
    result = json.loads(done.stdout)
    steps = result["steps"]

    assert (done.returncode, result["status"]) == (2, "bad_input")
    assert "Starting" in done.stderr
    assert "5 of 10 steps gave no result" in done.stderr
    assert steps["separated"]["status"] == "not_converged"
    assert "no column 'agee'" in steps["absent"]["error"]
    assert steps["undefined"]["error"].startswith("south.csv, line")
    assert "overflows" in steps["overflows"]["error"]
    adults = sum((table.age >= 18).sum() for table in TABLES.values())
    assert result["cohort"] == [
        {"name": "All rows", "rows": 1450},
        {"name": "=Adults", "rows": adults},
        {"name": "Early", "rows": len(COHORT)},
    ]
    bands = COHORT.assign(band=pd.cut(COHORT.age, [0, 50, 70, np.inf]))
    expected = pooled_fit([bands], "dead ~ band + sex + np.log(lab)", "binomial")
    assert list(steps["main"]["coefficients"])[1:3] == ["band[T.(50,70]]", "band[T.(70,Inf]]"]
    np.testing.assert_allclose(list(steps["main"]["coefficients"].values()), expected.params, 1e-8)
    expected = pooled_fit([COHORT.query("sex == 'F'")], "lab ~ age")
    np.testing.assert_allclose(list(steps["women"]["std_errors"].values()), expected.bse, 1e-8)
    assert steps["table1"]["groups"]["dead"]["n_rows"] == COHORT.dead.sum()

    out = tmp_path / "out"
    assert "03-script-alert-1-script.csv" in [path.name for path in (out / "tables").iterdir()]
    assert "'=Adults" in (out / "tables" / "cohort.csv").read_text()
    assert "<script>" not in (out / "report.html").read_text()
    saved = hushsum.load_result(out)
    with pytest.raises(hushsum.ConvergenceError):
        saved["separated"]
    predicted = saved["main"].predict(pd.concat([COHORT, COHORT[:1].assign(age=-1)]))
    assert np.isnan(predicted[-1]) and predicted[:-1].sum() == pytest.approx(COHORT.dead.sum())
    saved.save(out)
    assert len(list(out.glob("earlier/*/tables/cohort.csv"))) == 1


@pytest.mark.parametrize(
    ("criteria", "expected"),
    [
        (
            {
                "a": "pid > 100",
                "b": "pid > 101",
                "c": "pid > 200",
                "d": "pid > 202",
                "e": "pid > 0",
            },
            {"All rows": 1450, "a": 1350, "b; c; d": 1248, "e": 1248},
        ),
        ({"a": "pid > 0", "b": "pid > 1"}, {"All rows; a; b": 1449}),
        ({"a": "pid <= 2", "b": "pid < 0"}, {"All rows": 1450, "a; b": 0}),
        ({"a": "pid <= 2"}, {"All rows": 1450, "a": None}),
    ],
)
def test_a_criterion_that_removes_only_a_few_joins_its_neighbour(criteria, expected):
    result = hushsum.run_plan({"title": "T", "cohort": criteria}, TABLES)
    assert {box["name"]: box["rows"] for box in result.cohort} == expected


def test_a_plan_runs_on_the_sites_that_it_names_with_its_intervals_in_order():
    plan = {
        "title": "T",
        "sites": ["east", "south"],
        "variables": {"band": "cut(lab, c(0, 70, 100, 5000, Inf))"},
        "steps": {
            "main": {"formula": "age ~ band"},
            "words": {"formula": "age ~ ifelse(hiv == 1, 'C', 'b')"},
            "nobody": {"formula": "age ~ 1", "where": "age > 1000"},
        },
    }
    result = hushsum.run_plan(plan, TABLES | {"north": "no such file"})
    assert (result.parties, result["main"].n_rows) == (("south", "east"), 1300)
    assert list(result["main"].coefficients)[1:] == ["band[T.(70,100]]", "band[T.(100,5e+03]]"]
    assert list(result["words"].coefficients)[1].endswith("[T.C]")
    assert "No row meets the model's conditions" in str(result.errors["nobody"])


def test_fit_and_describe_take_where():
    chosen = pd.concat(TABLES.values()).query("age >= 40 and sex == 'M'")
    where = "age >= 40 & sex == 'M'"
    fit = hushsum.fit(TABLES, "lab ~ age", where=where)
    np.testing.assert_allclose(fit.x, pooled_fit([chosen], "lab ~ age").params, 1e-8)
    assert (fit.rows_left_out, where in repr(fit)) == (0, True)
    described = hushsum.describe(TABLES, ["lab"], where=where)
    assert described.columns["lab"]["mean"] == pytest.approx(chosen.lab.mean())
