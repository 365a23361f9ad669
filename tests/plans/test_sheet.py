"""What an owner is shown, and what their approval of a plan covers."""

import dataclasses
import json
import sys
import time

import numpy as np
import pytest

from hushsum import InputError, Policy
from hushsum_agent.owner.review import Reviewer
from hushsum_core.models.model import Model
from hushsum_core.study.plan import plan_of
from hushsum_keydist.requests import Asker
from support.commands import wait_until
from support.keyed import standing_roster
from support.patients import HONEST, patients, prying, with_steps
from support.reviews import CONVERGED, loader

STUDY, _, _, ANA = standing_roster(4)
TABLE = patients()["east"]
SOMEONE = "area == '{0.area}' & month == {0.month} & sex == '{0.sex}'".format(TABLE.iloc[1])


class Site:
    def __init__(self, folder, version=3, notify=(), **policy):
        self._study = dataclasses.replace(STUDY, version=version)
        self._policy = Policy(min_count=3, **policy)
        self.reviewer = Reviewer(self._study, 0, self._policy, folder, notify)

    def review(self, asked, table=TABLE):
        asked = asked if isinstance(asked, Model) else plan_of(asked)
        request = Asker(self._study, ANA, asked, "sealed", int(time.time())).request
        self._latest = request.short_id
        return self.reviewer.review(request, loader(table, self._policy))

    def sheet(self, asked, table=TABLE):
        assert self.review(asked, table).recorder is None
        decision, approval = self.reviewer.approvals.find(self._latest)
        assert decision == "waiting"
        return approval.sections

    def approve(self):
        approvals = self.reviewer.approvals
        approvals.decide(approvals.find(self._latest)[1].id, "approved")

    def run(self, asked, table=TABLE, ending=CONVERGED):
        self.review(asked, table)
        self.approve()
        recorder = self.review(asked, table).recorder
        recorder.start()
        for step in range(len(recorder.steps)):
            recorder.note_total(("gram",), step)
        recorder.end(ending)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_an_honest_plan_is_calm_and_says_what_it_does(site):
    sheet = site.sheet(HONEST)
    assert next(iter(sheet)) == "Nothing stands out" and "Look closely" not in sheet
    assert sheet["Where it cuts a column"] == (
        "age: 0, 18, 50, 70",
        "day: 30, 90, 365, 1000",
        "dead: 1",
        "sex: 'F'",
    )
    assert sheet["Columns that it reads"] == ("age, day, sex, lab, dead",)
    women = len(TABLE.query("age >= 18 and day <= 1000 and sex == 'F'"))
    assert (
        f"women: A regression (gaussian) of lab on age, only where sex == 'F'. It uses {women} of "
        "your rows." in sheet["What it asks for"]
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (prying()["knots"], "age is cut at 60, 61, 62. Cuts so close"),
        (prying()["knots"], "day is cut at 99, 100, 101"),
        (prying()["crossed"], "% of your rows fall into combinations"),
        (prying()["numbers"], "pid is cut at 1,000 points"),
        ({"formula": "Surv(pid, dead) ~ hiv", "times": [700, 701]}, "pid is cut at 700, 701"),
        (
            {"formula": "hiv ~ I(2 * pmax(day, 9) > 200) + abs(1 - day / 102)"},
            "day is cut at 100, 102",
        ),
        ({"formula": "hiv ~ ns(log(day), knots=c(5, 5.01))"}, "day is cut at 148.4"),
        ({"formula": "lab ~ I(hiv * (pid == 17) + age)"}, "pid is cut at exactly 17"),
        ({"formula": f"I(lab + hiv * ({SOMEONE})) ~ 1"}, "sets fewer than 3 of your rows apart"),
        ({"describe": True, "features": [f"ifelse({SOMEONE}, NA, 1)"]}, "sets fewer than 3"),
        ({"formula": "hiv ~ 1", "where": f"age > 30 & !({SOMEONE})"}, "sets fewer than 3"),
        ({"formula": "hiv ~ 1", "where": f"!({SOMEONE})"}, "of the condition"),
        ({"formula": f"ifelse({SOMEONE}, NA, hiv) ~ 1"}, "leaves them out"),
    ],
)
def test_a_prying_step_stands_at_the_top(site, step, words):
    heading, alarms = next(iter(site.sheet(with_steps(HONEST, probe=step)).items()))
    assert heading == "Look closely"
    assert any(words in alarm and "'probe'" in alarm for alarm in alarms), alarms


def test_the_isolated_share_is_that_of_the_rows_in_rare_cells(site):
    plan = {"version": 1, "title": "T", "steps": {"s": {"formula": "lab ~ area + C(month)"}}}
    share = (TABLE.groupby(["area", "month"]).lab.transform("size") < 3).mean()
    assert f"{share:.0%} of your rows" in site.sheet(plan)["Look closely"][0]


