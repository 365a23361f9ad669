"""What calamine alone would lose of a workbook is kept."""

import zipfile
from pathlib import Path

import openpyxl
import pytest

from hushsum_core.errors import InputError

ODS = """<office:document-content xmlns:office="{0}office:1.0" xmlns:table="{0}table:1.0"
xmlns:text="{0}text:1.0" xmlns:calcext="calcext"><office:body><office:spreadsheet>
<table:table table:name="a">{1}</table:table></office:spreadsheet></office:body>
</office:document-content>"""
ODS_CELLS = {
    "#DIV/0!": '<table:table-cell table:formula="of:=1/0" office:value-type="string" '
    'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>',
    "=A2": '<table:table-cell table:formula="of:=[.A2]"/>',
    "Bern": '<table:table-cell table:number-rows-spanned="2" office:value-type="string">'
    "<text:p>Bern</text:p></table:table-cell>",
    None: "<table:covered-table-cell/>",
}


def rows(odd):
    return [["y", "x", "g"], [1.5, 7, "Bern"], [2, 0.5, None], [3, odd, "Ulm"], [4, 9, "Ulm"]]


def ods(path, table):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        return ODS_CELLS.get(value) or (
            f'<table:table-cell office:value-type="{kind}" office:value="{value}">'
            f"<text:p>{value}</text:p></table:table-cell>"
        ).replace(f'"string" office:value="{value}"', '"string"')

    body = "".join(f"<table:table-row>{''.join(map(cell, r))}</table:table-row>" for r in table)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", ODS.format("urn:oasis:names:tc:opendocument:xmlns:", body))
    return path


def xlsx(path, table):
    book = openpyxl.Workbook()
    for row in table:
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save(path)
    return path


@pytest.mark.parametrize("save", [xlsx, ods])
def test_errors_merged_ranges_and_formulas(agree, tmp_path, save):
    (site,), _, (design,) = agree("y ~ x + g", save(tmp_path / "site", rows("#DIV/0!")))
    assert design.matrix.tolist() == [[1, 0, 7], [1, 0, 0.5], [1, 1, 9]]
    assert [doubt[:2] for doubt in site.doubts] == [("error cells", "x")]
    with pytest.raises(InputError, match="row 4: 'x' is a formula with no saved value"):
        agree("y ~ x + g", path := save(tmp_path / "site", rows("=A2")))
    assert agree("y ~ g", path)[0][0].rows_used == 4


def test_an_old_excel_file(agree):
    """It has a margin, a merged range and dates."""
    path = Path(__file__).with_name("small.xls")
    _, _, (design,) = agree("y ~ 0 + x + I(1 * (g == 'Bern')) + I(d - '2020-01-01')", path)
    assert design.matrix.T.tolist() == [[1200, 0.5, 7, 8, 9], [0, 1, 0, 1, 1], [30] * 5]


def test_a_cell_in_the_far_corner_does_not_exhaust_memory(agree, tmp_path):
    book = openpyxl.load_workbook(path := xlsx(tmp_path / "site.xlsx", rows(8)))
    book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="cells in a sheet is over the limit"):
        agree("y ~ x", path)
