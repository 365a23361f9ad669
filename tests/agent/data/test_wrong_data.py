"""Data that would give a wrong model is refused or warned of, and the remedy works."""

import gzip
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import hushsum
from hushsum import InputError, ReadOptions
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.options import ColumnEdit
from hushsum_agent.data.tables import delimited
from hushsum_agent.run.tasks import TableTask
from hushsum_core import limits
from hushsum_core.models.model import Model
from support.commands import hushsum as command
from support.commands import hushsum_json
from support.in_memory import Run, run_tasks
from support.public_data import DATA, ROOT, needs_public_data
from support.studies import HandStudy, pooled_fit


def clinic(seed, rows=24):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": [f"p{i}" for i in range(rows)],
            "y": rng.normal(3, 1.5, rows).round(2),
            "x": rng.normal(0, 1, rows).round(2),
            "sex": np.resize(["Female", "Male"], rows),
            "b": rng.permutation(np.resize(["Yes", "No"], rows)),
            "code": np.resize(["0389", "389", "4019"], rows),
        }
    )


CLINICS = [clinic(seed) for seed in range(3)]


@pytest.fixture
def fit(tmp_path):
    """The first party's source may be text, which becomes its file. Returns the leader's fit."""

    def fit(first, formula, others=CLINICS[1:], edits=None, read=None, **model):
        if isinstance(first, str):
            (tmp_path / "first.csv").write_text(first, encoding="utf-8")
            first = tmp_path / "first.csv"
        # The leader is another party, so that each warning has to travel.
        tasks = [*map(TableTask, others), TableTask(first, read or ReadOptions(), edits or {})]
        return run_tasks(tasks, Model(formula=formula, **model), method="sealed")[0].estimates

    return fit


def assert_right(found, formula, tables=CLINICS, **options):
    assert_allclose(
        sorted(found.coefficients),
        sorted(pooled_fit(tables, formula, **options).params),
        1e-8,
        1e-12,
    )
    assert found.warnings == ()


def text(table):
    return table.to_csv(index=False)


def with_row(place, label, statistic, rows=slice(None)):
    first = CLINICS[0][["id", "y", "x"]]
    row = first[["y", "x"]][rows].agg(statistic).round(3).to_frame().T.assign(id=label)
    return pd.concat([first[:place], row, first[place:]], ignore_index=True)


@pytest.mark.parametrize("bulk", [False, True])
@pytest.mark.parametrize(
    ("place", "label", "statistic", "rows"),
    [
        *(
            (24, *each, slice(None))
            for each in [("SD", "std"), ("Median", "median"), ("Max", "max")]
        ),
        (24, "n", "count", slice(None)),
        (24, "", "sum", slice(None)),
        (24, "Alle Stationen", "sum", slice(None)),
        (0, "", "sum", slice(None)),
        (9, "Ward 1", "sum", slice(9)),
        (24, "Ward 1 average", "mean", slice(None)),
    ],
)
def test_a_summary_row_is_refused(fit, monkeypatch, bulk, place, label, statistic, rows):
    monkeypatch.setattr(delimited, "BULK_BYTES", 0 if bulk else 2**40)
    with pytest.raises(InputError, match=f"line {place + 2}: this row.* summary"):
        fit(text(with_row(place, label, statistic, rows)), "y ~ x")


@pytest.mark.parametrize(("place", "statistic"), [(24, "mean"), (24, "std"), (12, "mean")])
def test_an_unlabelled_mean_is_warned_of(fit, place, statistic):
    (warning,) = fit(with_row(place, "", statistic, slice(place)), "y ~ x").warnings
    assert "summary" in warning


def test_ordinary_rows_seldom_look_like_summaries(tmp_path):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        rows = int(rng.integers(4, 60))
        draws = [rng.integers(0, 2, rows), rng.poisson(2, rows), rng.normal(0, 1, rows).round(1)]
        draws += [rng.normal(50, 9, rows).round(), rng.lognormal(2, 2, rows).round(2)]
        y, x = (draws[j] for j in rng.choice(5, 2, replace=False))
        first = rng.choice(["N", "SD", "Max", "All", "Total hip", "Average"], rows - 1)
        pd.DataFrame({"g": [*first, "a"], "y": y, "x": x}).to_csv(
            path := tmp_path / "a.csv", index=False
        )
        try:
            doubts = ModelFrame.open(path, Model(formula="y ~ x"), ReadOptions()).doubts
            alarms += any(doubt.kind == "summary" for doubt in doubts)
        except InputError:
            alarms += 1
    assert alarms <= 1


