"""report.html: a result as one file that loads nothing and runs nothing."""

from typing import Any

from hushsum._results import numbers, summary
from hushsum._results.labels import Labels
from hushsum._results.numbers import format_bytes, format_count, format_duration, format_rate
from hushsum._results.plan import PlanRecord
from hushsum._results.record import Record
from hushsum._web.charts import draw_convergence
from hushsum._web.findings import plan_figures, render_findings
from hushsum._web.pages import render, render_page
from hushsum._web.plots import draw_graph
from hushsum_core.methods import METHODS
from hushsum_core.methods.settings import DEFAULT_EDGE_PROB
from hushsum_core.models.options import options_of
from hushsum_core.network.graphs import GRAPH_NAMES

_SHOWN_UNKNOWNS = 24

Facts = dict[str, str]

_PHASES = {
    "preparing": "Preparing",
    "exchanging": "Exchanging",
    "totals": "Private totals",
    "finishing": "Finishing",
}


def render_report(record: Record | PlanRecord) -> str:
    if isinstance(record, PlanRecord):
        return render_page("plan.html", **_plan_parts(record))
    heading, _, subject = summary.describe_model(record).partition(": ")
    place = {name: index for index, name in enumerate(record.parties)}
    return render_page(
        "report.html",
        record=record,
        heading=heading,
        subject=subject,
        findings=render_findings(record, Labels()),
        unknowns=(record.x or [])[:_SHOWN_UNKNOWNS],
        curve=draw_convergence(record.history),
        graph=draw_graph(record.parties, [(place[a], place[b]) for a, b in record.edges]),
        headline=_headline(record),
        phases=_phases(record),
        traffic=_traffic(record),
        settings=_settings(record),
    )


def render_for_notebook(record: Record | PlanRecord) -> str | None:
    """Without styles, which are the notebook's. None if the text says it all."""
    if isinstance(record, PlanRecord):
        return render("steps.html", **_plan_parts(record))
    if not (findings := render_findings(record, Labels())):
        return None
    heading = summary.describe_model(record)
    return render("notebook.html", heading=heading, warnings=record.warnings, findings=findings)


def _plan_parts(record: PlanRecord) -> dict[str, Any]:
    labels = Labels(record.plan.get("columns"))
    return {
        "record": record,
        "figures": plan_figures(record),
        "subjects": {name: summary.describe_model(step) for name, step in record.results.items()},
        "findings": {name: render_findings(step, labels) for name, step in record.results.items()},
    }


def _headline(record: Record) -> Facts:
    facts = {"Parties": format_count(len(record.parties))}
    if record.n_rows is not None:
        facts["Rows"] = format_count(record.n_rows)
    else:
        facts["Unknowns"] = format_count(len(record.x or ()))
    return facts | {
        "Method": record.method,
        **(
            {"Secure sums": format_count(record.totals)}
            if record.model.descriptive
            else {"Rounds": format_count(record.rounds)}
        ),
        "Time": format_duration(sum(record.seconds.values())),
        "Sent": format_bytes(record.traffic.bytes_sent),
    }


def _phases(record: Record) -> list[tuple[str, float, float]]:
    """Each phase's name, seconds and percentage of the whole."""
    whole = sum(record.seconds.values())
    return [
        (_PHASES.get(phase, phase), seconds, round(100 * seconds / whole, 1) if whole else 0.0)
        for phase, seconds in record.seconds.items()
    ]


def _traffic(record: Record) -> Facts:
    return {
        "Sent": format_bytes(record.traffic.bytes_sent),
        "Messages": format_count(record.traffic.messages),
        "Resends": format_count(record.traffic.resends),
        "Refused messages": format_count(record.traffic.refused),
        "Private totals": format_count(record.totals),
        "Rounds a second": format_rate(record.rounds_per_s),
    }


def _settings(record: Record) -> Facts:
    """As they took effect. What does not apply to this run is left out."""
    run = record.settings
    facts = _model(record) | {
        "Date": record.date,
        "Study fingerprint": record.fingerprint,
        "Parties": ", ".join(record.parties),
        "Absent": ", ".join(record.absent),
        "Method": run.method,
        "Graph": "a list of edges" if "\n" in run.graph else run.graph,
        "Edge probability": _edge_probability(record),
        "Step": _step(record),
        "Stop": "on convergence" if run.rounds is None else f"after {run.rounds:,} rounds",
        "Link keys": "pairwise" if run.pairwise_keys else "shared",
        "Weight range": f"{run.weight_range:g}"
        if "weight_range" in METHODS[run.method].reads
        else None,
        "Seed": None if run.seed is None else str(run.seed),
        "Timeout": f"{run.timeout:g} s, then {'drop the absent' if run.drop_absent else 'stop'}",
    }
    return {label: value for label, value in facts.items() if value}


def _model(record: Record) -> dict[str, str | None]:
    model = record.model
    return {
        option.label: _option_text(getattr(model, name))
        for name, option in options_of(model.kind).items()
        if option.label
    }


def _option_text(value: object) -> str | None:
    if not value:
        return None
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_option_text(item)}" for key, item in value.items())
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _edge_probability(record: Record) -> str:
    run = record.settings
    if run.edge_prob is None and run.graph not in GRAPH_NAMES:
        # The record does not say whether the file held one edge set or several.
        return f"{DEFAULT_EDGE_PROB:g}, or 1 if edge sets take turns"
    return f"{run.edge_prob or DEFAULT_EDGE_PROB:g}"


def _step(record: Record) -> str | None:
    if record.step is None:
        return None
    asked = record.settings.step
    origin = "chosen by the run" if asked is None else f"from {asked:g}"
    return numbers.format_number(record.step, 4) + ("" if asked == record.step else f" ({origin})")
