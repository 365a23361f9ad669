"""Running time as the paper defines it: the computation of all agents together.

Here that is CPU time, from the first round on. Start-up and making keys are left out.
"""

import dataclasses
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import msgspec
import numpy as np

from hushsum._research.reproduce.exchange import Exchange
from hushsum._research.reproduce.problem import AGENTS, Method, Size, Trial
from hushsum_agent.run.tasks import SensorTask
from hushsum_core.arrays import Array
from hushsum_core.methods.paper import begin
from hushsum_core.methods.party import Party
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, total
from hushsum_core.study import Study
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole

if TYPE_CHECKING:
    from hushsum_keydist.identity import Identity

Basis = Literal["measured", "extrapolated", "not measured"]


class Timing(msgspec.Struct, frozen=True):
    """A timed run. Entry k of `elapsed` is the seconds that k + 1 encrypted iterations took.

    `deviation` is how far the last of them lies from the same run with no encryption, relative
    to its length. It is None if nothing was timed, or if the run diverged. `cost` is the seconds
    for one iteration, from which longer runs are extrapolated.
    """

    method: str
    size: str
    cost: float | None = None
    elapsed: list[float] = []
    deviation: float | None = None

    def seconds(self, iterations: int | None) -> tuple[float | None, Basis]:
        if iterations is None or self.cost is None:
            return None, "not measured"
        if iterations <= len(self.elapsed):
            return self.elapsed[iterations - 1], "measured"
        return iterations * self.cost, "extrapolated"


def time_processes(method: Method, trial: Trial, rounds: int, repeats: int) -> Timing:
    """Algorithm 1 with a process for each agent, over AES-GCM links: the median of `repeats`."""
    problem = trial.problem
    size = trial.problem.size
    runs = []
    for _ in range(repeats):
        roles = {
            f"sensor{i}": TimedRole(TimedTask(problem.seed, i, size.rows, size.step, rounds))
            for i in range(AGENTS)
        }
        model = Model(dimension=size.dimension)
        settings = trial.settings("paper")
        with LocalRun(model, settings, roles, modules=[TimedRole.__module__]) as run:
            clocks, iterates = zip(*run.wait(), strict=True)
        runs.append(np.sum(clocks, axis=0))
    deviation = _deviation(method, trial, rounds, np.array(iterates))
    elapsed = np.median(runs, axis=0).tolist()
    return Timing(method.name, str(size), elapsed[-1] / rounds, elapsed, deviation)


def time_paillier(
    method: Method, trial: Trial, rounds: int, exchange: Exchange, tell: Callable[[str], None]
) -> Timing:
    """All agents take turns in this thread, so the baseline pays nothing for a network."""
    iterates = method.iterates(dataclasses.replace(trial, exchange=exchange))
    x = next(iterates)
    elapsed = list[float]()
    began = time.thread_time()
    with np.errstate(all="ignore"):
        for x in itertools.islice(iterates, rounds):
            elapsed.append(time.thread_time() - began)
            tell(f"{len(elapsed):,} of {rounds:,} iterations")
            # A diverging iterate would soon not fit in a ciphertext.
            if not np.abs(x).max() < 1e100:
                break
    deviation = _deviation(method, trial, len(elapsed), x)
    cost = elapsed[-1] / len(elapsed) if elapsed else None
    return Timing(method.name, str(trial.problem.size), cost, elapsed, deviation)


def scale_paillier(timing: Timing, timed: Size, size: Size) -> Timing:
    """Each coordinate is a ciphertext of its own, so the cost is in proportion to their number."""
    cost = None if timing.cost is None else timing.cost * size.dimension / timed.dimension
    return Timing(timing.method, str(size), cost)


def _deviation(method: Method, trial: Trial, rounds: int, encrypted: Array) -> float | None:
    with np.errstate(all="ignore"):
        plain = next(itertools.islice(method.iterates(trial), rounds, None))
        deviation = float(np.linalg.norm(encrypted - plain) / np.linalg.norm(plain))
    return deviation if np.isfinite(deviation) else None


@dataclass
class TimedTask(SensorTask):
    """Algorithm 1, timed. `clock` is the whole process's CPU time, ZeroMQ's threads included."""

    step: float
    rounds: int

    def run(self, party: Party) -> Steps[Fit]:
        yield from _meet(party)
        clock = self.clock = [time.process_time()]
        party.observe = lambda *_: clock.append(time.process_time())
        push_sum = begin(party, self.objective, self.step)
        yield from push_sum.open()
        yield from push_sum.run(1, self.rounds - 1)
        self.iterate = push_sum.x
        yield from _meet(party)
        # The parties agree on no point beyond the start: `TimedRole` returns their iterates.
        return Fit(party.solution(self.objective.start()))


def _meet(party: Party) -> Steps[None]:
    """Keeps start-up and shut-down out of every agent's timed rounds."""
    yield from total(party.net, {"barrier": 0.0})
    yield from decide(party.net, bool, lambda: True)


@dataclass
class TimedRole(AgentRole):
    task: TimedTask

    def play(self, study: Study, identity: "Identity", report: Callable[[object], None]) -> object:
        super().play(study, identity, report)
        return np.array(self.task.clock[1:]) - self.task.clock[0], self.task.iterate
