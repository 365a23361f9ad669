"""How often each warning fires on clean tables: R's data sets, and those of statsmodels.

    python benchmarks/false_alarms.py [-v]

Each table of 30 rows or more is dealt to three sites, and its first number is regressed on up to
eight other columns. That is done as it stands, and with 5% of its numbers replaced by a code
that --missing names. Needs Rscript. With -v, each alarm is listed.
"""

import contextlib
import logging
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.datasets

from hushsum_agent.data.doubts import WARNINGS
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.tasks import TableTask
from hushsum_core.errors import InputError
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from hushsum_core.network.totals import JointError

EXPORT = """
for (package in c("datasets", "MASS", "survival", "boot", "nlme", "lme4", "lattice")) {
  for (item in unique(gsub(".*[(]|[)]", "", data(package = package)$results[, "Item"]))) {
    found <- new.env()
    suppressWarnings(data(list = item, package = package, envir = found))
    for (name in ls(found)) if (is.data.frame(found[[name]]))
      try(write.csv(found[[name]], paste0(package, "-", name, ".csv"), row.names = FALSE))
  }
}"""
CODES = (None, -9, -99, 99, 999)


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    subprocess.run(["Rscript", "-e", EXPORT], cwd=folder, check=True, capture_output=True)
    for path in sorted(folder.glob("*.csv")):
        with contextlib.suppress(ValueError):
            yield path.stem, pd.read_csv(path)
    for name, module in vars(statsmodels.datasets).items():
        if hasattr(module, "load_pandas"):
            yield f"statsmodels-{name}", module.load_pandas().data.reset_index(drop=True)


def alarms(table: pd.DataFrame, code: int | None, folder: Path) -> set[tuple[str, str]]:
    """Each warning's kind, and its column."""
    random = np.random.default_rng(0)
    numbers = list(table.select_dtypes("number"))
    usable = [name for name in table if name in numbers or 1 < table[name].nunique() <= 10]
    features = [name for name in usable if name != numbers[0]][:8]
    table = table[[numbers[0], *features]].sample(min(len(table), 3000), random_state=0)
    for name in table.select_dtypes("number") if code else ():
        # Where the code is a real value, the warning is right.
        if (table[name] == code).any():
            raise InputError("The table is not clean.")
        table[name] = table[name].mask(random.random(len(table)) < 0.05, code)
    settings = Settings(method="sealed", seed=1)
    driver = MemoryDriver(settings, settings.schedule(named_graph(settings.graph, 3), 1))
    model = Model(target=numbers[0], features=tuple(features), l2=1.0)
    runs = []
    for place, party in enumerate(driver.parties):
        table[place::3].to_csv(path := folder / f"site{place}.txt", index=False)
        task = TableTask(path, ReadOptions(missing=(str(code),) if code else ()), local=True)
        task.load(model, Policy(), path.stem)
        runs.append(task.run(party))
    texts = {text for fit in driver.run(runs) for text in fit.doubts}
    return {
        (kind, name)
        for kind, text in WARNINGS.items()
        for name in table
        if f"{text.format(repr(name))}." in texts
    }


def main() -> None:
    logging.disable()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        found = [
            (name, table)
            for name, table in tables(folder)
            if len(table) >= 30 and len(list(table.select_dtypes("number")))
        ]
        for code in CODES:
            fired = Counter[str]()
            fitted = 0
            for name, table in found:
                with contextlib.suppress(InputError, JointError):
                    raised = dict(alarms(table, code, folder))
                    fitted += 1
                    fired.update(list(raised))
                    if raised and "-v" in sys.argv:
                        print(f"  {name}: {raised}")
            rates = [f"{kind} {n} ({n / fitted:.1%})" for kind, n in fired.most_common()]
            print(f"--missing {code}: {fitted} of {len(found)} tables fitted; {', '.join(rates)}")


if __name__ == "__main__":
    main()
