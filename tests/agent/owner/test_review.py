"""What a standing site runs unattended, what it refuses, and what it puts to its owner."""

import json
import time

import pytest
from msgspec.structs import replace

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.data.options import ColumnEdit
from hushsum_agent.owner import review
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.offer import offered_columns
from hushsum_agent.owner.site_file import SiteTable, load_site
from hushsum_agent.run.plan_task import PlanTask
from hushsum_core.models.model import Model
from hushsum_keydist.requests import Asker
from support.keyed import standing_roster
from support.reviews import CONVERGED, loader
from support.studies import synthetic_tables

STUDY, (NORTH, *_), _, ANA = standing_roster()
TABLE = synthetic_tables()["north"].assign(c=lambda table: table.b.mask(table.index == 7))
CRAFTED = "y ~ I(a * (b > 50))"


def request_for(formula="y ~ a", age=0, asker=ANA, method="sealed"):
    model = Model(formula=formula) if isinstance(formula, str) else formula
    return Asker(STUDY, asker, model, method, int(time.time()) - age).request


class Site:
    """Each review has a new reviewer, as after a restart."""

    def __init__(self, folder, **policy):
        self._folder, self._policy = folder, Policy(min_count=3, **policy)
        self.approvals = self._reviewer().approvals

    def _reviewer(self):
        return review.Reviewer(STUDY, 0, self._policy, self._folder)

    def review(self, request, table=TABLE):
        request = request_for(request) if isinstance(request, str) else request
        return self._reviewer().review(request, loader(table, self._policy)).recorder

    def runs(self, request, table=TABLE, total="gram", ending=CONVERGED):
        if recorder := self.review(request, table):
            recorder.start()
            recorder.note_total((total,))
            recorder.end(ending)
        return recorder is not None

    def waiting(self):
        (waiting,) = [each for state, each in self.approvals.listed() if state == "waiting"]
        return waiting

    def approve(self):
        return self.approvals.decide(self.waiting().id, "approved")


def test_a_request_runs_once(tmp_path):
    site, request = Site(tmp_path), request_for()
    assert site.runs(request) and site.runs("y ~ a")
    with pytest.raises(InputError, match="been here before"):
        site.runs(request)


@pytest.mark.parametrize("age", [-90_000, 90_000])
def test_a_stale_request_is_refused_even_with_a_new_ledger(tmp_path, age):
    with pytest.raises(InputError, match="dated more than a day"):
        Site(tmp_path).runs(request_for(age=age))


def test_the_daily_limit_counts_faults_in_the_data_and_forgets_yesterday(tmp_path):
    site = Site(tmp_path, daily_runs=2)
    assert site.runs("y ~ a")
    for words in ("no column", "more runs for today"):
        with pytest.raises(InputError, match=words):
            site.runs("y ~ nothing")
    ledger = tmp_path / "ledger.jsonl"
    lines = [json.loads(line) | {"time": "2001"} for line in ledger.read_text().splitlines()]
    ledger.write_text("".join(json.dumps(line) + "\n" for line in lines))
    Ledger(tmp_path).accept()
    assert site.runs("y ~ a")


def test_an_owner_can_ask_to_approve_every_model(tmp_path):
    site = Site(tmp_path, require_approval=True)
    assert not site.runs("y ~ a") and not site.runs("y ~ a")
    site.approve()
    assert site.runs("y ~ a") and not site.runs("y ~ b")


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Model(formula="y ~ a + b", contrasts={"both": {"a": 1, "b": 1}}), "contrasts"),
        (Model(describe=True, features=("a",), weights="b"), "weights"),
    ],
)
def test_contrasts_and_weighted_descriptions_wait_for_the_owner(tmp_path, model, reason):
    site = Site(tmp_path)
    assert not site.runs(request_for(model))
    assert list(site.waiting().reasons) == [reason]


def test_a_crafted_model_gets_no_answer_from_the_data_before_it_is_approved(tmp_path):
    site, fails = Site(tmp_path), "y ~ I(nothing + b)"
    assert not site.runs(fails)
    site.approve()
    with pytest.raises(InputError):
        site.runs(fails)


def test_a_forbidden_column_is_refused_without_troubling_the_owner(tmp_path):
    with pytest.raises(InputError, match="refuses a column"):
        Site(tmp_path, allow_columns=["y", "a"]).runs(CRAFTED)


