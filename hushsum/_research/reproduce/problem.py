"""The paper's sensor fusion experiments: their settings, their problems and one trial."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hushsum._research.reproduce.exchange import Exchange, plain_exchange
from hushsum_core.arrays import Array
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.paper import begin
from hushsum_core.methods.settings import Settings
from hushsum_core.models.sensor import draw_sensor, pooled_optimum
from hushsum_core.network.graphs import named_graph
from hushsum_core.network.schedule import EXCHANGES

AGENTS = 6
GRAPH_NAME = "chords"
GRAPH = named_graph(GRAPH_NAME, AGENTS)
_SENDERS, _RECEIVERS = np.array(GRAPH.edges).T

# Entry (i, j) is 1 where the graph has an edge either way.
UNDIRECTED: Array = np.zeros((AGENTS, AGENTS))
UNDIRECTED[_SENDERS, _RECEIVERS] = UNDIRECTED[_RECEIVERS, _SENDERS] = 1


@dataclass(frozen=True)
class Size:
    """The paper's (s, d), and the parameters that it changes with them."""

    rows: int
    dimension: int
    step: float
    dpgd_offset: float
    admm_largest_factor: float
    admm_gamma: float

    def __str__(self) -> str:
        return f"({self.rows}, {self.dimension})"


SMALL = Size(3, 2, step=1.1e-3, dpgd_offset=1e4, admm_largest_factor=0.5, admm_gamma=0.1)
LARGE = Size(9, 6, step=3e-4, dpgd_offset=2e4, admm_largest_factor=0.7, admm_gamma=0.01)
SIZES = (SMALL, LARGE)


class Problem:
    """The problem that `hushsum demo --seed` draws. Agent i's gradient is H_i x - b_i."""

    def __init__(self, size: Size, seed: int) -> None:
        self.size = size
        self.seed = seed
        self.sensors = [draw_sensor(seed, i, size.rows, size.dimension) for i in range(AGENTS)]
        self.optimum = pooled_optimum(self.sensors)
        origin = np.zeros(size.dimension)
        self.hessians: Array = np.array([sensor.hessian(origin) for sensor in self.sensors])
        self.linear_terms: Array = -np.array([sensor.gradient(origin) for sensor in self.sensors])


@dataclass(frozen=True)
class Trial:
    """All that a method is given. Methods that get the same trial meet the same edges.

    An iterate is an array with one row for each agent.
    """

    problem: Problem
    seed: int
    exchange: Exchange = plain_exchange

    @cached_property
    def start(self) -> Array:
        """The private starting points that Algorithm 1 draws in this trial."""
        pairs = zip(self.driver("paper").parties, self.problem.sensors, strict=True)
        start = np.array(
            [begin(party, sensor, self.problem.size.step).y for party, sensor in pairs]
        )
        start.flags.writeable = False
        return start

    def gradients(self, x: Array) -> Array:
        """Each agent's gradient at its own row of x."""
        products = (self.problem.hessians @ x[:, :, None])[:, :, 0]
        gradients: Array = products - self.problem.linear_terms
        return gradients

    def links(self) -> Iterator[Array]:
        """For each round, the matrix with 1 at (i, j) if j sends to i, or if j is i."""
        schedule = self.settings("paper").schedule(GRAPH, self.seed)
        for index in itertools.count():
            active = schedule.window(EXCHANGES, index)
            links = np.tile(np.eye(AGENTS), (len(active), 1, 1))
            links[:, _RECEIVERS, _SENDERS] = active
            yield from links

    def rng(self) -> np.random.Generator:
        """A new generator, the same at every call, for a method's own draws."""
        return np.random.default_rng([self.seed, 0xBA5E])

    def settings(self, method: str) -> Settings:
        return Settings(method=method, graph=GRAPH_NAME, seed=self.seed)

    def driver(self, method: str) -> MemoryDriver:
        settings = self.settings(method)
        return MemoryDriver(settings, settings.schedule(GRAPH, self.seed))


@dataclass(frozen=True)
class Method:
    """One line in the comparison.

    `iterates` yields x(0), x(1), ..., one for each round. If it ends, its last iterate stands.
    Every method runs at SMALL. One with `paillier` uses `Trial.exchange`, and is timed with it
    encrypted.
    """

    name: str
    iterates: Callable[[Trial], Iterator[Array]]
    also_large: bool = False
    paillier: bool = False

    @property
    def sizes(self) -> tuple[Size, ...]:
        return SIZES if self.also_large else (SMALL,)


def trials_of_one_problem(problem: Problem, count: int) -> list[Trial]:
    return [Trial(problem, _derive(problem.seed, 1, index)) for index in range(count)]


def trials_of_many_problems(size: Size, seed: int, count: int) -> list[Trial]:
    return [
        Trial(Problem(size, _derive(seed, 2, index)), _derive(seed, 3, index))
        for index in range(count)
    ]


def _derive(seed: int, purpose: int, index: int) -> int:
    return int(np.random.default_rng([seed, purpose, index]).integers(2**63))
