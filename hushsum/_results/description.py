"""A description as people read it: Table 1, or the table of the survival curves."""

import math
from collections.abc import Callable, Sequence

from msgspec import UNSET
from msgspec.structs import asdict, astuple

from hushsum._results.numbers import format_number, format_p
from hushsum._results.record import Record
from hushsum_core.models.results import Column, Group, Step

_SUPPRESSED = "*"
_FIGURES = "n missing count share mean sd q1 median q3 smd p_value"
_NUMBERS = ("group", "column", "level", *_FIGURES.split())


def description_table(record: Record, label: Callable[[str], str] = str) -> list[list[str]]:
    """The headings, then the rows. A row that belongs to the one above starts with spaces.

    `label` gives the words for a column's name.
    """
    return _curves(record) if record.curves is not None else _table_one(record, label)


def median_table(record: Record) -> list[list[str]]:
    rows = [
        [name, *("not reached" if x is None else f"{x:.6g}" for x in astuple(median))]
        for name, median in (record.medians or {}).items()
    ]
    return [["group", "median time", "[2.5%", "97.5%]"], *rows] if rows else []


def description_numbers(record: Record) -> list[Sequence[object]]:
    """The same figures unrounded, a row for each, after their headings. None is not given."""
    if record.curves is not None:
        steps = [(name, *astuple(s)) for name, own in record.curves.items() for s in own]
        return [("group", *Step.__struct_fields__), *steps]
    rows: list[Sequence[object]] = [_NUMBERS]
    for label, group in _groups(record).items():
        for name, column in group.columns.items() if group else ():
            known = {key: x for key, x in asdict(column).items() if x is not UNSET}
            known |= dict(zip(("q1", "median", "q3"), column.quartiles or (), strict=False))
            if group and group.columns is record.columns:
                known["smd"] = (record.smd or {}).get(name)
                known["p_value"] = (record.p_values or {}).get(name)
            rows.append((label, name, None, *map(known.get, _NUMBERS[3:])))
            for level, count in (column.levels or {}).items():
                own = {"count": count, "share": _share(column, level)}
                rows.append((label, name, level, *map(own.get, _NUMBERS[3:])))
    return rows


def description_notes(record: Record) -> list[str]:
    notes = [f"Rows used {record.n_rows:,}, left out {record.rows_left_out:,}."]
    if record.curves is not None:
        return [*notes, *_curve_notes(record)]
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
    if record.weight is not None:
        notes.append("Means, SDs, percentages and SMDs are weighted. The counts are of rows.")
    if record.smd:
        notes.append("SMD is the standardised mean difference, averaged over the pairs of groups.")
    if record.p_values:
        notes.append("The tests are Pearson's for counts, and an analysis of variance for means.")
    if any(_SUPPRESSED in cell for row in _table_one(record, str) for cell in row[1:]):
        notes.append(
            f"{_SUPPRESSED} Suppressed: it rests on few rows or parties, or would give away a "
            "figure that does."
        )
    return notes


def _groups(record: Record, label: Callable[[str], str] = str) -> dict[str, Group | None]:
    overall = Group(record.n_rows or 0, record.columns or {}, record.weight or UNSET)
    by = label(record.model.by or "")
    groups = {f"{by} = {name}": group for name, group in (record.groups or {}).items()}
    return {"Overall": overall} | groups


def _table_one(record: Record, label: Callable[[str], str]) -> list[list[str]]:
    groups = _groups(record, label)
    comparisons = {
        heading: {name: show(figure) for name, figure in figures.items()}
        for heading, figures, show in (
            ("SMD", record.smd, "{:.3f}".format),
            ("p", record.p_values, format_p),
        )
        if figures
    }
    blank = [""] * len(comparisons)
    sizes = (f"{group.n_rows:,}" if group else _SUPPRESSED for group in groups.values())
    rows = [["", *groups, *comparisons], ["N", *sizes, *blank]]
    if weighted := record.weight is not None:
        weights = (
            f"{group.weight or 0:,.1f}" if group else _SUPPRESSED for group in groups.values()
        )
        rows.append(["Sum of weights", *weights, *blank])
    for name, column in (record.columns or {}).items():
        lines = list(_cells(label(name), column, column, weighted))
        table = [
            _cells(label(name), group.columns[name], column, weighted)
            if group and group.n_rows
            else dict.fromkeys(lines, "" if group else _SUPPRESSED)
            for group in groups.values()
        ]
        compared = [figures.get(name, "") for figures in comparisons.values()]
        for line in lines:
            ending = compared if line == lines[0] else blank
            rows.append([line, *(cells[line] for cells in table), *ending])
    return rows


