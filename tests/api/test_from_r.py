"""R's formulas, data frames and single values, through reticulate."""

import re
import shutil
import subprocess
import sys

import pytest

from support.commands import ENVIRONMENT, PATIENCE
from support.public_data import ROOT

# An old reticulate cannot start a new Python.
NEEDS = """
for (p in c("reticulate", "survival")) if (!requireNamespace(p)) quit(status = 77)
if (inherits(try(reticulate::py_discover_config()), "try-error")) quit(status = 77)
"""
CHECKS = """
same <- function(ours, theirs)
    stopifnot(isTRUE(all.equal(ours, theirs, 1e-8, check.attributes = FALSE)))
model <- lm(wt.loss ~ age + factor(sex), survival::lung)
same(fit$table[c("Intercept", "age"), "estimate"], coef(model)[1:2])
same(fit$predict(survival::lung[1:3, ]), predict(model, survival::lung[1:3, ]))
library(survival)
same(curves$numbers$survival, summary(survfit(Surv(time, status == 2) ~ sex, lung), 365)$surv)

set.seed(1); n <- 300; start <- as.Date("2020-01-01") + sample(99, n, TRUE)
d <- data.frame(y = rnorm(n), i = sample(9L, n, TRUE), l = runif(n) < 0.5, start = start,
                s = sample(c("eins", "zw\\u00f6lf"), n, TRUE),
                f = factor(sample(c("a", "b"), n, TRUE)),
                end = start + sample(50, n, TRUE), wait = as.difftime(runif(n), units = "weeks"))
for (name in names(d)) d[sample(n, 9), name] <- NA
plan <- list(title = "Types", variables = list(days = "end - start"), steps = list(
    all = list(formula = y ~ i + l + s + f + days + wait),
    one = list(describe = TRUE, features = "l")))
result <- hushsum$run_plan(plan, unname(split(d, 1:3)))
model <- lm(y ~ i + l + s + f + as.numeric(end - start) + as.numeric(wait, units = "days"), d)
same(sort(result$steps$all$x), sort(coef(model)))
same(result$steps$all$n_rows, nobs(model))
same(result$steps$one$columns$l$missing, 9)
"""


def test_the_manuals_example_and_missing_values_of_every_type(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    example = re.search(r"```r\n(.*?)```", (ROOT / "docs/r.md").read_text("utf-8"), re.DOTALL)[1]
    (tmp_path / "use.R").write_text(NEEDS + example + CHECKS)
    environment = ENVIRONMENT | {"RETICULATE_PYTHON": sys.executable}
    options = {"cwd": tmp_path, "env": environment, "timeout": PATIENCE, "text": True}
    done = subprocess.run(["Rscript", "use.R"], capture_output=True, **options)
    if done.returncode == 77 or "shared library not found" in done.stderr:
        pytest.skip("needs the R packages reticulate and survival, and a Python that R can embed")
    assert done.returncode == 0, done.stderr
    assert "factor(sex)[T.2]" in done.stdout
