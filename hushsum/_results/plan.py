"""What a plan's run found, as its `result.json` (format version 1) stores it."""

import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from hushsum._results.numbers import align
from hushsum._results.record import RESULT_VERSION, Record, make_record
from hushsum._results.summary import as_json, summarise
from hushsum_core.errors import (
    HushsumError,
    error_for,
    error_with_status,
    listed,
    printable,
    sentence,
)
from hushsum_core.models.results import Criterion, PartyResult
from hushsum_core.study import Study
from hushsum_core.study.plan import UNNAMED

DUMMY_WARNING = "These numbers mean nothing: they come from dummy rows, invented from the codebook."


class StepError(msgspec.Struct, frozen=True):
    status: str
    error: str

    def exception(self) -> HushsumError:
        return error_with_status(self.status, self.error)


class PlanRecord(msgspec.Struct, frozen=True, kw_only=True):
    """`status` is `converged` if every step has its result, and else that of the worst error.

    `plan` has the tables of its file. `cohort_error` says why there is no flow chart. A
    rehearsal on dummy rows has a `warning` that says so, as has each of its steps.
    """

    version: int = RESULT_VERSION
    status: str
    warning: str | None = None
    title: str
    date: str
    fingerprint: str
    parties: tuple[str, ...]
    plan: dict[str, Any]
    cohort: tuple[Criterion, ...]
    cohort_error: StepError | None = None
    steps: dict[str, Any]

    @property
    def results(self) -> dict[str, Record]:
        return {name: step for name, step in self.steps.items() if isinstance(step, Record)}

    @property
    def errors(self) -> dict[str, StepError]:
        return {name: step for name, step in self.steps.items() if isinstance(step, StepError)}

    def stored(self) -> dict[str, Any]:
        steps = self.steps | {name: step.stored() for name, step in self.results.items()}
        return asdict(self) | {"steps": steps}

    def digest(self) -> bytes:
        """A hash of all that is the same at every party."""
        steps = self.steps | {name: step.digest() for name, step in self.results.items()}
        return hashlib.sha256(msgspec.json.encode(replace(self, date="", steps=steps))).digest()

    def failure(self) -> HushsumError | None:
        if self.status == "converged":
            return None
        problem = "The cohort could not be counted."
        if errors := list(self.errors):
            problem = f"{len(errors)} of {len(self.steps)} steps gave no result: {listed(errors)}."
        return error_with_status(self.status, printable(problem))


def make_plan_record(study: Study, results: dict[str, PartyResult], *, public: bool) -> PlanRecord:
    """`results` are by party name. If it is `public`, errors say only what anyone may hear."""
    assert study.plan is not None
    steps = {name: _step(name, step, results, public) for name, step in study.steps().items()}
    errors = [step.exception() for step in steps.values() if isinstance(step, StepError)]
    flow = steps.pop(UNNAMED, None)
    return PlanRecord(
        status=min(errors, key=lambda error: error.exit_code).status if errors else "converged",
        title=study.plan.title,
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        fingerprint=study.fingerprint,
        parties=study.names,
        plan=study.plan.plain(),
        cohort=flow.cohort or () if isinstance(flow, Record) else (),
        cohort_error=flow if isinstance(flow, StepError) else None,
        steps=steps,
    )


def as_rehearsal(record: PlanRecord) -> PlanRecord:
    marked = {
        name: replace(step, warnings=(DUMMY_WARNING, *step.warnings))
        for name, step in record.results.items()
    }
    return replace(record, warning=DUMMY_WARNING, steps=record.steps | marked)


def _step(
    name: str, study: Study, results: dict[str, PartyResult], public: bool
) -> Record | StepError:
    fits = {}
    failures = []
    for party, result in results.items():
        step = (result.fit.steps or {})[name]
        if step.failure is not None:
            failures.append(step.failure)
        elif step.fit is not None:
            fits[party] = PartyResult(step.fit, result.members, step.usage, result.detours)
    if not failures:
        return make_record(study, fits)
    # Only the party at fault has more to say than the others.
    failure = max(failures, key=lambda each: each.message != each.public)
    text = sentence(f"{failure.public.rstrip('.')}.") if public else failure.message
    return StepError(error_for(failure.exit_code, "").status, text)


def plan_as_json(record: PlanRecord) -> dict[str, Any]:
    steps = record.steps | {name: as_json(step) for name, step in record.results.items()}
    fields = asdict(record) | {"steps": steps}
    return {name: value for name, value in fields.items() if name != "plan" and value is not None}


def cohort_table(record: PlanRecord) -> list[list[str]]:
    table = [["Cohort", "Rows", "Left out"]]
    before = None
    for name, rows in map(msgspec.structs.astuple, record.cohort):
        left_out = "" if before is None or rows is None else f"{before - rows:,}"
        table.append([name, "a few" if rows is None else f"{rows:,}", left_out])
        before = rows
    return table


def summarise_plan(record: PlanRecord) -> str:
    return "\n".join(printable(line, len(line)) for line in _lines(record))


def _lines(record: PlanRecord) -> Iterator[str]:
    yield record.title
    if record.warning:
        yield f"Warning: {record.warning}"
    if record.cohort:
        yield from ("", *align(cohort_table(record)))
    if record.cohort_error is not None:
        yield from ("", f"The cohort could not be counted. {record.cohort_error.error}")
    for number, (name, step) in enumerate(record.steps.items(), 1):
        yield from ("", f"== Step {number}: {name}", "")
        text = summarise(step) if isinstance(step, Record) else f"No result. {step.error}"
        yield from text.split("\n")
