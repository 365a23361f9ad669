"""One site's part in a plan: its steps in turn, on one set of keys and one reading of the table."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.owner.policy import Policy, Refusal
from hushsum_agent.run.tasks import Task, faults_stay_here
from hushsum_core.errors import InputError, error_for, peer_fault
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.formula import model_formula
from hushsum_core.models.results import Estimates, Failure, Fit, StepResult
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import JointError, Shares, decide, total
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
        assert self.data is not None
        party.net.anonymous = True
        self._rows: dict[str, bytes] = {}
        if self._plan.is_single:
            return (yield from self._step(party, *self._plan.models))
        results: dict[str, StepResult] = {}
        for place, name in enumerate(self._plan.models):
            party.begin_step(place)
            try:
                self._require_sources(name, results)
                fit = yield from self._step(party, name)
                fit = yield from self._compare(party.net, name, fit, results)
            except JointError as joint:
                error = joint.error
                refused = isinstance(error, Refusal)
                failure = Failure(error.exit_code, str(error), error.public, refused)
                results[name] = StepResult(party.take_usage(), failure=failure)
            else:
                results[name] = StepResult(party.take_usage(), fit)
                self.data.note_fit(name, fit)
        return Fit(Solution(np.empty(0), True, 0, []), steps=results)

    def _require_sources(self, name: str, results: Mapping[str, StepResult]) -> None:
        """Every party knows of the failure, so all leave the step together."""
        for source in model_formula(self._plan.models[name]).predicted_by:
            if (failure := results[source].failure) is not None:
                problem = f"It needs the step {source!r}, which gave no result."
                raise JointError(error_for(failure.exit_code, problem))

    def _step(self, party: Party, name: str) -> Steps[Fit]:
        from hushsum_agent.run.analysis import Analysis
        from hushsum_agent.run.unused_levels import level_flags, without_unused_levels

        assert self.data is not None
        net = party.net
        model = self._plan.models[name]
        frame = None
        try:
            frame = self.data.frame(name)
            analysis = Analysis(frame, model, self._policy, self._name, local=self.local)
            self._rows[name] = hashlib.sha256(frame.data.rows.data).digest()
        except InputError as fault:
            net.note_fault(fault)
        # As in R, a subgroup's model does without the codebook's levels that it lacks.
        trims = bool(self._plan.codebook) and not model.descriptive
        shares: Shares = {"counts": level_flags(model, frame)} if trims else {}
        sums = yield from total(net, {"objections": 0.0, **shares})
        yield from decide(net, bool, lambda: True)
        if net.fault is not None:
            raise peer_fault(net.names[0], "passed over a party that cannot go on")
        if trims and net.leads:
            analysis.laid_out = without_unused_levels(model, sums["counts"])
        with faults_stay_here():
            return (yield from analysis.run(party))

    def _compare(
        self, net: Network, name: str, fit: Fit, results: Mapping[str, StepResult]
    ) -> Steps[Fit]:
        from hushsum_core.models.likelihood_ratio import with_likelihood_ratio

        if name not in self._plan.steps or (step := self._plan.steps[name].compare) is None:
            return fit
        other = results[step].fit
        differs = other is not None and self._rows[name] != self._rows[step]
        sums = yield from total(net, {"other_rows": float(differs)})

        def compared() -> Estimates:
            assert fit.estimates is not None
            theirs = None if other is None else other.estimates
            return with_likelihood_ratio(fit.estimates, theirs, step, not sums["other_rows"])

        return replace(fit, estimates=(yield from decide(net, Estimates, compared)))
