"""Programs: a party's own function, which makes as many calls as it likes on one set of keys."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from hushsum._api.options import ProblemOptions, plain, require_known, split_options, start_point
from hushsum._api.results import Result
from hushsum._results.record import make_record
from hushsum_agent.owner.policy import check_method
from hushsum_agent.run.program import ProgramTask
from hushsum_agent.run.tasks import ObjectiveTask
from hushsum_core import limits
from hushsum_core.arrays import Array, as_numpy
from hushsum_core.errors import InputError, listed
from hushsum_core.methods import METHODS
from hushsum_core.methods.objectives import UserFunction
from hushsum_core.methods.party import Party, Solution, Usage
from hushsum_core.models.model import changed_fields
from hushsum_core.models.results import Fit, PartyResult
from hushsum_core.network import Steps, ring
from hushsum_core.network.exchanges import pack_array
from hushsum_core.protocol.envelope import largest_message
from hushsum_core.study import Study


class Participant:
    """What a program is given. Every party makes the same calls in the same order.

    `name` is this party's own.
    """

    def __init__(self, task: ProgramTask) -> None:
        self._task = task
        self._calls = task.calls
        self._posed: tuple[object, Study, str] | None = None
        self.name: str = task.name

    @property
    def parties(self) -> tuple[str, ...]:
        """Who was in the last call, or who is there before the first."""
        return self._calls.parties

    @property
    def calls(self) -> int:
        """How many calls the run has completed. After a restart, it says where to go on."""
        return self._calls.completed

    @property
    def receivers(self) -> tuple[str, ...]:
        """Whom this party can send to in the coming round."""
        return self._calls.receivers

    def sum(self, array: ArrayLike) -> Array:
        """A secure sum of every party's array, which all get."""
        share = _numbers(array, limits.MAX_DIMENSION)
        if share.ndim > limits.MAX_AXES or not ring.fits(share):
            raise InputError(
                f"An array to be summed must have at most {limits.MAX_AXES} axes, and no value "
                f"that is NaN or beyond {ring.WIDE.largest:.0e}. Reshape or rescale it.",
                public="it has a value that cannot be summed",
            )
        return self._task.call(lambda party: self._calls.sum(party, share))

    def exchange(self, arrays: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Play one round: send arrays to any of the `receivers`, and return what came, by sender.

        They are encrypted but not masked, so each receiver sees what it is sent.
        """
        receivers = self._calls.receivers
        if not isinstance(arrays, Mapping) or not all(name in receivers for name in arrays):
            raise InputError(
                f"In this round, {self.name} can send to {listed(receivers) or 'nobody'}. Give "
                "`exchange` a dict with names from `me.receivers`, which changes every round.",
                public="it sent to a party that is not among its receivers",
            )
        payloads = {
            name: pack_array(_numbers(array, limits.MAX_EXCHANGED))
            for name, array in arrays.items()
        }
        return self._task.call(lambda party: self._calls.exchange(party, payloads))

    def solve(
        self, objective: UserFunction, start: ArrayLike, **options: Unpack[ProblemOptions]
    ) -> Result:
        """Minimise the sum of every party's objective, from the first party's `start`.

        The options are `method`, `rounds`, `step`, `l1`, `bounds`, `tol` and `callback`, as for
        `hushsum.solve`. A `ConvergenceError` comes at all parties, so they may catch it and go on.
        """
        require_known(options, ProblemOptions)
        point = start_point(start)
        problem = ObjectiveTask(
            objective, point, options.pop("tol", None), options.pop("callback", None)
        )
        # Checking the options takes as long as a small solve, so it is not done twice in a row.
        asked = (len(point), repr(plain(options)))
        if self._posed is None or self._posed[0] != asked or hasattr(options.get("bounds"), "lb"):
            self._posed = (asked, *self._study_of(len(point), options))
        _, study, what = self._posed
        problem.pose(study.model)
        if problem.tol is not None:
            what += f", tol {problem.tol:g}"

        warnings: list[str] = []

        def compute(party: Party) -> Steps[Solution]:
            party.settings = study.run
            party.take_usage()
            fit = yield from problem.run(party)
            warnings[:] = fit.warnings
            return fit.solution

        def steps(party: Party) -> Steps[tuple[Solution, Usage]]:
            solution = yield from self._calls.joint(party, what, compute)
            return solution, replace(party.take_usage(), rounds=solution.rounds)

        solution, usage = self._task.call(steps)
        members = tuple(map(study.names.index, self.parties))
        fit = Fit(solution, warnings=tuple(warnings))
        result = PartyResult(fit, members, usage, self._task.detours.all)
        return Result(make_record(study, {self.name: result}))

    def _study_of(self, dimension: int, options: Mapping[str, Any]) -> tuple[Study, str]:
        """The study with this call's problem, and the words by which parties compare theirs."""
        study = self._task.study
        given = changed_fields(study.model) | {"rounds": study.run.rounds} | dict(options)
        model, asked = split_options(given | {"dimension": dimension}, study.run.method)
        method = METHODS[asked.method]
        check_method(self._task.policy, asked.method)
        fits = largest_message(dimension) <= largest_message(study.dimension or 1)
        if method.complete_rounds and not (asked.method == study.run.method and fits):
            raise InputError(
                f"The {asked.method} method must be the whole run's, and with thousands of "
                "unknowns it needs a study of that dimension. Use another method."
            )
        step = asked.step or (study.run.step if asked.method == study.run.method else None)
        run = replace(study.run, method=asked.method, rounds=asked.rounds, step=step)
        shown = {"rounds": run.rounds, "step": run.step, "l1": model.l1}
        what = f"solve in {dimension} unknowns by {run.method}"
        what += "".join(f", {name} {value}" for name, value in shown.items() if value)
        if model.bounds:
            what += f", bounds {hashlib.sha256(repr(model.bounds).encode()).hexdigest()[:12]}"
        return dataclasses.replace(study, fixed_model=model, run=run, parent=study), what


Program = Callable[[Participant], Any]


def program_task(program: Program) -> ProgramTask:
    return ProgramTask(partial(_run, program))


def _run(program: Program, task: ProgramTask) -> Any:
    return program(Participant(task))


def _numbers(array: ArrayLike, most: int) -> Array:
    try:
        given = as_numpy(array)
    except (TypeError, ValueError):
        given = np.array(None)
    if given.dtype.kind not in "biuf":
        raise InputError(
            f"Only real numbers can be sent, and this is a {type(array).__name__} of something "
            "else. Give a number or an array.",
            public="it gave something other than an array of numbers",
        )
    limits.require_within(given.size, most, "numbers in one array", "Send it in several calls.")
    return given.astype("<f8", copy=False)
