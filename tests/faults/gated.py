"""Objectives that a test can hold at a chosen call, and an agent's process that runs one.

python -m faults.gated NAME OPTIONS, in the folder of the study.
"""

import asyncio
import ctypes
import json
import logging
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hushsum

# Small, so that the run takes several stages.
STEP = 0.05
# In the second stage of the tracking method, after the checkpoint of round 50.
MIDWAY = 80
PRIVATE = "the salary of row 17"


def coefficients(name):
    return np.random.default_rng(list(name.encode())).uniform((0.8, 1), (1.2, 2), (2, 2)).T


def optimum(names):
    a, b = sum(coefficients(name) for name in names)
    return np.log(b / a)


def await_file(path):
    while not path.exists():
        time.sleep(0.01)


@dataclass
class Gated:
    """a exp(x) - b x. At call `pause_at` it makes the file `paused`, and waits for `go`."""

    name: str
    folder: Path
    pause_at: int | None = None
    then: str = "go on"
    shift: float = 0.0
    seconds: float = 0.0
    calls: int = 0

    def __post_init__(self):
        self._a, self._b = coefficients(self.name) + self.shift

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.pause_at:
            self._pause()
        grown = self._a * np.exp(x)
        return grown.sum() - self._b @ x, grown - self._b, np.diag(grown)

    def _pause(self):
        if self.then == "start a process":
            subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (self.folder / "paused").touch()
        if self.then == "hold the GIL":
            ctypes.PyDLL(None).sleep(600)
        if self.then == "be slow":
            time.sleep(self.seconds)
            return
        await_file(self.folder / "go")
        if self.then == "raise":
            raise ValueError(PRIVATE)


def main(name, options):
    options, run_agent = json.loads(options), hushsum.run_agent
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    print("Imported.", file=sys.stderr, flush=True)
    await_file(Path("start"))
    study, listen = options.pop("study", "study.toml"), options.pop("listen", None)
    objective, policy = (
        Gated(name, Path(), **options),
        hushsum.Policy(min_parties=2, allow_settings=["seed"]),
    )
    try:
        result = asyncio.run(
            run_agent(
                study, f"{name}.key", objective=objective, policy=policy, listen=listen, state=name
            )
        )
    except hushsum.HushsumError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    found = {"x": result.x.tolist(), "parties": result.parties, "said": repr(result)}
    print(json.dumps(found | {"rounds_per_s": result._record.rounds_per_s}))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
