"""The examples run, and print the pooled answer."""

import json
import re
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from support.commands import ENVIRONMENT
from support.public_data import ROOT
from support.studies import pooled_fit

EXAMPLES = ROOT / "examples"
FILES = sorted((EXAMPLES / "data").glob("*.csv"))
TABLES = [pd.read_csv(file) for file in FILES]


def run(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.check_output(command, text=True, env=ENVIRONMENT)


def test_the_tables_are_the_generated_ones(tmp_path):
    run("make_data.py", tmp_path)
    assert len(FILES) == 3
    for file, table in zip(FILES, TABLES, strict=True):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / file.name), table)


def test_logistic_regression():
    expected = pooled_fit(TABLES, "readmitted ~ age + dose + C(smoker)", "binomial")
    risk = expected.predict(pd.DataFrame({"age": [70], "dose": [10.0], "smoker": ["yes"]}))[0]
    assert f"Risk for a new patient: {risk:.6f}" in run("logistic_regression.py")


def test_huber_regression():
    pooled = pd.concat(TABLES)
    matrix = np.column_stack([np.ones(len(pooled)), pooled.age, pooled.dose])
    expected = optimize.least_squares(
        lambda x: matrix @ x - pooled.pressure.to_numpy(),
        [100, 0, 0],
        lambda x: matrix.copy(),
        loss="huber",
        f_scale=5,
        xtol=1e-15,
        ftol=1e-15,
    )
    printed = re.search(r"x = \[(.*)\]", run("huber_regression.py"))[1]
    np.testing.assert_allclose(np.array(printed.split(","), float), expected.x, rtol=1e-6)


def test_agent_in_an_application():
    printed = re.search(r"^dose +(\S+)", run("agent_in_an_application.py"), re.MULTILINE)[1]
    expected = pooled_fit(TABLES, "pressure ~ age + dose").params["dose"]
    assert float(printed) == pytest.approx(expected, rel=1e-5)


def test_a_study_from_table_one_to_a_hazard_ratio():
    printed = run("hospital_study.py")
    assert re.search(r"^N +2,400 ", printed, re.MULTILINE)
    (warning,) = re.findall(r"^Warning: .*", printed, re.MULTILINE)
    assert "from Kaplan and Meier's" in warning
    assert re.search(r"^treated +730 ", printed, re.MULTILINE)
    ratio = re.search(
        r"^arm\[T.treated\] +(\S+)", printed.partition("Hazard ratios")[2], re.MULTILINE
    )
    assert float(ratio[1]) == pytest.approx(0.7, abs=0.08)


def printed_lists(text):
    return [json.loads(line.partition(": ")[2]) for line in text.splitlines()]


def test_moving_target(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "moving_target.py"))
    last = example["READINGS"] - 1
    distances = [example["measure"](sensor, last) for sensor in range(6)]
    expected = optimize.least_squares(
        lambda x: np.linalg.norm(x - example["POSTS"], axis=1) - distances,
        example["target"](last),
        xtol=1e-15,
        ftol=1e-15,
    )
    (position,) = printed_lists(run("moving_target.py", tmp_path / "track.png"))
    np.testing.assert_allclose(position, expected.x, atol=1e-6)
    assert (tmp_path / "track.png").read_bytes().startswith(b"\x89PNG")


def test_economic_dispatch():
    plants = runpy.run_path(str(EXAMPLES / "economic_dispatch.py"))["PLANTS"].values()
    a, b, capacity, demands = map(np.array, zip(*plants, strict=True))
    plans = np.transpose(printed_lists(run("economic_dispatch.py")))
    for plan, demand in zip(plans, demands.sum(axis=0), strict=True):
        expected = optimize.minimize(
            lambda p: (a @ p**2 + b @ p, 2 * a * p + b),
            capacity / 2,
            jac=True,
            bounds=optimize.Bounds(0, capacity),
            constraints=optimize.LinearConstraint(np.ones(3), demand, demand),
            tol=1e-12,
        )
        np.testing.assert_allclose(plan, expected.x, atol=1e-3)


def test_push_diging():
    rows = runpy.run_path(str(EXAMPLES / "push_diging.py"))["rows"]
    matrix, observed = map(np.concatenate, zip(*map(rows, range(5)), strict=True))
    expected = np.linalg.lstsq(matrix, observed, rcond=None)[0]
    np.testing.assert_allclose(printed_lists(run("push_diging.py")), [expected] * 5, 1e-8)
