"""The simulation's studies. Each has an optimum in closed form, for any set of members."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from hushsum_agent.run.tasks import ModelTask
from hushsum_core.methods import minimise
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.study import Study, load_graph
from hushsum_core.study.members import Address, Member
from hushsum_keydist.identity import Identity


def two_way_ring(size):
    return "".join(f"{a} -> {(a + step) % size}\n" for a in range(size) for step in (1, -1))


# Parties and [run]. Rare edges, or many rounds, outrun the first windows of the schedule.
STUDIES = [
    (3, {"method": "sealed", "graph": "ring"}),
    (2, {"method": "sealed", "graph": "ring", "edge_prob": 0.01}),
    (4, {"method": "sealed", "graph": "ring", "edge_prob": 0.02, "drop_absent": True}),
    (5, {"method": "sealed", "graph": "exponential", "link_keys": "shared"}),
    (2, {"method": "tracking", "graph": "ring"}),
    (3, {"method": "tracking", "graph": "ring", "edge_prob": 0.7}),
    (3, {"method": "tracking", "graph": "ring", "drop_absent": True}),
    (4, {"method": "tracking", "graph": "chords"}),
    (3, {"method": "paper", "graph": "ring", "step": 0.2}),
    (3, {"method": "paper", "graph": "complete", "step": 0.3, "edge_prob": 0.6}),
    (3, {"method": "paper", "graph": "ring", "step": 0.15, "rounds": 1100}),
    (5, {"method": "sealed", "graph": two_way_ring(5)}),
    (4, {"method": "tracking", "graph": two_way_ring(4)}),
]
WEIGHTS = [3, 3, 3, 2, 3, 3, 2, 1, 3, 1, 0.3, 3, 1]


class Bowl(Objective):
    """a x^2 / 2 - b x in each unknown, so the optimum is sum b / sum a."""

    dimension = 2

    def __init__(self, party):
        self.a, self.b = np.random.default_rng(party).uniform((0.8, 1), (1.2, 2), (2, 2)).T

    def value_and_gradient(self, x):
        return float(self.a @ x**2 / 2 - self.b @ x), self.gradient(x)

    def gradient(self, x):
        return self.a * x - self.b

    def hessian(self, x):
        return np.diag(self.a)


class Counts(Bowl):
    """a exp(x) - b x, so the optimum is log(sum b / sum a), several Newton steps away."""

    def value_and_gradient(self, x):
        return float(self.a @ np.exp(x) - self.b @ x), self.gradient(x)

    def gradient(self, x):
        return self.a * np.exp(x) - self.b

    def hessian(self, x):
        return np.diag(self.a * np.exp(x))


@dataclass
class SimTask(ModelTask):
    objective: Objective

    def load(self, model, policy, name):
        return self.objective.b.tobytes()

    def run(self, party):
        return Fit((yield from minimise(party, self.objective)))


@dataclass
class Problem:
    """The coordinator's identity is the last."""

    study: Study
    identities: list
    tasks: list

    def optimum(self, members):
        objectives = [self.tasks[member].objective for member in members]
        ratio = sum(each.b for each in objectives) / sum(each.a for each in objectives)
        return np.log(ratio) if isinstance(objectives[0], Counts) else ratio


def make_problem(size, **run):
    identities = [Identity() for _ in range(size + 1)]
    *parties, hub = (
        Member(f"party{place}", identity.public, Address("simulated", place + 1))
        for place, identity in enumerate(identities)
    )
    settings = Settings(**({"timeout": 20.0, "seed": 7} | run))
    graph, _ = load_graph(settings.graph, [party.name for party in parties], Path())
    kind = Bowl if settings.method == "paper" else Counts
    study = Study(Model(dimension=2), settings, hub, tuple(parties), graph)
    return Problem(study, identities, [SimTask(kind(party)) for party in range(size)])


@cache
def problem(index):
    size, run = STUDIES[index]
    return make_problem(size, **run)
