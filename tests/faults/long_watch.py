"""As root: python tests/faults/long_watch.py [SECONDS]

Six agents in network namespaces follow a moving target. Every two seconds, other links fail. One
agent is killed and restarted at once, and later killed, left out and taken back.
"""

import asyncio
import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

PAUSE = 0.5
TIMEOUT = 8


def agent(folder, name):
    import hushsum
    from faults.following import follow

    policy = hushsum.Policy(allow_settings=["drop_absent"])
    files = (Path(folder, "study.toml"), Path(folder, f"{name}.key"))
    asyncio.run(hushsum.run_agent(*files, program=partial(follow, folder, PAUSE), policy=policy))


def main(seconds=600):
    from faults.following import SIX, answers, worst_error
    from support.namespaces import Hosts
    from support.studies import HandStudy

    with tempfile.TemporaryDirectory() as folder, Hosts(("coordinator", *SIX)) as hosts:
        addresses = {name: f"{ip}:7400" for name, ip in hosts.ip.items()}
        run = {"graph": "complete", "drop_absent": True, "timeout": TIMEOUT}
        with HandStudy(
            Path(folder), SIX, addresses=addresses, model={"dimension": 2}, **run
        ) as study:

            def launch(name):
                return study.start([*hosts.prefix(name), sys.executable, __file__, folder, name])

            agents = {name: launch(name) for name in SIX}
            hub = study.coordinator("--verbose", prefix=hosts.prefix("coordinator"))
            hub.wait_for("Running")
            began = time.monotonic()
            events = [(0.2, "kill"), (0.2, "start"), (0.4, "kill"), (0.7, "start")]
            pairs = list(itertools.combinations(SIX, 2))
            while (passed := (time.monotonic() - began) / seconds) < 1:
                hosts.cut(*random.sample(pairs, 3))
                while events and events[0][0] <= passed:
                    if events.pop(0)[1] == "kill":
                        agents["north"].process.kill()
                        agents["north"].wait()
                    else:
                        agents["north"] = launch("north")
                time.sleep(2)
            Path(folder, "stop").touch()
            for process in (*agents.values(), hub):
                assert process.wait() == 0, process.stderr
            seen = answers(folder, "south")
            assert [number for number, _, _ in seen] == list(range(len(seen)))
            sizes = Counter(len(parties) for _, parties, _ in seen)
            worst = worst_error(folder)
            print(f"{len(seen):,} readings, by the number of parties: {dict(sizes)}")
            print(f"{hub.stderr.count('is down'):,} outages. Worst relative error: {worst:.1e}")
            assert sizes[5] and len(seen[-1][1]) == 6 and worst < 1e-9


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    agent(*sys.argv[1:]) if len(sys.argv) == 3 else main(*map(int, sys.argv[1:]))
