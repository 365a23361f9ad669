"""Each guard refuses what it is for, tells no one too much, and lets ordinary models pass."""

import logging

import numpy as np
import pytest

from hushsum import InputError, Policy, ReadOptions
from hushsum_agent.owner.terms import all_terms
from hushsum_agent.run.tasks import TableTask
from hushsum_core.models.formula import model_formula
from hushsum_core.models.model import Model
from hushsum_core.network import ring
from hushsum_core.protocol import envelope
from support.in_memory import GUARDED, Run
from support.public_data import DATA, needs_public_data
from support.studies import synthetic_tables

HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def sites(*rare, rows=60, family="gaussian"):
    """`r` is 1, and `g` is "rare", in so many first rows of each site."""
    tables = synthetic_tables([f"s{place}" for place in range(len(rare))], family, rows).values()
    return [
        table.assign(
            r=(np.arange(rows) < count) * 1.0,
            g=np.where(np.arange(rows) < count, "rare", np.resize(["u", "v"], rows)),
        )
        for table, count in zip(tables, rare, strict=True)
    ]


@pytest.mark.parametrize("rare", [(0, 1, 0), (2, 0, 0), (2, 2, 1), (0, 2, 30), (1, 1, 1, 1, 1)])
def test_a_few_rows_that_too_few_others_hide_are_refused(rare):
    run = Run(sites(*rare), "y ~ a + r")
    assert "r sets too few rows apart" in run.refusal()
    assert not {"outcome_squares", "loss"} & set(run.totals[0])


@pytest.mark.parametrize("rare", [(0, 3, 0), (2, 2, 2), (1, 3, 3), (1, 2, 30), (1,) * 6])
def test_a_few_rows_pass_once_the_capped_counts_reach_twice_the_minimum(rare):
    Run(tables := sites(*rare), "y ~ a + r").assert_pooled(tables, "y ~ a + r")


@pytest.mark.parametrize(
    ("formula", "model", "term"),
    [
        ("I(y * r) ~ a", {}, "I(y * r)"),
        ("I(7 + y * r) ~ a", {}, "I(7 + y * r)"),
        ("exp(t) ~ 1", {}, "exp(t)"),
        ("y ~ a", {"offset": "r"}, "r"),
        ("y ~ a", {"weights": "w"}, "w"),
        ("y ~ a + I(1 - r)", {}, "I(1 - r)"),
        ("y ~ a:r", {}, "a:r"),
        ("y ~ g", {"levels": {"g": ("rare", "u", "v")}}, "g"),
        ("y ~ C(h) * C(k)", {}, "C(h):C(k)"),
        ("y ~ center(y * r)", {}, "center(y * r)"),
    ],
)
def test_every_part_of_a_model_is_counted_before_any_statistic_opens(formula, model, term):
    tables = [
        t.assign(w=1 + 50 * t.r, t=-10.0 * t.index, h=np.resize([0, 1], 60)) for t in sites(0, 1, 0)
    ]
    tables = [t.assign(k=np.where(t.h == 0, 1 - t.r, np.resize([0, 0, 1], 60))) for t in tables]
    run = Run(tables, formula, **model)
    assert f": {term} sets too few rows apart" in run.refusal()
    assert set(run.totals[1]) == {
        "rows",
        "rows_left_out",
        "parties_with_rows",
        "counts",
        "objections",
    }


def test_an_objector_sends_noise_so_that_the_total_opens_nothing():
    run = Run(sites(0, 1, 0), "y ~ r")
    sent = [envelope.split(message) for edge, message in run.messages if edge == (1, 0)]
    # These parties add no masks, so a share can be read as it is.
    last = [part for kind, _, part in sent if kind == envelope.PARTIAL_SUM][-1]
    share = ring.decode(ring.from_bytes(last).astype(np.int64))
    # X'X has three entries, and the two columns' magnitudes have four.
    assert np.abs(share[:7]).min() > 1e40 and share[7:].sum() == 1


def test_only_the_owner_learns_whose_rows_and_how_many():
    leader, owner, other = map(str, Run(sites(0, 2, 0), "y ~ a + r").ends)
    assert "r sets too few" in owner and "2 of your rows" in owner and "--min-count" in owner
    assert leader == other and "r sets too few" in other
    assert not any(character.isdigit() for character in other)


