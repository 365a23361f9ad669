"""How long a site takes to judge a request after 1,000 runs on a million rows.

Each earlier run has left out another 5% of the rows, so no two masks are alike. Reading the table
is not counted.
"""

import dataclasses
import statistics
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from hushsum import Policy, ReadOptions
from hushsum_agent.owner.plan_data import PlanData
from hushsum_agent.owner.review import Loaded, Reviewer
from hushsum_agent.owner.row_sets import pack_rows, row_set
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_core.study.plan import Plan
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker

ROWS = 1_000_000
RUNS = 1_000
MODEL = Model(formula="y ~ x")


def main() -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["y", "x"])
    missing = rng.random(ROWS) < 0.05
    table = table.assign(x=table.x.mask(missing))
    data = PlanData(table, ReadOptions(), {}, Plan.single(MODEL), Policy(), "a")
    ana = Identity()
    hub, *parties = (Member(name, Identity().public, None) for name in "habc")
    study = Study(None, Settings(), hub, tuple(parties), named_graph("ring", 3), version=2)
    study = dataclasses.replace(study, analysts=(Member("ana", ana.public, None),))

    def review(reviewer: Reviewer):
        request = Asker(study, ana, MODEL, "sealed", int(time.time())).request
        return reviewer.review(request, lambda run: Loaded(data, "table")).recorder

    def seconds(reviewer: Reviewer) -> float:
        began = time.perf_counter()
        assert review(reviewer) is not None
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        policy = Policy(min_count=3, daily_runs=2 * RUNS)
        entry = review(Reviewer(study, 0, policy, Path(folder))).entry
        with (Path(folder) / "ledger.jsonl").open("ab") as ledger:
            for run in range(RUNS):
                mask = pack_rows(np.flatnonzero(~np.roll(missing, run + 1)), ROWS)
                for status in ("started", "converged"):
                    line = msgspec.structs.replace(
                        entry, run=str(run), status=status, totals=["gram"], row_mask=mask
                    )
                    ledger.write(msgspec.json.encode(line) + b"\n")
        row_set.cache_clear()
        reviewer = Reviewer(study, 0, policy, Path(folder))
        print(f"first review, which reads the ledger: {seconds(reviewer):.2f} s")
        print(f"median of 9 more: {statistics.median(seconds(reviewer) for _ in range(9)):.3f} s")


if __name__ == "__main__":
    main()
