"""Twenty regressions as one plan, beside the same twenty as `fit` commands."""

import tempfile
from pathlib import Path

import pandas as pd
import tomli_w

from measuring import Reading, heading, hushsum, in_turns, median, row, spread
from scale import write_sites

_FAMILIES = ("binomial", "gaussian")


def one_plan(repeats: int) -> None:
    """Logistic and linear models take turns, with 1 to 10 features each."""
    with tempfile.TemporaryDirectory() as folder:
        files = write_sites(Path(folder), 3, 10**6, 10)
        features = [name for name in pd.read_csv(files[0], nrows=1) if name != "y"]
        steps = {
            f"{family}{size}": {"formula": f"y ~ {' + '.join(features[:size])}", "family": family}
            for size in range(1, 11)
            for family in _FAMILIES
        }
        plan = Path(folder) / "plan.toml"
        plan.write_text(tomli_w.dumps({"version": 1, "title": "Twenty", "steps": steps}))

        def fit(step: dict[str, str], memory_every: float | None = None) -> Reading:
            flags = ("--formula", step["formula"], "--family", step["family"], "--method", "sealed")
            return hushsum("fit", *files, *flags, memory_every=memory_every)()

        def one_by_one() -> Reading:
            return {"wall_s": sum(fit(step)["wall_s"] for step in steps.values())}

        trials = {"20 `fit` commands": one_by_one, "One plan": hushsum("run", plan, *files)}
        readings = in_turns(trials, repeats)
        peaks = fit(steps["binomial10"], 0.05), hushsum("run", plan, *files, memory_every=0.05)()
    heading("Program", "Seconds", "Ratio", "An agent's peak, MB")
    apart = median(readings["20 `fit` commands"], "wall_s")
    for (name, runs), peak in zip(readings.items(), peaks, strict=True):
        ratio = median(runs, "wall_s") / apart
        row(name, spread(runs, "wall_s", ".1f"), f"{ratio:.2f}", f"{peak['pss_mb']:.0f}")
