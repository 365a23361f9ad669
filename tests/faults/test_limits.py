"""The limits stand in one place, and past them comes a refusal."""

import re

import numpy as np
import pandas as pd
import pytest

import hushsum
from faults.parsers import parsers
from hushsum_agent.run.tasks import TableTask
from hushsum_core import limits
from hushsum_core.models.model import Model
from hushsum_core.study.file import load_study
from support.public_data import ROOT


def test_no_other_module_has_a_limit_of_its_own():
    sources = [*ROOT.glob("*/hushsum_*/**/*.py"), *ROOT.glob("hushsum/**/*.py")]
    limiting = [p.name for p in sources if re.search(r"^_?MAX_\w+ =", p.read_text("utf-8"), re.M)]
    assert limiting == ["limits.py"]


@pytest.mark.parametrize(
    ("parties", "unknowns", "what"),
    [(limits.MAX_PARTIES + 1, 1, "parties"), (2, limits.MAX_DIMENSION + 1, "unknowns")],
)
def test_too_large_a_run_is_refused_before_any_process_starts(monkeypatch, parties, unknowns, what):
    monkeypatch.delattr("hushsum_deploy.local.launcher.Processes")
    with pytest.raises(hushsum.InputError, match=f"{what} is over the limit"):
        hushsum.solve([abs] * parties, np.zeros(unknowns))


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("2.5, true", ",".join(map(str, range(3, limits.MAX_LEVELS + 3))), "category levels"),
        ("log(b)", "b+" * (limits.MAX_FORMULA_CHARS // 2), "formula characters"),
        ("[run]", "[run]\n#" + " " * limits.MAX_STUDY_BYTES, "bytes in the study file"),
    ],
    ids=["levels", "formula", "file"],
)
def test_too_large_a_study_is_refused(tmp_path, old, new, what):
    path = tmp_path / "study.toml"
    path.write_bytes(parsers()["study"].samples[1].replace(old.encode(), new.encode()))
    with pytest.raises(hushsum.InputError, match=f"{what} is over the limit"):
        load_study(path)


def test_too_long_a_sheet_is_refused_and_not_cut_short(monkeypatch, tmp_path):
    pd.DataFrame({"y": range(9), "x": np.arange(9) ** 2}).to_excel(path := tmp_path / "site.xlsx")
    monkeypatch.setattr(limits, "MAX_SHEET_ROWS", 8)
    with pytest.raises(hushsum.InputError, match="rows in a sheet is over the limit"):
        TableTask(path).load(Model(formula="y ~ x"), hushsum.Policy(), "north")
