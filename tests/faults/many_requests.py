"""Mixed requests to real sites, with refusals and kills.

python tests/faults/many_requests.py [COUNT]

It checks every answer, and prints each process's memory and open files as it goes.
"""

import random
import sys
import tempfile
import threading
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import psutil

RIGHT = [
    ("y ~ a", {}),
    ("y ~ a * b", {"method": "tracking"}),
    ("y ~ scale(b)", {}),
    ("I(y > 0) ~ a + b", {"family": "binomial"}),
]
REFUSED = ["y ~ absent", "y ~ log(a)", "y ~ a + I(2 * a)", "I(y > 9) ~ I(a * b)"]


def main(count=500):
    sys.path[0] = str(Path(__file__).parents[1])
    import hushsum
    from support.standing import StandingStudy
    from support.studies import pooled_fit

    rng, seen = random.Random(0), Counter()
    with tempfile.TemporaryDirectory() as folder, StandingStudy(Path(folder)) as study:
        study.open()

        @cache
        def expected(formula, family):
            plain = formula.replace("I(y > 0)", "I(1 * (y > 0))")
            plain = plain.replace("scale(b)", "I((b - b.mean()) / b.std())")
            return pooled_fit(study.tables.values(), plain, family).params

        def restart(name):
            study.kill(name)
            study.running[name] = study.serve(name) if name in study.names else study.coordinator()

        print("After each tenth: MiB and open files of the sites and the coordinator.")
        for number in range(1, count + 1):
            # North is never killed, and the coordinator only in the first half, to show any leak.
            victims = ["south", "east", *["coordinator"] * (2 * number < count)]
            killer = threading.Timer(rng.random() * 0.2, restart, [rng.choice(victims)])
            if killing := rng.random() < 0.06:
                killer.start()
            if rng.random() < 0.25:
                formula = rng.choice(REFUSED)
                if "I(a * b)" in formula and not seen["denied"]:
                    asking = study.ask(formula)
                    study.requests("north", "--deny", study.await_waiting("north"))
                    seen["denied"] += asking.wait() == 2
                try:
                    study.fit(formula)
                except hushsum.InputError:
                    seen["refused"] += 1
                else:
                    sys.exit(f"{formula} was not refused")
            else:
                formula, options = rng.choice(RIGHT)
                truth = expected(formula, options.get("family", "gaussian"))
                np.testing.assert_allclose(study.fit(formula, **options).x, truth, 1e-7)
                seen["right"] += 1
            if killing:
                killer.join()
                seen["kills"] += 1
            if number % max(1, count // 10) == 0:
                sizes = {n: psutil.Process(p.process.pid) for n, p in sorted(study.running.items())}
                cells = (
                    f"{n} {p.memory_info().rss / 2**20:.1f} {p.num_fds()}" for n, p in sizes.items()
                )
                print(f"{number}:", ", ".join(cells), flush=True)
    print(dict(seen))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
