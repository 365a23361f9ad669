"""What an agent is there to compute. A task opens its data inside the agent, never before."""

import contextlib
import hashlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.owner.policy import Policy, Refusal, check_columns, check_rows
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods import minimise
from hushsum_core.methods.nonsmooth import Nonsmooth
from hushsum_core.methods.objectives import CustomObjective, UserFunction
from hushsum_core.methods.party import Party
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.roles import parse_model
from hushsum_core.models.formula.terms import is_plain_sum
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.models.sensor import draw_sensor
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import announce, decide, total

if TYPE_CHECKING:
    from hushsum_agent.data.design.frame import ModelFrame
    from hushsum_agent.data.tables import Source, Table

FAULT_IN_THE_DATA = "it cannot run this model on its data; ask its owner, who has been told why"

_log = logging.getLogger("hushsum")


class Task(ABC):
    """What an agent computes. `frame` has a table's rows once they are loaded."""

    frame: "ModelFrame | None" = None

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
        lower, upper = np.array(model.numeric_bounds()).T
        self._nonsmooth = Nonsmooth(model.l1, lower, upper) if model.l1 or model.bounds else None
        objective = CustomObjective(self.function, self._start, self._nonsmooth)
        # A function cannot be hashed, but its answers can. Half the bits allow for BLAS's whims.
        answers = np.append(*objective.value_and_gradient(objective.start()))
        with np.errstate(over="ignore"):
            return hashlib.sha256(answers.astype(np.float32).tobytes()).digest()

    def run(self, party: Party) -> Steps[Fit]:
        start = yield from announce(party.net, self._start.shape, lambda: self._start)
        objective = CustomObjective(self.function, start, self._nonsmooth)
        return Fit((yield from minimise(party, objective)))


def late_imports(model: Model) -> list[str]:
    """What `load` and `run` will import. A launcher that only describes the task is spared it."""
    needed = {
        "hushsum_agent.run.analysis": True,
        "hushsum_core.models.formula.algebra": not is_plain_sum(parse_model(model).pieces),
        "scipy.interpolate": "ns(" in (model.formula or ""),
    }
    if not model.descriptive:
        needed[FAMILIES.modules[model.family]] = True
        needed |= dict.fromkeys(FAMILIES[model.family].libraries, True)
    return [module for module, is_needed in needed.items() if is_needed]


@dataclass
class TableTask(Task):
    """A model of one party's table. In a `local` run, the guards warn in the result alone.

    Which party's values cannot run a model would tell an analyst who has such a value. So if
    `anonymous`, that fault waits for the run, where it travels in a total.
    """

    source: "Source"
    options: ReadOptions = field(default_factory=ReadOptions)
    edits: Mapping[str, ColumnEdit] = field(default_factory=dict)
    local: bool = False
    anonymous: bool = False
    column_hashes: dict[str, str] = field(default_factory=dict)
    _loaded_for: Model | None = None
    _fault: InputError | None = None
    _fingerprint: bytes = b""

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        from hushsum_agent.data.design.frame import read_columns
        from hushsum_agent.data.hashes import hash_columns

        # The run must use the very rows that were reviewed.
        if model == self._loaded_for:
            return self._fingerprint
        if model.dimension is not None:
            raise InputError(
                "The study describes a custom objective, which needs `hushsum.run_agent` in "
                "Python. For a data file, its [model] needs a formula."
            )
        with _faults_stay_here():
            permit = partial(check_columns, policy)
            table = read_columns(self.source, model, self.options, self.edits, permit, name)
            if self.anonymous:
                self.column_hashes = hash_columns(table, self.options)
            try:
                self._prepare(table, model, policy, name)
            except InputError as fault:
                if not self.anonymous:
                    raise
                self._fault = fault
        self._loaded_for = model
        return self._fingerprint

    def _prepare(self, table: "Table", model: Model, policy: Policy, name: str) -> None:
        from hushsum_agent.data.design.frame import ModelFrame
        from hushsum_agent.run.analysis import Analysis
        from hushsum_agent.run.warnings import tell_owner

        frame = ModelFrame(table, model, self.options, name)
        for note in frame.notes:
            _log.warning("%s", note)
        for doubt in frame.doubts:
            tell_owner(frame, doubt)
        check_rows(policy, frame.rows_used)
        self._analysis = Analysis(frame, model, policy, name, local=self.local)
        self.frame = frame
        # Neither of those runs keeps a checkpoint.
        if not (self.local or self.anonymous):
            self._fingerprint = frame.data.fingerprint()

    def run(self, party: Party) -> Steps[Fit]:
        if self.anonymous:
            yield from _hear_faults(party.net, self._fault)
        with _faults_stay_here():
            return (yield from self._analysis.run(party))


def _hear_faults(net: Network, fault: InputError | None) -> Steps[None]:
    net.anonymous = True
    net.fault = fault
    yield from total(net, {"objections": 0.0})
    yield from decide(net, bool, lambda: True)


@contextlib.contextmanager
def _faults_stay_here() -> Iterator[None]:
    """The model decides which fault the data shows, so even its kind could tell of one person."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, Refusal):
            error.public = FAULT_IN_THE_DATA
        raise
