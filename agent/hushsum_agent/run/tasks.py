"""What an agent is there to compute. A task opens its data inside the agent, never before."""

import hashlib
import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.policy import Policy, check_data
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods import minimise
from hushsum_core.methods.objectives import CustomObjective, UserFunction
from hushsum_core.methods.party import Party
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.layout import Layout, merge_schemas, settle, with_moments
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.models.sensor import draw_sensor
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import decide, decide_array, gather, total

if TYPE_CHECKING:
    from hushsum_agent.data.tables import Source

_log = logging.getLogger("hushsum")


class Task(ABC):
    @abstractmethod
    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        """Open and check the data, and return a fingerprint that ties a checkpoint to it."""

    @abstractmethod
    def run(self, party: Party) -> Steps[Fit]:
        """One attempt. It may be abandoned at any wait, and called again."""


@dataclass
class SensorTask(Task):
    """One sensor of the paper's synthetic problem."""

    seed: int
    place: int
    rows: int

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        self.objective = draw_sensor(self.seed, self.place, self.rows, model.dimension or 0)
        return hashlib.sha256(self.objective.observations.tobytes()).digest()

    def run(self, party: Party) -> Steps[Fit]:
        return Fit((yield from minimise(party, self.objective)))


@dataclass
class ObjectiveTask(Task):
    """A user's own function. The first party's `start` is everyone's."""

    function: UserFunction
    start: Array | None = None

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        if model.dimension is None:
            raise InputError(
                "The study describes a regression, so give data. For your own objective, its "
                "[model] needs `dimension` instead."
            )
        if policy.min_rows or policy.allow_columns is not None:
            raise InputError(
                "Rows and columns cannot be checked inside your own objective. Take min_rows "
                "and allow_columns out of the policy."
            )
        self._start = np.zeros(model.dimension) if self.start is None else self.start
        if self._start.shape != (model.dimension,) or not np.isfinite(self._start).all():
            raise InputError(f"The start must be {model.dimension} finite numbers in a flat list.")
        objective = CustomObjective(self.function, self._start)
        # A function cannot be hashed, but its answers can. Half the bits allow for BLAS's whims.
        answers = np.append(*objective.value_and_gradient(self._start))
        return hashlib.sha256(answers.astype(np.float32).tobytes()).digest()

    def run(self, party: Party) -> Steps[Fit]:
        start = yield from decide_array(party.net, self._start.shape, lambda: self._start)
        objective = CustomObjective(self.function, self._start if start is None else start)
        return Fit((yield from minimise(party, objective)))


def late_imports(model: Model) -> list[str]:
    """What `load` and `run` will import. A launcher that only describes the task is spared it."""
    modules = ["hushsum_agent.data.design.site", FAMILIES.modules[model.family]]
    return modules if model.formula is None else [*modules, "hushsum_core.models.formula.algebra"]


@dataclass
class RegressionTask(Task):
    source: "Source"
    options: ReadOptions = field(default_factory=ReadOptions)

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        from hushsum_agent.data.design.site import SiteData

        if model.dimension is not None:
            raise InputError(
                "The study describes a custom objective, which needs `hushsum.run_agent` in "
                "Python. For a data file, its [model] needs a formula."
            )
        self._model = model
        self.site = SiteData.open(self.source, model, self.options, party=name)
        for note in self.site.notes:
            _log.warning("%s", note)
        check_data(policy, self.site.columns_used, self.site.rows_used)
        return self.site.fingerprint

    def run(self, party: Party) -> Steps[Fit]:
        layout, model = (yield from self._agree_on_layout(party.net)), self._model
        fit = yield from FAMILIES[model.family].fit(party, self.site.design(layout), model.l2)
        return replace(fit, layout=layout)

    def _agree_on_layout(self, net: Network) -> Steps[Layout]:
        schema = yield from gather(net, self.site.schema(), merge_schemas)
        layout = yield from decide(net, Layout, partial(settle, self._model, schema))
        while (share := self.site.moments(layout)) is not None:
            sums = yield from total(net, share)
            layout = yield from decide(net, Layout, partial(with_moments, layout, sums))
        return layout
