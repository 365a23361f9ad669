"""A plan's codebook: mistakes against it, sites that depart from it, and dummy rows."""

import json
import time
from functools import partial

import numpy as np
import pyreadstat
import pytest
import tomli_w

import hushsum
from hushsum import InputError, Policy, ReadOptions
from hushsum._api.dummy import dummy_sites
from hushsum._results.labels import Labels
from hushsum_agent.data.design.own_schema import schema_of
from hushsum_agent.data.options import ColumnEdit
from hushsum_agent.owner.plan_data import PlanData
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.owner.site_file import SiteTable
from hushsum_agent.run.plan_task import PlanTask
from hushsum_core.study.plan import plan_of
from hushsum_keydist.requests import Asker
from support import commands
from support.in_memory import driver_for
from support.keyed import standing_roster
from support.patients import HONEST, patients
from support.reviews import loader
from support.standing import StandingStudy
from support.studies import pooled_fit

STUDY, _, _, ANA = standing_roster(3)
TABLES = list(patients().values())
COLUMNS = {
    "age": {"range": [10, 110], "unit": "years", "label": "Age"},
    "day": {"range": [1, 2000]},
    "lab": {"range": [10.0, 500.0]},
    "sex": {"levels": ["M", "F"]},
    "dead": {"levels": [0, 1]},
    "pid": {"type": "id"},
    "band": {"label": "Age band"},
}
PLAN = HONEST | {"columns": COLUMNS}
DEPARTS = "Where your data departs from the codebook"


def plan_with(columns=None, **step):
    return plan_of(PLAN | {"columns": COLUMNS | (columns or {})} | {"steps": {"s": step}})


def run(plan, tables, edits=None):
    """Each party's steps, and all that was sent. `edits` are the last party's."""
    sent = []
    driver = driver_for(3, lambda *message: sent.append(message), method="sealed")
    tasks = [PlanTask(table) for table in tables]
    tasks[-1].edits = edits or {}
    for task, name in zip(tasks, STUDY.names, strict=True):
        task.open(STUDY.running(plan, "sealed"), Policy(), name)
    fits = driver.run([task.run(party) for task, party in zip(tasks, driver.parties, strict=True)])
    parts = (part for message in sent for part in message if isinstance(part, bytes | memoryview))
    return [fit.steps for fit in fits], b"".join(parts)


@pytest.mark.parametrize(
    ("columns", "formula", "cause"),
    [
        ({}, "lab ~ hiv", r"\[steps.s\].*'hiv' is not in \[columns\]"),
        ({}, "lab ~ I(sex == 'f')", "'f' is no level of 'sex'"),
        ({}, "lab ~ C(age)", "gives it no `levels`"),
        ({}, "lab ~ C(ifelse(dead == 1, pid, sex))", "gives it no `levels`"),
        ({}, "lab ~ .", "pid is a date or an id"),
        ({"x": {}}, "lab ~ age", r"`x` in \[columns\].*exactly one of"),
        ({"x": {"range": [2, 1]}}, "lab ~ age", "the lower one first"),
        ({"x": {"range": [0, np.inf]}}, "lab ~ age", "two finite numbers"),
        ({"x": {"levels": [1, 1.0]}}, "lab ~ age", "each once"),
        ({"x": {"level": [1, 2]}}, "lab ~ age", "`x` in .*Did you mean 'levels'"),
        ({"band": {"range": [0, 1]}}, "lab ~ age", "also a variable"),
        ({"AGE": {"type": "date"}}, "lab ~ age", "differ only in case"),
    ],
)
def test_a_mistake_shows_without_data(columns, formula, cause):
    with pytest.raises(InputError, match=cause):
        plan_with(columns, formula=formula)


def test_headings():
    names = map(Labels(plan_of(PLAN).plain()["columns"]), ["AGE", "band", "day", "log(lab)"])
    assert list(names) == ["Age (years)", "Age band", "day", "log(lab)"]


