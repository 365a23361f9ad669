"""A description as people read it: Table 1, or the table of the survival curves."""

import math

from hushsum._results.record import Record
from hushsum_core.models.results import Column, Group

_SUPPRESSED = "*"


def description_table(record: Record) -> list[list[str]]:
    """The headings, then the rows. A row that belongs to the one above starts with spaces."""
    return _curves(record) if record.curves is not None else _table_one(record)


def description_notes(record: Record) -> list[str]:
    notes = [f"Rows used {record.n_rows:,}, left out {record.rows_left_out:,}."]
    if record.curves is not None:
        return [
            *notes,
            "These are life-table estimates: a row that enters or is censored between two times "
            "is at risk for half of that interval.",
        ]
    groups = [
        record.columns or {},
        *(group.columns for group in (record.groups or {}).values() if group),
    ]
    coarsest: dict[str, float] = {}
    for name, column in (item for columns in groups for item in columns.items()):
        if column.precision:
            coarsest[name] = max(coarsest.get(name, 0.0), column.precision)
    if coarsest:
        stated = ", ".join(f"{name} {precision:g}" for name, precision in coarsest.items())
        notes.append(f"Quartiles are exact to within: {stated}.")
    notes.append("Percentages are of the values that are not missing.")
    if any(_SUPPRESSED in cell for row in _table_one(record) for cell in row[1:]):
        notes.append(
            f"{_SUPPRESSED} Suppressed: it rests on few rows or parties, or would give away a "
            "figure that does."
        )
    return notes


def _table_one(record: Record) -> list[list[str]]:
    overall = Group(record.n_rows or 0, record.columns or {})
    by = record.model.by
    groups = {f"{by} = {name}": group for name, group in (record.groups or {}).items()}
    groups = {"Overall": overall} | groups
    rows = [["", *groups], ["N", *(f"{g.n_rows:,}" if g else _SUPPRESSED for g in groups.values())]]
    for name, column in overall.columns.items():
        labels = list(_cells(name, column, column))
        table = [
            _cells(name, group.columns[name], column)
            if group and group.n_rows
            else dict.fromkeys(labels, "" if group else _SUPPRESSED)
            for group in groups.values()
        ]
        rows += [[label, *(cells[label] for cells in table)] for label in labels]
    return rows


def _cells(name: str, column: Column, overall: Column) -> dict[str, str]:
    if isinstance(column.levels, dict):
        cells = {f"{name}, n (%)": ""}
        for level, count in column.levels.items():
            share = f" ({100 * count / column.n:.1f})" if count is not None and column.n else ""
            cells[f"  {level}"] = _SUPPRESSED if count is None else f"{count:,}{share}"
    else:
        spread = overall.sd or column.sd or abs(overall.mean or 1)
        digits = max(0, 2 - math.floor(math.log10(spread)))
        mean = median = _SUPPRESSED if column.n else ""
        if isinstance(column.mean, float) and isinstance(column.sd, float):
            mean = f"{_number(column.mean, digits)} ({_number(column.sd, digits)})"
        if column.quartiles and column.precision:
            digits = max(0, -round(math.log10(overall.precision or column.precision)))
            first, middle, third = (_number(x, digits, trim=True) for x in column.quartiles)
            median = f"{middle} [{first}, {third}]"
        cells = {f"{name}, mean (SD)": mean, f"{name}, median [Q1, Q3]": median}
    return cells | ({"  (missing)": f"{column.missing:,}"} if overall.missing else {})


def _number(value: float, digits: int, *, trim: bool = False) -> str:
    """With a true minus sign, which a spreadsheet does not take for the start of a formula."""
    text = f"{round(value, digits) + 0.0:.{digits}f}" if digits <= 12 else f"{value:.6g}"
    if trim and 0 < digits <= 12:
        text = text.rstrip("0").rstrip(".")
    return "\u2212" + text[1:] if text.startswith("-") else text


def _curves(record: Record) -> list[list[str]]:
    rows = [["group", "time", "at risk in interval", "events", "survival", "[2.5%", "97.5%]"]]
    for name, steps in (record.curves or {}).items():
        for step in steps:
            shares = (
                "" if x is None else f"{x:.4f}" for x in (step.survival, step.ci_low, step.ci_high)
            )
            rows.append(
                [name, f"{step.time:.10g}", f"{step.at_risk:.10g}", str(step.events), *shares]
            )
    return rows
