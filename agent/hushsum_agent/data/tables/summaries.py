"""Rows that summarise other rows, known by their labels and by their values."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.tables.table import Table, shown, unreadable
from hushsum_core.arrays import Array, Codes

LAST_ROWS = 10

_TOTAL = (
    r"(grand |sub[- ]?)?total(s|e|en)?|totaal|sum|suma|summe|zwischensumme|gesamt"
    r"|合计|合計|小计|小計|итого"
)
_MEAN = r"averages?|avg|means?|mittelwert|moyenne|promedio|平均"
_SPREAD = r"s\.?d|st(an)?d(ard)?\.? ?(dev(iation)?)?|stdev"
_STATISTICS: dict[str, Sequence[Callable[[Array], Any]]] = {
    _TOTAL: [np.sum],
    _MEAN: [np.mean],
    "all|overall": [np.sum, np.mean],
    _SPREAD: [np.std, lambda x: np.std(x, ddof=1)],
    r"sem?": [lambda x: np.std(x, ddof=1) / np.sqrt(len(x))],
    "var(iance)?": [lambda x: np.var(x, ddof=1)],
    "median": [np.median],
    "min(imum)?": [np.min],
    "max(imum)?": [np.max],
    "n|count": [len],
}
_LABEL = re.compile(
    rf"({'|'.join(_STATISTICS)})[.: ]*|.{{1,40}} ({_TOTAL}|{_MEAN}):?"
    rf"|({_TOTAL}|{_MEAN})[ (:].{{1,40}}",
    re.IGNORECASE,
)
_SURE_AT_THE_END = re.compile(rf"({_TOTAL}|{_MEAN})[: ]*", re.IGNORECASE)
# The chance that ordinary rows match so well, below which a row is refused or doubted.
_REFUSED = 1e-5
_DOUBTED = 1e-4
_WITH_A_LABEL = 1e-3
_MOST_CANDIDATES = 100
# A mean in the middle of a table is sought only this far down, where chance matches stay few.
_FIRST_ROWS = 1000


def summary_word(cells: Sequence[str]) -> str | None:
    """The label of a summary row, if these cells begin with one."""
    first = cells[0].strip() if cells else ""
    first = first or next((cell.strip() for cell in cells if cell.strip()), "")
    return first if first and not first[-1].isdigit() and _LABEL.fullmatch(first) else None


def check_labels(table: Table) -> None:
    """A total or a mean among the labelled rows at the end, unless rows of data share its label."""
    labels = table.summary_labels
    row = table.rows - 1
    while row in labels and row > max(0, table.rows - LAST_ROWS):
        row -= 1
    above = {word for place, word in labels.items() if place <= row}
    for place in range(row + 1, table.rows):
        if _SURE_AT_THE_END.fullmatch(labels[place]) and labels[place] not in above:
            raise _refusal(table, place, "Delete it, or move it up if it is an observation.")


def check_values(table: Table, columns: Sequence[Array]) -> None:
    """Look for a row in which every number is a statistic of the rows before, or after, it."""
    with np.errstate(all="ignore"):
        for row, others, statistics, allowance in _candidates(table, columns):
            chance = allowance * _chance(columns, row, others, statistics)
            if chance < _REFUSED and (row in table.summary_labels or np.mean not in statistics):
                raise _refusal(table, row, "Its numbers are their total or the like. Delete it.")
            if chance < _DOUBTED:
                table.doubts.append(Doubt("summary", detail=f"It is {table.place(row)}."))
                return


def _refusal(table: Table, row: int, advice: str) -> Exception:
    label = f", {shown(word)}," if (word := table.summary_labels.get(row)) else ""
    return unreadable(f"{table.at(row)}: this row{label} looks like a summary of others. {advice}")


_Candidate = tuple[int, slice | Codes, Sequence[Callable[[Array], Any]], float]


def _candidates(table: Table, columns: Sequence[Array]) -> Iterator[_Candidate]:
    """A row, the rows that it may summarise, by what, and a factor for how many are tried."""
    labels = table.summary_labels
    rows = table.rows
    if not columns or rows < 4:
        return
    counts = Counter(labels.values())
    rare = [row for row, word in labels.items() if counts[word] <= max(1, rows / 4)]
    plain = np.delete(np.arange(rows), rare) if rare else np.empty(0, np.intp)
    tried = {*rare[: _MOST_CANDIDATES // 10], *rare[-LAST_ROWS:]}
    for before, row in zip([-1, *rare], rare, strict=False):
        if row in tried:
            named = (
                f
                for words, fs in _STATISTICS.items()
                if re.search(rf"(?i)\b({words})\b", labels[row])
                for f in fs
            )
            statistics = list(named)
            for others in (plain, slice(before + 1, row)):
                yield row, others, statistics, _WITH_A_LABEL * len(tried)
    # The first subtotal is the sum of all above it, so one running sum finds any table of them.
    for row in _near(columns, mean=False):
        yield row, slice(row), [np.sum], 1 if row >= rows - LAST_ROWS else min(row, 30)
    yield 0, slice(1, None), [np.sum], 1
    top = [column[:_FIRST_ROWS] for column in columns]
    for row in _near(top, mean=True):
        yield row, slice(row), [np.mean], 10 * min(rows, _FIRST_ROWS)
    for row in (rows - 1, rows - 2, rows - 3):
        yield row, slice(row), [np.mean, *_STATISTICS[_SPREAD][1:]], 3


def _near(columns: Sequence[Array], *, mean: bool) -> list[int]:
    """The rows whose values are all close to the sum, or the mean, of those above."""
    rows: Codes | None = None
    for column in columns:
        values = column if rows is None else column[: rows.max(initial=0) + 1]
        blank = np.isnan(values)
        values = np.where(blank, 0, values) if blank.any() else values
        gaps = values.cumsum()
        gaps -= values
        if mean:
            gaps /= (~blank).cumsum() - ~blank
        gaps -= values
        if rows is None:
            rows = np.flatnonzero(blank | (np.abs(gaps, out=gaps) <= 0.5))
        reach = np.minimum(0.5, 0.05 * np.abs(values[rows]) + 1e-9)
        rows = rows[(blank[rows] | (np.abs(gaps[rows]) <= reach)) & (rows >= 3)]
    found = [] if rows is None else rows.tolist()
    return found if len(found) <= _MOST_CANDIDATES else [*found[:_MOST_CANDIDATES], found[-1]]


def _chance(
    columns: Sequence[Array],
    row: int,
    others: slice | Codes,
    statistics: Sequence[Callable[[Array], Any]],
) -> float:
    """Roughly, how likely an ordinary row is to match to its last digit in every column."""
    chance = 1.0
    for column in columns:
        if np.isnan(value := float(column[row])):
            continue
        rest = column[others]
        rest = rest[~blank] if (blank := np.isnan(rest)).any() else rest
        if len(rest) < 3 or np.isinf(value):
            return np.inf
        digits = len(
            np.format_float_positional(value, 12, fractional=False, trim="-").partition(".")[2]
        )
        step = max(10.0**-digits, 1e-11 * abs(value))
        if not any(abs(statistic(rest) - value) <= step * 0.5001 for statistic in statistics):
            return np.inf
        width = max(2.5 * float(rest.std()), abs(value - float(rest.mean())), step)
        outlying = abs(value) > 3 * np.abs(rest).max() > 0
        chance *= max(step / width * (0.01 if outlying else 1), float((rest == value).mean()))
    return chance if chance < 1 else np.inf
