"""The methods. Each is a generator over a `Party`, with no sockets and no clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hushsum_core.network import Steps
from hushsum_core.registry import Registry

if TYPE_CHECKING:
    from hushsum_core.methods.objectives import Objective
    from hushsum_core.methods.party import Party, Solution


@dataclass(frozen=True, kw_only=True)
class Method:
    """An optimisation method, with all that the rest of the project needs to know of it."""

    run: Callable[["Party", "Objective"], Steps["Solution"]]
    # What other parties can learn, and what they can if the objective is the user's own.
    leaks: str
    leaks_of_own_objective: str | None = None
    # Whether an owner must list it in `allow_methods`.
    needs_consent: bool = True
    link_keys: str = "pairwise"
    # Which of the run keys `step` and `weight_range` it reads.
    reads: tuple[str, ...] = ()
    # Whether neighbours exchange iterates, and in how many first rounds every edge is active.
    exchanges: bool = False
    complete_rounds: int = 0


METHODS = Registry[Method](
    "METHOD",
    tracking="hushsum_core.methods.tracking",
    sealed="hushsum_core.methods.sealed",
    paper="hushsum_core.methods.paper",
)
DEFAULT_METHOD = "tracking"


def minimise(party: "Party", objective: "Objective") -> Steps["Solution"]:
    """Minimise the sum of all parties' objectives by the study's method."""
    solution = yield from METHODS[party.settings.method].run(party, objective)
    party.enter("finishing")
    return solution
