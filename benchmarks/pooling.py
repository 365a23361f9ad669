"""The time to an answer beside peers that pool the data, and how each model grows with its rows."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import relayed
from measuring import Reading, heading, hushsum, in_turns, median, row, script, spread
from scale import write_sites

LOGISTIC = ("--target", "y", "--family", "binomial")
SUM = " + ".join(f"x{place}" for place in range(10))
MODELS = {
    "Logistic": ("fit", "--formula", f"y ~ {SUM}", "--family", "binomial", "--method", "sealed"),
    "Cox, with late entry": ("fit", "--formula", f"Surv(entry, t, y) ~ {SUM}", "--family", "cox"),
    "Linear, random intercept": ("fit", "--formula", f"t ~ {SUM} + (1 | ward)"),
    "Logistic, random intercept": (
        "fit",
        "--formula",
        f"y ~ {SUM} + (1 | ward)",
        "--family",
        "binomial",
    ),
    "Ordinal": ("fit", "--formula", f"grade ~ {SUM}", "--family", "ordinal"),
    "Negative binomial": ("fit", "--formula", f"count ~ {SUM}", "--family", "negbin"),
    "Lasso": ("fit", "--formula", f"y ~ {SUM}", "--family", "binomial", "--l1", 1000),
    "Table 1": ("describe", "--features", SUM.replace(" + ", ",") + ",ward,t,entry", "--by", "y"),
}


def beside_scikit_learn(repeats: int) -> None:
    def as_agents(files: list[Path]) -> Reading:
        return {"wall_s": relayed.fit(files)["whole"]}

    with tempfile.TemporaryDirectory() as folder:
        files = write_sites(Path(folder), 3, 10**6, 10)
        trials = {
            "scikit-learn, pooled": script("peer_pooled.py", "files", *files),
            "`fit`, `sealed`": hushsum("fit", *files, *LOGISTIC, "--method", "sealed"),
            "Three `agent` commands, `sealed`": partial(as_agents, files),
            "`fit`, `tracking`": hushsum("fit", *files, *LOGISTIC),
        }
        readings = in_turns(trials, repeats)
    heading("Program", "Whole run, s", "Ratio")
    peer = median(readings["scikit-learn, pooled"], "wall_s")
    for name, runs in readings.items():
        row(name, spread(runs, "wall_s", ".1f"), f"{median(runs, 'wall_s') / peer:.2f}")


def beside_scipy(repeats: int) -> None:
    trials = {"SciPy, pooled": script("peer_pooled.py", "sparse")}
    trials |= {
        f"`{name}`": script("peer_pooled.py", "sparse", name) for name in ("sealed", "tracking")
    }
    readings = in_turns(trials, repeats)
    heading("Program", "Rounds", "Relative error at most", "Seconds", "Ratio")
    for name, runs in readings.items():
        ratio = median(runs, "solve_s") / median(readings["SciPy, pooled"], "solve_s")
        counts = f"{median(runs, 'rounds'):,.0f}", f"{median(runs, 'error'):.0e}"
        row(name, *counts, spread(runs, "solve_s", ".1f"), f"{ratio:.2f}")
    runs = in_turns({"": script("peer_pooled.py", "totals")}, repeats)[""]
    print(f"\nOne round of L-BFGS: {spread(runs, 'ms', '.1f')} ms, {median(runs, 'MB'):.2f} MB")


def stroke_trial(repeats: int) -> None:
    files = sorted(Path(os.environ.get("HUSHSUM_TEST_DATA", ""), "stroke").glob("*.csv"))
    if not files:
        print("Not run: set HUSHSUM_TEST_DATA to the folder of the public data.")
        return
    logistic = ("--formula", "ID14 ~ AGE + SEX + RSBP + RCONSC + RXASP", "--family", "binomial")
    models = {
        "Logistic, `tracking`": logistic,
        "Logistic, `sealed`": (*logistic, "--method", "sealed"),
        "Cox": ("--formula", "Surv(TD, DIED) ~ AGE + SEX + RCONSC + RXASP", "--family", "cox"),
        "Linear, random intercept": ("--formula", "RSBP ~ AGE + SEX + (1 | party())"),
        "Logistic, random intercept": (
            "--formula",
            "ID14 ~ AGE + SEX + RXASP + (1 | party())",
            "--family",
            "binomial",
        ),
    }
    trials = {name: hushsum("fit", *files, *flags) for name, flags in models.items()}
    heading("Model", "Rounds", "Whole run, s")
    for name, runs in in_turns(trials, repeats).items():
        row(name, f"{median(runs, 'rounds'):.0f}", spread(runs, "wall_s", ".1f"))


def write_patients(folder: Path, rows: int) -> list[Path]:
    """With untied times, and wards of 50 patients."""
    files = []
    for site in range(3):
        rng = np.random.default_rng(site)
        table = (
            pd.DataFrame(rng.normal(size=(rows, 10)))
            .add_prefix("x")
            .assign(ward=np.arange(rows) // 50)
        )
        eta = table.x0 / 2 + rng.normal(0, 0.5, rows)[table.ward]
        table["y"], table["t"] = 1 * (rng.logistic(size=rows) < eta), rng.exponential(np.exp(-eta))
        table["entry"] = table.t * rng.uniform(0, 0.9, rows)
        table["grade"] = np.digitize(eta + rng.logistic(size=rows), [-2, -1, 0, 1, 2])
        table["count"] = rng.poisson(np.exp(eta))
        files.append(folder / f"site{site}-{rows}.parquet")
        table.to_parquet(files[-1])
    return files


def many_rows(repeats: int) -> None:
    sizes = (10**5, 3 * 10**5, 10**6)
    heading("Model", *(f"{rows:,} rows" for rows in sizes))
    with tempfile.TemporaryDirectory() as folder:
        files = {str(rows): write_patients(Path(folder), rows) for rows in sizes}
        for name, words in MODELS.items():
            trials = {
                rows: hushsum(*words, *sites, memory_every=0.1) for rows, sites in files.items()
            }
            cells = (
                f"{median(runs, 'wall_s'):.1f} s, {median(runs, 'pss_mb'):.0f} MB"
                for runs in in_turns(trials, repeats).values()
            )
            row(name, *cells)
