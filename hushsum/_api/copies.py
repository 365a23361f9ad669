"""A standing site's copy of each result, and the analyst's copy that is made from it."""

import logging
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hushsum._api.result_files import read_record
from hushsum._results.plan import PlanRecord, make_plan_record
from hushsum._results.record import Record, make_record
from hushsum_core.errors import InputError
from hushsum_core.files import write_atomically
from hushsum_core.models.results import PartyResult
from hushsum_core.study import Study
from hushsum_keydist.requests import Outcome

_log = logging.getLogger("hushsum")


class Copies:
    """The `Results` of the site with this `name`."""

    def __init__(self, name: str, show: Callable[[str], None]) -> None:
        self._name = name
        self._show = show

    def keep(self, study: Study, result: PartyResult, path: Path) -> Outcome:
        record: Record | PlanRecord
        if result.fit.steps is None:
            record = make_record(study, {self._name: result})
        else:
            record = make_plan_record(study, {self._name: result}, public=True)
            for name, step in result.fit.steps.items():
                if step.failure is not None:
                    _log.warning("Step %r gave no result. %s", name, step.failure.message)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            content = msgspec.json.format(msgspec.json.encode(record.stored()))
            write_atomically(path, content, private=True)
            self._show(f"Done. Your copy of the result is in {path.parent}")
        except OSError as error:
            _log.warning("Cannot keep a copy of the result in %s: %s.", path.parent, error.strerror)
        return _for_the_analyst(study, record, stored=False)

    def recall(self, study: Study, path: Path) -> Outcome:
        try:
            record = read_record(path)
        except InputError as error:
            public = "its copy of the earlier result is damaged"
            raise InputError(
                f"{error} Delete it, to let the plan run again.", public=public
            ) from None
        self._show(f"The analyst gets the earlier result in {path.parent}")
        return _for_the_analyst(study, record, stored=True)


def _for_the_analyst(study: Study, record: Record | PlanRecord, *, stored: bool) -> Outcome:
    if isinstance(record, PlanRecord):
        results = {name: _as_asked_for(step) for name, step in record.results.items()}
        record = replace(record, steps=record.steps | results)
    elif study.version >= 3:
        record = _as_asked_for(record)
    if study.version >= 3:
        # The copies of the study may differ, so the analyst fills in their own.
        record = with_fingerprint(record, "")
    return Outcome(
        digest=record.digest(), result=msgspec.json.encode(record.stored()), stored=stored
    )


def with_fingerprint(record: Record | PlanRecord, fingerprint: str) -> Record | PlanRecord:
    if isinstance(record, PlanRecord):
        results = {n: replace(step, fingerprint=fingerprint) for n, step in record.results.items()}
        record = replace(record, steps=record.steps | results)
    return replace(record, fingerprint=fingerprint)


def _as_asked_for(record: Record) -> Record:
    """The covariance matrix gives X'X, which can show single rows."""
    return record if record.model.covariance else replace(record, covariance=None)
