"""R, as the independent answer for the pooled rows."""

import json
import shutil
import subprocess

import pandas as pd
import pytest

_PACKAGES = ("jsonlite", "survival", "lme4", "sandwich", "glmnet", "MASS", "nlme")


def pooled(tables):
    """All rows, with the number of their table as `site`."""
    return pd.concat([t.assign(site=i) for i, t in enumerate(tables)], ignore_index=True)


def ask_r(folder, problems, code):
    """`code` gives a value for each problem's pooled rows, `d`. One process serves them all."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    for number, tables in enumerate(problems):
        pooled(tables).to_csv(folder / f"{number}.csv", index=False, float_format="%.17g")
    used = ["jsonlite", *(name for name in _PACKAGES if f"{name}::" in code)]
    (folder / "ask.R").write_text(f"""
        for (name in c({", ".join(map(repr, used))}))
            if (!suppressMessages(require(name, character.only = TRUE))) quit(status = 77)
        answer <- function(d) {{ {code} }}
        tables <- lapply(paste0(0:{len(problems) - 1}, ".csv"), read.csv, stringsAsFactors = TRUE)
        cat(toJSON(lapply(tables, answer), digits = NA, auto_unbox = TRUE, na = "null"))
    """)
    done = subprocess.run(["Rscript", "ask.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip(f"needs the R packages {', '.join(used)}")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
