"""What a standing site runs unattended, what it refuses, and what it puts to its owner."""

import json
import time

import pytest
from msgspec.structs import replace

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.data.options import ColumnEdit
from hushsum_agent.owner import review
from hushsum_agent.owner.offer import offered_columns
from hushsum_agent.owner.site_file import SiteTable, load_site
from hushsum_agent.run.tasks import TableTask
from hushsum_core.models.model import Model
from hushsum_keydist.requests import Asker
from support.keyed import standing_roster
from support.studies import synthetic_tables

STUDY, _, _, ANA = standing_roster()
TABLE = synthetic_tables()["north"].assign(c=lambda table: table.b.mask(table.index == 7))
CRAFTED = "y ~ I(a * (b > 50))"


def request_for(formula="y ~ a", age=0):
    return Asker(STUDY, ANA, Model(formula=formula), "sealed", int(time.time()) - age).request


class Site:
    """Each review has a new reviewer, as after a restart."""

    def __init__(self, folder, **policy):
        self._folder, self._policy = folder, Policy(min_count=3, **policy)
        self.approvals = self._reviewer().approvals

    def _reviewer(self):
        return review.Reviewer(STUDY, 0, self._policy, self._folder)

    def runs(self, request, table=TABLE, total="gram", ending="converged"):
        def load(study):
            (task := TableTask(table)).load(study.model, self._policy, "north")
            return task.frame, str(hash(table.to_csv()))

        request = request_for(request) if isinstance(request, str) else request
        if ledger := self._reviewer().review(request, load):
            ledger.start(None)
            ledger.note_total((total,))
            ledger.end(ending)
        return ledger is not None

    def approve(self):
        (waiting,) = self.approvals.ids("waiting")
        return self.approvals.decide(waiting, "approved")


def test_a_request_runs_once(tmp_path):
    site, request = Site(tmp_path), request_for()
    assert site.runs(request) and site.runs("y ~ a")
    with pytest.raises(InputError, match="had before"):
        site.runs(request)


@pytest.mark.parametrize("age", [-90_000, 90_000])
def test_a_stale_request_is_refused_even_with_a_new_ledger(tmp_path, age):
    with pytest.raises(InputError, match="dated more than a day"):
        Site(tmp_path).runs(request_for(age=age))


def test_the_daily_limit_counts_faults_in_the_data_and_forgets_yesterday(tmp_path):
    site = Site(tmp_path, daily_runs=2)
    assert site.runs("y ~ a")
    for words in ("log", "more runs for today"):
        with pytest.raises(InputError, match=words):
            site.runs("y ~ log(a)")
    ledger = tmp_path / "ledger.jsonl"
    lines = [json.loads(line) | {"time": "2001"} for line in ledger.read_text().splitlines()]
    ledger.write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert site.runs("y ~ a")


def test_an_owner_can_ask_to_approve_every_model(tmp_path):
    site = Site(tmp_path, require_approval=True)
    assert not site.runs("y ~ a") and not site.runs("y ~ a")
    site.approve()
    assert site.runs("y ~ a") and not site.runs("y ~ b")


def test_a_crafted_model_gets_no_answer_from_the_data_before_it_is_approved(tmp_path):
    site, fails = Site(tmp_path), "y ~ I(log(a - 1) + b)"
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
    assert site.runs("y ~ a", total="moments", ending="refused")
    assert not site.runs("y ~ c") and site.approve() and site.runs("y ~ c")
    assert not site.runs("y ~ a")


def test_an_id_cannot_be_a_path(tmp_path):
    site = Site(tmp_path)
    site.runs(CRAFTED)
    with pytest.raises(InputError, match="There is no request"):
        site.approvals.decide(f"../requests/{site.approvals.ids('waiting')[0]}", "approved")


def test_the_run_uses_the_rows_that_were_reviewed(tmp_path):
    task = TableTask(path := tmp_path / "rows.csv")
    for table in (TABLE, TABLE.iloc[1:]):
        table.to_csv(path, index=False)
        task.load(Model(formula="y ~ a"), Policy(), "north")
    assert task.frame.rows_used == len(TABLE)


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
    ledger.write_bytes(ledger.read_bytes()[:-20])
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
