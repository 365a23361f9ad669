"""A standing site's judgement of a request: run it, refuse it, or put it to the owner."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.approvals import Approval, Approvals, Decision
from hushsum_agent.owner.consent import DATA_LINES, describe_run
from hushsum_agent.owner.differencing import NearMiss, near_misses, stored_run, was_given_before
from hushsum_agent.owner.ledger import Entry, Ledger
from hushsum_agent.owner.notify import announce
from hushsum_agent.owner.plan_data import PlanData
from hushsum_agent.owner.policy import (
    Policy,
    Refusal,
    check_columns,
    check_study,
    how_to_allow,
    refuse,
)
from hushsum_agent.owner.recorder import Recorder
from hushsum_agent.owner.sheet.changes import predecessor
from hushsum_agent.owner.sheet.sections import Sheet
from hushsum_agent.owner.terms import reasons_to_ask
from hushsum_core.errors import HushsumError, InputError, PartyError, printable
from hushsum_core.limits import MAX_WAITING
from hushsum_core.models.formula import model_formula
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.method_choice import choose_method
from hushsum_core.study import Study
from hushsum_core.study.members import format_public_key
from hushsum_core.study.plan import UNNAMED, in_step
from hushsum_core.study.request import Request

_DAY = timedelta(days=1)

_log = logging.getLogger("hushsum")


class Loaded(NamedTuple):
    data: PlanData
    file_hash: str


class Judgement(NamedTuple):
    """Without a `recorder` the request waits. The analyst may hear the `reason`.

    `stored` is an earlier run of the same request on the same values.
    """

    recorder: Recorder | None
    reason: str = ""
    stored: str = ""


class RepeatedRequest(Refusal):
    """A request runs only once. If its run broke off, the analyst signs another."""


class Reviewer:
    """All that it remembers is in the folder `state`, so a restart changes no judgement."""

    def __init__(
        self, study: Study, party: int, policy: Policy, state: Path, notify: Sequence[str] = ()
    ) -> None:
        self._standing = study
        self._party = party
        self._policy = policy
        self._notify = notify
        self.ledger = Ledger(state)
        self.approvals = Approvals(state)
        self._is_ours: dict[str, bool] = {}

    def waiting(self) -> list[str]:
        """The ids of this study's requests that wait. Another study may share the folder."""
        waiting = self.approvals.waiting()
        for short_id in set(waiting) - self._is_ours.keys():
            with contextlib.suppress(InputError):
                self._is_ours[short_id] = self._vet(short_id)
        return [short_id for short_id in waiting if self._is_ours.get(short_id, True)]

    def _vet(self, short_id: str) -> bool:
        """Nobody should be asked to approve a request whose members have left."""
        found = self.approvals.find(short_id)
        if found is None or found[1].study not in ("", self._standing.label):
            return False
        members = {format_public_key(member.key) for member in self._standing.callers}
        if members.issuperset(found[1].keys):
            return True
        self.approvals.withdraw(short_id)
        _log.warning("Request %s is withdrawn: a member has left, or has another key.", short_id)
        return True

    def review(self, request: Request, load: Callable[[Study], Loaded]) -> Judgement:
        """Raises the error of a request that is refused.

        Of a request that needs approval, nobody hears whether the data would refuse it until it
        is approved. Such a refusal could be the very question that the model was crafted to ask.
        """
        study = request.study_in(self._standing)
        asker = request.asked_by(self._standing).name
        self._check_asker(request, asker)
        counted = self._check_ledger(request)
        recorder = Recorder(self.ledger, study, self._place_in(study), self._policy)
        recorder.entry.asked_by = asker
        recorder.entry.subject = request.subject
        try:
            judgement = self._judge(request, study, recorder, load)
        except HushsumError as error:
            recorder.end(error)
            raise
        if not counted:
            recorder.note_verdict("waiting" if judgement.recorder is None else "ready")
        return judgement

    def _place_in(self, study: Study) -> int:
        place = study.place_of(self._standing.parties[self._party].key)
        if place is None:
            refuse("a plan that leaves it out", "The coordinator should not have passed it on.")
        return place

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
        if sum(entry.time >= since and entry.step is None for entry in earlier) >= allowed:
            refuse("more runs for today", f"--daily-runs allows {allowed:,} in 24 hours.")
        return False

    def _judge(
        self, request: Request, study: Study, recorder: Recorder, load: Callable[[Study], Loaded]
    ) -> Judgement:
        entry = recorder.entry
        reasons = self._check_plan(request, study, entry.asked_by)
        public = " ".join(
            reason.partition(". ")[0].rstrip(".") + "." for reason in reasons.values()
        )
        decision, shown = self._decision(request)
        data = None
        fault = None
        try:
            data, entry.table = load(study)
        except InputError as error:
            fault = error
        if data is not None:
            entry.column_hashes = {key: each.digest for key, each in data.summaries.items()}
            for step in request.plan.models:
                recorder.note_rows(_frame_or_none(data, step), step)
        seen = {entry.run, *(run.run for run in self.ledger.all_entries() if run.row_mask)}
        stored = self._stored_run(study, entry)
        misses = [] if stored else self._near_misses(recorder)
        if misses:
            reasons["rows"] = misses[0].text
        question = self._question(request, study, entry, data, reasons, misses)
        if reasons and shown is not None and _covers(shown, question):
            entry.approval = shown.id
            if decision != "approved":
                return Judgement(None, public)
        elif reasons:
            if decision != "waiting" and len(self.approvals.waiting()) >= MAX_WAITING:
                refuse("to keep more requests waiting", "Decide some with `hushsum requests`.")
            entry.approval = self._put_to_owner(question, study, data, misses)
            return Judgement(None, public)
        if fault is not None:
            raise fault
        recorder.on_start = lambda: self._refuse_new_misses(recorder, seen)
        return Judgement(recorder, stored=stored)

    def _check_plan(self, request: Request, study: Study, asker: str) -> dict[str, str]:
        """What can be judged by names alone. Returns the reasons to ask the owner."""
        policy = self._policy
        check_study(policy, study)
        try:
            request.plan.check_parties(study.names)
            for step, model in request.plan.models.items():
                with in_step(step):
                    choose_method(model, study.run.method, study.run.method)
        except InputError as error:
            # No data has a part in it, so the analyst may hear it all.
            raise Refusal(str(error), public=str(error)) from None
        if study.fixed_model is None:
            return {"plan": "A plan always needs approval."}
        formula = model_formula(study.model)
        check_columns(policy, columns_of(formula.expressions).values())
        reasons = {}
        if policy.require_approval:
            reasons["policy"] = "The site's policy asks for approval of every model."
        if study.version >= 3 and asker not in policy.trust_analysts:
            reasons["study"] = "In this study, nothing runs without approval."
        if study.model.covariance:
            reasons["covariance"] = "The model asks for its covariance matrix."
        if study.model.contrasts:
            reasons["contrasts"] = "The model has contrasts, which show parts of its covariances."
        if study.model.descriptive and study.model.weights:
            reasons["weights"] = "The description has weights. A large one singles a row out."
        return reasons | reasons_to_ask(formula)

    def _decision(self, request: Request) -> tuple[Decision | None, Approval | None]:
        decision, shown = self.approvals.find(request.short_id) or (None, None)
        if shown is not None and shown.subject != request.subject:
            refuse("a request with the id of another", "Ask the analyst to reword the model.")
        if decision == "denied":
            said = printable(self.approvals.reason_for_denial(request.short_id))
            public = f"its owner has denied it: {said}" if said else "its owner has denied it"
            raise Refusal(f"You have denied {request.short_id}.", public=public)
        return decision, shown

    def _stored_run(self, study: Study, entry: Entry) -> str:
        run = stored_run(entry, self.ledger.all_entries()) if study.keeps_result else None
        return run if run and self.ledger.result_path(run).is_file() else ""

    def _near_misses(self, recorder: Recorder) -> list[NearMiss]:
        """Of each step with the steps before it, and with the earlier runs."""
        earlier = self.ledger.all_entries()
        steps = list(recorder.steps.values())
        misses: list[NearMiss] = []
        for place, step in enumerate(steps):
            misses += near_misses(step, steps[:place])
            if not was_given_before(step, earlier):
                misses += near_misses(step, earlier)
        return misses

    def _refuse_new_misses(self, recorder: Recorder, seen: set[str]) -> None:
        """Another study's run may have begun since the review. Each writes its line before it
        looks again, so at least one of the two sees the other."""
        since = [run for run in self.ledger.all_entries() if run.run not in seen]
        for step in recorder.steps.values():
            if miss := next(near_misses(step, since), None):
                raise PartyError(miss.text, public="another run has come between; ask again")

    def _question(
        self,
        request: Request,
        study: Study,
        entry: Entry,
        data: PlanData | None,
        reasons: dict[str, str],
        misses: list[NearMiss],
    ) -> Approval:
        """All of it but the sheet, which takes longer to make."""
        description = [f"fingerprint: {study.fingerprint}", request.describe()]
        if request.plan.is_single:
            frame = None if data is None else _frame_or_none(data, UNNAMED)
            description = describe_run(study, self._place_in(study), self._policy, frame)
        summaries = {} if data is None else data.summaries
        return Approval(
            subject=request.subject,
            time=datetime.now(UTC).isoformat(timespec="seconds"),
            asked_by=entry.asked_by,
            reasons=reasons,
            description=tuple(description),
            table=entry.table,
            column_hashes=entry.column_hashes,
            near_misses=tuple(dict.fromkeys(key for miss in misses for key in miss.keys)),
            plan=None if request.plan.is_single else request.plan.plain(),
            rows=0 if data is None else data.table.rows,
            missing={key: summary.missing for key, summary in summaries.items()},
            study=study.label,
            keys=tuple(map(format_public_key, (request.asker, *(p.key for p in study.parties)))),
        )

    def _put_to_owner(
        self, question: Approval, study: Study, data: PlanData | None, misses: list[NearMiss]
    ) -> str:
        earlier = predecessor(question, self.approvals.approved())
        sheet = Sheet(study, self._place_in(study), self._policy, data)
        sections = sheet.sections(question, earlier, misses)
        waiting = self.approvals.put_to_owner(replace(question, sheet=sections))
        announce(waiting, self.ledger.folder, self._notify)
        return waiting.id


def _frame_or_none(data: PlanData, step: str) -> ModelFrame | None:
    try:
        return data.frame(step)
    except InputError as fault:
        _log.warning("%s", f"Step {step!r} cannot run here. {fault}" if step else fault)
        return None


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
