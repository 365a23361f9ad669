"""A standing site's judgement of a request: run it, refuse it, or put it to the owner."""

import logging
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.approvals import Approval, Approvals
from hushsum_agent.owner.consent import describe_run
from hushsum_agent.owner.ledger import LEDGER_FILE, Entry, Ledger, differencing, read_ledger
from hushsum_agent.owner.policy import (
    Policy,
    Refusal,
    check_columns,
    check_study,
    how_to_allow,
    refuse,
)
from hushsum_agent.owner.terms import reasons_to_ask
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_WAITING
from hushsum_core.models.formula import model_formula
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.method_choice import choose_method
from hushsum_core.study import Study
from hushsum_core.study.request import Request

_DAY = timedelta(days=1)

_log = logging.getLogger("hushsum")

# It opens the data for a study's model, and gives the rows and a hash of the file.
Load = Callable[[Study], tuple[ModelFrame, str]]


class Reviewer:
    """All that it remembers is in the folder `state`, so a restart changes no judgement."""

    def __init__(self, study: Study, party: int, policy: Policy, state: Path) -> None:
        self._standing = study
        self._party = party
        self._policy = policy
        self._state = state
        self.approvals = Approvals(state)

    def review(self, request: Request, load: Load) -> Ledger | None:
        """The run's entry in the ledger if it may start, None if it must wait, or else an error.

        Of a request that needs approval, nobody hears whether the data would refuse it until it
        is approved. Such a refusal could be the very question that the model was crafted to ask.
        """
        study = request.study_in(self._standing)
        asker = request.asked_by(self._standing).name
        self._check_asker(request, asker)
        ledger = Ledger(self._state, study, self._party, self._policy)
        ledger.entry.asked_by = asker
        try:
            reasons = self._check_model(study)
        except Refusal as refusal:
            ledger.end(refusal)
            raise
        frame = None
        fault = None
        try:
            frame, ledger.entry.table = load(study)
            ledger.note_rows(frame)
            if risk := differencing(ledger.entry, self._earlier()):
                reasons["rows"] = risk
        except InputError as error:
            fault = error
        if not self._is_approved(request, study, frame, reasons, ledger.entry):
            return None
        if fault is not None:
            ledger.end(fault)
            raise fault
        return ledger

    def _earlier(self) -> Iterator[Entry]:
        return read_ledger(self._state / LEDGER_FILE, strict=True)

    def _check_asker(self, request: Request, asker: str) -> None:
        policy = self._policy
        now = datetime.now(UTC)
        if policy.allow_analysts is not None and asker not in policy.allow_analysts:
            consent = how_to_allow("analysts", policy.allow_analysts, [asker])
            refuse("this analyst", f"To serve {asker}, {consent}")
        if abs(now.timestamp() - request.time) > _DAY.total_seconds():
            refuse(
                "a request that is dated more than a day from its own clock", "Check the clocks."
            )
        run = request.id.hex()
        since = (now - _DAY).isoformat(timespec="seconds")
        today = 0
        for entry in self._earlier():
            today += entry.time >= since
            if entry.run == run:
                refuse("a request that it has had before", "The coordinator may be replaying it.")
        if today >= policy.daily_runs:
            refuse("more runs for today", f"--daily-runs allows {policy.daily_runs:,} in 24 hours.")

    def _check_model(self, study: Study) -> dict[str, str]:
        """What can be judged by names alone. Returns the reasons to ask the owner."""
        check_study(self._policy, study)
        try:
            formula = model_formula(study.model)
            choose_method(study.model, study.run.method, study.run.method)
        except InputError as error:
            # No data has a part in it, so the analyst may hear it all.
            raise Refusal(str(error), public=str(error)) from None
        check_columns(self._policy, columns_of(formula.factors).values())
        reasons = {"policy": "You approve every model."} if self._policy.require_approval else {}
        return reasons | reasons_to_ask(formula)

    def _is_approved(
        self,
        request: Request,
        study: Study,
        frame: ModelFrame | None,
        reasons: dict[str, str],
        entry: Entry,
    ) -> bool:
        """An approval covers the reasons that the owner was shown, and a near miss in one file."""
        decision, shown = self.approvals.find(request.short_id) or (None, None)
        if shown is not None and shown.subject != request.subject:
            refuse("a request with the id of another", "Ask the analyst to reword the model.")
        if decision == "denied":
            raise Refusal(f"You have denied {request.short_id}.", public="its owner has denied it")
        if not reasons:
            return True
        if (
            shown is not None
            and reasons.keys() <= shown.reasons.keys()
            and ("rows" not in reasons or shown.table == entry.table)
        ):
            entry.approval = request.short_id
            return decision == "approved"
        if decision != "waiting" and len(self.approvals.ids("waiting")) >= MAX_WAITING:
            refuse("to keep more requests waiting", "Decide some with `hushsum requests`.")
        approval = Approval(
            subject=request.subject,
            time=datetime.now(UTC).isoformat(timespec="seconds"),
            asked_by=entry.asked_by,
            reasons=reasons,
            description=tuple(describe_run(study, self._party, self._policy, frame)),
            table=entry.table,
        )
        self.approvals.put_to_owner(approval)
        _log.warning(
            "Request %s of %s waits for you. Read it with `hushsum requests --state %s`.",
            approval.id,
            approval.asked_by,
            self._state,
        )
        return False