FIRST, EVENT = CLINICS[0], "I(1 * (b == 'Yes')) ~ x"
SCORES = np.resize([4, 5, 6, 7, 8, 10], 23).tolist()
RECODED = {
    "another language": ("b", {"Yes": "Ja", "No": "Nein"}, EVENT, "comparison expects"),
    "numbers": ("b", {"Yes": 1, "No": 0}, EVENT, "comparison expects"),
    "capitals": ("b", {"Yes": "YES"}, EVENT, "comparison expects"),
    "initials": ("sex", {"Female": "F", "Male": "M"}, "y ~ sex", "shares no level"),
    "codes": ("sex", {"Female": 1, "Male": 2}, "y ~ C(sex)", "shares no level"),
    "case": ("sex", {"Male": "male"}, "y ~ sex", "differ only by case"),
    "width": ("sex", {"Male": "\uff2dale"}, "y ~ sex", "differ only by case"),
    "period": ("sex", {"Male": "Male."}, "y ~ sex", "differ only by case"),
}


@pytest.mark.parametrize(("column", "coding", "formula", "cause"), RECODED.values(), ids=RECODED)
def test_a_site_that_codes_differently(fit, column, coding, formula, cause):
    written = text(FIRST.assign(**{column: FIRST[column].map(lambda x: coding.get(x, x))}))
    (warning,) = fit(written, formula).warnings
    assert cause in warning and repr(column) in warning and "site file" in warning
    edits = {column: ColumnEdit(levels={str(new): old for old, new in coding.items()})}
    assert_right(fit(written, formula, edits=edits), formula)


def test_two_sites_that_share_a_coding_of_their_own(fit):
    initials = [t.assign(sex=t.sex.str[0]) for t in (clinic(7), clinic(8))]
    assert "shares no level" in fit(initials[0], "y ~ sex", [*CLINICS, initials[1]]).warnings[0]


def test_what_is_no_alarm(fit):
    constant = [
        table.assign(site=name, blood=np.resize(["A+", "A-", "<5", ">5"], 24))
        for table, name in zip(CLINICS, "uvw", strict=True)
    ]
    assert fit(constant[0], "y ~ site + blood", constant[1:]).warnings == ()
    assert fit(FIRST.assign(b="No", sex="Male"), EVENT + " + sex").warnings == ()
    assert (
        fit(
            text(FIRST.assign(x=np.resize([1.0, 2.0], 24))),
            "y ~ C(x)",
            [t.assign(x=np.resize([1, 2], 24)) for t in CLINICS[1:]],
        ).warnings
        == ()
    )


@pytest.mark.parametrize("word", ["UNK", "Don't know", "Maybe", "9"])
def test_a_non_answer_is_no_no(fit, word):
    written = text(FIRST.assign(b=FIRST.b.mask(FIRST.index < 3, word)))
    (warning,) = fit(written, EVENT).warnings
    assert "no answer" in warning and word not in warning
    assert_right(
        fit(written, EVENT, read=ReadOptions(missing=(word,))), EVENT, [FIRST[3:], *CLINICS[1:]]
    )


@pytest.mark.parametrize("codes", [("0389", "389"), ("250.10", "250.1")])
def test_codes_that_differ_by_zeros(fit, tmp_path, codes):
    tables = [
        t.assign(code=t.code.replace(dict(zip(("0389", "389"), codes, strict=True))))
        for t in CLINICS
    ]
    files = [tmp_path / f"{place}.csv" for place in range(3)]
    for table, file in zip(tables, files, strict=True):
        table.to_csv(file, index=False)
    merged = fit(files[0], "y ~ C(code)", files[1:])
    assert len(merged.names) == 2 and "only by zeros" in merged.warnings[0]
    for formula in (
        f"y ~ C(code, levels={[*codes, '4019']})",
        *(f"y ~ I(code == {c!r})" for c in codes),
    ):
        assert_right(fit(files[0], formula, files[1:]), formula, tables)
    for formula in ("y ~ code", f"y ~ C(code, Treatment({codes[1]!r}))"):
        assert_right(fit(tables[0], formula, tables[1:]), formula, tables)
    edits = {"code": ColumnEdit(levels={codes[0]: "sepsis"})}
    assert (
        sum(
            "sepsis" in name or codes[1] in name
            for name in fit(files[0], "y ~ 0 + C(code)", files[1:], edits).names
        )
        == 2
    )


