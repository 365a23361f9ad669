"""Sample each process's resident memory over a long demo run. Needs psutil.

python benchmarks/memory_over_time.py [ROUNDS] [AGENTS]
"""

import sys
from typing import Any

import numpy as np
import psutil

from hushsum_agent.run.tasks import SensorTask
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.models.sensor import draw_sensor, pooled_optimum
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole

SEED, ROWS, DIMENSION, SAMPLES = 0, 3, 2, 20


def main(rounds: int = 1_000_000, agents: int = 3) -> None:
    """The run is that of `hushsum demo --method paper`, watched from its launcher."""
    settings = Settings(method="paper", graph="chords", rounds=rounds)
    roles = {f"sensor{i}": AgentRole(SensorTask(SEED, i, ROWS)) for i in range(agents)}
    due = list(range(rounds // SAMPLES, rounds, rounds // SAMPLES))

    def sample(metrics: Any) -> None:
        if due and metrics.round >= due[0] and metrics.state == "running":
            due.pop(0)
            sizes = (psutil.Process(pid).memory_info().rss / 2**20 for pid in pids.values())
            print(f"{metrics.round:>12,}", *(f"{size:12.2f}" for size in sizes), flush=True)

    with LocalRun(Model(dimension=DIMENSION), settings, roles, on_metrics=sample) as run:
        pids = run.pids | {"coordinator": run.coordinator_pid}
        print("Resident MiB", *(f"{name:>12}" for name in pids), flush=True)
        results = run.wait()
    optimum = pooled_optimum([draw_sensor(SEED, i, ROWS, DIMENSION) for i in range(agents)])
    worst = max(np.linalg.norm(each.fit.solution.own - optimum) for each in results)
    print(f"Largest relative error after {rounds:,} rounds: {worst / np.linalg.norm(optimum):.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