@pytest.mark.parametrize(
    ("formula", "table", "runs"),
    [
        ("y ~ b", TABLE, True),
        ("y ~ c", TABLE, False),
        ("y ~ b", TABLE.iloc[2:], False),
        ("y ~ b", TABLE.iloc[[*range(60), 0]], False),
        ("y ~ b", TABLE.iloc[[*range(1, 60), 1]], False),
        ("y ~ b", TABLE.iloc[3:], True),
    ],
    ids=["same rows", "one missing", "lost two", "gained one", "swapped one", "lost three"],
)
def test_a_near_miss_of_an_earlier_run_waits(tmp_path, formula, table, runs):
    site = Site(tmp_path)
    assert site.runs("y ~ a")
    assert site.runs(formula, table) is runs


def test_an_approval_covers_only_what_the_owner_was_shown(tmp_path):
    site = Site(tmp_path)
    assert not site.runs(CRAFTED) and site.approve().reasons.keys() == {"terms"}
    assert site.runs(CRAFTED)
    for table in (TABLE.iloc[1:], TABLE.iloc[2:]):
        assert not site.runs(CRAFTED, table) and "rows" in site.approve().reasons
        assert site.runs(CRAFTED, table)


def test_a_result_that_was_given_before_needs_no_approval(tmp_path):
    site = Site(tmp_path)
    assert site.runs("y ~ a") and not site.runs("y ~ c") and site.approve() and site.runs("y ~ c")
    assert site.runs("y ~ a") and not site.runs("y ~ b")


def test_a_near_miss_that_arises_after_the_approval_is_put_to_the_owner(tmp_path):
    site, crafted = Site(tmp_path), "y ~ I(a * c)"
    assert not site.runs(crafted) and site.approve() and site.runs("y ~ a")
    assert not site.runs(crafted) and "rows" in site.approve().reasons


def test_a_run_that_opened_only_means_counts_and_is_no_result_given_before(tmp_path):
    site = Site(tmp_path)
    assert site.runs("y ~ a", total="moments", ending=InputError("refused"))
    assert not site.runs("y ~ c") and site.approve() and site.runs("y ~ c")
    assert not site.runs("y ~ a")


def test_an_id_cannot_be_a_path(tmp_path):
    site = Site(tmp_path)
    site.runs(CRAFTED)
    with pytest.raises(InputError, match="There is no request"):
        site.approvals.decide(f"../requests/{site.waiting().id}", "approved")


def test_the_run_uses_the_rows_that_were_reviewed(tmp_path):
    task = PlanTask(path := tmp_path / "rows.csv")
    for table in (TABLE, TABLE.iloc[1:]):
        table.to_csv(path, index=False)
        task.open(request_for().study_in(STUDY), Policy(), "north")
    assert task.data.frame("").rows_used == len(TABLE)


def test_an_approval_does_not_pass_to_another_request_with_its_id(tmp_path):
    site = Site(tmp_path)
    site.runs(CRAFTED)
    shown = site.approve()
    site.approvals.put_to_owner(replace(shown, subject=shown.id + "another"))
    site.approve()
    with pytest.raises(InputError, match="the id of another"):
        site.runs(CRAFTED)


def test_an_owners_list_cannot_be_flooded(tmp_path, monkeypatch):
    monkeypatch.setattr(review, "MAX_WAITING", 1)
    site = Site(tmp_path, require_approval=True)
    site.runs("y ~ a")
    with pytest.raises(InputError, match="more requests waiting"):
        site.runs("y ~ b")


def test_with_a_ledger_that_cannot_be_read_nothing_runs(tmp_path):
    (tmp_path / "ledger.jsonl").mkdir()
    with pytest.raises(InputError, match="Cannot read the ledger"):
        Site(tmp_path).runs("y ~ a")


def test_half_a_line_stops_nothing_but_other_damage_does(tmp_path):
    site, ledger = Site(tmp_path), tmp_path / "ledger.jsonl"
    site.runs("y ~ a")
    ledger.write_bytes(ledger.read_bytes() + b'{"version":1,"ru')
    assert not site.runs("y ~ c")
    ledger.write_text(ledger.read_text(), encoding="utf-16")
    with pytest.raises(InputError, match=r"Line 1 of .* is damaged"):
        site.runs("y ~ c")