def test_steps_that_differ_by_a_missing_value_are_named_with_its_column(site):
    table = TABLE.assign(lab=TABLE.lab.mask(TABLE.index == TABLE.query("age == 55").index[0]))
    steps = {"plain": {"formula": "dead ~ age"}, "more": {"formula": "dead ~ age + lab"}}
    sheet = site.sheet({"version": 1, "title": "T", "steps": steps}, table)
    assert "Look closely" not in sheet
    assert sheet["Worth knowing"] == (
        "Only 1 of your rows set step 'more' apart from step 'plain', because lab is missing in "
        "them. Comparing the results can reveal those rows.",
    )


def test_a_code_for_no_answer_counts_as_a_missing_value(site):
    steps = {"plain": {"formula": "lab ~ age"}, "more": {"formula": "lab ~ age + known"}}
    variables = {"known": "ifelse(hiv == 9, NA, hiv == 1)"}
    plan = {"version": 1, "title": "T", "variables": variables, "steps": steps}
    sheet = site.sheet(plan, TABLE.assign(hiv=TABLE.hiv.mask(TABLE.index == 0, 9)))
    assert "Look closely" not in sheet and "known leaves them out" in sheet["Worth knowing"][-1]


def test_an_earlier_run_on_nearly_the_same_rows_or_sites_is_named(site):
    site.run(HONEST)
    fewer = HONEST | {"title": "T", "sites": ["party0", "party1", "party2"]}
    sheet = site.sheet(fewer)
    assert "The sites differ by party3 from those of the run of" in sheet["Look closely"][0]
    assert "It leaves out party3" in sheet["Worth knowing"][0]
    last = TABLE.query("age >= 18 and day <= 1000").day.max()
    sheet = site.sheet(HONEST | {"cohort": {"Adults": "age >= 18", "Early": f"day < {last}"}})
    assert "apart from step 'table1' of the run of" in sheet["Look closely"][0]


def test_what_shows_more_than_a_pooled_estimate_is_noted(site):
    steps = {
        "matrix": {"formula": "lab ~ age", "covariance": True},
        "own": {"formula": "lab ~ party()"},
        "mixed": {"formula": "lab ~ age + (1 | party())"},
        "odd": {"formula": "lab ~ I(age * hiv + day)"},
        "fails": {"formula": "lab ~ log(hiv)"},
    }
    sheet = site.sheet(with_steps(HONEST, **steps))
    matrix, own, odd = sheet["Worth knowing"][:3]
    assert "covariance matrix of step 'matrix'" in matrix
    assert own == "Step 'own' can show figures of your site alone."
    assert "as it is: I(age * hiv + day). They stand in step 'odd'" in odd
    assert any(
        line.startswith("fails") and "cannot run" in line for line in sheet["What it asks for"]
    )


def test_an_amended_plan_and_changed_data_show_what_differs(site):
    site.sheet(HONEST)
    site.approve()
    steps = HONEST["steps"] | {
        "women": {"formula": "lab ~ age + hiv"},
        "new": {"target": "lab", "features": ["age"]},
    }
    del steps["curves"]
    changes = site.sheet(HONEST | {"steps": steps})["What has changed"]
    assert changes[1:] == (
        "The step 'women' was formula = lab ~ age; where = sex == 'F'. It is now formula = lab ~ "
        "age + hiv",
        "The step 'new' is new: target = lab; features = ['age']",
        "The step 'curves' is gone.",
        "It now also reads hiv.",
    )
    edited = TABLE.assign(lab=TABLE.lab.mask(TABLE.index < 5))
    assert site.sheet(HONEST, edited)["What has changed"][1:] == (
        "What is asked for has not changed since.",
        "Your table has as many rows as before, but other values in lab.",
        "The column lab was missing in 0 rows, and now in 5.",
    )
    assert "had 900 rows, and now has 890" in site.sheet(HONEST, TABLE[10:])["What has changed"][2]


def test_an_approval_outlives_a_change_of_other_columns_and_a_run_that_broke_off(site):
    table = TABLE.assign(lab=TABLE.lab.mask(TABLE.index == TABLE.query("age == 55").index[0]))
    site.run(HONEST, table, ending=KeyboardInterrupt())
    assert site.review(HONEST, table.assign(hiv=0)).recorder is not None
    reordered = HONEST | {"cohort": dict(reversed(HONEST["cohort"].items()))}
    assert "The criteria come in another order." in site.sheet(reordered, table)["What has changed"]


