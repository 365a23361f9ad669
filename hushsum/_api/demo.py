"""The demo: sensors with synthetic measurements, whose optimum is known."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hushsum._api.options import split_options
from hushsum._results.record import Record, make_record
from hushsum_agent.run.tasks import SensorTask
from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.models.results import PartyResult
from hushsum_core.models.sensor import draw_sensor, pooled_optimum
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole


def run_demo(
    agents: int,
    rows: int,
    dimension: int,
    options: Mapping[str, Any],
    on_metrics: Callable[[Any], None] = lambda metrics: None,
) -> Record:
    """The seed draws the problem too. Without one, the problem is that of seed 0."""
    model, settings = split_options({**options, "dimension": dimension})
    if rows < 1:
        raise InputError(f"--rows is {rows}. Give each sensor one row or more.")
    limits.require_within(agents, limits.MAX_PARTIES, "parties", "Use fewer agents.")
    limits.require_within(
        agents * rows * dimension, limits.MAX_DEMO_NUMBERS, "measurements", "Use a smaller demo."
    )
    seed = settings.seed or 0
    roles = {f"sensor{i}": AgentRole(SensorTask(seed, i, rows)) for i in range(agents)}
    with LocalRun(model, settings, roles, on_metrics=on_metrics) as run:
        results: list[PartyResult] = run.wait()
    optimum = pooled_optimum([draw_sensor(seed, i, rows, dimension) for i in range(agents)])
    solutions = [result.fit.solution for result in results]
    worst = max(np.linalg.norm((s.point if s.own is None else s.own) - optimum) for s in solutions)
    error = float(worst / np.linalg.norm(optimum))
    return make_record(run.study, dict(zip(roles, results, strict=True)), error)
