"""What an agent is there to compute. A task opens its data inside the agent, never before."""

import contextlib
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.owner.policy import Policy, Refusal, check_columns, check_rows
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods import minimise
from hushsum_core.methods.nonsmooth import Nonsmooth
from hushsum_core.methods.objectives import CustomObjective, UserFunction
from hushsum_core.methods.party import Party
from hushsum_core.methods.precision import FLOAT32_WARNING, SINGLE
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.roles import parse_model
from hushsum_core.models.formula.terms import is_plain_sum, require_parties
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.models.sensor import draw_sensor
from hushsum_core.network import Steps
from hushsum_core.network.totals import announce
from hushsum_core.protocol.detours import DetourLog
from hushsum_core.study import Study

if TYPE_CHECKING:
    from hushsum_agent.data.design.frame import ModelFrame
    from hushsum_agent.data.tables import Source

FAULT_IN_THE_DATA = "it cannot run this model on its data; ask its owner, who has been told why"

# Makes one call of a program, in as many attempts as it takes.
Perform = Callable[[Callable[[Party], Steps[Any]]], Any]


class Task(ABC):
    """What an agent computes. `frame` has the rows of a single model once they are loaded.

    `run` is its last call, and its only one unless it `has_program`.
    """

    frame: "ModelFrame | None" = None
    has_program = False
    # Set by the agent: the links that it has heard were down.
    detours: DetourLog

    @abstractmethod
    def open(self, study: Study, policy: Policy, name: str) -> bytes:
        """Open and check the data, and return a fingerprint that ties a checkpoint to it."""

    @abstractmethod
    def run(self, party: Party) -> Steps[Fit]:
        """One attempt. It may be abandoned at any wait, and called again."""

    def run_program(self, perform: Perform) -> None:  # noqa: B027
        """Make the calls before the last."""

    def blame(self, error: BaseException) -> BaseException:
        """The error to report for one that came up in those calls."""
        return error


class ModelTask(Task):
    """The study's own model. A fault in the data ends the agent, whose owner is at hand."""

    def open(self, study: Study, policy: Policy, name: str) -> bytes:
        require_parties(study.model, study.names)
        return self.load(study.model, policy, name)

    @abstractmethod
    def load(self, model: Model, policy: Policy, name: str) -> bytes: ...


@dataclass
class SensorTask(ModelTask):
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
class ObjectiveTask(ModelTask):
    """A user's own function. The first party's `start` is everyone's."""

    function: UserFunction
    start: Array | None = None
    tol: float | None = None
    callback: Callable[[Array], object] | None = None

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        require_own_code(model, policy)
        self.pose(model)
        objective = CustomObjective(self.function, self._start, self._nonsmooth)
        # A function cannot be hashed, but its answers can. Half the bits allow for BLAS's whims.
        answers = np.append(*objective.value_and_gradient(objective.start()))
        with np.errstate(over="ignore"):
            return hashlib.sha256(answers.astype(np.float32).tobytes()).digest()

    def pose(self, model: Model) -> None:
        assert model.dimension is not None
        check_problem(self.tol, self.callback)
        self._start = np.zeros(model.dimension) if self.start is None else self.start
        if self._start.shape != (model.dimension,) or not np.isfinite(self._start).all():
            raise InputError(f"The start must be {model.dimension} finite numbers in a flat list.")
        lower, upper = np.array(model.numeric_bounds()).T
        self._nonsmooth = Nonsmooth(model.l1, lower, upper) if model.l1 or model.bounds else None

    def run(self, party: Party) -> Steps[Fit]:
        start = yield from announce(party.net, self._start.shape, lambda: self._start)
        name = party.net.names[party.net.me]
        objective = CustomObjective(self.function, start, self._nonsmooth, name)
        objective.tol = self.tol
        party.callback = self.callback
        solution = yield from minimise(party, objective)
        return Fit(solution, warnings=(FLOAT32_WARNING,) if objective.precision is SINGLE else ())


def require_own_code(model: Model, policy: Policy) -> None:
    if model.dimension is None:
        raise InputError(
            "The study describes a regression, so give data. For your own objective or "
            "program, its [model] needs `dimension` instead."
        )
    if policy.min_rows or policy.allow_columns is not None:
        raise InputError(
            "Rows and columns cannot be checked inside your own objective. Take min_rows "
            "and allow_columns out of the policy."
        )


def check_problem(tol: object, callback: object) -> None:
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}. Give a number between 0 and 1, such as 1e-6.")
    if callback is not None and not callable(callback):
        raise InputError("The callback must be a function, which is given each iterate.")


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
class TableTask(ModelTask):
    """A model of one party's table. In a `local` run, the guards warn in the result alone."""

    source: "Source"
    options: ReadOptions = field(default_factory=ReadOptions)
    edits: Mapping[str, ColumnEdit] = field(default_factory=dict)
    local: bool = False

    def load(self, model: Model, policy: Policy, name: str) -> bytes:
        from hushsum_agent.data.design.frame import ModelFrame
        from hushsum_agent.data.design.reading import TableReader
        from hushsum_agent.run.analysis import Analysis

        if model.dimension is not None:
            raise InputError(
                "The study describes a custom objective, which needs `hushsum.run_agent` in "
                "Python. For a data file, its [model] needs a formula."
            )
        with faults_stay_here():
            permit = partial(check_columns, policy)
            reader = TableReader(self.source, self.options, self.edits, permit, name)
            self.frame = ModelFrame(reader.read(model), model, self.options, name)
            check_rows(policy, self.frame.rows_used)
            self._analysis = Analysis(self.frame, model, policy, name, local=self.local)
        # A local run keeps no checkpoint.
        return b"" if self.local else self.frame.data.fingerprint()

    def run(self, party: Party) -> Steps[Fit]:
        with faults_stay_here():
            return (yield from self._analysis.run(party))


@contextlib.contextmanager
def faults_stay_here() -> Iterator[None]:
    """The model decides which fault the data shows, so even its kind could tell of one person."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, Refusal):
            error.public = FAULT_IN_THE_DATA
        raise
