"""Stata, SPSS and SAS files, with their value labels and their own missing codes."""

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
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}


def statistical_format(start: bytes) -> str | None:
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)


def read_statistical(
    source: DataFile, kind: str, options: ReadOptions, selection: Selection
) -> Table:
    import pyreadstat

    def read(**more: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        return reader(source.path, encoding=options.encoding, output_format="dict", **more)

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
    columns = {
        pick.name: _cells(values[name], labels.get(name, {}), about.readstat_variable_types[name])
        for pick, name in zip(picks, stored, strict=True)
    }
    rows = len(next(iter(values.values()), ()))
    return Table(source.label, columns, rows, lambda row: f"row {row + 1}")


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
        values = [None if x != x else x for x in numbers.tolist()]
    texts = {value: labels.get(value) or cell_text(value) for value in set(values)}
    cells.extend([texts[value] for value in values])
    return cells