@pytest.mark.parametrize(
    "text",
    [
        "Smith,61,ill\nJones,40,well\n",
        "Smith,1961-03-02\nJones,1980-01-01\n",
        "name,state,ward\nSmith,ill,east\nJones,well,west\n",
    ],
)
def test_a_first_row_of_data_is_not_offered_as_names(tmp_path, text):
    (path := tmp_path / "rows.csv").write_text(text)
    site = load_site(None, ReadOptions(), {})
    if text.startswith("name"):
        # A site file's column is what can pick a later line as the header.
        site = replace(site, data=SiteTable(column={"Smith": ColumnEdit(missing=("x",))}))
    with pytest.raises(InputError, match="--columns"):
        offered_columns(path, site)


def after_an_approved_near_miss(folder):
    site = Site(folder)
    assert site.runs("y ~ a") and not site.runs("y ~ c")
    approval = site.approve()
    assert site.runs("y ~ c")
    return site, approval


@pytest.mark.parametrize("other", [{"asker": NORTH}, {"method": "tracking"}])
def test_one_analysts_near_miss_is_not_everyones(tmp_path, other):
    site, _ = after_an_approved_near_miss(tmp_path)
    assert site.runs("y ~ c") and not site.runs(request_for("y ~ c", **other))


def test_a_denial_holds_against_a_result_that_was_given_before(tmp_path):
    site, approval = after_an_approved_near_miss(tmp_path)
    site.approvals.decide(approval.id, "denied")
    with pytest.raises(InputError, match="denied"):
        site.runs("y ~ c")


@pytest.mark.parametrize("approved", ["{}.approved.json", "{}-2.approved.json"])
def test_of_two_decisions_the_denial_counts(tmp_path, approved):
    site = Site(tmp_path)
    site.runs(CRAFTED)
    short_id = site.approvals.decide(site.waiting().id, "denied").id
    (denial,) = (tmp_path / "requests").iterdir()
    denial.with_name(approved.format(short_id)).write_bytes(denial.read_bytes())
    with pytest.raises(InputError, match="denied"):
        site.runs(CRAFTED)


def test_an_owner_cannot_approve_what_has_changed_since_they_read_it(tmp_path):
    site = Site(tmp_path)
    assert not site.runs(CRAFTED)
    read = site.waiting()
    assert not site.runs(CRAFTED) and site.waiting() == read
    assert not site.runs(CRAFTED, TABLE.iloc[10:])
    with pytest.raises(InputError, match=f"has changed, and is now {read.id}-2"):
        site.approvals.decide(read.id, "approved")
    assert site.approve().id == f"{read.id}-2" and site.runs(CRAFTED, TABLE.iloc[10:])


@pytest.mark.parametrize(
    "later", [TABLE.assign(hiv=TABLE.index % 2), TABLE.assign(a=TABLE.a * 2)], ids=["new", "other"]
)
def test_an_approval_binds_the_columns_and_their_values(tmp_path, later):
    site, everything = Site(tmp_path, require_approval=True), Model(target="y")
    assert not site.review(request_for(everything)) and site.approve()
    assert site.review(request_for(everything))
    assert not site.review(request_for(everything), later)


def test_an_approval_binds_the_near_misses_that_it_named(tmp_path):
    site = Site(tmp_path)
    table = TABLE.assign(
        two=TABLE.b.mask(TABLE.index < 2), four=(TABLE.a * TABLE.b).mask(TABLE.index < 4)
    )
    assert site.runs("y ~ a", table) and not site.runs("y ~ two", table) and site.approve()
    assert site.runs("y ~ four", table) and not site.runs("y ~ two", table)


def test_the_same_rows_in_another_file_are_the_same_table(tmp_path):
    site, path = Site(tmp_path), tmp_path / "rows.csv"
    table = TABLE.assign(g=["u", "v"] * 30)
    table.to_csv(path, index=False)
    assert site.runs("y ~ a + g", path) and not site.runs(CRAFTED, path) and site.approve()
    table.assign(note="x").iloc[:, ::-1].to_csv(
        path, index=False, lineterminator="\r\n", sep=";", decimal=","
    )
    assert site.runs("y ~ b + C(g)", path) and site.runs(CRAFTED, path)
    table.assign(g=["v", *table.g[1:]]).to_csv(path, index=False)
    assert not site.runs("b ~ g", path)


@pytest.mark.parametrize("formula", ["y ~ b", "y ~ c"], ids=["ready", "waiting"])
def test_every_verdict_counts_towards_the_daily_limit_once(tmp_path, formula):
    site, request = Site(tmp_path, daily_runs=2), request_for(formula)
    assert site.runs("y ~ a")
    for _ in range(3):
        site.review(request)
    with pytest.raises(InputError, match="more runs for today"):
        site.review(formula)
