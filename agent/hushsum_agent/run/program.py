"""A party's own program as a task. It runs in a thread of its own, and its end is its last call."""

import logging
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.tasks import Perform, Task, require_own_code
from hushsum_core.errors import HushsumError, PartyError
from hushsum_core.methods.calls import Calls, MissedCalls
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps, T
from hushsum_core.network.totals import JointError
from hushsum_core.study import Study

_log = logging.getLogger("hushsum")


class Stopped(BaseException):
    """The run is over. No `except Exception` may keep a program going after that."""


@dataclass
class ProgramTask(Task):
    """`function` gets this task, and makes its `calls` through `call`."""

    function: Callable[["ProgramTask"], Any]
    has_program = True

    def open(self, study: Study, policy: Policy, name: str) -> bytes:
        require_own_code(study.model, policy)
        self.study = study
        self.policy = policy
        self.name = name
        self.calls = Calls(study.names)
        self.returned: Any = None
        self._joint: HushsumError | None = None
        self._uncaught: HushsumError | None = None
        return b""

    def run_program(self, perform: Perform) -> None:
        self._perform = perform
        perform(self.calls.join)
        while True:
            try:
                self.returned = self.function(self)
            except MissedCalls:
                number = self.calls.completed + 1
                _log.warning("%s was left out, and starts anew at call %d.", self.name, number)
                continue
            except Stopped:
                raise
            except BaseException as error:
                if error is not self._joint:
                    raise self.blame(error, "before") from error
                self._uncaught = self._joint
            return

    def call(self, steps: Callable[[Party], Steps[T]]) -> T:
        try:
            answer: T = self._perform(steps)
        except JointError as joint:
            self._joint = joint.error
            raise joint.error from None
        return answer

    def blame(self, error: BaseException, when: str = "in") -> HushsumError:
        """Only this party's owner sees an exception, which may quote data."""
        where = f"{when} call {self.calls.completed + 1}"
        if isinstance(error, HushsumError):
            public = f"{where}, {error.public}"
            return type(error)(f"At {self.name}, {where}: {error}", public=public)
        trace = "".join(traceback.format_exception(error)).rstrip()
        return PartyError(
            f"The program of {self.name} raised an exception {where}:\n{trace}",
            public=f"its program raised an exception {where}, whose traceback is in its own log",
        )

    def run(self, party: Party) -> Steps[Fit]:
        try:
            yield from self.calls.end(party)
        except MissedCalls:
            raise PartyError(
                f"The program of {self.name} has ended, but the others made calls without it.",
                public="its program ended while it was left out",
            ) from None
        if self._uncaught is not None:
            raise JointError(self._uncaught)
        return Fit(Solution(np.empty(0), True, 0, []), returned=self.returned)
