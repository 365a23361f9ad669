"""The ledger: what it notices between runs, and what it survives."""

import json

import numpy as np
import pytest

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.row_sets import pack_rows, row_set
from hushsum_core.models.model import Model
from support.keyed import roster
from support.reviews import CONVERGED
from support.studies import synthetic_tables

STUDY = roster()[0]
TABLE = synthetic_tables()["north"]


def record(folder, table=TABLE, ending=CONVERGED, totals=("gram",), policy=None):
    recorder = Recorder(Ledger(folder), STUDY, 0, policy or Policy())
    recorder.note_rows(ModelFrame.open(table, Model(formula="y ~ a"), ReadOptions()))
    recorder.warn_of_near_miss()
    recorder.start()
    recorder.note_total(totals)
    if ending is not None:
        recorder.end(ending)
    return folder / "ledger.jsonl"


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
    path = record(tmp_path, ending=None)
    path.write_bytes(path.read_bytes() + path.read_bytes()[:-20])
    record(tmp_path, without(7))
    assert "Line 2" in caplog.messages[0] and "only 1 " in caplog.messages[1]
    assert json.loads(path.read_text().splitlines()[-1])["status"] == "converged"


def test_an_errors_text_is_not_kept(tmp_path):
    text = record(tmp_path, ending=InputError("line 4: 777", public="777")).read_text()
    assert json.loads(text.splitlines()[-1])["status"] == "bad_input" and "line 4" not in text
    assert json.loads(text.splitlines()[-1])["refusal"] is None


def test_where_guards_refuse_nothing_runs_unrecorded(tmp_path, caplog):
    (tmp_path / "ledger.jsonl").mkdir()
    with pytest.raises(InputError, match="Cannot write to the ledger"):
        record(tmp_path, policy=Policy(min_count=3))
    record(tmp_path)
    assert "goes on unrecorded" in caplog.text


@pytest.mark.parametrize("total", ["life_table", "levels", "ranks", "of a later analysis"])
def test_every_total_that_is_not_known_to_be_harmless_counts(total, tmp_path, caplog):
    record(tmp_path, totals=("rows", total))
    record(tmp_path, without(7))
    assert "only 1 " in caplog.text


LOSSES = {
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
    "clipped at a line": lambda path: path.write_text(path.read_text().splitlines()[0] + "\n"),
    "clipped in a line": lambda path: path.write_bytes(path.read_bytes()[:-20]),
    "edited": lambda path: path.write_text(path.read_text().replace('"gram"', '"rows"')),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_ledger_that_has_lost_something_is_noticed_until_accepted(loss, tmp_path, caplog):
    path = record(tmp_path)
    ledger = Ledger(tmp_path)
    assert len(ledger.all_entries()) == 1
    path.rename(earlier := tmp_path / "earlier")
    path.write_bytes(earlier.read_bytes())
    LOSSES[loss](path)
    for reader in (ledger, Ledger(tmp_path)):
        with pytest.raises(InputError, match=r"lacks [12] line.*--accept-ledger"):
            reader.all_entries()
    record(tmp_path)
    assert "Restore it from a backup" in caplog.text
    Ledger(tmp_path).accept()
    assert ledger.all_entries()


def test_a_result_bears_witness_where_there_are_no_digests(tmp_path):
    path = record(tmp_path)
    (entry,) = Ledger(tmp_path).all_entries()
    (tmp_path / "results" / entry.run).mkdir(parents=True)
    (tmp_path / "ledger.sha256").unlink()
    assert Ledger(tmp_path).all_entries()
    path.unlink()
    with pytest.raises(InputError, match="lacks 1 run"):
        Ledger(tmp_path).all_entries()


def test_a_ledger_without_digests_gets_them(tmp_path):
    path = record(tmp_path)
    (tmp_path / "ledger.sha256").unlink()
    Ledger(tmp_path).protect()
    path.unlink()
    with pytest.raises(InputError, match="lacks 2 line"):
        Ledger(tmp_path).all_entries()


def test_an_editors_line_ends_are_no_loss(tmp_path):
    path = record(tmp_path)
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert len(Ledger(tmp_path).all_entries()) == 1


@pytest.mark.parametrize("line", ['"version":9', '"version":9,"status":[]'])
def test_a_later_format_is_named(line, tmp_path):
    path = record(tmp_path)
    path.write_text(path.read_text().replace('"version":1', line))
    with pytest.raises(InputError, match=r"format 9\. Upgrade"):
        Ledger(tmp_path).entries()


def test_each_attempt_has_its_line(tmp_path):
    recorder = Recorder(Ledger(tmp_path), STUDY, 0, Policy())
    recorder.start()
    for members in ([0, 1, 2], [0, 1, 2], [0, 2]):
        recorder.note_attempt(members)
    (entry,) = Ledger(tmp_path).all_entries()
    assert (entry.attempts, entry.parties) == (3, ("party0", "party2"))


@pytest.mark.parametrize("differing", [[], [5], [5, 5 + 8 * 1021], [1, 2, 99_999], range(500)])
def test_the_distance_of_two_row_sets_is_exact_below_the_limit(differing):
    used = np.random.default_rng(0).random(100_000) < 0.9
    other = used.copy()
    other[list(differing)] ^= True
    one, two = (row_set(pack_rows(np.flatnonzero(mask), len(mask))) for mask in (used, other))
    assert min(one.distance(two, 4), 4) == min(len(differing), 4)