def test_a_code_that_has_lost_its_zero_at_one_site_still_counts_as_one(fit):
    tables = [t.query("code != '389'") for t in CLINICS]
    found = fit(text(tables[0].assign(code=tables[0].code.astype(int))), "y ~ C(code)", tables[1:])
    assert found.names == ("Intercept", "C(code)[T.4019]") and "only by zeros" in found.warnings[0]


def test_strings_that_are_measurements_stay_numbers(fit):
    assert_right(fit(FIRST.astype(str), "y ~ x"), "y ~ x")
    assert_right(
        fit(FIRST.assign(x=FIRST.x.astype(str).mask(FIRST.index < 1, "?")), "y ~ x"),
        "y ~ x",
        [FIRST[1:], *CLINICS[1:]],
    )
    doses = [table.assign(x=np.resize([1, 2, 5], 24)) for table in CLINICS]
    for first, others in ((FIRST, CLINICS[1:]), (doses[0], doses[1:])):
        found = fit(first.assign(x=first.x.astype(str)), "y ~ x", others)
        assert found.names == ("Intercept", "x") and "stored as text" in found.warnings[0]


def as_parquet(table, path):
    table.to_parquet(path)
    return path


def as_arrow_file(table, path):
    pl.from_pandas(table).write_ipc(path)
    return path


@pytest.mark.parametrize(
    "store",
    [
        lambda t, _: t,
        as_parquet,
        as_arrow_file,
        lambda t, _: pl.from_pandas(t),
        lambda t, _: pa.table(t),
    ],
    ids=["pandas", "parquet", "arrow", "polars", "pyarrow"],
)
def test_stored_types_are_kept(fit, tmp_path, store):
    tables = [
        t.assign(region=pd.Categorical(t.b.replace({"Yes": "NA", "No": "EU"})), days=t.x.abs())
        for t in CLINICS
    ]
    typed = [t.assign(days=pd.to_timedelta(t.days, unit="D")) for t in tables]
    first, *others = (store(table, tmp_path / str(i)) for i, table in enumerate(typed))
    found = fit(first, "y ~ code + region + days", others, levels={"region": ("EU", "NA")})
    assert_right(found, "y ~ code + region + days", tables)
    found = fit(first, "y ~ region", others)
    assert found.names[1] == "region[T.NA]" and "--missing NA" in found.warnings[0]


def test_parquet_keeps_categories_of_numbers_and_tells_of_their_order(fit, tmp_path):
    tables = [
        t.assign(
            k=pd.Categorical(t.code.astype(int) % 7),
            o=pd.Categorical(t.sex, ["Male", "Female"], ordered=True),
        )
        for t in CLINICS
    ]
    first, *others = (as_parquet(table, tmp_path / str(i)) for i, table in enumerate(tables))
    assert fit(first, "y ~ k", others).names == ("Intercept", "k[T.4]")
    assert "stored with an order" in fit(first, "y ~ o", others).warnings[0]
    assert_right(fit(first, "y ~ relevel(o, 'Male')", others), "y ~ o", tables)


@pytest.mark.parametrize(
    "pattern",
    [
        "%d-%b-%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%d. %B %Y",
        "%a, %d %b %Y",
        "%d%b%Y:%H:%M:%S",
        "%Y年%m月%d日",
        "%I:%M %p",
        "%d-%b",
    ],
)
def test_a_date_never_becomes_a_level(fit, pattern):
    days = pd.date_range("2024-01-03 09:00", periods=4, freq="25h").strftime(pattern)
    with pytest.raises(InputError, match="looks like a date"):
        fit(text(FIRST.assign(seen=np.resize([*days, "unknown"], 24))), "y ~ seen", [])


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_missing_codes(fit, tmp_path, kind):
    coded = FIRST.assign(
        sex=FIRST.sex.map({"Female": 1.0, "Male": 2.0}), b=(FIRST.b == "Yes") * 1.0
    )
    labels = {"sex": {1: "Female", 2: "Male"}, "b": {0: "No", 1: "Yes"}, "x": {99: "Refused"}}
    coded.loc[0, "x"], path = 99, tmp_path / "site"
    getattr(pyreadstat, f"write_{kind}")(coded, path, variable_value_labels=labels)
    assert "label says that it is no answer" in fit(path, "y ~ x").warnings[0]
    edits, rest = {"x": ColumnEdit(missing=(99,))}, [FIRST[1:], *CLINICS[1:]]
    assert_right(fit(path, EVENT + " + sex", edits=edits), EVENT + " + sex", rest)
    numbers = [t.assign(b=(t.b == "Yes") * 1) for t in CLINICS]
    assert_right(fit(path, "b ~ sex", numbers[1:]), "b ~ sex", numbers)
    if kind == "sav":
        pyreadstat.write_sav(coded, path, missing_ranges={"x": [99]})
    else:
        coded = coded.assign(x=["a", *coded.x[1:]])
        pyreadstat.write_dta(coded, path, missing_user_values={"x": ["a"]})
    assert_right(fit(path, "y ~ x"), "y ~ x", rest)


