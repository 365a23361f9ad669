"""A result as the terminal shows it, or as `--json` prints it."""

import math
import textwrap
from typing import Any

from hushsum._results.description import description_notes, description_table, median_table
from hushsum._results.numbers import align
from hushsum._results.record import Record
from hushsum._results.regression import ratio_table, regression_lines
from hushsum_core.errors import listed, printable
from hushsum_core.models.options import REGRESSION

_SHOWN_UNKNOWNS = 6


def summarise(record: Record) -> str:
    ending = "converged" if record.status == "converged" else "stopped"
    rounds = "1 round" if record.rounds == 1 else f"{record.rounds:,} rounds"
    how = f"Method {record.method} {ending} after {rounds}"
    if record.model.descriptive:
        tables = filter(None, [description_table(record), median_table(record)])
        body = [
            *(line for table in tables for line in (*align(table), "")),
            *description_notes(record),
        ]
        how = f"It took {record.totals:,} secure sums"
    else:
        body = regression_lines(record) if record.model.kind == REGRESSION else _optimum(record)
    lines = [
        describe_model(record),
        "",
        *body,
        f"{how} among {len(record.parties)} parties, in {sum(record.seconds.values()):.2f} s.",
        *describe_detours(record),
        record.privacy,
        *(f"Warning: {warning}" for warning in record.warnings),
    ]
    return "\n".join(printable(line, len(line)) for line in lines)


def describe_detours(record: Record) -> list[str]:
    ways = [f"{d.sender} to {d.receiver} (through {d.way})" for d in record.traffic.detours]
    return [f"Links that were down: {listed(ways)}."] if ways else []


def as_json(record: Record) -> dict[str, Any]:
    ratios = {
        term: {
            name: x if math.isfinite(x) else None
            for name, x in zip(("ratio", "ci_low", "ci_high"), numbers, strict=True)
        }
        for term, *numbers in ratio_table(record)
    }
    return record.printed() | ({"ratios": ratios} if ratios else {})


def describe_model(record: Record) -> str:
    model = record.model
    extras = [f"{name} = {value:g}" for name in ("l1", "l2") if (value := getattr(model, name))]
    extras += [f"{role} {name}" for role in ("offset", "weights") if (name := getattr(model, role))]
    subject = textwrap.shorten(model.formula or f"outcome {model.target}", 200)
    if model.dimension is not None:
        kind = "Custom objective" if record.max_error is None else "Sensor fusion"
        title = f"{kind} in {model.dimension:,} unknowns"
    elif model.describe:
        title = "Description of the pooled rows" + (f": by {model.by}" if model.by else "")
    else:
        kind = "Survival curves" if model.descriptive else f"{model.family.capitalize()} regression"
        title = f"{kind}: {subject}"
    if model.where:
        extras.append(f"where {textwrap.shorten(model.where, 200)}")
    if model.bounds:
        extras.append("within bounds")
    return ", ".join([title, *extras])


def _optimum(record: Record) -> list[str]:
    x = record.x or []
    shown = ", ".join(f"{value:.10g}" for value in x[:_SHOWN_UNKNOWNS])
    if len(x) > _SHOWN_UNKNOWNS:
        shown += ", ..."
    lines = [f"x = [{shown}]"]
    if record.max_error is not None:
        lines.append(f"Worst agent's distance from the pooled optimum: {record.max_error:.1e}")
    return [*lines, *(record.notes or ()), ""]
