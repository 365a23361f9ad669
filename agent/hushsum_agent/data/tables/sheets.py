"""The sheets of a workbook, through calamine, with what it would lose put back.

It reads an error cell, and a formula that has no saved value, as blank. So in xlsx and ods these
are first rewritten as text. It also lacks the merged ranges of ods.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from hushsum_core import limits

# The text of a formula that has no saved value.
UNSAVED = "\ue000formula"

# calamine holds the whole rectangle around a sheet's cells, and dies if memory runs out.
_MOST_CELLS = 32 * limits.MAX_SHEET_ROWS
_ERROR = re.compile(rb"""(<(?:\w+:)?c\b[^>]*\st=["'])e(?=["'])""")
_FORMULA = re.compile(
    rb"""<c( r=["']\w+["'])?(?![^>]*t=["']str)[^>]*>\s*<f\b(?:[^>]*/>|[^<]*</f>)"""
    rb"\s*(?:<v\s*/>|<v></v>)?\s*</c>"
)
_FAR_COLUMN = re.compile(rb"""c r=["']([A-Z]{2,3})\d[^>/]*>""")
_ROW = re.compile(rb"""row r=["'](\d+)""")
_ODS_ERROR = re.compile(rb'office:string-value=""([^>]*)calcext:value-type="error"')
_ODS_CELL = re.compile(rb"<table:table-cell(?![^>]*office:value-type)[^>]*table:formula=[^>]*/>")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Merged(NamedTuple):
    """The first column of a merged range. Rows count from 1, and positions from 0."""

    position: int
    first: int
    last: int


class Sheet(NamedTuple):
    title: str
    cells: Any
    merged: list[Merged]

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        """Each with its number. A blank cell is the empty text."""
        if self.cells.start is not None:
            margin = [""] * self.cells.start[1]
            for number, values in enumerate(self.cells.iter_rows(), 1):
                yield number, margin + values


def open_sheets(path: Path) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    # Given a path, calamine would judge the file by its extension.
    content = io.BytesIO(path.read_bytes())
    spans: dict[str, list[Merged]] = {}
    if content.getvalue().startswith(b"PK"):
        with zipfile.ZipFile(content) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        if "xl/workbook.bin" in parts:
            raise ValueError("it is xlsb")
        spans = _ods_ranges(parts.get("content.xml", b""))
        # Unpacked once, here, since calamine goes through a sheet twice.
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, _mended(name, part))
    content.seek(0)
    book = CalamineWorkbook.from_filelike(content)
    sheets = []
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            cells = book.get_sheet_by_name(about.name)
            ranges = cells.merged_cell_ranges or ()
            merged = [Merged(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges]
            sheets.append(Sheet(about.name, cells, spans.get(about.name, merged)))
    return sheets


def _mended(name: str, xml: bytes) -> bytes:
    unsaved = UNSAVED.encode()
    if name == "content.xml":
        cell = b'<table:table-cell office:value-type="string" office:string-value="%s"/>' % unsaved
        return _ODS_CELL.sub(cell, _ODS_ERROR.sub(rb"\1", xml)) if b":formula=" in xml else xml
    if "worksheets/" not in name:
        return xml
    _require_compact(xml)
    if b't="e"' in xml or b"t='e'" in xml:
        xml = _ERROR.sub(rb"\1str", xml)
    if b"<f" in xml:
        xml = _FORMULA.sub(rb'<c\1 t="str"><v>%s</v></c>' % unsaved, xml)
    return xml


def _require_compact(xml: bytes) -> None:
    end = max(xml.rfind(b"v>"), xml.rfind(b"is>"), 0)
    row = _ROW.match(xml, max(xml.rfind(b"row r=", 0, end), 0))
    rows = int(row[1]) if row else 0
    limits.require_within(rows, limits.MAX_SHEET_ROWS, "rows in a sheet", "Export it as CSV.")
    columns = 26
    for letters in set(_FAR_COLUMN.findall(xml)):
        places = (26**power * (letter - 64) for power, letter in enumerate(reversed(letters)))
        columns = max(columns, sum(places))
    advice = "Delete the cells that lie far from the table, or export it as CSV."
    limits.require_within(rows * columns, max(_MOST_CELLS, len(xml)), "cells in a sheet", advice)


def _ods_ranges(xml: bytes) -> dict[str, list[Merged]]:
    """By the sheet's title."""
    if not re.search(rb"""rows-spanned=["'](?!1["'])""", xml):
        return {}
    ranges: dict[str, list[Merged]] = {}
    for table in ElementTree.fromstring(xml).iter(f"{_ODS}table"):
        found = ranges.setdefault(table.get(f"{_ODS}name", ""), [])
        number = 1
        for row in table.iter(f"{_ODS}table-row"):
            position = 0
            for cell in row:
                if (span := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    found.append(Merged(position, number, number + span - 1))
                position += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            number += int(row.get(f"{_ODS}number-rows-repeated", 1))
    return ranges