@pytest.mark.parametrize("step", [{"formula": "lab ~ . - pid"}, {"describe": True, "by": "dead"}])
def test_no_other_column_is_read_and_no_level_is_named(step):
    plan = plan_with(**step)
    # Strings that repeat would be a category, were it not for the range.
    table = TABLES[2].assign(day=(TABLES[2].day % 4 + 1).astype(str))
    data = PlanData(table, ReadOptions(), {}, plan, Policy(), "east")
    assert set(data.table.columns) == {"age", "day", "lab", "sex", "dead"}
    assert schema_of(data.frame("s"), "east").levels == {}


def test_a_departure_stops_its_steps_until_the_site_file_mends_it():
    steps = {
        "main": {"formula": "lab ~ age + sex", "where": "age != 50"},
        "other": {"formula": "dead ~ age"},
    }
    plan = plan_of(PLAN | {"cohort": {}, "steps": steps})
    east = TABLES[2].assign(lab=TABLES[2].lab * 88.4, sex=TABLES[2].sex.replace("F", "Frau"))
    (north, _, own), sent = run(plan, [*TABLES[:2], east])
    assert "in 900 of 900 rows" in own["main"].failure.message
    assert "'Frau', first at index" in own["main"].failure.message
    assert own["main"].failure.public == north["main"].failure.public
    assert b"A party cannot run" in sent and b"Frau" not in sent
    assert north["other"].fit is not None

    edits = {"lab": ColumnEdit(divide=88.4), "sex": ColumnEdit(levels={"Frau": "F"})}
    found = run(plan, [*TABLES[:2], east], edits)[0][0]["main"].fit.estimates
    chosen = [table.query("age != 50") for table in TABLES]
    expected = pooled_fit(chosen, "lab ~ age + C(sex, Treatment('M'))").params
    assert found.names[1] == "sex[T.F]"
    np.testing.assert_allclose(found.coefficients, expected)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ({"range": [10, 99]}, 999, r"in 1 of 900 rows it is not. It has 999, first at index 0"),
        ({"range": [10, 99]}, "old", "'old' in column 'x' is not a number"),
        ({"type": "date"}, 20240131, "in 900 of 900 rows.*date_format"),
    ],
)
def test_a_departure_counts_in_rows_that_no_step_uses(column, value, cause):
    plan = plan_with({"x": column}, formula="lab ~ is.na(x)", where="age > 200")
    table = TABLES[2].assign(x=[value, *TABLES[2].age[1:]])
    data = PlanData(table, ReadOptions(), {}, plan, Policy(), "east")
    with pytest.raises(InputError, match=cause) as refusal:
        data.frame("s")
    assert data.problems() == [str(refusal.value)]


def test_a_conversion_that_fails_costs_only_its_own_steps():
    steps = {"main": {"formula": "lab ~ age"}, "other": {"formula": "dead ~ age"}}
    table = TABLES[2].assign(lab=["high", *TABLES[2].lab[1:]])
    edits = {"lab": ColumnEdit(divide=2)}
    data = PlanData(table, ReadOptions(), edits, plan_of(PLAN | {"steps": steps}), Policy(), "east")
    (problem,) = data.problems()
    assert "'high' in column 'lab'" in problem and data.frame("other").rows_used


def test_words_are_never_taken_for_their_codes(tmp_path):
    labels = {"dead": {0: "Yes", 1: "No"}}
    pyreadstat.write_sav(TABLES[2], path := tmp_path / "a.sav", variable_value_labels=labels)
    plan = plan_with({"dead": {"levels": ["No", "Yes"]}}, formula="lab ~ I(2 * dead)")
    with pytest.raises(InputError, match=r"as in I\(dead == 'Yes'\)"):
        PlanData(path, ReadOptions(), {}, plan, Policy(), "east").frame("s")


