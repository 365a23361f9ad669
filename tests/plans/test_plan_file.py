"""A plan is a stranger's text. Every mistake in it is named before anything runs."""

import contextlib

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.owner.plan_data import PlanData
from hushsum_agent.owner.sheet.sections import Sheet
from hushsum_core import limits
from hushsum_core.study.plan import load_plan, plan_of
from support.keyed import standing_roster

STUDY = standing_roster()[0]
STEP = {"formula": "y ~ x"}


def plan(**tables):
    return plan_of({"version": 1, "title": "T", "steps": {"main": STEP}} | tables)


def step(**keys):
    return {"steps": {"first": STEP, "main": STEP | keys}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"version": 2}, "reads `version = 1`, not 2"),
        ({"title": " "}, "The `title` cannot be used"),
        ({"title": "", "steps": {"": STEP}}, "The `title` cannot be used"),
        ({"steps": {"": STEP}}, "The name '' among the steps"),
        ({"steps": {"a\nb": STEP}}, "among the steps cannot be used"),
        ({"steps": {}}, "There is no step"),
        ({"stepz": {}}, "Unknown key 'stepz' at the top level. Did you mean 'steps'"),
        ({"steps": {"main": 3}}, r"\[steps.main\] cannot be used: Expected `object`"),
        (step(famly="binomial"), r"\[steps.main\].*Unknown key 'famly'. Did you mean 'family'"),
        (step(family="logit"), r"\[steps.main\].*Unknown family 'logit'"),
        (step(l2="big"), r"\[steps.main\].*`l2`"),
        (step(by="g"), r"\[steps.main\].*`by` belongs to a description"),
        (step(variables={"x": "z"}), r"\[steps.main\].*`variables` is no key of a step"),
        (step(formula="y ~ x +"), r"`formula` in \[steps.main\].*ends too soon"),
        (step(family="cox"), r"`formula` in \[steps.main\].*Surv\(time, event\)"),
        (step(where="x = 1"), r"`where` in \[steps.main\].*Compare with =="),
        (step(where="x + 1"), r"`where` in \[steps.main\].*not true or false"),
        (step(where="x == NA"), r"`where` in \[steps.main\].*is.na"),
        (step(where="scale(x) > 1"), "selects by a centred value"),
        (step(where="x * 2 %in% c(1)"), "put parentheses"),
        (step(formula="y ~ I(2 * x %% 7)"), "put parentheses"),
        ({"variables": {"f": "factor(s)", "x": "as.numeric(f)"}}, r"f is a factor\(\)"),
        ({"variables": {"f": "factor(s, levels=c(1, 2))", "x": "is.na(f)"}}, "f is a factor"),
        ({"cohort": {"Adults": "age >"}}, r"`Adults` in \[cohort\]"),
        ({"cohort": {"Adults": "18 < age < 90"}}, "chains comparisons"),
        ({"variables": {"v": ""}}, r"`v` in \[variables\] cannot be used: it is empty"),
        ({"variables": {"v": "open('f')"}}, r"`v` in \[variables\].*not an allowed function"),
        ({"variables": {"v": "cut(x, 4)"}}, "would differ between the sites"),
        ({"variables": {"v": "cut(x, c(1, 2), labels=c('a', 'b'))"}}, "one label for each"),
        ({"variables": {"v": "ifelse(x > 1, 'a', x + 1)"}}, "mixes text with numbers"),
        ({"variables": {"v": "scale(x)"}}, "needs the pooled rows"),
        ({"variables": {"v": "x", "V": "z"}}, "differ only in case"),
        ({"variables": {"x": "x / 10"}}, "depends on itself: x -> x"),
        ({"variables": {"a": "b", "b": "c + 1", "c": "A"}}, "itself: a -> b -> c -> a"),
        ({"variables": {"y": "cut(z, c(0, 1, 2, 3))"}}, "y is a category, where a number"),
        ({"variables": {"x": "3"}}, "uses no column"),
        (
            {"variables": {"v": "cut(x, c(0, 60, Inf))"}} | step(where="v != '(60,inf]'"),
            r"can never occur. Did you mean '\(60,Inf\]'",
        ),
        ({"variables": {f"v{i}": f"v{i + 1} + v{i + 1}" for i in range(40)}}, "too long"),
        ({"variables": {f"v{i}": f"v{i + 1}" for i in range(400)}}, "nested too deeply"),
        ({"variables": {"v": "x > 0 & " * 500 + "z"}}, "nested too deeply"),
        ({"variables": {"v": f"pmin({'x, ' * 2000} x)"}}, "nested too deeply"),
        ({"steps": {f"s{i}": STEP for i in range(limits.MAX_STEPS + 1)}}, "steps is over the"),
        ({"purpose": "x" * 3000}, "`purpose` is over the limit"),
    ],
)
def test_a_mistake_is_named_with_its_place(tables, words):
    with pytest.raises(InputError, match=words):
        plan(**tables)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sites": ["north", "suth"]}, "Did you mean 'south'"),
        ({"sites": ["north", "north"]}, "two sites or more"),
        (step(where="party() != 'nroth'"), r"\[steps.main\].*no party. Did you mean 'north'"),
    ],
)
def test_a_misspelt_site_is_named(tables, words):
    with pytest.raises(InputError, match=words):
        plan(**tables).places_among(["north", "south"])
        plan(**tables).check_parties(["north", "south"])


