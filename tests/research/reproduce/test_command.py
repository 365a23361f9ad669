"""`hushsum reproduce` as a user runs it, and its longer forms on a tiny case."""

import json
import re
import sys
from pathlib import Path

import msgspec
import pytest
from matplotlib.image import imread

from hushsum._research.reproduce import problem
from hushsum._research.reproduce.methods import ALGORITHM_1, METHODS
from hushsum._research.reproduce.results import FULL
from hushsum._research.reproduce.run import reproduce
from hushsum_core.errors import InputError
from support.commands import hushsum

DOC = Path(__file__).parents[3] / "docs" / "paper.md"
FIGURES = ["graphs", "convergence_directed", "convergence_paillier", "running_time"]
FIGURES += [f"privacy_{name}" for name in ("graph", "ciphertext", "gradients", "distances")]
TINY_FULL = msgspec.structs.replace(
    FULL,
    trials=2,
    problems=1,
    curve_rounds=100,
    most_rounds=50,
    fixed_iterations=(4,),
    process_runs=1,
    paillier_iterations=1,
)


def read_results(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "results.json").read_text(), parse_constant=refuse)


def cells(results, *methods):
    every = results["to_criterion"] + results["same_iterations"]
    return [cell for cell in every if cell["method"] in methods and cell["iterations"]]


def need_paillier():
    for module in ("phe", "gmpy2"):
        pytest.importorskip(module, reason="needs hushsum[paillier]")


def test_the_quick_form_writes_everything_and_says_that_it_is_quick(tmp_path):
    need_paillier()
    out = tmp_path / "new" / "folder"
    done = hushsum("reproduce", "--out", out, "--quick", "--seed", 4, timeout=220)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert "3,072-bit" in done.stderr
    expected = {"results.json", "tables.md", *(f"{name}.png" for name in FIGURES)}
    assert {path.name for path in out.iterdir()} == expected
    for name in FIGURES:
        assert imread(out / f"{name}.png").std() > 0.01
    assert done.stdout == (out / "tables.md").read_text()
    assert "This is the quick form" in done.stdout

    results = read_results(out)
    assert (results["version"], results["form"]["name"], results["seed"]) == (1, "quick", 4)
    assert [curve["method"] for curve in results["curves"]] == [m.name for m in METHODS]
    assert results["privacy"]
    assert 0.8 < results["theorem"]["observed_rate"] < 1
    assert len(results["encrypted"]) == 4
    assert all(run["deviation"] < 1e-14 for run in results["encrypted"])
    assert {cell["basis"] for cell in cells(results, "Algorithm 1")} == {"measured"}

    costs = {r["method"]: r["seconds"] / r["iterations"] for r in results["encrypted"]}
    for cell in cells(results, "PP-DPGD", "PP-ADMM"):
        cost = costs[cell["method"]] * {"(3, 2)": 1, "(9, 6)": 3}[cell["size"]]
        assert cell["basis"] == "extrapolated"
        assert cell["seconds"] == pytest.approx(cost * cell["iterations"])
    row = (
        r"\| \(3, 2\) \| 1e-2 +\| [\d.]+ / \d+ +\| 0.63 / 42 +\| [\d,.]+\* / \d+ +\| 1,923.05 / 551"
    )
    assert re.search(row, done.stdout)


def test_the_full_form_extrapolates_nothing_and_saves_on_the_way(tmp_path):
    need_paillier()
    methods, saved = [ALGORITHM_1, METHODS[-1]], []

    def progress(stage, detail):
        if (tmp_path / "results.json").exists() and not detail:
            saved.append({cell["basis"] for cell in cells(read_results(tmp_path), "PP-ADMM")})

    reproduce(tmp_path, TINY_FULL, 0, progress, methods, key_bits=256)
    assert saved == [{"extrapolated"}, {"extrapolated", "measured"}]
    results = read_results(tmp_path)
    assert {cell["basis"] for cell in cells(results, "Algorithm 1", "PP-ADMM")} == {"measured"}
    assert max(cell["iterations"] for cell in cells(results, "PP-ADMM")) > 4
    assert all(run["deviation"] < 1e-12 for run in results["encrypted"])
    assert not re.search(r"\d\*", (tmp_path / "tables.md").read_text())


def test_the_documented_method_joins_in_also_without_paillier(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmpy2", None)
    (example,) = re.findall(r"```python\n(.*?)```", DOC.read_text(encoding="utf-8"), re.DOTALL)
    methods = [ALGORITHM_1, METHODS[-1]]
    exec(example, {"METHODS": methods, "Method": problem.Method})
    form = msgspec.structs.replace(TINY_FULL, curve_rounds=1000, most_rounds=1000)
    reproduce(tmp_path, form, 0, methods=methods)

    results, tables = read_results(tmp_path), (tmp_path / "tables.md").read_text()
    added = results["curves"][-1]
    assert added["method"] == "Heavy ball"
    assert added["mean"][-1] < 1e-20
    assert re.search(r"\| \(3, 2\) \| Heavy ball +\| \d+ \(", tables)
    unmeasured = {(cell["seconds"], cell["basis"]) for cell in cells(results, "PP-ADMM")}
    assert unmeasured == {(None, "not measured")}
    assert re.search(r"not measured / \d+", tables)
    assert "pip install phe gmpy2" in tables


def test_two_methods_of_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match="same name"):
        reproduce(tmp_path, TINY_FULL, 0, methods=[ALGORITHM_1, ALGORITHM_1])


@pytest.mark.parametrize(
    ("folder", "flags", "words"),
    [
        ("out", ["--quick", "--full"], "contradict"),
        ("out", ["--seed", "-1"], "seed is -1"),
        ("taken", [], "it is a file"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, folder, flags, words):
    (tmp_path / "taken").write_text("mine")
    done = hushsum("reproduce", "--out", tmp_path / folder, *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
