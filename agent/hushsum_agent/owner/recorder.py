"""Keeping one run's entry in the ledger up to date."""

import logging
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.differencing import near_misses
from hushsum_agent.owner.ledger import Entry, Ledger
from hushsum_agent.owner.policy import Policy, Refusal
from hushsum_agent.owner.row_sets import pack_rows
from hushsum_core.errors import HushsumError, InputError, peer_fault
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import changed_fields
from hushsum_core.study import Study

_log = logging.getLogger("hushsum")


class Recorder:
    """One run's `entry` in the ledger, if there is one. A run that is killed stays `started`."""

    def __init__(self, ledger: Ledger | None, study: Study, party: int, policy: Policy) -> None:
        self._ledger = ledger
        self._study = study
        self.entry = Entry(
            run=study.request.hex() or secrets.token_hex(8),
            fingerprint=study.fingerprint,
            party=study.names[party],
            parties=study.names,
            method=study.run.method,
            model=changed_fields(study.model),
            min_count=policy.min_count,
        )

    def note_rows(self, frame: ModelFrame) -> None:
        entry = self.entry
        entry.data = frame.label
        entry.columns = frame.columns_used
        entry.rows_used = frame.rows_used
        entry.rows_left_out = frame.rows_left_out
        table_rows = frame.rows_used + frame.rows_left_out
        entry.row_mask = pack_rows(frame.data.rows, table_rows)
        if self._study.model.describe:
            for factor in frame.formula.predictors:
                mask = pack_rows(frame.rows_of(factor).rows, table_rows)
                entry.column_masks |= dict.fromkeys(columns_of([factor]), mask)

    def warn_of_near_miss(self) -> None:
        try:
            earlier = () if self._ledger is None else self._ledger.entries()
        except InputError as error:
            _log.warning("%s", error)
            return
        if risks := near_misses(self.entry, earlier):
            _log.warning("%s", next(iter(risks.values())))

    def note_verdict(self, verdict: str) -> None:
        """Whether a request must wait can depend on the data, so even that is an answer."""
        without_rows = replace(self.entry, status=verdict, row_mask=b"", column_masks={})
        self._append_or_refuse(without_rows)

    def start(self) -> None:
        """Call before any data moves."""
        self._append_or_refuse(self.entry)

    def note_attempt(self, members: Sequence[int]) -> None:
        """Each attempt opens its totals anew. Only a run without a request may need a second."""
        if self.entry.attempts and self._study.request:
            raise peer_fault("The coordinator", "tried to run one request twice")
        self.entry.attempts += 1
        self.entry.parties = tuple(self._study.names[member] for member in members)
        if self.entry.attempts > 1:
            self._append_or_refuse(self.entry)

    def note_total(self, names: tuple[str, ...]) -> None:
        self.entry.totals += [name for name in names if name not in self.entry.totals]

    def end(self, ending: str | BaseException) -> None:
        """Of all errors only a refusal's reason is kept, since any other may quote the data."""
        if isinstance(ending, Refusal):
            self.entry.status = "refused"
            self.entry.refusal = ending.public
        elif isinstance(ending, Exception):
            self.entry.status = getattr(ending, "status", HushsumError.status)
        else:
            self.entry.status = ending if isinstance(ending, str) else "interrupted"
        if problem := self._append(self.entry):
            _log.warning("%s It does not say how this run ended.", problem)

    def _append_or_refuse(self, entry: Entry) -> None:
        """Only where the guards merely warn does a run go on without its line."""
        problem = self._append(entry)
        if problem and entry.min_count is not None:
            advice = "Mend that, or give another folder to --state."
            raise InputError(f"{problem} {advice}", public="it cannot write its ledger")
        if problem:
            _log.warning("%s The run goes on unrecorded.", problem)

    def _append(self, entry: Entry) -> str | None:
        entry.time = datetime.now(UTC).isoformat(timespec="seconds")
        if self._ledger is None:
            return None
        try:
            self._ledger.append(entry)
        except OSError as error:
            return f"Cannot write to the ledger {self._ledger.path}: {error.strerror}."
        return None
