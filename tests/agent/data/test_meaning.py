"""Files that are read right, but mean something else: labels, codes, units and dates."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from hushsum import InputError, ReadOptions
from hushsum._cli.flags import split_names
from hushsum_agent.data.options import ColumnEdit
from hushsum_agent.run.tasks import TableTask
from hushsum_core.models.model import Model
from support.in_memory import Run, run_tasks
from support.studies import pooled_fit


def clinic(seed, rows=60):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2016-01-01") + pd.to_timedelta(random.integers(0, 700, rows), "D")
    days = random.integers(1, 900, rows)
    return pd.DataFrame(
        {
            "y": random.normal(3, 1, rows).round(2),
            "bmi": random.uniform(15, 40, rows).round(1),
            "k": np.resize([1.0, 2, 3, 4], rows),
            "died": random.permutation(np.resize([1.0, 1, 0], rows)),
            "days": days,
            "start": start,
            "stop": start + pd.to_timedelta(days, "D"),
        }
    )


CLINICS = [clinic(seed) for seed in range(3)]
*OTHERS, LAST = CLINICS


def fit(sources, formula=None, read=None, edits=None, **model):
    """`edits` are the last party's, which does not lead."""
    tasks = [TableTask(source, read or ReadOptions()) for source in sources]
    tasks[-1].edits = {name: ColumnEdit(**edit) for name, edit in (edits or {}).items()}
    return run_tasks(tasks, Model(formula=formula, **model), method="sealed")[0].estimates


def assert_right(found, formula, tables=CLINICS):
    assert_allclose(sorted(found.coefficients), sorted(pooled_fit(tables, formula).params), 1e-8)
    assert found.warnings == ()


def assert_warns(found, cause):
    (warning,) = found.warnings
    assert cause in warning


