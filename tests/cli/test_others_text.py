"""Text from other parties runs nothing in a terminal or a spreadsheet."""

import pytest

from hushsum._api.parties import name_parties
from hushsum._cli.console import Console
from hushsum._cli.preflight import Preflight
from hushsum._results.summary import summarise
from hushsum._results.tables import _cell
from support.pages import record_of

ESCAPE, SHOWN = "a\x1b[2Jb", "a [2Jb"


@pytest.mark.parametrize("name", ["+1", "-1", "@SUM(A1)", " =1", "\t=1"])
def test_a_term_that_a_spreadsheet_would_run_is_written_cell(name):
    assert _cell(name) == f"'{name}"


def test_a_message_is_shown_without_control_characters(capsys):
    Console(as_json=False, quiet=False).tell(f"{ESCAPE}\nnext")
    assert capsys.readouterr().err == f"{SHOWN}\nnext\n"


def test_progress_stays_on_its_one_line(capsys):
    Console(as_json=False, quiet=False).progress("Waiting", "a\nb")
    assert capsys.readouterr().err == "Waiting: a b\n"


def test_a_summary_is_shown_without_control_characters():
    assert f"Warning: {SHOWN}" in summarise(record_of(warnings=(ESCAPE,)))


def test_a_checks_line_is_shown_without_control_characters():
    lines = []
    Preflight(lines.append)._note("PROBLEM", ESCAPE)
    assert lines == [f"PROBLEM  {SHOWN}"]


def test_a_party_named_after_its_file_gets_a_printable_name():
    assert list(name_parties([f"{ESCAPE}.csv", "south.csv"])) == [SHOWN, "south"]
