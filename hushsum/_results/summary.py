"""A result as people read it: the table of coefficients, the summary, and numbers with units."""

import math
import textwrap
from typing import NamedTuple

import numpy as np

from hushsum._results.record import Record
from hushsum_core.errors import printable
from hushsum_core.models import FAMILIES

_SHOWN_UNKNOWNS = 6


class Coefficient(NamedTuple):
    """One row of the table. It has NaN where there is no standard error."""

    term: str
    estimate: float
    std_error: float
    statistic: float
    p_value: float
    ci_low: float
    ci_high: float


def statistic_name(record: Record) -> str:
    return FAMILIES[record.model.family].statistic if record.coefficients else ""


def coefficient_table(record: Record) -> list[Coefficient]:
    if not record.coefficients or not record.std_errors:
        return []
    estimates = np.array(list(record.coefficients.values()))
    errors = np.array([record.std_errors[term] for term in record.coefficients], dtype=float)
    with np.errstate(all="ignore"):
        statistics = estimates / errors
        p_values, critical = FAMILIES[record.model.family].wald_test(
            statistics, record.df_residual or 0.0
        )
    reach = critical * errors
    columns = (estimates, errors, statistics, p_values, estimates - reach, estimates + reach)
    rows = zip(record.coefficients, np.column_stack(columns).tolist(), strict=True)
    return [Coefficient(term, *numbers) for term, numbers in rows]


def summarise(record: Record) -> str:
    body = _regression(record) if record.coefficients else _optimum(record)
    ending = "converged" if record.status == "converged" else "stopped"
    seconds = sum(record.seconds.values())
    lines = [
        *body,
        f"Method {record.method} {ending} after {record.rounds:,} rounds among "
        f"{len(record.parties)} parties, in {seconds:.2f} s.",
        record.privacy,
        *(f"Warning: {warning}" for warning in record.warnings),
    ]
    return "\n".join(printable(line, len(line)) for line in lines)


def describe_model(record: Record) -> str:
    model = record.model
    if model.dimension is not None:
        kind = "Custom objective" if record.max_error is None else "Sensor fusion"
        return f"{kind} in {model.dimension:,} unknowns"
    extras = [f"l2 = {model.l2:g}"] * bool(model.l2)
    extras += [f"{role} {name}" for role in ("offset", "weights") if (name := getattr(model, role))]
    subject = textwrap.shorten(model.formula or f"outcome {model.target}", 200)
    return ", ".join([f"{model.family.capitalize()} regression: {subject}", *extras])


def _optimum(record: Record) -> list[str]:
    x = record.x or []
    shown = ", ".join(f"{value:.10g}" for value in x[:_SHOWN_UNKNOWNS])
    lines = [describe_model(record), "", f"x = [{shown}{', ...' * (len(x) > _SHOWN_UNKNOWNS)}]"]
    if record.max_error is not None:
        lines.append(f"Worst agent's distance from the pooled optimum: {record.max_error:.1e}")
    return [*lines, ""]


def _regression(record: Record) -> list[str]:
    letter = statistic_name(record)
    rows = [["", "estimate", "std. error", letter, f"P>|{letter}|", "[2.5%", "97.5%]"]]
    rows += [
        [
            row.term,
            *(format_number(value, 6) for value in (row.estimate, row.std_error)),
            format_number(row.statistic, 4),
            format_p(row.p_value),
            *(format_number(value, 6) for value in (row.ci_low, row.ci_high)),
        ]
        for row in coefficient_table(record)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = [
        "  ".join([term.ljust(first), *map(str.rjust, cells, widths)]) for term, *cells in rows
    ]
    return [
        describe_model(record),
        "",
        *table,
        "",
        f"Rows used {record.n_rows:,}, left out {record.rows_left_out:,}. "
        f"Deviance {format_number(record.deviance, 8)} on {record.df_residual:,.10g} degrees of "
        f"freedom. AIC {format_number(record.aic, 8)}.",
    ]


def format_count(count: float) -> str:
    return f"{count:,.0f}"


def format_rate(per_second: float) -> str:
    return format_count(per_second) if per_second >= 100 else f"{per_second:.3g}"


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{format_rate(count)} TB"


def format_duration(seconds: float) -> str:
    if seconds < 0.001:
        return "<1 ms"
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def format_number(value: float | None, digits: int) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def format_p(value: float) -> str:
    return "<1e-16" if value < 1e-16 else format_number(value, 3)
