"""How a run goes: the `[run]` table of a study."""

import math

import msgspec

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.limits import MIN_EDGE_PROB
from hushsum_core.methods import DEFAULT_METHOD, METHODS
from hushsum_core.network.graphs import Graph
from hushsum_core.network.schedule import Schedule

LINK_KEYS = ("pairwise", "shared")
DEFAULT_EDGE_PROB = 0.9


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    method: str = DEFAULT_METHOD
    timeout: float = 60.0
    graph: str = "exponential"
    edge_prob: float | None = None
    step: float | None = None
    rounds: int | None = None
    link_keys: str | None = None
    weight_range: float = 10.0
    seed: int | None = None
    drop_absent: bool = False

    def __post_init__(self) -> None:
        for name, value, choices in (
            ("method", self.method, METHODS),
            ("link_keys", self.link_keys, LINK_KEYS),
        ):
            if value is not None and value not in choices:
                raise InputError(f"Unknown {name} {value!r}. {did_you_mean(value, choices)}")
        for name in ("timeout", "step", "weight_range"):
            number = getattr(self, name)
            if number is not None and not (math.isfinite(number) and number > 0):
                raise InputError(f"{name} is {number}. Give a finite number above zero.")
        for name, least in (("rounds", 1), ("seed", 0)):
            whole = getattr(self, name)
            if whole is not None and not (isinstance(whole, int) and least <= whole < 2**63):
                raise InputError(f"{name} is {whole}. Give a whole number from {least} to 2^63.")
        if self.edge_prob is not None and not MIN_EDGE_PROB <= self.edge_prob <= 1:
            raise InputError(
                f"The edge probability is {self.edge_prob}. Give one from {MIN_EDGE_PROB} to 1."
            )
        if self.step is not None and "step" not in METHODS[self.method].reads:
            raise InputError(f"The {self.method} method has no step. Leave the step out.")

    @property
    def pairwise_keys(self) -> bool:
        return (self.link_keys or METHODS[self.method].link_keys) == "pairwise"

    def schedule(self, graph: Graph, seed: int) -> Schedule:
        """A periodic list runs as written unless a probability is given."""
        usual = DEFAULT_EDGE_PROB if len(graph.edge_sets) == 1 else 1.0
        opening = (graph.edges,) * METHODS[self.method].complete_rounds
        return Schedule(graph, self.edge_prob or usual, seed, opening)