@pytest.mark.parametrize(
    ("version", "policy", "asked", "reason"),
    [
        (3, {}, Model(formula="lab ~ age"), "In this study, nothing runs without approval."),
        (3, {"trust_analysts": ["ana"]}, Model(formula="lab ~ age"), None),
        (3, {"trust_analysts": ["ana"]}, HONEST, "A plan always needs approval."),
        (
            3,
            {"trust_analysts": ["ana"]},
            Model(target="lab", features=("age",), covariance=True),
            "covariance",
        ),
        (2, {}, HONEST, "A plan always needs approval."),
        (2, {}, Model(formula="lab ~ age", where="age > 50"), "chooses its rows by a condition."),
        (2, {}, Model(formula="lab ~ cut(age, c(0, 50, 99))"), "not plain, because of cut(age"),
        (2, {"require_approval": True}, Model(formula="lab ~ age"), "approval of every model."),
    ],
)
def test_what_waits_and_what_the_analyst_hears_of_why(tmp_path, version, policy, asked, reason):
    judgement = Site(tmp_path, version, **policy).review(asked)
    assert (judgement.recorder is None) == (reason is not None)
    assert (reason or "") in judgement.reason


def test_a_reason_that_depends_on_the_data_is_not_told(tmp_path):
    site, table = Site(tmp_path, 2), TABLE.assign(lab=TABLE.lab.mask(TABLE.index == 0))
    site.review(Model(formula="dead ~ age")).recorder.start()
    assert site.review(Model(formula="dead ~ lab"), table) == (None, "", "")


def test_a_single_request_cannot_bring_a_plans_parts(site):
    with pytest.raises(InputError, match="`cohort` is no key of a step"):
        site.review(Model(formula="lab ~ age", cohort=(("Few", "pid < 9"),)))


def test_a_forbidden_column_is_not_read_for_a_plan(tmp_path):
    site = Site(tmp_path, allow_columns=["age", "day", "sex", "lab", "dead"])
    steps = {"named": {"formula": "lab ~ 1", "where": "hiv + age > 1"}, "all": {"target": "lab"}}
    sheet = site.sheet(with_steps(HONEST, **steps), TABLE.assign(hiv=np.nan))
    assert sheet["Columns that it reads"] == ("age, day, sex, lab, dead",)
    assert sum("cannot run" in line for line in sheet["What it asks for"]) == 2


def test_notify_gets_the_title_as_text_and_runs_once(tmp_path):
    script = (
        "import json, os, sys; heard = [sys.stdin.read(), os.environ['HUSHSUM_TITLE']];"
        "print(json.dumps(heard + sys.argv[2:]), file=open(sys.argv[1], 'a'))"
    )
    heard, title = tmp_path / "heard", "$(touch x); `touch x` {title}"
    site = Site(tmp_path, notify=[sys.executable, "-c", script, str(heard), "$HOME {title}"])
    for _ in range(2):
        site.sheet(HONEST | {"title": title})
    (line,) = wait_until(lambda: heard.exists() and heard.read_text().splitlines(), "it is told")
    message, given, argument = json.loads(line)
    assert f"of ana waits for you: {title}." in message
    assert (given, argument) == (title, "$HOME {title}")


def test_a_notify_command_that_fails_is_reported_without_its_arguments(tmp_path, caplog):
    Site(tmp_path, notify=["no-such-command", "token"]).sheet(HONEST)
    wait_until(lambda: "`notify` command no-such-command failed" in caplog.text, "it is reported")
    assert "token" not in caplog.text


@pytest.mark.parametrize(
    ("step", "before", "after"),
    [
        ({"formula": "lab ~ 1", "where": "code == 'NA'"}, ["NA", ""], ["NA", "NA"]),
        ({"formula": "lab ~ C(code)"}, ["0389", "389"], ["389", "0389"]),
    ],
)
def test_an_approval_binds_all_that_the_plan_can_tell_apart(site, tmp_path, step, before, after):
    plan, path = {"version": 1, "title": "T", "steps": {"s": step}}, tmp_path / "rows.csv"
    TABLE.assign(code=before * 450).to_csv(path, index=False)
    site.sheet(plan, path)
    site.approve()
    TABLE.assign(code=after * 450).to_csv(path, index=False)
    assert "other values in code" in site.sheet(plan, path)["What has changed"][2]


def test_levels_that_are_declared_or_sent_are_shown(site):
    sheet = site.sheet(Model(formula="lab ~ sex + area", levels={"sex": ("F", "M")}))
    assert "with the levels 'F', 'M' of sex" in sheet["What it asks for"][0]
    assert any("leave your site: area: A00, A01," in line for line in sheet["Who learns what"])


def test_a_fault_in_choosing_one_steps_columns_spares_the_others(site):
    wide = TABLE.join(TABLE.add_prefix("a")).join(TABLE.add_prefix("b"))
    steps = {
        "fine": {"formula": "lab ~ age"},
        "huge": {"formula": "lab ~ .^3"},
        "twice": {"formula": "lab ~ day"},
        "all": {"target": "lab"},
    }
    table = wide.rename(columns={"aday": "DAY"})
    lines = site.sheet({"version": 1, "title": "T", "steps": steps}, table)["What it asks for"]
    assert ["cannot run" in line for line in lines] == [False, True, True, True]
