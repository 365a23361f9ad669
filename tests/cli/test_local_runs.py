"""`demo` and `fit` as a user runs them."""

import csv
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from support.commands import ENVIRONMENT, HUSHSUM, hushsum, hushsum_json
from support.studies import pooled_fit, synthetic_tables


@pytest.fixture
def files(tmp_path):
    for name, table in synthetic_tables().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    return [tmp_path / f"{name}.csv" for name in synthetic_tables()]


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--method paper",
        "--method sealed",
        "--agents 10 --graph ring --dim 5 --rows 1 --edge-prob 0.5",
        "--agents 3 --dim 20000",
    ],
)
def test_the_demo_stops_by_itself_at_the_pooled_optimum(flags):
    result = hushsum_json("demo", *flags.split())
    assert result["status"] == "converged"
    assert result["max_error"] < 1e-8
    assert result["rounds"] > 0 and result["rounds_per_s"] > 0
    if "paper" in flags:
        assert result["step"] == 1.1e-3


def test_a_seed_repeats_a_run_and_fixed_rounds_are_not_called_converged():
    flags = ["demo", "--method", "paper", "--rounds", 40]
    first, again, unseeded = (hushsum_json(*flags, *seed) for seed in [("--seed", 0)] * 2 + [()])
    assert first["x"] == again["x"] != unseeded["x"]
    assert (first["status"], first["rounds"]) == ("completed", 40)
    assert first["max_error"] > 1e-8


def test_divergence_gives_exit_3_with_advice_and_no_numbers():
    done = hushsum("demo", "--method", "paper", "--step", 0.5, "--json")
    assert done.returncode == 3
    assert json.loads(done.stdout).keys() == {"status", "error"}
    assert "smaller step" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method trackng", "Did you mean 'tracking'"),
        ("--graph rng", "Did you mean 'ring'"),
        ("--agents 1", "two parties or more"),
        ("--agents 5000", "limit of 1,000"),
        ("--dim 0", "1 or more"),
        ("--dim 999999999", "over the limit"),
        ("--rows 0", "one row or more"),
        ("--edge-prob 0", "edge probability"),
        ("--step nan", "finite number"),
        ("--rounds 0", "whole number"),
        ("--quiet --verbose", "Give one"),
        ("--agents 2 --method paper", "fewer than two neighbours"),
    ],
)
def test_bad_flags_give_exit_2_and_a_reason(flags, message):
    done = hushsum("demo", *flags.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr


def test_an_edge_list_must_be_strongly_connected_but_no_round_need_be(tmp_path):
    edges = tmp_path / "edges.txt"
    edges.write_text("0 -> 1\n---\n1 -> 2\n")
    done = hushsum("demo", "--agents", 3, "--graph", edges)
    assert done.returncode == 2
    assert "sensor1, sensor2 cannot reach sensor0" in done.stderr
    edges.write_text("0 -> 1\n---\n1 -> 2\n---\nsensor2 -> sensor0\n")
    assert hushsum_json("demo", "--agents", 3, "--graph", edges)["max_error"] < 1e-8


def test_fit_prints_and_saves_the_pooled_table(files, tmp_path):
    with files[0].open("a") as file:
        file.write("1.5,,50\nNA,1,50\n")
    done = hushsum("fit", *files, "--target", "y", "--out", tmp_path / "out")
    expected = pooled_fit(synthetic_tables().values()).model.fit(use_t=True)
    assert done.returncode == 0
    assert "Rows used 180, left out 2." in done.stdout
    assert "Other parties could learn" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr
    printed = [line.split() for line in done.stdout.splitlines() if line.startswith("a ")]
    assert float(printed[0][1]) == pytest.approx(expected.params["a"], rel=1e-5)
    with (tmp_path / "out" / "coefficients.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["term", "estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]
    columns = [expected.params, expected.bse, expected.tvalues, expected.pvalues]
    np.testing.assert_allclose(
        np.array(rows)[:, 1:].astype(float), np.column_stack([*columns, expected.conf_int()]), 1e-8
    )
    assert json.loads((tmp_path / "out" / "result.json").read_text())["version"] == 1


def test_a_missing_file_or_column_is_named(files):
    done = hushsum("fit", *files, files[0].with_name("west.csv"), "--target", "y")
    assert done.returncode == 2 and "west.csv" in done.stderr
    files[1].write_text("y,a\n1,2\n")
    done = hushsum("fit", *files, "--target", "y", "--features", "a,b")
    assert done.returncode == 2
    assert "south.csv" in done.stderr and "'b'" in done.stderr


def test_a_file_given_twice_is_refused(files):
    done = hushsum("fit", *files, files[0], "--target", "y")
    assert done.returncode == 2 and "given twice" in done.stderr


def test_a_formula_is_refused_before_anything_is_evaluated(files, tmp_path):
    done = hushsum("fit", *files, "--formula", "y ~ I(open('touched', 'w'))", cwd=tmp_path)
    assert done.returncode == 2 and "not an allowed function" in done.stderr
    assert not (tmp_path / "touched").exists()


def test_the_launcher_opens_no_data_file(files):
    script = """import sys, hushsum
opened = []
sys.addaudithook(lambda event, args: opened.append(str(args[0])) if event == "open" else None)
result = hushsum.fit(sys.argv[1:], target="y")
print(result.n_rows, len(opened) > 0, set(opened) & set(sys.argv[1:]))"""
    output = subprocess.check_output([sys.executable, "-c", script, *files], text=True)
    assert output.split() == ["180", "True", "set()"]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("quiet", [False, True])
def test_progress_is_live_on_a_terminal_unless_quiet(quiet):
    ours, theirs = os.openpty()
    command, shown = [*HUSHSUM, "demo", *["--quiet"] * quiet], b""
    environment = ENVIRONMENT | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as demo:
        os.close(theirs)
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:
            pass  # How Linux says that the terminal has closed.
        assert b"converged" in demo.stdout.read()
    os.close(ours)
    if quiet:
        assert shown == b""
    else:
        # Which stage was last drawn depends on the machine's speed.
        assert re.search(rb"Starting|Running: round", shown)
        assert b"\x1b[2K" in shown
