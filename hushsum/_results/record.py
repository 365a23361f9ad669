"""What a run found, as `result.json` (format version 1) stores it."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from hushsum_core.errors import listed
from hushsum_core.methods.party import Usage
from hushsum_core.methods.settings import Settings
from hushsum_core.models.cautions import model_warnings
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.formula.roles import parse_model
from hushsum_core.models.method_choice import what_leaks
from hushsum_core.models.model import Model
from hushsum_core.models.options import REGRESSION
from hushsum_core.models.results import Findings, PartyResult
from hushsum_core.protocol.control import Detour
from hushsum_core.study import Study

RESULT_VERSION = 1

_WORKING_PHASES = ("exchanging", "totals")
# Too long for a terminal or a pipe; result.json has them.
_STORED_ONLY = ("edges", "history", "layout", "kaplan_meier")
_PARTYS_OWN = ("date", "rounds_per_s", "total_rounds", "seconds", "traffic")
_LONGEST_PRINTED_X = 1000
_COPIED = "the data is identical to another party's, so its rows count twice. Drop the copy."


class Traffic(msgspec.Struct, frozen=True):
    """What was sent by `counted`: every party in a local run, and one's own agent otherwise.

    `detours` are the links of the whole graph that were down at some time.
    """

    counted: tuple[str, ...]
    messages: int
    bytes_sent: int
    resends: int
    refused: int
    detours: tuple[Detour, ...] = ()


class Record(Findings, frozen=True, kw_only=True):
    """A run's result. `status` is `converged`, or `completed` after a fixed number of rounds.

    `seconds` is by phase, for the slowest party counted. A regression fills the fields from
    `n_rows` on, and leaves `x` empty. Results of release 1.0 have no `date` or `fingerprint`.
    """

    version: int = RESULT_VERSION
    date: str | None = None
    fingerprint: str | None = None
    status: str
    method: str
    rounds: int
    rounds_per_s: float
    step: float | None
    totals: int
    total_rounds: int
    seconds: dict[str, float]
    traffic: Traffic
    parties: tuple[str, ...]
    absent: tuple[str, ...]
    privacy: str
    warnings: tuple[str, ...]
    model: Model
    settings: Settings
    edges: tuple[tuple[str, str], ...]
    history: tuple[tuple[int, float], ...]
    x: list[float] | None = None
    max_error: float | None = None
    n_rows: int | None = None
    rows_left_out: int | None = None
    deviance: float | None = None
    aic: float | None = None
    df_residual: float | None = None
    coefficients: dict[str, float | None] | None = None
    std_errors: dict[str, float | None] | None = None
    layout: Layout | None = None

    def numbers(self) -> Sequence[float | None]:
        """The minimiser, or the coefficients."""
        return list(self.coefficients.values()) if self.coefficients else self.x or ()

    def stored(self) -> dict[str, Any]:
        """The object of `result.json`. It ends with those findings that this model has."""
        fields = msgspec.structs.asdict(self)
        findings = {name: fields.pop(name) for name in Findings.__struct_fields__}
        return fields | {name: value for name, value in findings.items() if value is not None}

    def digest(self) -> bytes:
        """A hash of all that is the same at every party, which is all but times and traffic."""
        shared = {name: value for name, value in self.stored().items() if name not in _PARTYS_OWN}
        return hashlib.sha256(msgspec.json.encode(shared)).digest()

    def printed(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        fields = self.stored()
        if len(self.x or ()) > _LONGEST_PRINTED_X:
            del fields["x"]
        kept = ("step", "aic") if self.model.kind == REGRESSION else ("step",)
        return {
            name: value
            for name, value in fields.items()
            if name not in _STORED_ONLY and (value is not None or name in kept)
        }


def make_record(
    study: Study, results: dict[str, PartyResult], max_error: float | None = None
) -> Record:
    """`results` are by party name. `max_error` marks the demo, whose optimum is known."""
    first = next(iter(results.values()))
    solution = first.fit.solution
    estimates = first.fit.estimates
    names = tuple(study.names[member] for member in first.members)
    usages = [result.usage for result in results.values()]
    slowest = max(usages, key=_working_seconds)
    guarded = dict.fromkeys(text for result in results.values() for text in result.fit.warnings)
    record = Record(
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        fingerprint=study.fingerprint,
        status=solution.status,
        method=study.run.method,
        rounds=solution.rounds,
        rounds_per_s=slowest.rounds / _working_seconds(slowest),
        step=solution.step,
        totals=slowest.totals,
        total_rounds=max(usage.total_rounds for usage in usages),
        seconds=slowest.seconds,
        traffic=_traffic(results),
        parties=names,
        absent=tuple(name for name in study.names if name not in names),
        privacy=what_leaks(study.model, study.run.method, own_objective=max_error is None),
        warnings=(*_doubts(results), *_warnings(study, first), *guarded),
        model=study.model,
        settings=study.run,
        edges=tuple((names[a], names[b]) for a, b in study.graph_among(first.members).edges),
        history=tuple(solution.history),
        max_error=max_error,
    )
    if estimates is None:
        return msgspec.structs.replace(record, x=solution.point.tolist())
    notes = (*parse_model(study.model).notes, *(estimates.findings.notes or ()))
    return msgspec.structs.replace(
        record,
        n_rows=estimates.n_rows,
        rows_left_out=estimates.rows_left_out,
        deviance=estimates.deviance,
        aic=estimates.aic,
        df_residual=estimates.df_residual,
        coefficients=dict(zip(estimates.names, estimates.coefficients, strict=True)) or None,
        std_errors=dict(zip(estimates.names, estimates.std_errors, strict=True)) or None,
        layout=first.fit.layout,
        **msgspec.structs.asdict(estimates.findings) | {"notes": notes or None},
    )


def _doubts(results: dict[str, PartyResult]) -> list[str]:
    """Of a local run, each with the parties that have it."""
    checksums = Counter(result.fit.checksum for result in results.values())
    doubted: dict[str, list[str]] = {}
    for name, result in results.items():
        doubts = list(result.fit.doubts)
        if result.fit.checksum is not None and checksums[result.fit.checksum] > 1:
            doubts.append(_COPIED)
        for doubt in doubts:
            doubted.setdefault(doubt, []).append(name)
    return [f"At {listed(where)}, {doubt}" for doubt, where in doubted.items()]


def _working_seconds(usage: Usage) -> float:
    working = sum(usage.seconds.get(phase, 0.0) for phase in _WORKING_PHASES)
    return working or sum(usage.seconds.values())


def _traffic(results: dict[str, PartyResult]) -> Traffic:
    usages = [result.usage for result in results.values()]
    detours = {each.link: each for result in results.values() for each in result.detours}
    return Traffic(
        tuple(results),
        messages=sum(usage.messages for usage in usages),
        bytes_sent=sum(usage.bytes_sent for usage in usages),
        resends=sum(usage.resends for usage in usages),
        refused=sum(usage.refused for usage in usages),
        detours=tuple(detours[link] for link in sorted(detours)),
    )


def _warnings(study: Study, result: PartyResult) -> list[str]:
    solution = result.fit.solution
    estimates = result.fit.estimates
    warnings = []
    contributors = len(result.members) if estimates is None else estimates.parties_with_rows
    if len(result.members) == 2:
        warnings.append("With two parties, each can work out the other's share of every total.")
    elif contributors == 2:
        warnings.append("Only two parties have rows, so each can work out the other's share.")
    elif contributors == 1:
        warnings.append("Only one party has rows, so every total is that party's own.")
    if absent := [name for i, name in enumerate(study.names) if i not in result.members]:
        warnings.append(
            f"This result leaves out {', '.join(absent)}. Together with any total that included "
            "them, it reveals their share."
        )
    if not solution.converged:
        warnings.append(
            f"Stopped after the {solution.rounds:,} rounds asked for, with no test of "
            "convergence: these numbers need not be the optimum."
        )
    if study.model.l1 and estimates is not None:
        warnings.append(
            "The l1 penalty selects the columns and shrinks their coefficients, so there are no "
            "standard errors or p-values."
        )
    elif study.model.l2:
        warnings.append(
            "The l2 penalty biases the estimates, so errors, p-values and intervals are only "
            "approximate."
        )
    if estimates is None:
        return warnings
    if set(estimates.std_errors) == {None} and not study.model.l1:
        warnings.append("There are no more rows than columns, so there are no standard errors.")
    return [*warnings, *model_warnings(study.model), *estimates.warnings]
