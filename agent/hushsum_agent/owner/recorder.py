"""Keeping one run's entry in the ledger up to date."""

import logging
import secrets
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from msgspec.structs import astuple, replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.differencing import near_misses
from hushsum_agent.owner.ledger import Entry, Ledger
from hushsum_agent.owner.policy import Policy, Refusal
from hushsum_agent.owner.row_sets import pack_rows
from hushsum_core.errors import HushsumError, InputError, error_for, peer_fault
from hushsum_core.models.formula import name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import changed_fields
from hushsum_core.models.results import Fit
from hushsum_core.study import Study
from hushsum_core.study.plan import UNNAMED

_log = logging.getLogger("hushsum")


class Recorder:
    """One run's `entry` in the ledger, if there is one. A run that is killed stays `started`.

    `steps` has an entry for each model. A run of one model is its own step.
    """

    def __init__(self, ledger: Ledger | None, study: Study, party: int, policy: Policy) -> None:
        self._ledger = ledger
        self._study = study
        self.entry = Entry(
            run=study.request.hex() or secrets.token_hex(8),
            fingerprint=study.fingerprint,
            party=study.names[party],
            parties=study.names,
            method=study.run.method,
            model={} if study.fixed_model is None else changed_fields(study.fixed_model),
            plan=None if study.plan is None else study.plan.title or None,
            min_count=policy.min_count,
            min_rows=policy.min_rows,
            min_parties=policy.min_parties,
        )
        self.steps = {} if study.fixed_model is None else {UNNAMED: self.entry}
        self.on_start: Callable[[], None] = lambda: None

    def note_rows(self, frame: ModelFrame | None, step: str = UNNAMED) -> None:
        """For each step in turn. It has no `frame` if it cannot run here."""
        model = self._study.steps()[step].model
        if step not in self.steps:
            self.steps[step] = replace(
                self.entry, step=step, model=changed_fields(model), totals=[], column_hashes={}
            )
        if frame is None:
            return
        entry = self.steps[step]
        entry.data = frame.label
        entry.columns = frame.columns_used
        read = set(map(name_key, frame.columns_used))
        entry.column_hashes = entry.column_hashes or {
            key: digest for key, digest in self.entry.column_hashes.items() if key in read
        }
        entry.rows_used = frame.rows_used
        entry.rows_left_out = frame.table_rows - frame.rows_used
        # Its count is no sum of values, so nothing can be subtracted from it.
        if not model.counts_cohort:
            entry.row_mask = pack_rows(frame.data.rows, frame.table_rows)
        masks: dict[str, bytes] = {}
        for factor in frame.formula.predictors if model.describe else ():
            mask = pack_rows(frame.rows_of(factor).rows, frame.table_rows)
            masks |= dict.fromkeys(columns_of([factor]), mask)
        entry.column_masks = masks

    def warn_of_near_miss(self) -> None:
        try:
            earlier = () if self._ledger is None else self._ledger.entries()
        except InputError as error:
            _log.warning("%s", error)
            return
        if miss := next(near_misses(self.entry, earlier), None):
            _log.warning("%s", miss.text)

    def note_verdict(self, verdict: str) -> None:
        """Whether a request must wait can depend on the data, so even that is an answer."""
        self._append_or_refuse([replace(self.entry, status=verdict, row_mask=b"", column_masks={})])

    def start(self) -> None:
        """Call before any data moves."""
        self._append_or_refuse([self.entry, *self._steps_of_plan()])
        self.on_start()

    def note_attempt(self, members: Sequence[int]) -> None:
        """Each attempt opens its totals anew. Only a run without a request may need a second."""
        if self.entry.attempts and self._study.request:
            raise peer_fault("The coordinator", "tried to run one request twice")
        self.entry.attempts += 1
        self.entry.parties = tuple(self._study.names[member] for member in members)
        if self.entry.attempts > 1:
            self._append_or_refuse([self.entry])

    def note_total(self, names: tuple[str, ...], step: int = 0) -> None:
        totals = list(self.steps.values())[step].totals
        totals += [name for name in names if name not in totals]

    def end(self, ending: Fit | BaseException) -> None:
        steps = self._steps_of_plan() if self.entry.time else []
        for entry in (self.entry, *steps):
            _note_ending(entry, ending)
        if problem := self._append([*steps, self.entry]):
            _log.warning("%s It does not say how this run ended.", problem)

    def _steps_of_plan(self) -> list[Entry]:
        steps = [entry for entry in self.steps.values() if entry is not self.entry]
        for entry in steps:
            entry.approval = self.entry.approval
            entry.attempts = self.entry.attempts
        return steps

    def _append_or_refuse(self, entries: list[Entry]) -> None:
        """Only where the guards merely warn does a run go on without its line."""
        problem = self._append(entries)
        if problem and self.entry.min_count is not None:
            advice = "Mend that, or give another folder to --state."
            raise InputError(f"{problem} {advice}", public="it cannot write its ledger")
        if problem:
            _log.warning("%s The run goes on unrecorded.", problem)

    def _append(self, entries: list[Entry]) -> str | None:
        for entry in entries:
            entry.time = datetime.now(UTC).isoformat(timespec="seconds")
        if self._ledger is None:
            return None
        try:
            self._ledger.append(entries)
        except OSError as error:
            return f"Cannot write to the ledger {self._ledger.path}: {error.strerror}."
        return None


def _note_ending(entry: Entry, ending: Fit | BaseException) -> None:
    """Of all errors only a refusal's reason is kept, since any other may quote the data."""
    if isinstance(ending, Fit) and ending.steps is not None and entry.step is not None:
        step = ending.steps[entry.step]
        if step.failure is not None:
            exit_code, _, public, refused = astuple(step.failure)
            ending = Refusal("", public=public) if refused else error_for(exit_code, "")
        ending = step.fit or ending
    if isinstance(ending, Fit):
        entry.status = ending.solution.status
    elif isinstance(ending, Refusal):
        entry.status = "refused"
        entry.refusal = ending.public
    elif isinstance(ending, Exception):
        entry.status = getattr(ending, "status", HushsumError.status)
    else:
        entry.status = "interrupted"