def test_a_zipped_sas_transport_file(fit, tmp_path):
    pyreadstat.write_xport(FIRST, tmp_path / "site.xpt")
    with zipfile.ZipFile(path := tmp_path / "site.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "site.xpt", "export/site.xpt")
        archive.writestr("__MACOSX/._site.xpt", "")
    assert_right(fit(path, "y ~ x + sex"), "y ~ x + sex")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "")
    with pytest.raises(InputError, match="a zip of one table"):
        fit(path, "y ~ x")


def test_nothing_unpacks_past_the_limit(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 2**20)
    (path := tmp_path / "site.gz").write_bytes(gzip.compress(b"y,x\n" + b"1,2\n" * 2**20))
    with zipfile.ZipFile(book := tmp_path / "site.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", b" " * 2**22)
    for bomb in (path, book):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            fit(bomb, "y ~ x")


def test_a_merged_range_gives_its_value_to_each_row(fit, tmp_path):
    FIRST.sort_values("sex").to_excel(path := tmp_path / "site.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    for cells in ("D2:D13", "D14:D25"):
        book.active.merge_cells(cells)
    book.save(path)
    assert_right(fit(path, "y ~ x + sex"), "y ~ x + sex")


def test_a_second_header_is_no_respondent(fit):
    names, _, rows = text(FIRST[["b", "sex"]]).partition("\n")
    found = fit(f"{names}\nDo you agree?,Your sex\n{rows}", "I(b == 'Yes') ~ I(sex == 'Male')")
    assert found.n_rows == 72 and "second header" in found.warnings[0]


@pytest.mark.parametrize(
    ("first", "formula", "options", "cause"),
    [
        (FIRST.assign(x=FIRST.x.where(FIRST.index < 9)), "y ~ x", {}, "most rows are left out"),
        (FIRST[:0], "y ~ x", {}, "has no rows"),
        (
            text(FIRST[["y", "x"]]),
            "y ~ x",
            {"read": ReadOptions(columns=("y", "x"), skip_rows=3)},
            "look like data",
        ),
        (
            FIRST.assign(y=[9, *SCORES], x=[1, 9, *[2, 3] * 11]),
            "y ~ x",
            {"read": ReadOptions(missing=("9",))},
            "also an ordinary value of 'y'",
        ),
        (text(FIRST.assign(b=["#NULL!", *FIRST.b[1:]])), EVENT, {}, "error cells"),
        (FIRST, "y ~ I(x > 0):I(x * x)", {}, "true or false"),
        (FIRST.assign(x=FIRST.x > 0), "y ~ 0 + x", {}, "true or false"),
    ],
)
def test_what_bears_on_the_answer_is_a_warning(fit, first, formula, options, cause):
    (warning,) = fit(first, formula, **options).warnings
    assert cause in warning


def test_an_exposure_is_no_offset(fit):
    tables = [t.assign(k=(t.y > 3) * 2, t=np.resize([0.5, 1, 2], 24)) for t in CLINICS]
    assert (
        "offset(log("
        in fit(tables[0], "k ~ x", tables[1:], family="poisson", offset="t").warnings[0]
    )
    with pytest.raises(InputError, match=r"write offset\(log\(t\)\)"):
        fit(tables[0].assign(t=600), "k ~ x", tables[1:], family="poisson", offset="t")
    assert fit(tables[0], "k ~ x + offset(log(t))", tables[1:], family="poisson").warnings == ()


@pytest.mark.parametrize(
    "coding", [{"Yes": 2, "No": 1}, {"Yes": 1, "No": -1}, {}, {"Yes": "dead", "No": "alive"}]
)
def test_the_advice_for_an_outcome_works_when_followed(fit, coding):
    first, *others = (t.assign(b=t.b.map(lambda x: coding.get(x, x))) for t in CLINICS)
    with pytest.raises(InputError) as refusal:
        fit(first, "b ~ x", others, family="binomial")
    assert "--missing" not in str(refusal.value)
    advised = re.search(r"I\(.*?\)", str(refusal.value))[0]
    assert_right(fit(first, f"{advised} ~ x", others, family="binomial"), EVENT, family="binomial")


def test_a_refused_run_opens_no_warning():
    tables = [t.assign(b=t.b.mask(t.index < 1, "UNK"), x=(t.index == 1) * 1) for t in CLINICS]
    run = Run(tables, "I(b == 'Yes') ~ x")
    assert "too few rows" in run.refusal() and not {"warnings", "spellings"} & set(run.totals[1])


def test_every_party_of_a_study_gets_the_warnings_and_no_name_or_value(tmp_path):
    with HandStudy(tmp_path, model={"formula": EVENT}, version=1) as study:
        for name, table in zip(
            study.names,
            [
                FIRST,
                CLINICS[2].assign(x=CLINICS[2].x[:9]),
                CLINICS[1].replace({"b": {"No": "Nope", "Yes": "Yep"}}),
            ],
            strict=True,
        ):
            table.to_csv(study.data(name), index=False)
        study.coordinator()
        agents = [study.agent(name, "--out", tmp_path / name) for name in study.names]
        for name, agent in zip(study.names, agents, strict=True):
            lost, compared, *_ = warnings = agent.json()["warnings"]
            assert "most rows" in lost and "comparison expects" in compared
            assert not re.search("north|south|east|Yep|Nope", lost + compared)
            assert list(hushsum.load_result(tmp_path / name).warnings) == warnings
            assert "most rows" in (tmp_path / name / "report.html").read_text()
        assert "never equals" in agents[2].stderr


def test_a_local_fit_names_the_parties_that_hold_the_same_rows():
    (warning,) = hushsum.fit(
        {"a": FIRST, "b": CLINICS[1], "c": pl.from_pandas(FIRST[::-1])}, "y ~ x + sex"
    ).warnings
    assert warning.startswith("At a, c, the data is identical")


def test_each_party_has_its_own_reading_options(tmp_path):
    files = [tmp_path / f"{name}.csv" for name in "abc"]
    for table, file in zip(CLINICS, files, strict=True):
        table.to_csv(file, index=False)
    FIRST.to_csv(files[0], index=False, header=False)
    expected = pooled_fit(CLINICS, "y ~ x").params
    assert_allclose(
        hushsum.fit(files, "y ~ x", read={"a": ReadOptions(columns=tuple(FIRST))}).x, expected
    )
    with pytest.raises(InputError, match="'z', which is no party"):
        hushsum.fit(files, "y ~ x", read={"z": ReadOptions()})
    site = 'version = 1\n[data]\npath = "a.csv"\ncolumns = ["id", "y", "X1", "s", "b", "c"]\n'
    (tmp_path / "a.toml").write_text(site + '[data.column.X1]\nname = "x"\n')
    result = hushsum_json("fit", tmp_path / "a.toml", *files[1:], "--formula", "y ~ x")
    assert_allclose(list(result["coefficients"].values()), expected)


@pytest.mark.parametrize("flags", [["--l2", "much"], ["--no-such-flag"], ["--target"]])
def test_a_usage_error_is_json_too(flags):
    done = command("fit", "--json", *flags)
    assert (done.returncode, json.loads(done.stdout)["status"]) == (2, "bad_input")


@pytest.mark.parametrize(
    ("folder", "formula"),
    [
        (ROOT / "examples" / "data", "readmitted ~ ."),
        *(
            pytest.param(DATA / name, formula, marks=needs_public_data)
            for name, formula in [
                ("stroke", "I(RCONSC == 'U') ~ AGE + SEX + STYPE + RATRIAL + I(RXHEP == 'N')"),
                ("stroke", "I(STYPE == 'TACS') ~ RSBP + RXHEP + C(OCCODE)"),
                ("wine", "quality ~ ."),
                ("beijing", "PM2.5 ~ TEMP + wd + station + C(month)"),
            ]
        ),
    ],
)
def test_real_tables_raise_no_alarm(fit, folder, formula):
    first, *others = sorted(folder.glob("*.csv"))
    assert fit(first, formula, others).warnings == ()


@pytest.mark.parametrize("bulk", [False, True])
@pytest.mark.parametrize("nine", ["9", "9.0", " 9"])
def test_a_code_that_hits_an_ordinary_value_is_noticed_in_any_spelling(
    fit, monkeypatch, bulk, nine
):
    monkeypatch.setattr(delimited, "BULK_BYTES", 0 if bulk else 2**40)
    written = text(FIRST.assign(y=[nine, *SCORES], x=[1, 9, *[2, 3] * 11]))
    found = fit(written, "y ~ x", read=ReadOptions(missing=("9",)))
    assert found.rows_left_out == 2 and "also an ordinary value of 'y'" in found.warnings[0]
