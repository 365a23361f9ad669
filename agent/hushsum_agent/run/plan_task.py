"""One site's part in a plan: its steps in turn, on one set of keys and one reading of the table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.owner.policy import Policy, Refusal
from hushsum_agent.run.tasks import Task, faults_stay_here
from hushsum_core.errors import InputError, peer_fault
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.results import Failure, Fit, StepResult
from hushsum_core.network import Steps
from hushsum_core.network.totals import JointError, decide, total
from hushsum_core.study import Study

if TYPE_CHECKING:
    from hushsum_agent.data.tables import Source
    from hushsum_agent.owner.plan_data import PlanData


@dataclass
class PlanTask(Task):
    """A fault in this site's values travels in a total. So all parties leave that step together,
    and nobody learns whose values they were."""

    source: "Source"
    options: ReadOptions = field(default_factory=ReadOptions)
    edits: Mapping[str, ColumnEdit] = field(default_factory=dict)
    local: bool = False
    data: "PlanData | None" = None

    def open(self, study: Study, policy: Policy, name: str) -> bytes:
        """A second call keeps the table, since the run must use the rows that were reviewed."""
        from hushsum_agent.owner.plan_data import PlanData

        assert study.plan is not None
        self._plan = study.plan
        self._policy = policy
        self._name = name
        if self.data is None:
            with faults_stay_here():
                self.data = PlanData(
                    self.source, self.options, self.edits, study.plan, policy, name
                )
        return b""

    def run(self, party: Party) -> Steps[Fit]:
        party.net.anonymous = True
        if self._plan.is_single:
            return (yield from self._step(party, *self._plan.models))
        results = {}
        for place, name in enumerate(self._plan.models):
            party.begin_step(place)
            try:
                fit = yield from self._step(party, name)
            except JointError as joint:
                error = joint.error
                refused = isinstance(error, Refusal)
                failure = Failure(error.exit_code, str(error), error.public, refused)
                results[name] = StepResult(party.take_usage(), failure=failure)
            else:
                results[name] = StepResult(party.take_usage(), fit)
        return Fit(Solution(np.empty(0), True, 0, []), steps=results)

    def _step(self, party: Party, name: str) -> Steps[Fit]:
        from hushsum_agent.run.analysis import Analysis

        assert self.data is not None
        try:
            frame = self.data.frame(name)
            analysis = Analysis(
                frame, self._plan.models[name], self._policy, self._name, local=self.local
            )
        except InputError as fault:
            party.net.note_fault(fault)
        yield from total(party.net, {"objections": 0.0})
        yield from decide(party.net, bool, lambda: True)
        if party.net.fault is not None:
            raise peer_fault(party.net.names[0], "passed over a party that cannot go on")
        with faults_stay_here():
            return (yield from analysis.run(party))
