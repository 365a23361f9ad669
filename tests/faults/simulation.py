"""Run seeded schedules of faults: python tests/faults/simulation.py COUNT [FIRST_SEED]

With --requests, they are those of a standing study.
"""

import logging
import os
import sys
import time
from collections import Counter
from pathlib import Path


def main(count=10_000, first=0, *, requests):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.path[0] = str(Path(__file__).parents[1])
    from faults.sim_requests import run_requests
    from faults.sim_schedules import run_schedule

    logging.disable()
    seen, failures = Counter(), 0
    for seed in range(first, first + count):
        try:
            seen += (run_requests if requests else run_schedule)(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(", ".join(f"{what}: {times:,}" for what, times in sorted(seen.items())))
    print(f"{count:,} schedules, {failures} failed, {time.process_time():.0f} CPU-seconds")
    return bool(failures)


if __name__ == "__main__":
    numbers = (int(word) for word in sys.argv[1:] if word != "--requests")
    sys.exit(main(*numbers, requests="--requests" in sys.argv))
