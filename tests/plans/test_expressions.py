"""Variables and conditions, row by row, against R and against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from hushsum import InputError, ReadOptions
from hushsum_agent.data.design.evaluation import evaluate, factor_labels
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_core.models.formula import model_formula
from hushsum_core.models.model import Model
from support.r import ask_r

NA = None
TABLE = pd.DataFrame(
    {
        "a": [0, 1, NA, 1, NA, 0],
        "x": [60, 80, 1000, NA, 0, -3],
        "g": ["u", NA, "v", "w", "u", "v"],
        "first": ["2024-02-28", "2023-12-31", NA, "2024-01-01", "1969-12-31", "2024-06-01"],
        "last": ["2024-03-01", "2024-12-31", "2024-01-01", NA, "1970-01-02", "2024-05-31"],
    }
)
VALUES = {
    "a == 1 | x > 70": [0, 1, 1, 1, NA, 0],
    "a == 1 & x > 70": [0, 1, NA, NA, 0, 0],
    "a & x == 0": [0, 0, 0, NA, NA, 0],
    "!a == 1 & x >= 0": [1, 0, NA, 0, NA, 0],
    "!(g == 'u')": [0, NA, 1, 1, 0, 1],
    "g != 'u'": [0, NA, 1, 1, 0, 1],
    "g %in% c('u', 'w')": [1, 0, 0, 1, 1, 0],
    "!x %in% c(0, -3, 60)": [0, 1, 1, 1, 0, 0],
    "is.na(g) | is.na(x + a)": [0, 1, 1, 1, 1, 0],
    "ifelse(a == 1, x, -1)": [-1, 80, NA, NA, NA, -1],
    "ifelse(x > 0, log10(x / 1000), NA) == 0": [0, 0, 1, NA, NA, NA],
    "ifelse(is.na(g), 'none', g) == 'none'": [0, 1, 0, 0, 0, 0],
    "ifelse(a == 1, 'yes', ifelse(x > 0, 'no', NA))": ["no", "yes", NA, "yes", NA, NA],
    "pmin(x, 70, a + 65)": [60, 66, NA, NA, NA, -3],
    "pmax(x, a, na.rm=TRUE)": [60, 80, 1000, 1, 0, 0],
    "2 * (x %% 7)": [8, 6, 12, NA, 0, 8],
    "factor(ifelse(a == 1, g, g))": ["u", NA, NA, "w", NA, "v"],
    "cut(x, c(0, 60, 80, Inf))": ["(0,60]", "(60,80]", "(80,Inf]", NA, NA, NA],
    "cut(x, c(0, 60, 1000), right=FALSE)": ["[60,1e+03)", "[60,1e+03)", NA, NA, "[0,60)", NA],
    "cut(x, c(0, 60, 80), include.lowest=TRUE)": ["[0,60]", "(60,80]", NA, NA, "[0,60]", NA],
    "cut(x, c(0, 80), right=FALSE, include.lowest=TRUE)": ["[0,80]"] * 2 + [NA, NA, "[0,80]", NA],
    "cut(x, c(999, 1000, 1001))": [NA, NA, "(999,1000]", NA, NA, NA],
    "cut(x, c(-Inf, 0, 70, Inf), labels=c('lo', 'mid', 'lo'))": ["mid", "lo", "lo", NA, "lo", "lo"],
    "last - first": [2, 366, NA, NA, 2, -1],
    "as.numeric(pmin(last, as.Date('2024-03-31')) - first)": [2, 91, NA, NA, 2, -62],
    "first + 1 >= '2024-01-01'": [1, 1, NA, 1, 0, 1],
    "last > first": [1, 1, NA, NA, 1, 0],
    "is.na(first)": [0, 0, 1, 0, 0, 0],
}


def frame_of(table=TABLE, **model):
    return ModelFrame.open(table, Model(**model), ReadOptions(), "north")


def values_of(expression, table=TABLE):
    frame = frame_of(table, describe=True, features=("v",), variables={"v": expression})
    (factor,) = frame.formula.predictors
    data = frame.rows_of(factor)
    if factor.form == "category":
        codes, levels = factor_labels(data, factor)
        found = [levels[code] for code in codes]
    else:
        found = evaluate(data, factor.node, "v").tolist()
    return [dict(zip(data.rows, found, strict=True)).get(row) for row in range(len(table))]


@pytest.mark.parametrize("expression", VALUES)
def test_each_row_has_the_value_worked_out_by_hand(expression, tmp_path):
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    assert values_of(expression) == VALUES[expression]
    frame = ModelFrame.open(
        path, Model(formula="a ~ v", variables={"v": expression}), ReadOptions()
    )
    complete = [value is not NA for value in VALUES[expression]] & TABLE.a.notna().values
    assert frame.data.rows.tolist() == np.flatnonzero(complete).tolist()


def test_r_gives_those_values_too(tmp_path):
    calls = ", ".join(f"plain({expression})" for expression in VALUES)
    code = f"""
        d$g <- ifelse(d$g == "", NA, as.character(d$g))
        for (day in c("first", "last")) d[[day]] <- as.Date(as.character(d[[day]]))
        plain <- function(v) if (is.factor(v) || is.character(v)) as.character(v) else as.numeric(v)
        suppressWarnings(with(d, list({calls})))"""
    assert dict(zip(VALUES, ask_r(tmp_path, [[TABLE]], code)[0], strict=True)) == VALUES


@pytest.mark.parametrize("kind", ["datetime64[s]", "date32[pyarrow]"])
def test_stored_dates_are_subtracted_too(kind, tmp_path):
    table = TABLE[["first", "last"]].apply(pd.to_datetime).astype(kind)
    assert values_of("last - first", table) == VALUES["last - first"]
    table.to_parquet(path := tmp_path / "rows.parquet")
    frame = frame_of(path, formula="d ~ 1", variables={"d": "last - first"})
    assert frame.outcome(())[0].tolist() == [2, 366, 2, -1]


def test_party_can_be_compared():
    assert values_of("party() == 'north' & a == 1") == [0, 1, NA, 1, NA, 0]
    assert values_of("ifelse(party() %in% c('south'), 0, x)") == [60, 80, 1000, NA, 0, -3]


def test_a_variable_is_computed_only_in_the_rows_that_are_used():
    model = {"formula": "x ~ l", "variables": {"l": "log(x)"}}
    cohort = (("Positive", "x > 0"), ("Small", "l < 5"))
    frame = frame_of(**model, cohort=cohort, where="g == 'u'")
    assert (frame.remaining, frame.rows_left_out) == ([6, 3, 2, 1], 0)
    with pytest.raises(InputError, match="l is undefined or infinite"):
        frame_of(**model)


def test_a_formula_that_release_2_read_keeps_its_meaning():
    table = pd.DataFrame({"y": 1, "a": [0, 1, 1, 1], "b": [0, 0, 1, NA], "NA": 140})
    for term, expected in {"I(a & b == 0)": [1, 1, 0], "I((a > 0) | (b > 0))": [0, 1, 1]}.items():
        frame = frame_of(table, formula=f"y ~ {term} + log(NA)")
        assert evaluate(frame.data, frame.formula.predictors[0].node, term).tolist() == expected
    assert values_of("a & b == 0", table) == [0, 1, 0, NA]


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("(first + 1) * 2", "mixes dates with numbers"),
        ("first > x", "mixes dates with numbers"),
        ("x > '2024-01-01'", "mixes dates with numbers"),
        ("last - x", "is a date, where a number is needed"),
        ("x & a", "not 0 or 1"),
        ("ifelse(x, 1, 0)", "not 0 or 1"),
        ("ifelse(a == 1, Inf, 0)", "is infinite"),
    ],
)
def test_what_has_no_meaning_on_the_data_is_refused(expression, words):
    with pytest.raises(InputError, match=words):
        values_of(expression)


def test_a_date_whose_day_could_be_its_month_is_refused():
    with pytest.raises(InputError, match="'01/02/2024' in column 'first' is ambiguous"):
        values_of("last - first", TABLE.assign(first="01/02/2024"))


@pytest.mark.parametrize(
    ("outcome", "levels", "event"),
    [
        ("ifelse(x > 50, 'dead', 'alive')", {}, "dead"),
        ("ifelse(x > 50, 'Yes', 'no')", {}, "Yes"),
        ("cut(x, c(-Inf, 50, Inf), labels=c('low', 'high'))", {}, "high"),
        ("ifelse(x > 50, 'case', 'control')", {"v": ("control", "case")}, "case"),
        ("relevel(ifelse(x > 50, 'case', 'control'), ref='control')", {}, "case"),
    ],
)
def test_the_second_level_of_a_text_outcome_is_the_event(outcome, levels, event):
    model = {"formula": "v ~ 1", "family": "binomial", "levels": levels}
    frame = frame_of(**model, variables={"v": outcome})
    assert frame.outcome(())[0].tolist() == [1, 1, 1, 0, 0]
    assert f"where it is {event!r}" in frame.formula.notes[0]


def test_a_term_is_named_as_it_was_written():
    terms = ["I(!is.na(x) & g %in% c('u', 'v'))", "cut(x, c(0, Inf), right=FALSE)"]
    formula = model_formula(Model(formula=f"y ~ {' + '.join(terms)}"))
    assert [factor.label for factor in formula.predictors] == terms


def test_a_date_equals_its_own_midnight():
    table = TABLE.assign(first=pd.to_datetime(TABLE["first"]), last=TABLE["last"] + " 00:00:00")
    assert values_of("first != '2024-01-01'", table) == [1, 1, NA, 0, 1, 1]
    assert values_of("last %in% c('2024-01-01', '2024-03-01')", table) == [1, 0, 1, 0, 0, 0]


def test_the_dot_keeps_a_column_that_a_variable_is_made_from():
    model = Model(formula="y ~ .", weights="w", variables={"w": "ifelse(t == 1, 2, 1)"})
    assert [f.label for f in model_formula(model, ["y", "t", "x"]).predictors] == ["t", "x"]


def test_a_name_with_its_unit_is_still_a_column():
    names = ("cut(mm)", "pmax(kPa)")
    formula = model_formula(Model(describe=True, features=(*names, "pmax(a, b)")))
    assert [factor.node.op for factor in formula.predictors] == ["column", "column", "maximum"]


def test_a_description_of_all_columns_passes_over_the_dates_that_choose_its_rows():
    frame = frame_of(describe=True, where="last - first > 0")
    assert (frame.columns_used, frame.rows_used) == (("a", "x", "g"), 3)
