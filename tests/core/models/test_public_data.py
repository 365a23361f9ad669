"""Real files, real processes: the same numbers as statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hushsum
from support.commands import hushsum_json
from support.public_data import DATA, needs_public_data
from support.studies import pooled_fit

pytestmark = needs_public_data
both_methods = pytest.mark.parametrize("method", ["tracking", "sealed"])

HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
AIR = ["PM10", "SO2", "NO2", "CO", "TEMP", "PRES", "WSPM"]
NIST_DEGREES = {"Norris": 1, "Pontius": 2, "NoInt1": 1, "NoInt2": 1, "Longley": 1, "Filip": 10}
NIST_DEGREES |= {f"Wampler{number}": 5 for number in range(1, 6)}


def assert_matches(result, expected, tolerance):
    def ours(name):
        return re.sub(r'Q\("(.*)"\)', r"\1", name)

    assert set(result["coefficients"]) == set(map(ours, expected.params.index))
    for name in expected.params.index:
        assert result["coefficients"][ours(name)] == pytest.approx(
            expected.params[name], rel=tolerance, abs=0
        )
        assert result["std_errors"][ours(name)] == pytest.approx(
            expected.bse[name], rel=tolerance, abs=0
        )
    assert result["n_rows"] == expected.nobs
    assert result["aic"] == pytest.approx(expected.aic, rel=1e-10)


def stations():
    files = sorted((DATA / "beijing").glob("*.csv"))
    return files, pd.concat(map(pd.read_csv, files), ignore_index=True)


def test_twelve_stations_in_raw_units_with_nothing_tuned():
    files, pooled = stations()
    result = hushsum_json("fit", *files, "--target", "PM2.5", "--features", ",".join(AIR))
    expected = smf.ols(f'Q("PM2.5") ~ {"+".join(AIR)}', pooled).fit()
    assert_matches(result, expected, 1e-8)
    assert result["rows_left_out"] == len(pooled) - expected.nobs
    assert result["deviance"] == pytest.approx(expected.ssr, rel=1e-10)


@both_methods
def test_stations_with_wind_direction(method):
    files, pooled = stations()
    terms = "+".join([*AIR, "C(wd)"])
    result = hushsum_json("fit", *files, "--formula", f"`PM2.5` ~ {terms}", "--method", method)
    assert_matches(result, smf.ols(f'Q("PM2.5") ~ {terms}', pooled).fit(), 1e-7)


@both_methods
def test_heart_disease_hospitals(method):
    files = sorted((DATA / "heart").glob("processed.*.data"))
    terms = "age + sex + C(cp) + thalach + exang + oldpeak"
    flags = ["--family", "binomial", "--columns", HEART_COLUMNS, "--method", method]
    result = hushsum_json("fit", *files, "--formula", f"I(num > 0) ~ {terms}", *flags)
    tables = [pd.read_csv(file, names=HEART_COLUMNS.split(","), na_values="?") for file in files]
    tables = [table.assign(ill=(table.num > 0) * 1, cp=table.cp.astype(int)) for table in tables]
    expected = pooled_fit(tables, f"ill ~ {terms}", "binomial")
    assert_matches(result, expected, 1e-7)
    assert result["deviance"] == pytest.approx(expected.deviance, rel=1e-10)


@both_methods
def test_red_and_white_wine(method):
    files = sorted((DATA / "wine").glob("*.csv"))
    result = hushsum_json("fit", *files, "--target", "quality", "--method", method)
    pooled = pd.concat([pd.read_csv(file, sep=";") for file in files], ignore_index=True)
    terms = "+".join(f'Q("{name}")' for name in pooled.columns[:-1])
    assert_matches(result, smf.ols(f"quality ~ {terms}", pooled).fit(), 1e-7)
    assert "each can work out the other's share" in result["warnings"][0]


@both_methods
@pytest.mark.parametrize("name", NIST_DEGREES)
def test_nist_certified_values_to_seven_digits(name, method, tmp_path):
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    certified = np.array(
        [line.split()[1:] for line in lines if re.match(r"\s*B\d+\s", line)], float
    )
    rows = [line for line in lines[60:] if line.strip()]
    files = [tmp_path / f"part{place}.txt" for place in range(3)]
    for file, part in zip(files, np.array_split(rows, 3), strict=True):
        file.write_text("\n".join(part) + "\n")
    columns = ("y", *(f"x{place}" for place in range(1, len(rows[0].split()))))
    terms = [*columns[1:], *(f"I(x1**{power})" for power in range(2, NIST_DEGREES[name] + 1))]
    formula = "y ~ " + " + ".join(terms) + " - 1" * name.startswith("NoInt")
    read = hushsum.ReadOptions(columns=columns)
    result = hushsum.fit(files, formula, read=read, method=method, seed=1)
    np.testing.assert_allclose(result.x, certified[:, 0], rtol=1e-7)
    # Two sets fit exactly, and certify errors of zero.
    floor = 0 if certified[:, 1].any() else 1e-8
    np.testing.assert_allclose(result.table.std_error, certified[:, 1], rtol=1e-7, atol=floor)
