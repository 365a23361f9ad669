"""The demo: sensors with synthetic measurements, whose optimum is known."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from hushsum._api.options import split_options
from hushsum._api.programs import Participant, program_task
from hushsum._results.record import Record, make_record
from hushsum_agent.run.tasks import SensorTask
from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.models.results import PartyResult
from hushsum_core.models.sensor import (
    SensorFusion,
    draw_reading,
    draw_sensor,
    moving_target,
    pooled_optimum,
)
from hushsum_core.study import Study
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole

if TYPE_CHECKING:
    from hushsum_keydist.identity import Identity

_SECONDS_BETWEEN_READINGS = 0.1
_SHOWN_READINGS = 100


def run_demo(
    agents: int,
    rows: int,
    dimension: int,
    options: Mapping[str, Any],
    on_metrics: Callable[[Any], None] = lambda metrics: None,
) -> Record:
    """The seed draws the problem too. Without one, the problem is that of seed 0."""
    model, settings = _checked(agents, rows, dimension, options)
    seed = settings.seed or 0
    roles = {f"sensor{i}": AgentRole(SensorTask(seed, i, rows)) for i in range(agents)}
    with LocalRun(model, settings, roles, on_metrics=on_metrics) as run:
        results: list[PartyResult] = run.wait()
    optimum = pooled_optimum([draw_sensor(seed, i, rows, dimension) for i in range(agents)])
    solutions = [result.fit.solution for result in results]
    worst = max(np.linalg.norm((s.point if s.own is None else s.own) - optimum) for s in solutions)
    error = float(worst / np.linalg.norm(optimum))
    return make_record(run.study, dict(zip(roles, results, strict=True)), error)


def _checked(
    agents: int, rows: int, dimension: int, options: Mapping[str, Any]
) -> tuple[Model, Settings]:
    model, settings = split_options({**options, "dimension": dimension})
    if rows < 1:
        raise InputError(f"--rows is {rows}. Give each sensor one row or more.")
    limits.require_within(agents, limits.MAX_PARTIES, "parties", "Use fewer agents.")
    limits.require_within(
        agents * rows * dimension, limits.MAX_DEMO_NUMBERS, "measurements", "Use a smaller demo."
    )
    return model, settings


def run_moving_demo(
    agents: int,
    rows: int,
    dimension: int,
    options: Mapping[str, Any],
    on_metrics: Callable[[Any], None],
    readings: int,
) -> Record:
    """The last reading's result, with the worst error of all readings.

    The coordinator never sees an answer, so the first sensor tells this launcher of each.
    """
    method = "tracking" if options.get("step") else "sealed"
    model, settings = _checked(agents, rows, dimension, {"method": method, **options})
    if dimension < 2 or readings < 1:
        raise InputError("A moving target needs --dim 2 or more, and --readings 1 or more.")
    draw = partial(draw_reading, settings.seed or 0, rows=rows, dimension=dimension)
    track: list[tuple[float, ...]] = []
    errors: list[float] = []

    def on_report(report: Any) -> None:
        if not isinstance(report, tuple):
            on_metrics(replace(report, track=tuple(track)))
            return
        reading, parties, x = report
        optimum = pooled_optimum([draw(names.index(name), reading=reading) for name in parties])
        errors.append(float(np.linalg.norm(x - optimum) / np.linalg.norm(optimum)))
        track.append(tuple(map(float, (*moving_target(reading, dimension)[:2], *x[:2]))))
        del track[:-_SHOWN_READINGS]

    names = [f"sensor{i}" for i in range(agents)]
    roles = {name: _MovingSensor(partial(draw, i), readings) for i, name in enumerate(names)}
    with LocalRun(model, settings, roles, modules=[__name__], on_metrics=on_report) as run:
        last: Record = run.wait()[0].fit.returned
    return replace(
        last,
        max_error=max(errors),
        notes=(f"x is for the last of {readings:,} readings, and the distance is the worst.",),
    )


class _MovingSensor(AgentRole):
    def __init__(self, draw: Callable[..., SensorFusion], readings: int) -> None:
        self._draw = draw
        self._readings = readings

    def play(self, study: Study, identity: "Identity", report: Callable[[object], None]) -> object:
        self.task = program_task(partial(self._follow, report))
        return super().play(study, identity, report)

    def _follow(self, report: Callable[[object], None], me: Participant) -> Record:
        x = self._draw(reading=0).start()
        for reading in range(me.calls, self._readings):
            result = me.solve(self._draw(reading=reading).value_and_gradient, x)
            x = result.x
            if me.name == result.parties[0]:
                report((reading, result.parties, x))
            time.sleep(_SECONDS_BETWEEN_READINGS)
        return result._record
