"""Stata, SPSS and SAS files, with their value labels and their own missing codes."""

import codecs
import functools
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.spelling import cell_text
from hushsum_agent.data.tables.table import (
    DataFile,
    Selection,
    Table,
    TextCells,
    pick_columns,
    unreadable,
)
from hushsum_core.arrays import Array

_SAS = bytes(12) + b"\xc2\xea\x81\x60"
_SIGNATURES = {
    "dta": (
        b"<stata_dta>",
        *(bytes([v, order, 1, 0]) for v in range(104, 116) for order in (1, 2)),
    ),
    "sav": (b"$FL2", b"$FL3"),
    "xport": (b"HEADER RECORD*******LIB",),
    "sas7bdat": (_SAS,),
}
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "xport": "SAS", "sas7bdat": "SAS", "por": "SPSS"}
_SECOND = timedelta(seconds=1)
_DAY = timedelta(days=1)
# By program: the display formats of dates, times of day and both, with the unit that they count.
_CLOCKS: dict[str, list[tuple[str, timedelta, Callable[[datetime], object]]]] = {
    "Stata": [
        (r"%-?t[cC]H[Hh]:MM(:SS)?$", _SECOND / 1000, datetime.time),
        (r"%-?t[cC]", _SECOND / 1000, str),
        (r"%-?t?d", _DAY, datetime.date),
    ],
    "SPSS": [
        (r"DATETIME|YMDHMS", _SECOND, str),
        (r"[AEJS]?DATE|(Q|MO|WK)YR", _SECOND, datetime.date),
        (r"D?TIME", _SECOND, datetime.time),
    ],
    "SAS": [
        (r"DATETIME|(DATE|MDY)AMPM|([BE]|IS)8601D[NTXZ]|NLDATM|DT[A-Z]", _SECOND, str),
        (r"TIME|HHMM|TOD|([BE]|IS)8601TM", _SECOND, datetime.time),
        (
            r"(NL)?DATE|DDMM|MMDD|(MM|MON)YY|YY|(WEEK|WORD)DAT|([BE]|IS)8601DA|JULIAN|EURDFD[DE]",
            _DAY,
            datetime.date,
        ),
    ],
}
_EPOCHS = {
    "Stata": datetime(1960, 1, 1),
    "SAS": datetime(1960, 1, 1),
    "SPSS": datetime(1582, 10, 14),
}


def statistical_format(start: bytes) -> str | None:
    if b"SPSS PORT FILE" in start[:200]:
        return "por"
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)


def read_statistical(
    source: DataFile, kind: str, options: ReadOptions, selection: Selection
) -> Table:
    import pyreadstat

    def read(**more: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        if options.encoding is not None and kind != "por":
            more["encoding"] = _iconv_name(options.encoding)
        # Its own conversion knows few formats, and fails the whole file for one bad date.
        return reader(source.path, output_format="dict", disable_datetime_conversion=True, **more)

    try:
        _, about = read(metadataonly=True)
        picks = pick_columns(source.label, about.column_names, selection)
        stored = [about.column_names[pick.position] for pick in picks]
        values, about = read(usecols=stored or about.column_names[:1])
        labels = dict(about.variable_value_labels)
        if _PROGRAMS[kind] == "SAS" and (catalogue := _catalogue(Path(source.label))):
            formats = pyreadstat.read_sas7bcat(catalogue, output_format="dict")[1].value_labels
            labels = {name: formats.get(key, {}) for name, key in about.variable_to_label.items()}
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        ValueError,
        OverflowError,
    ) as error:
        raise unreadable(
            f"{source} is not a readable {_PROGRAMS[kind]} file ({error}). Give --encoding, or "
            "export it again."
        ) from None
    columns: dict[str, Array | TextCells] = {}
    for pick, name in zip(picks, stored, strict=True):
        held = about.readstat_variable_types[name]
        form = "" if held == "string" else about.original_variable_types[name] or ""
        dates = _dates(values[name], _PROGRAMS[kind], form)
        columns[pick.name] = dates or _cells(values[name], labels.get(name, {}), held)
    rows = len(next(iter(values.values()), ()))
    return Table(source.label, columns, rows, lambda row: f"row {row + 1}")


def _iconv_name(encoding: str) -> str:
    """Python knows names, such as latin-1, that the reader's own decoder does not."""
    name = codecs.lookup(encoding).name.replace("_", "-").removesuffix("-sig")
    return name.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")


def _dates(values: list[Any], program: str, form: str) -> TextCells | None:
    """None unless the display format is that of a date or a time."""
    clock = next((clock for clock in _CLOCKS[program] if re.match(clock[0], form)), None)
    if clock is None:
        return None
    _, unit, part = clock

    def written(count: float | None) -> str:
        try:
            return "" if count is None else str(part(_EPOCHS[program] + count * unit))
        except ValueError:
            return ""
        except OverflowError:
            return f"day {count:g}"

    cells = TextCells()
    cells.extend(list(map(functools.cache(written), values)))
    return cells


def _catalogue(path: Path) -> Path | None:
    """SAS keeps its value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next(filter(Path.is_file, beside), None)


def _cells(values: list[Any], labels: dict[Any, str], kind: str) -> Array | TextCells:
    cells = TextCells(stored=kind == "string")
    if isinstance(next((value for value in values if value is not None), 0), int | float):
        numbers = np.array(values, dtype=np.float64)
        if kind == "float":
            # Through text, so that Stata's float 0.1 is 0.1, as in its export to CSV.
            numbers = numbers.astype(np.float32).astype(str).astype(np.float64)
        if not any(value in labels for value in set(values)):
            return numbers
        cells.codes = numbers
        coded = sorted(code for code in labels if labels[code] and not isinstance(code, str))
        cells.value_labels = {float(code): labels[code] for code in coded}
        values = [None if x != x else x for x in numbers.tolist()]
    texts = {value: labels.get(value) or cell_text(value) for value in set(values)}
    cells.extend([texts[value] for value in values])
    return cells