def test_many_crafted_terms_are_not_many_questions():
    """Neither the refusal nor the leader's counts say which of the thresholds one row passes."""
    tables = [table.assign(x=table.r * 17.5 + 0.1 * table.a) for table in sites(0, 1, 0, rows=90)]
    run = Run(tables, "y ~ " + " + ".join(f"I(x > {cut})" for cut in range(25, 5, -1)))
    assert ": a term that is not plain sets" in run.refusal()
    assert "I(x > 17)" in str(run.ends[1])
    sums = (envelope.split(message) for edge, message in run.messages if edge == (1, 0))
    first = next(part for kind, _, part in sums if kind == envelope.PARTIAL_SUM)
    _, _, _, *counts = ring.decode(ring.from_bytes(first).astype(np.int64))
    assert set(counts) == {0, 3}


def test_a_site_of_one_row_is_hidden_too():
    large, other, _ = sites(0, 0, 0)
    tiny = sites(1)[0].head(1)
    assert "I(y * r) sets too few" in Run([large, other, tiny], "I(y * r) ~ 1").refusal()
    assert "too few complete rows" in Run([large, other.head(1), tiny], "y ~ a").refusal()
    Run([large, other, tiny], "y ~ a").assert_pooled([large, other, tiny], "y ~ a")


def test_min_parties_counts_those_that_have_rows():
    tables = [table.assign(a=np.nan) for table in sites(0, 0)] + sites(0)
    run = Run(tables, "y ~ a")
    assert "too few parties have rows" in run.refusal() and "gram" not in run.totals[2]
    assert "--min-parties 1" in str(run.ends[2])
    Run(tables, "y ~ a", Policy(min_count=3, min_parties=1)).assert_pooled(tables[2:], "y ~ a")


def test_a_model_has_at_most_a_third_as_many_columns_as_rows():
    powers = [f"sin({n} * b)" for n in range(1, 7)]
    assert "too many columns" in Run(sites(0, 0, 0, rows=6), f"y ~ {'+'.join(powers)}").refusal()
    # With one fewer, it is left to the next guard.
    assert "its own fit" in Run(sites(0, 0, 0, rows=6), f"y ~ {'+'.join(powers[1:])}").refusal()


@pytest.mark.parametrize(
    ("formula", "l2", "rare"),
    [
        ("y ~ a + I(a + r)", 0, 1),
        ("y ~ I(0 * r + 1 + a * a) + I(1 + a * a + r)", 0, 2),
        ("y ~ a + I(a + r)", 1e30, 1),
        ("y ~ a + I(2 * a) + I(a + 1e-12 * r)", 1.0, 1),
    ],
)
def test_leverage_is_checked_before_the_outcome_and_no_penalty_hides_it(formula, l2, rare):
    run = Run(sites(0, rare, 0), formula, l2=l2)
    assert "its own fit" in run.refusal() and "outcome_squares" not in run.totals[1]
    assert "index" in str(run.ends[1]) and "index" not in str(run.ends[0])


def test_collinear_columns_under_a_penalty_raise_no_alarm():
    run = Run(sites(0, 0, 0), "y ~ a + b + I(0.1 * a - b / 3) + I(0 * a)", l2=0.5)
    assert run.ends[0].estimates.n_rows == 180


def test_a_rare_levels_name_stays_at_its_site():
    run = Run(sites(0, 2, 0), "y ~ g")
    assert "g has a level so rare" in run.refusal() and "have rare," in str(run.ends[1])
    assert not any(b"rare" in message for _, message in run.messages)
    assert run.totals[1] == ["objections"]


@pytest.mark.parametrize("policy", [GUARDED, Policy()])
def test_a_rare_level_that_another_site_names_needs_no_sending(policy):
    run = Run(tables := sites(5, 1, 5), "y ~ g", policy)
    run.assert_pooled(tables, "y ~ g")
    gathered = [(edge, envelope.split(message)) for edge, message in run.messages]
    senders = {
        e[0]
        for e, (kind, _, part) in gathered
        if kind == envelope.GATHERED and b"rare" in bytes(part)
    }
    assert senders == {2}


@pytest.mark.parametrize("term", ["C(id)", "C(id * 10 + r)", "declared"])
def test_an_identifier_is_no_category_however_it_is_written(term):
    tables = [table.assign(id=range(60), declared=range(60)) for table in sites(0, 0, 0)]
    with pytest.raises(InputError, match="like an identifier"):
        Run(tables, f"y ~ {term}", levels={"declared": tuple(range(60))})


def test_names_are_refused_with_the_guards_off_even_if_few_rows_are_complete():
    names = ["twice", "twice", *(f"person {n}" for n in range(58))]
    tables = [
        table.assign(name=names, few=table.a.where(table.index < 9)) for table in sites(0, 0, 0)
    ]
    for formula in ("y ~ . - few", "y ~ name + few"):
        with pytest.raises(InputError, match="like an identifier") as caught:
            Run(tables, formula, Policy())
        assert "person" not in str(caught.value) + caught.value.public