def test_the_sheet_shows_departures_and_an_approval_binds_codebook_and_conversions(tmp_path):
    policy = Policy(min_count=3)
    reviewer = Reviewer(STUDY, 0, policy, tmp_path)

    def ask(plan, **edit):
        request = Asker(STUDY, ANA, plan_of(plan), "sealed", int(time.time())).request
        data = SiteTable(column={"lab": ColumnEdit(**edit)})
        judgement = reviewer.review(request, loader(TABLES[2], policy, data))
        return judgement, reviewer.approvals.find(request.short_id)[1]

    judgement, question = ask(PLAN, multiply=100)
    assert "900 of 900 rows" in question.sections[DEPARTS][0]
    assert judgement.reason == "A plan always needs approval."
    assert "age: 0, 10, 18, 50, 70, 110" in question.sections["Where it cuts a column"]
    _, question = ask(PLAN)
    assert next(iter(question.sections)) == "Nothing stands out"
    reviewer.approvals.decide(question.id, "approved")
    assert ask(PLAN)[0].recorder is not None
    judgement, question = ask(PLAN | {"columns": COLUMNS | {"day": {"range": [1, 1500]}}})
    assert judgement.recorder is None
    assert "The column 'day' was" in question.sections["What has changed"][1]
    for edit in ({"multiply": 1.01}, {"range": (0, 100)}):
        assert ask(PLAN, **edit)[0].recorder is None


NARROW = {
    "version": 1,
    "title": "A narrow cohort",
    "columns": COLUMNS | {"first": {"type": "date"}, "last": {"type": "date"}},
    "variables": {"band": "cut(age, c(60, 62, 70))", "days": "last - first"},
    "cohort": {
        "Sixties": "age > 60 & age <= 70",
        "March": "first >= '1995-03-01' & first < '1995-04-01'",
        "Brief": "days <= 30",
    },
    "steps": {
        "table1": {"describe": True, "by": "sex"},
        "cox": {"formula": "Surv(days, dead) ~ band + is.na(lab)", "family": "cox"},
        "few": {"formula": "lab ~ log(day)", "where": "day %in% c(7, 9)", "cluster": "pid"},
        "north": {"formula": "lab ~ age + I(party() == 'north')"},
    },
}


def test_a_rehearsal_fills_a_narrow_cohort_and_says_everywhere_that_it_is_one(tmp_path):
    (tmp_path / "plan.toml").write_text(tomli_w.dumps(NARROW))
    done = commands.hushsum("run", "plan.toml", "--dummy", "--json", "--out", "out", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["parties"][0]) == (0, "north")
    assert result["cohort"][0]["rows"] > result["cohort"][-1]["rows"] > 600
    warnings = [step["warnings"][0] for step in result["steps"].values()]
    files = [path.read_text() for path in (tmp_path / "out").rglob("*.*")]
    assert len(files) >= 7
    for text in (result["warning"], *warnings, *files, repr(hushsum.load_result(tmp_path / "out"))):
        assert "numbers mean nothing" in text


def test_dummy_rows_keep_to_the_codebook_which_they_need():
    plan = plan_of(NARROW)
    for name, table in dummy_sites(plan).items():
        assert PlanData(table, ReadOptions(), {}, plan, Policy(), name).problems() == []
    rehearse = partial(hushsum.run_plan, dummy=True)
    with pytest.raises(InputError, match="made from a codebook"):
        rehearse(HONEST)
    with pytest.raises(InputError, match="or else dummy=True"):
        rehearse(PLAN, TABLES)


def test_a_subgroup_does_without_the_levels_that_it_lacks_even_the_reference():
    areas = {"area": {"levels": [f"A{number:02}" for number in range(20)]}}
    plan = plan_with(areas, formula="lab ~ area", where="!(area %in% c('A00', 'A07'))")
    (first, *_), _ = run(plan, TABLES)
    kept = [t.query("age >= 18 and day <= 1000 and area not in ('A00', 'A07')") for t in TABLES]
    expected = pooled_fit(kept, "lab ~ area").params
    assert first["s"].fit.estimates.names == tuple(expected.index)
    assert first["s"].fit.estimates.coefficients == pytest.approx(list(expected))


def test_check_tells_an_owner_where_the_table_departs(tmp_path):
    study = StandingStudy(tmp_path, version=3)
    (tmp_path / "plan.toml").write_text(tomli_w.dumps(PLAN))
    TABLES[0].assign(age=TABLES[0].age.mask(TABLES[0].index == 4, 999)).to_csv(study.data("north"))
    files = ["--key", study.key("north"), "--data", study.data("north")]
    done = commands.hushsum("check", study.path, *files, "--plan", tmp_path / "plan.toml")
    (problem,) = (line for line in done.stdout.splitlines() if line.startswith("PROBLEM"))
    assert done.returncode == 2 and "'age'" in problem and "line 6" in problem
