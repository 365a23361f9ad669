"""The ledger: what it notices between runs, and what it survives."""

import json

import pytest

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.ledger import Ledger
from hushsum_core.models.model import Model
from support.keyed import roster
from support.studies import synthetic_tables

TABLE = synthetic_tables()["north"]


def record(folder, table=TABLE, ending="converged", totals=("gram",), policy=None):
    ledger = Ledger(folder, roster()[0], 0, policy or Policy())
    ledger.start(ModelFrame.open(table, Model(formula="y ~ a"), ReadOptions()))
    ledger.note_total(totals)
    if ending is not None:
        ledger.end(ending)
    return ledger


def without(*rows):
    return TABLE.assign(a=TABLE.a.mask(TABLE.index.isin(rows)))


@pytest.mark.parametrize(
    ("first", "second", "apart"),
    [
        (TABLE, TABLE, None),
        (TABLE, without(7), 1),
        (without(3), without(7), 2),
        (TABLE, without(1, 2, 3), None),
        (without(1, 2), without(3, 4, 5), None),
        (TABLE, TABLE.head(58), 2),
    ],
)
def test_a_run_on_nearly_the_same_rows_is_pointed_out(first, second, apart, tmp_path, caplog):
    record(tmp_path, first)
    record(tmp_path, second)
    assert [f"only {apart} " in message for message in caplog.messages] == [True] * bool(apart)


@pytest.mark.parametrize(("ending", "warns"), [(None, True), (InputError("refused"), False)])
def test_a_killed_run_counts_and_one_that_opened_nothing_does_not(ending, warns, tmp_path, caplog):
    record(tmp_path, ending=ending, totals=("counts",))
    record(tmp_path, without(7))
    assert bool(caplog.messages) == warns


def test_half_a_line_costs_no_other(tmp_path, caplog):
    path = record(tmp_path).path
    path.write_bytes(path.read_bytes()[:-20])
    record(tmp_path, without(7))
    assert "Line 2" in caplog.messages[0] and "only 1 " in caplog.messages[1]
    assert json.loads(path.read_text().splitlines()[-1])["status"] == "converged"


def test_an_errors_text_is_not_kept(tmp_path):
    text = record(tmp_path, ending=InputError("line 4: 777", public="777")).path.read_text()
    assert json.loads(text.splitlines()[-1])["status"] == "bad_input" and "line 4" not in text
    assert json.loads(text.splitlines()[-1])["refusal"] is None


def test_where_guards_refuse_nothing_runs_unrecorded(tmp_path, caplog):
    (tmp_path / "ledger.jsonl").mkdir()
    with pytest.raises(InputError, match="Cannot write to the ledger"):
        record(tmp_path, policy=Policy(min_count=3))
    record(tmp_path)
    assert "goes on unrecorded" in caplog.text
