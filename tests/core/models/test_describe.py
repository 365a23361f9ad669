"""Table 1 is that of the pooled rows, and gives no small cell back."""

import itertools

import numpy as np
import pandas as pd
import pytest
from msgspec import UNSET

from hushsum import Policy
from hushsum_core.models.cells import AMPLE, EMPTY, SMALL
from hushsum_core.models.describe.suppression import suppressed_rows
from support.hospitals import hospitals
from support.in_memory import Run, estimate
from support.r import ask_r, pooled


def assert_describes(columns, rows):
    for name, column in columns.items():
        values = rows[name].dropna()
        assert (column.n, column.missing) == (len(values), len(rows) - len(values))
        if isinstance(column.levels, dict):
            assert column.levels == values.value_counts().to_dict()
            continue
        values = values.astype(float)
        assert (column.mean, column.sd) == pytest.approx((values.mean(), values.std()), rel=1e-9)
        quartiles = values.quantile([0.25, 0.5, 0.75]).to_numpy()
        assert np.abs(column.quartiles - quartiles).max() <= column.precision
        assert column.precision <= max((quartiles[2] - quartiles[0]) / 90, values.std() * 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_every_column_overall_and_by_group(seed):
    tables = [
        t[["x", "age", "g", "b"]].assign(
            cost=np.exp(3 * t.x).where(t.w > 0.6),
            far=1e9 + t.years,
            tiny=t.w * 1e-20,
            sex=pd.Series(np.where(t.copies > 1, "F", "M")).where(t.years > 0.8),
        )
        for t in hospitals(seed)
    ]
    rows = pooled(tables)
    found = estimate(tables, describe=True, by="g").findings
    assert list(found.columns) == ["x", "age", "b", "cost", "far", "tiny", "sex"]
    assert_describes(found.columns, rows)
    for name, part in rows.groupby("g"):
        assert found.groups[name].n_rows == len(part)
        assert_describes(found.groups[name].columns, part)
    assert found.columns["age"].quartiles == tuple(rows.age.quantile([0.25, 0.5, 0.75]))


def sites(**columns):
    """Three sites, of which the first has these rows beside the usual ones."""
    usual = pd.DataFrame(
        {"arm": ["a", "b"] * 30, "g": ["u", "v", "w"] * 20, "x": np.arange(60.0), "flag": 0}
    )
    extra = pd.DataFrame({"arm": "a", "g": "u", "x": 1.0, "flag": 0} | columns)
    return [
        pd.concat([usual, extra], ignore_index=True),
        usual.assign(x=usual.x + 1),
        usual.assign(x=usual.x + 2),
    ]


def described(tables, policy=None, **model):
    run = Run(tables, None, policy or Policy(min_count=3), describe=True, **model)
    return run, run.ends[0].estimates.findings


@pytest.mark.parametrize("policy", [Policy(), Policy(min_count=3)], ids=["warning", "refusing"])
def test_a_rare_level_takes_another_with_it(policy):
    run, found = described(sites(g=["secret"]), policy, by="arm")
    rare = "secret" if policy.min_count is None else "(other)"
    assert found.columns["g"].levels == {"u": 60, "v": 60, "w": None, rare: None}
    assert found.groups["a"].columns["g"].levels == {"u": 30, "v": 30, "w": None, rare: None}
    assert any(b"secret" in message for _, message in run.messages) == (rare == "secret")


def test_a_small_cell_of_a_common_level_keeps_the_levels_total():
    _, found = described(sites(g=["z"] * 9, arm=["a"] * 8 + ["b"]), by="arm")
    assert found.columns["g"].levels["z"] == 9
    for group in found.groups.values():
        assert group.columns["g"].levels == {"u": 30, "v": 30, "w": None, "z": None}


def test_a_small_group_takes_another_with_it():
    _, found = described(sites(arm=["c"]), by="arm", levels={"arm": ("a", "b", "c")})
    assert (found.groups["a"].n_rows, found.groups["b"], found.groups["c"]) == (90, None, None)


def test_a_mean_does_not_count_the_few_who_differ():
    _, found = described(sites(flag=[1]), by="arm")
    assert [
        c["flag"].mean for c in (found.columns, *(g.columns for g in found.groups.values()))
    ] == [None] * 3
    _, found = described(sites(flag=[1] * 9, arm=["a"] * 8 + ["b"]), by="arm")
    assert found.columns["flag"].mean == pytest.approx(9 / 189)
    assert [group.columns["flag"].mean for group in found.groups.values()] == [None, None]


def test_a_sites_few_rows_stay_hidden_from_the_site_that_has_the_rest():
    tables = sites(g=["z"] * 20)
    tables[1].loc[0, "g"] = "z"
    assert described(tables)[1].columns["g"].levels["z"] is None
    assert described(tables, Policy())[1].columns["g"].levels["z"] == 21


def test_a_column_that_too_few_parties_have_is_withheld():
    tables = sites(x=[1.0])
    tables[2] = tables[2].assign(x=np.nan, g=None)
    found = described(tables)[1].columns
    assert (found["x"].mean, set(found["g"].levels.values()), found["x"].missing) == (
        None,
        {None},
        60,
    )
    assert described(tables, Policy(min_count=3, min_parties=2))[1].columns["x"].mean > 0


def test_a_few_rows_have_no_quartiles_which_would_be_their_extremes():
    tables = [pd.DataFrame({"x": np.array([1.0, 20, 300]) + place}) for place in range(3)]
    column = described(tables)[1].columns["x"]
    assert (column.mean, column.quartiles) == (108, None)


def test_all_columns_means_those_that_every_owner_offers_and_can_describe():
    tables = [
        t.assign(name=[f"p{i}" for i in t.index], seen="2024-01-03", hiv=t.x)
        for t in sites(x=[1.0])
    ]
    tables[1] = tables[1].drop(columns="flag")
    run, found = described(
        tables, [Policy(), Policy(), Policy(allow_columns=set(tables[0]) - {"hiv"})]
    )
    assert list(found.columns) == ["arm", "g", "x"]
    assert not any(b"p17" in message or b"2024" in message for _, message in run.messages)


def test_no_small_cell_follows_from_any_margin():
    for cells in itertools.product([EMPTY, SMALL, AMPLE], repeat=6):
        states = np.reshape(cells, (3, 2))
        hidden = suppressed_rows(states)
        assert not (states[~hidden] == SMALL).any()
        for column in states[hidden].T:
            assert SMALL not in column or AMPLE in column or hidden.all()
        assert hidden.any() == (SMALL in cells)


def test_a_level_that_hides_another_overall_is_hidden_in_every_group():
    tables = [t.assign(g=t.g.mask((t.g == "w") & (t.arm == "b"), "u")) for t in sites(x=[1.0])]
    tables[0].loc[tables[0].arm.eq("b").idxmax(), "g"] = "z"
    found = described(tables, by="arm", levels={"g": tuple("uvwz")})[1]
    assert found.columns["g"].levels["w"] is None
    assert found.groups["a"].columns["g"].levels["w"] is None


def test_a_group_in_which_nobody_differs_hides_no_other():
    table = pd.DataFrame({"arm": np.repeat(list("abc"), 10), "flag": [0] * 15 + [1] * 5 + [0] * 10})
    tables = [table.assign(flag=table.flag.mask(table.index == 0, 1)), table, table]
    groups = described(tables, by="arm")[1].groups
    assert (groups["a"].columns["flag"].mean, groups["b"].columns["flag"].mean) == (None, None)


def test_a_mean_that_is_suppressed_overall_is_not_given_by_its_groups():
    only_b = pd.DataFrame({"arm": ["b"] * 20, "flag": 1})
    mostly_a = pd.DataFrame({"arm": ["a"] * 20 + ["b"], "flag": [2] * 20 + [1]})
    found = described([mostly_a, only_b, only_b], by="arm")[1]
    assert found.columns["flag"].mean is None
    assert [group.columns["flag"].mean for group in found.groups.values()] == [None, None]


def test_a_small_group_is_suppressed_where_the_guards_only_warn():
    assert described(sites(arm=["c"]), Policy(), by="arm")[1].groups["c"] is None


def test_nothing_is_sent_of_a_withheld_columns_values():
    def messages(value):
        tables = [t.assign(z=np.nan) for t in sites(x=[1.0])]
        tables[1]["z"] = np.where(tables[1].index == 0, value, 0.0)
        return described(tables, features=("x", "z"))[0].messages

    assert messages(0) == messages(1)


def test_differences_and_tests_between_groups(tmp_path):
    code = """
        d$arm <- d$copies > 1; v <- tapply(d$x, d$arm, var); p <- prop.table(table(d$g, d$arm), 2)
        s <- Reduce(`+`, lapply(1:2, function(j) diag(p[-1, j]) - p[-1, j] %o% p[-1, j])) / 2
        b <- tapply(d$b, d$arm, mean); apart <- p[-1, 1] - p[-1, 2]
        list(smd = unname(c(abs(diff(tapply(d$x, d$arm, mean))) / sqrt(mean(v)),
                 sqrt(apart %*% solve(s, apart)), abs(diff(b)) / sqrt(mean(b * (1 - b))))),
             p = c(t.test(x ~ arm, d, var.equal = TRUE)$p.value, chisq.test(d$g, d$arm)$p.value,
                   chisq.test(d$b, d$arm)$p.value), ones = sum(d$b))"""
    tables = hospitals(0, (150, 100, 90))
    (r,) = ask_r(tmp_path, [tables], code)
    model = {"features": ("x", "g", "b"), "by": "I(copies > 1)", "tests": True}
    found = estimate(tables, describe=True, **model).findings
    np.testing.assert_allclose(list(found.smd.values()), r["smd"], 1e-9)
    np.testing.assert_allclose(list(found.p_values.values()), r["p"], 1e-9)
    assert (found.columns["b"].count, found.columns["x"].count) == (r["ones"], UNSET)


def test_no_difference_or_test_gives_a_suppressed_count_back():
    _, found = described(sites(g=["z"] * 9, arm=["a"] * 8 + ["b"]), by="arm", tests=True)
    assert "x" in found.smd and "g" not in found.smd | found.p_values


def test_weights_count_in_means_and_shares():
    tables = hospitals(1, (150, 100, 90))
    model = {"features": ("x", "g"), "by": "b", "weights": "w"}
    found = estimate(tables, describe=True, **model).findings
    for name, rows in pooled(tables).groupby("b"):
        group, mean = found.groups[str(name)], np.average(rows.x, weights=rows.w)
        variance = np.average((rows.x - mean) ** 2, weights=rows.w) * len(rows) / (len(rows) - 1)
        x, g = group.columns.values()
        assert (x.mean, x.sd**2, group.weight) == pytest.approx((mean, variance, rows.w.sum()))
        assert g.shares == pytest.approx((rows.groupby("g").w.sum() / rows.w.sum()).to_dict())
        assert (g.levels, x.quartiles) == (rows.g.value_counts().to_dict(), None)
