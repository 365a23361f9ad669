"""Every way of writing one small table gives the same numbers, or a message with the cause."""

import bz2
import gzip
import lzma
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import bulk, delimited
from hushsum_core.errors import InputError

CLEAN = "y,x,g\n1.5,1200,Köln\n-2.25,0.5,Bern\n3,NA,Bern\n4,7,Köln\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMES = {"columns": ("y", "x", "g")}
FRAME = pd.DataFrame(
    {"y": [1.5, -2.25, 3, 4], "x": [1200, 0.5, None, 7], "g": ["Köln", "Bern", "Bern", "Köln"]}
)


@pytest.fixture(params=["general", "bulk"])
def either_path(request, monkeypatch):
    if request.param == "bulk":
        monkeypatch.setattr(delimited, "BULK_BYTES", 0)


@pytest.fixture
def check(agree):
    def check(source, **flags):
        (site,), _, (design,) = agree("y ~ .", source, **flags)
        assert design.names == ("Intercept", "g[T.Köln]", "x")
        assert design.matrix.tolist() == [[1, 1, 1200], [1, 0, 0.5], [1, 1, 7]]
        assert design.outcome.tolist() == [1.5, -2.25, 4]
        assert site.rows_left_out == 1
        return site

    return check


SAME = {
    "clean": (CLEAN, {}),
    **{name: (CLEAN.encode(name), {}) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "dos": (CLEAN.encode("cp850"), {"encoding": "cp850"}),
    "crlf": (CLEAN.replace("\n", "\r\n"), {}),
    "cr": (CLEAN.replace("\n", "\r"), {}),
    "tabs": (CLEAN.replace(",", "\t"), {}),
    "blanks": (CLEAN.replace(",", "   "), {}),
    "colons": (CLEAN.replace(",", ":"), {"delimiter": ":"}),
    "padded": (CLEAN.replace(",", " , ").replace("Bern", '"Bern" '), {}),
    "german": (GERMAN, {}),
    "grouped": (GERMAN.replace("1200", "1.200,0"), {}),
    "spaced": (GERMAN.replace("1200", "1\u202f200"), {}),
    "flagged": (CLEAN.replace("1200", '"1,200"'), {"decimal": "."}),
    "minus": (CLEAN.replace("-", "\u2212"), {}),
    "titles": ("Evaluation of 2024\n\ny\nTarget,y\n" + CLEAN, {}),
    "skipped": ('"broken\n1,2,3\n' + CLEAN, {"skip_rows": 2}),
    "footnote": (CLEAN + "\nSource: a survey,,\n", {}),
    "empty rows": (CLEAN.replace("\n3", "\n\n  \n,,\n3") + ",,\n", {}),
    "end delimiter": ("y,x,g\n" + BODY.replace("\n", ",\n"), {}),
    "unnamed remarks": ("y,x,g,\n" + BODY.replace("\n", ",checked\n"), {}),
    "index": (FRAME.to_csv(), {}),
    "r": ('"y" "x" "g"\n"1" 1.5 1200 "Köln"\n"2" -2.25 .5 Bern\n"3" 3 NA a\n"5" 4 7 Köln\n', {}),
    "r unquoted": ("y\tx\tg\n" + FRAME.to_csv(sep="\t", header=False), {}),
    "r named rows": (
        FRAME.set_axis(list("pqrs")).to_csv(sep=" ", index_label=False, na_rep="NA"),
        {},
    ),
    **{kind.__name__: (kind.compress(CLEAN.encode()), {}) for kind in (gzip, bz2, lzma)},
    "qualtrics": ('y,x,g\nHow?,Much,Where\n"{""ImportId"":""1""}",,\n' + BODY, {}),
    "repeated header": (CLEAN.replace("\n3", "\ny,x,g\n3"), {}),
    "stata's missing": (CLEAN.replace("NA", ".b"), {}),
    "error cell": (CLEAN.replace("NA", "#DIV/0!"), {}),
    "numpy": ("# " + CLEAN.replace(",", " "), {}),
    "question mark": (CLEAN.replace("NA", "?"), {}),
    "own marker": (CLEAN.replace("NA", "-999.0"), {"missing": ("-999",)}),
    "headerless": (BODY, NAMES),
    "headerless blanks": ("Title\n" + BODY.replace(",", " "), NAMES),
    "header after all": (CLEAN, {"columns": ("g", "x", "y")}),
    "renamed": ("a,b,c\n" + BODY, NAMES | {"skip_rows": 1}),
}


@pytest.mark.parametrize(("content", "flags"), SAME.values(), ids=SAME)
def test_same_table(check, write, either_path, content, flags):
    check(write(content), **flags)


REFUSED = {
    "no header": (BODY, {}, "no header: line 1.*--columns"),
    "other header": ("a,b,c\n" + BODY, NAMES, "looks like a header.*--skip-rows 1"),
    "too few names": (BODY, {"columns": ("y", "x")}, "line 1: 3 cell"),
    "thousands": (CLEAN.replace("1200", '"1,200"'), {}, "line 2: '1,200'.*ambiguous.*--decimal"),
    "points": ("y;x\n1;1.234\n2;12.500\n", {}, "line 2: '1.234'.*ambiguous.*--decimal"),
    "points by commas": ("y;x\n1,5;1.234\n2;5\n", {}, "line 2: '1.234'.*ambiguous"),
    "two marks": ("y;x\n1;1.5\n2;2,5\n", {}, "line 3: '2,5'.*decimal mark"),
    "wrong flag": (CLEAN, {"decimal": ","}, "line 2: '1.5'.*--decimal"),
    "stray word": (CLEAN.replace("0.5", "low"), {}, "line 3: 'low' in column 'x'.*--missing"),
    "mostly words": ("y,x\n1,nd\n2,nd\n3,4\n", {}, "line 2: 'nd'"),
    "stray truth": (CLEAN.replace("0.5", "TRUE"), {}, "line 3: 'TRUE'"),
    "underscore": (CLEAN.replace("1200", "1_200"), {}, "line 2: '1_200'"),
    "percentages": ("y,x\n1,5%\n2,7%\n", {}, "line 2: '5%'.*with a unit"),
    "dates": ("y,x\n1,2024-01-05\n2,2024-01-06\n", {}, "line 2.*date"),
    "cut short": (CLEAN + "5,6", {}, "line 6: 2 cell"),
    "slipped": (CLEAN + "5,6,5,\n", {}, "line 6: 4 cell"),
    "open quote": (CLEAN.replace("0.5,Bern", '0.5,"Bern'), {}, "line 3: a quote"),
    "totals": ("id,y\n1,2\n2,3\nTotal,5\n", {}, "line 4.*summary"),
    "twice": ("y,x,X\n1,2,3\n", {}, "twice"),
    "misspelt": (CLEAN.replace("y,", "yy,"), {}, "site.csv has no column 'y'. Did you mean 'yy'"),
    "empty": ("", {}, "is empty"),
    "past the end": (BODY, NAMES | {"skip_rows": 9}, "fewer lines"),
    "two encodings": (CLEAN.encode() + b"5,6,K\xf6ln\n", {}, "line 6.*--encoding"),
    "zeroed": (CLEAN + "5,6,Bern\n" * 600 + "\0" * 9, {}, "NUL"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], {}, "Cannot unpack"),
    "bad stata": (b"<stata_dta> cut short", {}, "not a readable Stata"),
    "rds": (gzip.compress(b"X\n\0\0\0\3"), {}, "R's own format"),
    "bad xlsx": (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    "bad parquet": (b"PAR1\x15 cut short", {}, "not a readable Parquet"),
}


@pytest.mark.parametrize(("content", "flags", "cause"), REFUSED.values(), ids=REFUSED)
def test_refusal_names_its_cause(agree, write, either_path, content, flags, cause):
    with pytest.raises(InputError, match=cause) as caught:
        agree("y ~ .", write(content), **flags)
    assert "site.csv" not in caught.value.public


def test_unusable_paths_and_flags(agree, tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        agree("y ~ x", tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a regular file"):
        agree("y ~ x", tmp_path)
    for flag, value in [("decimal", ";"), ("delimiter", "ab"), ("encoding", "hex")]:
        with pytest.raises(InputError, match=f"--{flag}"):
            ReadOptions(**{flag: value})


def test_other_columns_settle_a_decimal_mark_but_are_not_judged(agree, write):
    for text in ("y;x;z;z\n1;1,234;0,5;oops\n", "y;x;z;z\n1;1.234;0.5;oops\n"):
        assert agree("y ~ x", write(text))[2][0].matrix.tolist() == [[1, 1.234]]


def test_a_code_page_is_told_by_the_models_words_and_noted(agree, write):
    (site,), _, (design,) = agree("y ~ długość", write("y,długość\n1,2\n".encode("cp1250")))
    assert design.matrix.tolist() == [[1, 2]]
    assert "cp1250" in site.notes[0]


@pytest.mark.parametrize("fast", [False, True])
def test_numbers_keep_every_bit_over_many_chunks(agree, write, monkeypatch, fast):
    random = np.random.default_rng(0)
    values = random.normal(size=(30_000, 2)) * 10.0 ** random.integers(-300, 300, (30_000, 2))
    text = "Title\n\ny,x\n" + "".join(f"{y!r},{x:.20e}\n" for y, x in values.tolist())
    tables = []

    def watched(*args):
        tables.append(bulk.read_clean(*args))
        return tables[-1]

    monkeypatch.setattr(delimited, "BULK_BYTES", 0 if fast else 2**40)
    monkeypatch.setattr(delimited, "read_clean", watched)
    (design,) = agree("y ~ 0 + x", write(text + "\n"))[2]
    assert any(tables) == fast
    assert np.array_equal(np.column_stack([design.outcome, design.matrix]), values)
    for bad in ("oops", "inf"):
        with pytest.raises(InputError, match="line 30004"):
            agree("y ~ x", write(f"{text}1,{bad}\n"))


def test_typed_sources(check, tmp_path):
    check(FRAME)
    check(FRAME.convert_dtypes())
    check(FRAME.astype(object), decimal=",")
    check(FRAME.set_axis(range(3), axis=1), **NAMES)
    FRAME.astype({"g": "category"}).set_axis([9, 3, 5, 4]).to_parquet(tmp_path / "site.pq")
    check(tmp_path / "site.pq")
    FRAME.to_excel(tmp_path / "site.xlsx", startrow=2, startcol=1)
    check((tmp_path / "site.xlsx").rename(tmp_path / "site.dat"), decimal=",")


def test_typed_levels_equal_written_ones(agree, write, tmp_path):
    frame = pd.DataFrame({"y": [True, False], "k": np.float32([0.1, 2]), "n": [2**53 + 1, 2**53]})
    frame.to_parquet(tmp_path / "site.parquet")
    text = write(f"y;k;n\nTRUE;0,1;{2**53 + 1}\nfalse;2,0;{2**53}\n")
    _, layout, designs = agree("y ~ C(k) + C(n)", frame, tmp_path / "site.parquet", text)
    assert layout.names == ("Intercept", "C(k)[T.2]", f"C(n)[T.{2**53 + 1}]")
    assert [design.outcome.tolist() for design in designs] == [[1, 0]] * 3


def test_sheets(agree, check, tmp_path):
    path, book = tmp_path / "site.xlsx", openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2023")
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        sheet.append(row)
    book.save(path)
    check(path)
    book.copy_worksheet(sheet)["B2"] = "=B3*2"
    book.save(path)
    check(path, sheet="2023")
    for choice, cause in [(None, "several sheets"), ("z", "no sheet"), ("3", "row 2.*a formula")]:
        with pytest.raises(InputError, match=cause):
            agree("y ~ .", path, sheet=choice)


def test_a_small_csv_needs_no_heavy_import(write):
    script = """import sys
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.options import ReadOptions
from hushsum_core.models.model import Model
site = ModelFrame.open(sys.argv[1], Model(target="y"), ReadOptions())
print(site.rows_used, *{"pandas", "pyarrow", "scipy", "openpyxl"} & set(sys.modules))"""
    output = subprocess.check_output([sys.executable, "-c", script, write(CLEAN)], text=True)
    assert output.split() == ["3"]