@pytest.fixture
def saved(tmp_path):
    def save(tables, kind="sav", **options):
        paths = [tmp_path / f"{len(list(tmp_path.iterdir()))}-{i}" for i in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            if kind == "csv":
                table.to_csv(path, index=False, **options)
            else:
                getattr(pyreadstat, f"write_{kind}")(table, path, **options)
        return paths

    return save


def test_sites_whose_labels_disagree_on_a_code(saved):
    files = saved(OTHERS, variable_value_labels={"died": {0: "No", 1: "Yes"}})
    same = saved([LAST], variable_value_labels={"died": {0: "no", 1: "YES"}})
    assert_right(fit(files + same, "died ~ bmi"), "died ~ bmi")
    reversed_ = LAST.assign(died=1 - LAST.died)
    files += saved([reversed_], variable_value_labels={"died": {0: "Yes", 1: "No"}})
    for formula in ("died ~ bmi", "y ~ C(died, levels=[0, 1])"):
        assert_warns(fit(files, formula), "labels disagree on a code of 'died'")
    assert_right(fit(files, "I(died == 'Yes') ~ bmi"), "died ~ bmi")
    edits = {"died": {"levels": {"Yes": 1, "No": 0}}}
    assert_right(fit(files, "died ~ bmi", edits=edits), "died ~ bmi")


@pytest.mark.parametrize(
    ("labels", "term", "cause", "remedy"),
    [
        ("Medical Other Surgical Other", "C(k)", "one label on two", "C(k, levels=[1, 2, 3, 4])"),
        ("Never Former Current Heavy", "k", "stored with an order", "relevel(k, 'Never')"),
        ("Never Former Current", "k", "some of its values have a label", "relevel(k, 'Never')"),
        ("10 20 40 80", "k", "labels that are numbers", "C(k)"),
    ],
)
def test_labels_that_carry_meaning(saved, labels, term, cause, remedy):
    files = saved(CLINICS, "dta", variable_value_labels={"k": dict(enumerate(labels.split(), 1))})
    assert_warns(fit(files, f"y ~ {term}"), cause)
    assert_right(fit(files, f"y ~ {remedy}"), "y ~ C(k)")


def test_a_labelled_code_among_measurements_but_not_the_ends_of_a_scale(saved):
    labels = {"bmi": {41: "Scales broken"}, "k": {1: "Poor", 4: "Good"}}
    files = saved([*OTHERS, LAST.replace({"bmi": {LAST.bmi[0]: 41}})], variable_value_labels=labels)
    assert_warns(fit(files, "y ~ bmi + k"), "'bmi' is used as a number, but some")


def test_table_one_keeps_the_order_of_labels_and_names_what_it_leaves_out(saved):
    labels = ["Never", "Former", "Current", "Heavy"]
    tables = [t[["k", "y"]].assign(kids=np.resize(["0", "1", "3+"], 60)) for t in CLINICS]
    files = saved(tables, variable_value_labels={"k": dict(enumerate(labels, 1))})
    found = fit(files, describe=True)
    assert_warns(found, "leaves out what is not plain numbers or plain text at every party: 'kids'")
    printed = repr(found.findings)
    assert sorted(labels, key=printed.index) == labels


def test_one_impossible_date_costs_only_its_column(saved):
    tables = [t[["y"]].assign(seen=[1e15, *[1.36e10] * 59]) for t in CLINICS]
    files = saved(tables, variable_format={"seen": "DATE11"})
    assert fit(files, describe=True).n_rows == 180
    with pytest.raises(InputError, match=r"row 1: 'day 1e\+15' in column 'seen'"):
        fit(files, "y ~ I(seen - '2010-01-01')")


def test_a_portable_file_and_pythons_name_of_an_encoding(saved, tmp_path):
    assert_right(fit(saved([t[["y", "bmi"]] for t in CLINICS], "por"), "y ~ bmi"), "y ~ bmi")
    LAST[["y"]].assign(g=["Süd", "Nord"] * 30).to_stata(path := tmp_path / "a.dta")
    assert fit([path] * 3, "y ~ g", ReadOptions(encoding="latin-1")).names[1] == "g[T.Süd]"


@pytest.mark.parametrize("code", [-999, -9, 999])
def test_an_undeclared_missing_code(code):
    tables = [*OTHERS, LAST.assign(bmi=LAST.bmi.mask(LAST.index < 4, code))]
    assert_warns(fit(tables, "y ~ bmi"), "'bmi' has one value far outside")
    edits = {"bmi": {"range": (10, 80)}}
    assert_right(fit(tables, "y ~ bmi", edits=edits), "y ~ bmi", [*OTHERS, LAST[4:]])
    coded = [t.assign(y=t.y.mask(t.index < 4, code), bmi=tables[2].bmi) for t in CLINICS]
    assert fit(coded, "y ~ bmi", ReadOptions(missing=(code,))).warnings == ()


def test_no_filter_can_ask_whose_the_far_value_is():
    tables = [*OTHERS, LAST.assign(bmi=LAST.bmi.mask(LAST.index < 1, -999))]
    assert_warns(fit(tables, "y ~ bmi", where="bmi > 0"), "far outside")


@pytest.mark.parametrize("factor", [88.4, 10, 1 / 18])
def test_a_site_with_other_units(factor):
    tables = [*OTHERS, LAST.assign(bmi=LAST.bmi * factor)]
    assert_warns(fit(tables, "y ~ log(bmi)"), "'bmi' is several times larger")
    assert_right(fit(tables, "y ~ bmi", edits={"bmi": {"divide": factor}}), "y ~ bmi")


def test_the_size_of_a_column_that_one_site_holds_is_not_announced():
    tables = [*(t.assign(bmi=np.nan) for t in OTHERS), LAST.assign(bmi=LAST.bmi * 2.0**72)]
    run = Run(tables, None, describe=True, features=("y", "bmi"))
    assert "magnitudes" in run.totals[2]
    sent = b"".join(bytes(p) for m in run.messages for p in m if isinstance(p, bytes | memoryview))
    assert np.array([3.0, 6.0]).tobytes() in sent or np.array([3.0, 5.0]).tobytes() in sent
    assert np.array([1.0, 77.0]).tobytes() not in sent


def test_a_conversion_comes_after_the_missing_codes_and_adds_no_rounding_error():
    fahrenheit = LAST.assign(bmi=[-9, 15.8, *(LAST.bmi[2:] * 1.8 + 32)])
    edits = {"bmi": {"add": -32, "divide": 1.8, "range": (-9, 50)}}
    found = fit([*OTHERS, fahrenheit], "y ~ bmi", ReadOptions(missing=("-9",)), edits)
    tables = [*OTHERS, LAST.assign(bmi=[np.nan, -9, *LAST.bmi[2:]])]
    assert_allclose(found.coefficients, pooled_fit(tables, "y ~ bmi").params)


def test_rows_left_out_that_share_their_outcome():
    formula = "Surv(days, died) ~ bmi"
    censored = [t.assign(days=t.days.where(t.died == 1)) for t in CLINICS]
    assert_warns(fit(censored, formula, family="cox"), "nearly all have the same 'died'")
    by_chance = [t.assign(days=t.days.where(t.index >= 20)) for t in CLINICS]
    assert fit(by_chance, formula, family="cox").warnings == ()


FOLLOW_UP = "y ~ I(stop - start) + I(start > '2017-01-01')"


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y", "%d%b%Y:%H:%M:%S", "%a, %B %d, %Y"],
)
def test_written_dates(saved, form):
    found = fit([*OTHERS, *saved([LAST], "csv", date_format=form)], FOLLOW_UP)
    assert_right(found, "y ~ days + I(start > '2017-01-01')")


