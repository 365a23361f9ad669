"""Run seeded schedules of faults: python tests/faults/simulation.py COUNT [FIRST_SEED]

The real handshake, session, coordinator, checkpoint, delivery and method code runs in simulated
time. Each seed picks a study and its faults: lost, repeated and reordered records, resets,
partitions, links that die, flap and return, restarts, and a party that never returns. The run must
end, within 1e-8 of the closed form. With no restart it must give the bits of an undisturbed run,
and no nonce or mask may repeat.

With --requests, the schedules are those of a standing study, and add interrupted analysts and
replayed requests. Each request must get its answer or its refusal, and none may run twice or
without approval.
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