def test_the_study_cannot_make_a_row_the_header(tmp_path):
    path = tmp_path / "site.csv"
    path.write_text("name,sex,age\nSecret,F,63\n" + "a,M,40\nb,M,50\n" * 5)
    with pytest.raises(InputError, match=r"header is in doubt.*--skip-rows"):
        Run([path] * 3, "I(F == 'M') ~ .")


def test_the_strictest_owners_count_holds():
    policies = [Policy(), Policy(min_count=10), GUARDED]
    assert "r sets too few" in Run(sites(9, 9, 0), "y ~ r", policies).refusal()
    Run(tables := sites(12, 9, 4), "y ~ r", policies).assert_pooled(tables, "y ~ r")


@pytest.mark.parametrize(("count", "formula"), [(1, "y ~ g + a"), (2, "y ~ g + a")])
def test_lowering_the_count_works_as_advised(count, formula):
    tables = sites(0, count, 0)
    Run(tables, formula, Policy(min_count=count)).assert_pooled(tables, formula)


def test_guards_that_only_warn_do_so_before_statistics_move(caplog):
    with caplog.at_level(logging.WARNING, "hushsum"):
        run = Run(tables := sites(0, 1, 0), "y ~ g", Policy())
    run.assert_pooled(tables, "y ~ g")
    assert [bool(end.warnings) for end in run.ends] == [False, True, False]
    assert tuple(caplog.messages) == run.ends[1].warnings
    assert all("--min-count 3" in text and "[T." not in text for text in caplog.messages)


@pytest.mark.parametrize("policy", [Policy(allow_columns=["y", "a"]), Policy(allow_columns=["y"])])
@pytest.mark.parametrize("formula", ["y ~ log(1 - r)", "y ~ . + log(a)"])
def test_the_policy_on_columns_comes_before_any_cell(policy, formula):
    for table in sites(0, 1):
        with pytest.raises(InputError) as caught:
            TableTask(table.assign(b="1x")).load(Model(formula=formula), policy, "north")
        assert caught.value.public == "its policy refuses a column that the model uses"


def test_every_fault_in_the_data_sounds_the_same_to_others():
    (table,), told = sites(1), set()
    for formula in ("y ~ log(1 - r)", "y ~ nothing", "y ~ I(g + 1)", "y ~ C(g, levels=['u', 'v'])"):
        with pytest.raises(InputError) as caught:
            TableTask(table).load(Model(formula=formula), Policy(), "north")
        told.add(caught.value.public)
    with pytest.raises(InputError, match="overflows") as caught:
        Run([table.assign(a=1e200, b=1e200)] * 3, "y ~ a:b", Policy())
    assert told == {caught.value.public}


@pytest.mark.parametrize(
    ("formula", "crafted"),
    [
        ("I(y > 0) ~ a * C(g) + log(b) + I(a**2) + I(a / 10) + maximum(a - 40, 0) + center(a)", []),
        ("I(s == 'ill') ~ C(floor(a)):b", []),
        ("I(y * (a == 28) + a) ~ a", ["I(y * (a == 28) + a)"]),
        ("y ~ I(a > 95) + exp(-10 * a) + I(a**50)", ["I(a > 95)", "exp(-10 * a)", "I(a ** 50)"]),
        ("I((y > 0) & (a > 0)) ~ sign(abs(a))", ["sign(abs(a))", "I((y > 0) & (a > 0))"]),
    ],
)
def test_which_terms_are_plain(formula, crafted):
    terms = all_terms(model_formula(Model(formula=formula)))
    assert [term.label for term in terms if not term.plain] == crafted


@needs_public_data
@pytest.mark.parametrize(
    ("files", "formula", "family"),
    [
        (
            "heart/*.data",
            "I(num > 0) ~ age + sex + C(cp) + chol + fbs + exang + oldpeak",
            "binomial",
        ),
        ("wine/*.csv", "quality ~ .", "gaussian"),
        ("beijing/*", "PM2.5 ~ PM10 + SO2 + RAIN + C(wd) + station", "gaussian"),
        ("stroke/*", "ID14 ~ I(AGE / 10) + SEX + RCONSC + STYPE + RXASP * RXHEP", "binomial"),
    ],
)
def test_ordinary_models_pass_with_the_same_numbers(files, formula, family):
    read = ReadOptions(columns=tuple(HEART.split(",")) if "heart" in files else None)
    on, off = (
        Run(sorted(DATA.glob(files)), formula, policy, read, family=family).ends
        for policy in (Policy(min_count=3, min_parties=2), Policy(min_parties=2))
    )
    assert on[0].estimates == off[0].estimates
    assert not any(end.warnings for end in off)
