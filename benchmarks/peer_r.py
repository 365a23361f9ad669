"""Each model beside R on the pooled rows. R is timed on its fit alone, with the rows in memory."""

import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from measuring import heading, hushsum, in_turns, median, row, run
from pooling import MODELS, SUM, write_patients

ROWS = 100_000
# With more rows, glmer takes many minutes.
FEWER_ROWS = {"Logistic, random intercept": 5_000}
IN_R = {
    "Logistic": f"glm(y ~ {SUM}, binomial, d)",
    "Cox, with late entry": f"coxph(Surv(entry, t, y) ~ {SUM} + strata(site), d, timefix = FALSE)",
    "Linear, random intercept": f"lmer(t ~ {SUM} + (1 | unit), d)",
    "Logistic, random intercept": f"glmer(y ~ {SUM} + (1 | unit), d, binomial)",
    "Ordinal": f"polr(factor(grade) ~ {SUM}, d, Hess = TRUE)",
    "Negative binomial": f"glm.nb(count ~ {SUM}, d)",
}
SCRIPT = """
for (name in c("survival", "lme4", "MASS")) suppressMessages(library(name, character.only = TRUE))
d <- read.csv(commandArgs(TRUE), colClasses = "numeric")
d$unit <- factor(paste(d$site, d$ward))
cat('{"fit_s":', system.time(%s)[["elapsed"]], "}")
"""


def beside_r(repeats: int) -> None:
    heading("Model", "Rows at each site", "Whole run, s", "R's fit, s", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        data = {rows: _write(Path(folder), rows) for rows in (ROWS, *FEWER_ROWS.values())}
        for name, call in IN_R.items():
            rows = FEWER_ROWS.get(name, ROWS)
            files, pooled = data[rows]
            (script := Path(folder, "fit.R")).write_text(SCRIPT % call)
            trials = {
                "ours": hushsum(*MODELS[name], *files),
                "R": partial(run, ["Rscript", script, pooled]),
            }
            readings = in_turns(trials, repeats)
            ours, theirs = median(readings["ours"], "wall_s"), median(readings["R"], "fit_s")
            row(name, f"{rows:,}", f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


def _write(folder: Path, rows: int) -> tuple[list[Path], Path]:
    """Each site's file, and one of all their rows."""
    files = write_patients(folder, rows)
    tables = [pd.read_parquet(file).assign(site=place) for place, file in enumerate(files)]
    pd.concat(tables).to_csv(pooled := folder / f"pooled-{rows}.csv", float_format="%.8g")
    return files, pooled