def _share(column: Column, level: str) -> float | None:
    if column.shares is not UNSET:
        return column.shares[level]
    count = (column.levels or {})[level]
    return count / column.n if count is not None and column.n else None


def _counted(count: object, share: object) -> str:
    percentage = f"{100 * share:.1f}" if isinstance(share, float) else ""
    if not isinstance(count, int):
        return percentage or _SUPPRESSED
    return f"{count:,} ({percentage})" if percentage else f"{count:,}"


def _cells(name: str, column: Column, overall: Column, weighted: bool) -> dict[str, str]:
    if isinstance(column.levels, dict):
        cells = {f"{name}, n (%)": ""}
        for level, count in column.levels.items():
            cells[f"  {level}"] = _counted(count, _share(column, level))
    elif overall.count is not UNSET:
        heading = f"{name} = 1, {'%' if weighted else 'n (%)'}"
        cells = {heading: _counted(column.count, column.mean) if column.n else ""}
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
        cells = {f"{name}, mean (SD)": mean}
        if not weighted:
            cells[f"{name}, median [Q1, Q3]"] = median
    return cells | ({"  (missing)": f"{column.missing:,}"} if overall.missing else {})


def _number(value: float, digits: int, *, trim: bool = False) -> str:
    """With a true minus sign, which a spreadsheet does not take for the start of a formula."""
    text = f"{round(value, digits) + 0.0:.{digits}f}" if digits <= 12 else f"{value:.6g}"
    if trim and 0 < digits <= 12:
        text = text.rstrip("0").rstrip(".")
    return "\u2212" + text[1:] if text.startswith("-") else text


def _curves(record: Record) -> list[list[str]]:
    at_risk = "at risk in interval" if record.medians is None else "at risk"
    rows = [["group", "time", at_risk, "events", "survival", "[2.5%", "97.5%]"]]
    if bounded := _largest_error(record) > 0:
        rows[0].append("within")
    for name, steps in (record.curves or {}).items():
        for step in steps:
            shares = [step.survival, step.ci_low, step.ci_high]
            if bounded:
                shares.append(math.ceil(1e4 * (step.error or 0)) / 1e4)
            counts = [f"{step.time:.10g}", f"{step.at_risk:.10g}", str(step.events)]
            rows.append([name, *counts, *("" if x is None else f"{x:.4f}" for x in shares)])
    return rows


def _largest_error(record: Record) -> float:
    return max((s.error or 0 for steps in (record.curves or {}).values() for s in steps), default=0)


def _curve_notes(record: Record) -> list[str]:
    if record.medians is None:
        return [
            "These are the life-table estimates of Hushsum 2.0, which are wrong where much "
            "censoring falls between two times. Ask for the curves again."
        ]
    notes = ["These are Kaplan and Meier's estimates."]
    if _largest_error(record):
        notes = [
            "Events are counted several at a time, so each estimate is only `within` that much of "
            "Kaplan and Meier's. The medians and counts can be off by those few events."
        ]
    if record.model.weights is not None:
        notes.append("The curves are weighted. The counts are of rows.")
    if (test := record.log_rank) is not None:
        notes.append(
            f"Log-rank test, stratified by party: chi-squared {format_number(test.statistic, 4)} "
            f"on {test.df} degree(s) of freedom, p {format_p(test.p_value)}."
        )
    elif len(record.medians) > 1:
        notes.append("There is no log-rank test, which needs two whole curves within one party.")
    return notes