def test_a_file_is_named_in_its_errors_and_has_a_limit(tmp_path):
    (path := tmp_path / "plan.toml").write_text("version = 1\n#" + "x" * limits.MAX_PLAN_BYTES)
    with pytest.raises(InputError, match=r"plan\.toml: .* bytes is over the limit"):
        load_plan(path)


def test_a_step_carries_only_the_variables_that_it_needs():
    models = plan(variables={"x": "w * 2", "w": "z + 1", "other": "secret"}).models
    assert models["main"].variables == {"x": "w * 2", "w": "z + 1"}


LEAVES = ["x", "g", "day", "v", "w", "1", "0", "-2.5", "NA", "Inf", "TRUE", "'u'", "'2024-01-31'"]
FORMS = [
    *(f"{{}} {op} {{}}" for op in ("+", "-", "*", "^", "==", "!=", "<", "&", "|", "%in%")),
    *(f"{name}({{}})" for name in ("!", "-", "log", "is.na", "as.Date", "as.numeric", "C", "I")),
    *("ifelse({}, {}, {})", "pmax({}, {})", "cut({}, c({}, 1, {}))", "{} %in% c({}, {})"),
    *("party() == {}", "scale({})", "ns({}, df=2)", "ifelse({} > 0, 'a', 'b')"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner, inner),
    max_leaves=9,
)
ROWS = pd.DataFrame(
    {"y": [1, 2, 3], "x": [0, 1, None], "g": ["u", None, "v"], "day": [None, *["2024-01-31"] * 2]}
)


@settings(max_examples=400)
@example(v="w == 'u'", use="v & x > 0", place="where")
@given(v=EXPRESSIONS, use=EXPRESSIONS, place=st.sampled_from(["term", "where", "feature"]))
def test_any_expression_gives_rows_or_a_clear_error(v, use, place):
    main = {
        "term": {"formula": f"y ~ v + I({use})"},
        "where": {"formula": "y ~ 1", "where": use},
        "feature": {"describe": True, "features": ["v", f"I({use})"]},
    }[place]
    with contextlib.suppress(InputError):
        whole = plan(variables={"v": v, "w": "ifelse(x > 0, g, g)"}, steps={"main": main})
        data = PlanData(ROWS, ReadOptions(), {}, whole, Policy(), "party0")
        Sheet(STUDY.running(whole, "sealed"), 0, Policy(), data)
        frame = data.frame("main")
        assert frame.rows_used + frame.rows_left_out == frame.remaining[-1] <= len(ROWS)


def test_progress_names_the_step():
    stages = map(plan(cohort={"Adults": "age > 17"}, **step()).stage, range(4))
    assert list(stages) == [
        "Counting the cohort",
        "Step 1 of 2, first",
        "Step 2 of 2, main",
        "Running",
    ]


def test_a_title_may_come_from_a_word_processor():
    assert plan(title="Aspirin\u00a075\u202fmg").title == "Aspirin\u00a075\u202fmg"
