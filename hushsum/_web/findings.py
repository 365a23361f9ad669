"""What one model found, as figures and as the part of a page that shows them with its tables."""

from markupsafe import Markup

from hushsum._results import regression
from hushsum._results.description import description_notes, description_table, median_table
from hushsum._results.labels import Labels
from hushsum._results.plan import PlanRecord
from hushsum._results.record import Record
from hushsum._results.tables import file_name
from hushsum._web.charts import draw_calibration, draw_flow_chart, draw_spline, draw_survival
from hushsum._web.figure import Figure
from hushsum._web.forest import draw_forest, draw_side_by_side
from hushsum._web.pages import render
from hushsum_core.models.formula.roles import parse_model
from hushsum_core.models.options import REGRESSION
from hushsum_core.models.results import Point


def figures_of(record: Record, labels: Labels) -> dict[str, Figure]:
    """By the name of its file."""
    figures = {"forest": draw_forest(record, labels), "survival": _survival(record, labels)}
    for number, (name, points) in enumerate((record.splines or {}).items(), 1):
        figures[f"spline-{number}"] = draw_spline(
            points, labels(name), regression.ratio_name(record)
        )
    if record.calibration:
        figures["calibration"] = draw_calibration(record.calibration)
    return {name: figure for name, figure in figures.items() if figure is not None}


def plan_figures(record: PlanRecord) -> dict[str, Figure]:
    """Those that belong to no one step, by their titles."""
    labels = Labels(record.plan.get("columns"))
    figures = {"": draw_flow_chart(record.cohort) if record.cohort else None}
    for title, forest in record.plan.get("forests", {}).items():
        steps = {name: record.results[name] for name in forest["steps"] if name in record.results}
        figures[title] = draw_side_by_side(steps, forest.get("terms"), labels)
    return {title: figure for title, figure in figures.items() if figure is not None}


def figure_files(record: Record | PlanRecord) -> dict[str, bytes]:
    """By their paths in the result's folder."""
    if isinstance(record, Record):
        figures = figures_of(record, Labels())
    else:
        labels = Labels(record.plan.get("columns"))
        shared = plan_figures(record)
        figures = {"cohort": shared.pop("")} if "" in shared else {}
        for number, (title, figure) in enumerate(shared.items(), 1):
            figures[f"forest-{file_name(number, title, '')}"] = figure
        for number, (step, result) in enumerate(record.steps.items(), 1):
            own = figures_of(result, labels) if isinstance(result, Record) else {}
            figures |= {file_name(number, step, name): figure for name, figure in own.items()}
        for figure in figures.values() if record.warning else ():
            figure.add_footnote(record.warning or "")
    return {f"figures/{name}.svg": figure.svg().encode() for name, figure in figures.items()}


def _survival(record: Record, labels: Labels) -> Figure | None:
    if not (curves := {name: steps for name, steps in (record.curves or {}).items() if steps}):
        return None
    roles = parse_model(record.model).roles
    names = {name: f"{labels(by.label)}: {name}" for by in roles["by"] for name in curves}
    names = names or dict.fromkeys(curves, "All")
    # A result of release 2.0 has its curves only at the times that were asked for.
    points = record.kaplan_meier or {
        name: tuple(Point(s.time, s.survival, s.ci_low, s.ci_high) for s in steps)
        for name, steps in curves.items()
    }
    return draw_survival(
        {names[name]: steps for name, steps in curves.items()},
        {names[name]: points[name] for name in curves},
        labels(roles["time"][0].label),
    )


def render_findings(record: Record, labels: Labels) -> Markup:
    """Empty for a custom objective."""
    if record.model.descriptive:
        tables = {"": description_table(record, labels), "Median survival": median_table(record)}
        sentences = description_notes(record)
    elif record.model.kind == REGRESSION:
        coefficients, *further = regression.regression_tables(record).items()
        tables = dict([*further, coefficients])
        sentences = regression.fit_sentences(record)
    else:
        return Markup()
    figures = figures_of(record, labels)
    html = render(
        "findings.html",
        last=figures.pop("calibration", None),
        figures=figures.values(),
        tables={title: rows for title, rows in tables.items() if rows[1:]},
        sentences=sentences,
    )
    return Markup(html.strip())