@pytest.mark.parametrize(
    ("kind", "form", "epoch", "unit"),
    [
        ("dta", "%tdDD/NN/CCYY", "1960-01-01", 1),
        ("dta", "%tcCCYY-NN-DD_HH:MM", "1960-01-01", 86_400_000),
        ("sav", "EDATE10", "1582-10-14", 86_400),
        ("xport", "DDMMYY10", "1960-01-01", 1),
        ("xport", "DATETIME20", "1960-01-01", 86_400),
    ],
)
def test_stored_dates(saved, kind, form, epoch, unit):
    counts = {
        name: (LAST[name].to_numpy("datetime64[D]") - np.datetime64(epoch)).astype(float) * unit
        for name in ("start", "stop")
    }
    files = saved([LAST.assign(**counts)], kind, variable_format=dict.fromkeys(counts, form))
    assert_right(fit([*OTHERS, *files], FOLLOW_UP), "y ~ days + I(start > '2017-01-01')")


@pytest.mark.parametrize(
    ("form", "cause"),
    [("%d/%m/%Y", "is ambiguous"), ("%d/%m/%y", "is no date in one form"), ("%Y%m%d", "mixes")],
)
def test_a_date_that_needs_its_format(saved, form, cause):
    early = LAST.assign(start=LAST.start.map(lambda date: date.replace(day=date.day % 12 + 1)))
    sources = [*OTHERS, *saved([early], "csv", date_format=form)]
    with pytest.raises(InputError, match=cause):
        fit(sources, "y ~ I(start - '2016-01-01')")
    found = fit(sources, "y ~ I(start > '2016-06-15')", edits={"start": {"date_format": form}})
    assert_right(found, "y ~ I(start > '2016-06-15')", [*OTHERS, early])
    with pytest.raises(InputError, match=r"line 2: .* does not fit the site file's date_format"):
        fit(sources, FOLLOW_UP, edits={"start": {"date_format": "%d %b %Y"}})


@pytest.mark.parametrize(
    "edit",
    [{"divide": 0}, {"range": (2, 1)}, {"date_format": "%d/%m"}, {"date_format": "%x", "add": 1}],
)
def test_a_senseless_edit_is_refused(edit):
    with pytest.raises(InputError, match=next(iter(edit))):
        ColumnEdit(**edit)


def test_a_limit_of_detection_is_not_missing(saved):
    sources = [*OTHERS, *saved([LAST.assign(bmi=["<0.5", *LAST.bmi[1:]])], "csv")]
    with pytest.raises(InputError, match=r'levels = \{ "<0.5" = ') as refusal:
        fit(sources, "y ~ bmi")
    assert "--missing" not in str(refusal.value)
    found = fit(sources, "y ~ bmi", edits={"bmi": {"levels": {"<0.5": 0.25}}})
    assert_right(found, "y ~ bmi", [*OTHERS, LAST.assign(bmi=[0.25, *LAST.bmi[1:]])])


def test_values_on_different_rows():
    tables = [t.assign(y=t.y[::2], bmi=t.bmi[1::2]) for t in CLINICS]
    with pytest.raises(InputError, match="on different rows"):
        fit(tables, "y ~ bmi")


def test_names_of_wells_are_no_numbers(saved):
    tables = [t.assign(well=np.resize(["1E2", "10E1", "1A3"], 60)) for t in CLINICS]
    found = fit(saved(tables, "csv"), "y ~ C(well)")
    assert found.names[1:] == ("C(well)[T.1A3]", "C(well)[T.1E2]")
    assert_right(found, "y ~ C(well)", tables)


def test_a_list_of_features_keeps_its_calls_whole():
    calls = ["factor(band, levels=c('<10','(10,20]'))", 'cut(x, c(0, 1), labels=c("a,b"))']
    assert split_names(f'age, {",".join(calls)},"a,b",kg (a,z') == (
        ("age", *calls, "a,b", "kg (a", "z")
    )
