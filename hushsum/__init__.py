"""Fit one model across several parties' data without pooling it.

The names in `__all__` are the whole public API. They load on first use, so that the command
starts quickly.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from hushsum_core.errors import ConvergenceError, HushsumError, InputError, PartyError

if TYPE_CHECKING:
    from hushsum._api.cluster import Cluster, local_cluster
    from hushsum._api.local import describe, fit, solve, spawn
    from hushsum._api.party import run_agent
    from hushsum._api.plans import run_plan
    from hushsum._api.programs import Participant
    from hushsum._api.results import Description, FitResult, PlanResult, Result, load_result
    from hushsum._api.sites import Sites, connect
    from hushsum_agent.data.options import ReadOptions
    from hushsum_agent.owner.policy import Policy

__version__ = "3.0.0"

__all__ = [
    "Cluster",
    "ConvergenceError",
    "Description",
    "FitResult",
    "HushsumError",
    "InputError",
    "Participant",
    "PartyError",
    "PlanResult",
    "Policy",
    "ReadOptions",
    "Result",
    "Sites",
    "connect",
    "describe",
    "fit",
    "load_result",
    "local_cluster",
    "run_agent",
    "run_plan",
    "solve",
    "spawn",
]

_HOMES = {
    "hushsum._api.cluster": ("Cluster", "local_cluster"),
    "hushsum._api.local": ("describe", "fit", "solve", "spawn"),
    "hushsum._api.party": ("run_agent",),
    "hushsum._api.plans": ("run_plan",),
    "hushsum._api.programs": ("Participant",),
    "hushsum._api.results": ("Description", "FitResult", "PlanResult", "Result", "load_result"),
    "hushsum._api.sites": ("Sites", "connect"),
    "hushsum_agent.owner.policy": ("Policy",),
    "hushsum_agent.data.options": ("ReadOptions",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'hushsum' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

    # R's reticulate puts this module into the Python that it embeds.
    if "rpycall" in sys.builtin_module_names:
        import_module("hushsum._api.reticulate").attach(sys.modules[__name__])
