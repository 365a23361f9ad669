"""A standing site's judgement of a request: run it, refuse it, or put it to the owner."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.approvals import Approval, Approvals
from hushsum_agent.owner.consent import DATA_LINES, describe_run
from hushsum_agent.owner.differencing import near_misses, was_given_before
from hushsum_agent.owner.ledger import Entry, Ledger
from hushsum_agent.owner.policy import (
    Policy,
    Refusal,
    check_columns,
    check_study,
    how_to_allow,
    refuse,
)
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.terms import reasons_to_ask
from hushsum_core.errors import HushsumError, InputError
from hushsum_core.limits import MAX_WAITING
from hushsum_core.models.formula import model_formula
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.method_choice import choose_method
from hushsum_core.study import Study
from hushsum_core.study.request import Request

_DAY = timedelta(days=1)

_log = logging.getLogger("hushsum")


class Loaded(NamedTuple):
    """The data for a model. There is no `frame` if its values cannot run that model."""

    frame: ModelFrame | None
    file_hash: str
    column_hashes: dict[str, str]


class RepeatedRequest(Refusal):
    """A request runs only once. If its run broke off, the analyst signs another."""


class Reviewer:
    """All that it remembers is in the folder `state`, so a restart changes no judgement."""

    def __init__(self, study: Study, party: int, policy: Policy, state: Path) -> None:
        self._standing = study
        self._party = party
        self._policy = policy
        self.ledger = Ledger(state)
        self.approvals = Approvals(state)

    def review(self, request: Request, load: Callable[[Study], Loaded]) -> Recorder | None:
        """The run's recorder if it may start, None if it must wait, or else an error.

        Of a request that needs approval, nobody hears whether the data would refuse it until it
        is approved. Such a refusal could be the very question that the model was crafted to ask.
        """
        study = request.study_in(self._standing)
        asker = request.asked_by(self._standing).name
        self._check_asker(request, asker)
        counted = self._check_ledger(request)
        recorder = Recorder(self.ledger, study, self._party, self._policy)
        recorder.entry.asked_by = asker
        try:
            may_run = self._judge(request, study, recorder, load)
        except HushsumError as error:
            recorder.end(error)
            raise
        if not counted:
            recorder.note_verdict("ready" if may_run else "waiting")
        return recorder if may_run else None

    def _check_asker(self, request: Request, asker: str) -> None:
        allowed = self._policy.allow_analysts
        if allowed is not None and asker not in allowed:
            consent = how_to_allow("analysts", allowed, [asker])
            refuse("this analyst", f"To serve {asker}, {consent}")
        if abs(datetime.now(UTC).timestamp() - request.time) > _DAY.total_seconds():
            refuse(
                "a request that is dated more than a day from its own clock", "Check the clocks."
            )

    def _check_ledger(self, request: Request) -> bool:
        """Whether the request has been counted already, by a review after which it did not run."""
        earlier = self.ledger.all_entries()
        if statuses := {entry.status for entry in earlier if entry.run == request.id.hex()}:
            if statuses <= {"waiting", "ready"}:
                return True
            raise RepeatedRequest(
                "This request has been here before, so it does not run again.",
                public="a site has had this request before",
            )
        since = (datetime.now(UTC) - _DAY).isoformat(timespec="seconds")
        allowed = self._policy.daily_runs
        if sum(entry.time >= since for entry in earlier) >= allowed:
            refuse("more runs for today", f"--daily-runs allows {allowed:,} in 24 hours.")
        return False

    def _judge(
        self, request: Request, study: Study, recorder: Recorder, load: Callable[[Study], Loaded]
    ) -> bool:
        reasons = self._check_model(study)
        fault = None
        try:
            loaded = load(study)
        except InputError as error:
            loaded = Loaded(None, "", {})
            fault = error
        entry = recorder.entry
        entry.table = loaded.file_hash
        entry.column_hashes = loaded.column_hashes
        if loaded.frame is not None:
            recorder.note_rows(loaded.frame)
        risks = self._near_misses(entry)
        if risks:
            reasons["rows"] = " ".join(risks.values())
        question = Approval(
            subject=request.subject,
            time=datetime.now(UTC).isoformat(timespec="seconds"),
            asked_by=entry.asked_by,
            reasons=reasons,
            description=tuple(describe_run(study, self._party, self._policy, loaded.frame)),
            table=entry.table,
            column_hashes=entry.column_hashes,
            near_misses=tuple(risks),
        )
        approved = self._is_approved(question, entry)
        if approved and fault is not None:
            raise fault
        return approved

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

    def _near_misses(self, entry: Entry) -> dict[str, str]:
        earlier = self.ledger.all_entries()
        return {} if was_given_before(entry, earlier) else near_misses(entry, earlier)

    def _is_approved(self, question: Approval, entry: Entry) -> bool:
        decision, shown = self.approvals.find(question.id) or (None, None)
        if shown is not None and shown.subject != question.subject:
            refuse("a request with the id of another", "Ask the analyst to reword the model.")
        if decision == "denied":
            raise Refusal(f"You have denied {question.id}.", public="its owner has denied it")
        if not question.reasons:
            return True
        if shown is not None and _covers(shown, question):
            entry.approval = shown.id
            return decision == "approved"
        if decision != "waiting" and len(self.approvals.waiting()) >= MAX_WAITING:
            refuse("to keep more requests waiting", "Decide some with `hushsum requests`.")
        entry.approval = self.approvals.put_to_owner(question).id
        _log.warning(
            "Request %s of %s waits for you. Read it with `hushsum requests --state %s`.",
            entry.approval,
            entry.asked_by,
            self.ledger.folder,
        )
        return False


def _covers(shown: Approval, question: Approval) -> bool:
    """Whether the owner was shown all that they would be asked now."""
    if not question.reasons.keys() <= shown.reasons.keys():
        return False
    if shown.column_hashes is not None:
        same_values = shown.column_hashes == question.column_hashes
        return same_values and set(question.near_misses) <= set(shown.near_misses)
    # Release 2.0 kept only its description of the data, and a hash of the file.
    data_lines = {line for line in question.description if line.startswith(DATA_LINES)}
    same_file = shown.table == question.table
    return data_lines <= set(shown.description) and (same_file or "rows" not in question.reasons)
