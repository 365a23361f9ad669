"""A result's tables as CSV files, with their numbers unrounded."""

import csv
import io
import math
import re
from collections.abc import Sequence

from msgspec.structs import astuple

from hushsum._results.description import description_numbers, description_table
from hushsum._results.labels import Labels
from hushsum._results.plan import PlanRecord, cohort_table
from hushsum._results.record import Record
from hushsum._results.regression import (
    Coefficient,
    Ratio,
    coefficient_table,
    contrast_table,
    ratio_table,
    tests_of,
)
from hushsum_core.models.results import Median

Rows = Sequence[Sequence[object]]


def table_files(record: Record | PlanRecord) -> dict[str, bytes]:
    """By their paths in the result's folder."""
    if isinstance(record, Record):
        main = "description.csv" if record.model.descriptive else "coefficients.csv"
        own = _tables(record, Labels()).items()
        return {f"tables/{name}.csv" if name else main: _csv(rows) for name, rows in own}
    labels = Labels(record.plan.get("columns"))
    tables: dict[str, Rows] = {"cohort": cohort_table(record)} if record.cohort else {}
    for number, (step, result) in enumerate(record.steps.items(), 1):
        for name, rows in _tables(result, labels).items() if isinstance(result, Record) else ():
            tables[file_name(number, step, name)] = rows
    ending = [[record.warning]] if record.warning else []
    return {f"tables/{name}.csv": _csv([*rows, *ending]) for name, rows in tables.items()}


def file_name(number: int, step: str, part: str) -> str:
    """A step's name is a stranger's text, and must not choose the file's place."""
    safe = "-".join(re.findall(r"[A-Za-z0-9_]+", step))[:40]
    return f"{number:02}-{safe}" + (f"-{part}" if part else "")


def _tables(record: Record, labels: Labels) -> dict[str, Rows]:
    """The main one has no name."""
    tests = tests_of(record) | {"Log-rank test": {"": record.log_rank} if record.log_rank else {}}
    tables: dict[str, Rows] = {
        "": [Coefficient._fields, *coefficient_table(record)],
        "ratios": [Ratio._fields, *ratio_table(record)],
        "contrasts": [Coefficient._fields, *contrast_table(record)],
        "medians": [
            ("group", *Median.__struct_fields__),
            *((group, *astuple(median)) for group, median in (record.medians or {}).items()),
        ],
        "tests": [
            ("test", "term", "statistic", "df", "denominator", "p_value"),
            *(
                (title, term, test.statistic, test.df, test.denominator or None, test.p_value)
                for title, by_term in tests.items()
                for term, test in by_term.items()
            ),
        ],
    }
    if record.model.descriptive:
        tables |= {"": description_table(record, labels), "numbers": description_numbers(record)}
    return {name: rows for name, rows in tables.items() if rows[1:]}


def _csv(rows: Rows) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(map(_cell, row) for row in rows)
    # Without the mark, Excel takes names that are not ASCII for a legacy code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value
