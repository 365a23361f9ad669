"""Sites' matrices, stacked, against patsy on the pooled rows."""

import numpy as np
import pandas as pd
import patsy
import pytest

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.matrix import predict_matrix
from hushsum_agent.data.design.own_schema import schema_of
from hushsum_agent.data.options import ReadOptions
from hushsum_core.errors import InputError
from hushsum_core.models.design.schema import merge_schemas
from hushsum_core.models.model import Model


@pytest.fixture(scope="module")
def pooled():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({name: random.uniform(1, 9, 90) for name in "yxz"})
    frame["g"] = random.choice(["north", "south", "east"], 90).astype(object)
    frame["h"] = random.choice(["u", "v"], 90).astype(object)
    # Sorted, so that each site lacks some levels.
    frame["k"] = np.sort(random.choice([1, 2, 10, 11], 90))[::-1]
    return frame


def split(frame):
    return frame[:2], frame[2:2], frame[2:50], frame[50:]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ x + g + z + C(k)",
        "y ~ 0 + g + C(k) + x",
        "y ~ x * g - 1",
        "y ~ x:g + z:h + z",
        "y ~ g:h",
        "y ~ g:h:C(k) + h",
        "y ~ g * h * C(k) * x",
        "y ~ g / h / x",
        "y ~ (g + h) / x",
        "y ~ (x + z + g)**2 - x:z",
        "y ~ C(g, Treatment('south')) + C(k, Treatment(reference=10))",
        "y ~ C(k, levels=[11, 2, 10, 1]):x",
        "np.log(y) ~ np.sqrt(x) + I(x ** 10) + I(-x ** 2 / (z + 1) % 3) + np.maximum(x - 4, 0)",
        "y ~ center(x) * standardize(np.log(z)) + I(center(x) ** 2)",
        "standardize(y) ~ x",
    ],
)
def test_matrix_and_names_match_patsy(agree, pooled, formula):
    outcome, matrix = patsy.dmatrices(formula, pooled)
    _, _, designs = agree(formula, *split(pooled))
    assert list(designs[0].names) == matrix.design_info.column_names
    stacked = np.vstack([design.matrix for design in designs])
    np.testing.assert_allclose(stacked, matrix, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(
        np.hstack([design.outcome for design in designs]), outcome[:, 0], atol=1e-13
    )
    assert designs[0].intercept == (0 if "Intercept" in designs[0].names else None)


def test_conditions_are_zero_or_one_and_scale_uses_the_sample_deviation(agree, pooled):
    formula = "I(h == 'u') ~ I((x > 3) & ~(g != 'east')) + scale(z) + C(floor(x / 5))"
    _, layout, designs = agree(formula, *split(pooled))
    assert layout.names[1] == "C(floor(x / 5))[T.1]"
    z = (pooled.z - pooled.z.mean()) / pooled.z.std(ddof=1)
    expected = np.column_stack([pooled.x >= 5, (pooled.x > 3) & (pooled.g == "east"), z])
    np.testing.assert_allclose(np.vstack([d.matrix for d in designs])[:, 1:], expected, atol=1e-13)
    assert np.hstack([d.outcome for d in designs]).tolist() == (pooled.h == "u").tolist()


def test_odd_names_are_only_ever_columns(agree, write):
    path = write("y,C,log,id,PM2.5,fixed acidity,lambda\n1,2,4,5,6,7,8\n")
    formula = "y ~ C + log + id + I(PM2.5 * log) + `fixed acidity` + sqrt(log) + I(lambda)"
    _, layout, (design,) = agree(formula, path)
    assert design.matrix.tolist() == [[1, 2, 4, 5, 24, 7, 2, 8]]
    assert layout.names[4:6] == ("I(PM2.5 * log)", "fixed acidity")
    with pytest.raises(InputError, match="no column 'abs'"):
        agree("y ~ I(abs)", path)


def test_target_takes_the_other_columns_by_name(agree, write):
    first = write(",Age,y,w,t,Dose\n0,30,1,2,5,7\n1,31,1,0,5,7\n2,?,1,1,5,7\n", "a.csv")
    second = write("dose,T,W, AGE ,Y,Unnamed: 0\n8,6,3,40,0,0\n", "b.csv")
    sites, layout, (a, b) = agree(Model(target="y", weights="w", offset="t"), first, second)
    assert layout.names == ("Intercept", "Age", "Dose")
    assert (a.matrix.tolist(), b.matrix.tolist()) == ([[1, 30, 7]], [[1, 40, 8]])
    assert (b.weights.tolist(), b.offset.tolist()) == ([3], [6])
    assert (sites[0].rows_used, sites[0].rows_left_out) == (1, 2)
    assert sites[0].columns_used == ("Age", "y", "w", "t", "Dose")


def test_levels_unite_across_spellings_and_empty_sites(agree, write):
    texts = ["1,10.0,a\n2,2.0,b\n", "3,2,a\n4,1,a\n5,7,NA\n", "", "6,3,\n"]
    paths = [write("y,k,g\n" + text, f"{i}.csv") for i, text in enumerate(texts)]
    sites, layout, designs = agree("y ~ C(k) + g", *paths)
    assert layout.names == ("Intercept", "C(k)[T.2]", "C(k)[T.10]", "g[T.b]")
    assert [design.matrix.shape for design in designs] == [(2, 4), (2, 4), (0, 4), (0, 4)]
    assert "no value at all in 'g'" in sites[3].doubts[0].detail


def test_declared_levels_keep_their_order_and_are_not_shown(agree, write):
    model = Model(target="y", levels={"Region": ("EU", "NA", 3)})
    (site,), layout, (design,) = agree(model, write("y,region\n1,NA\n2,3.0\n3,\n"))
    assert layout.names == ("Intercept", "region[T.NA]", "region[T.3]")
    assert design.matrix.tolist() == [[1, 1, 0], [1, 0, 1]]
    assert schema_of(site, "a").levels == {}


def test_merging_is_associative(write):
    texts = ["y,a,g\n1,2,p\n", "G,y,b\nq,1,u\n", "y,b,a,c\n1,2,v,3\n"]
    a, b, c = (
        schema_of(ModelFrame.open(write(text), Model(target="y"), ReadOptions()), str(i))
        for i, text in enumerate(texts)
    )
    assert merge_schemas(merge_schemas(a, b), c) == merge_schemas(a, merge_schemas(b, c))


def many(count, start=0):
    return "y,g,h\n" + "".join(f"1,a{i},b{i}\n" * 2 for i in range(start, start + count))


@pytest.mark.parametrize(
    ("model", "texts", "cause"),
    [
        ("y ~ x", ["y,x\n1,2\n", "y,x\n1,low\n"], "'x' holds numbers at site0 but text at site1"),
        ("y ~ .", ["y,x\n1,2\n", "y,x,z\n1,2,3\n"], "site0 has no column 'z'"),
        ("y ~ . - idd", ["y,x,id\n1,2,3\n"], "no column 'idd'. Did you mean 'id'"),
        ("y ~ g", ["y,g\n1,a\n", "y,g\n1,a\n"], "g is constant"),
        ("y ~ scale(x)", ["y,x\n1,.1\n2,.1\n", "y,x\n1,.1\n"], "scales a constant"),
        ("y ~ g", ["y,g\n1,p0\n" + "".join(f"1,p{i}\n" for i in range(30))], "identifier"),
        ("y ~ C(g, Treatment('z'))", ["y,g\n1,a\n2,b\n"], "reference level"),
        ("y ~ .", ["y,Intercept\n1,2\n"], "named 'Intercept'"),
        ("y ~ g", [many(600), many(600, 600)], "levels of g is over the limit"),
        ("y ~ g:h", [many(900)], "model columns is over the limit"),
        ("y ~ g", ["y,g\n" + "".join(f"1,p{i}\n" for i in range(30))], "identifier"),
        (Model(target="y", levels={"kk": (1, 2)}), ["y,k\n1,2\n"], "no column 'kk'"),
    ],
    ids=range(12),
)
def test_disagreements_are_named(agree, write, model, texts, cause):
    with pytest.raises(InputError, match=cause):
        agree(model, *(write(text, f"{i}.csv") for i, text in enumerate(texts)))


@pytest.mark.parametrize(
    ("model", "row", "cause"),
    [
        (Model(target="y", family="binomial"), "777,1", "outside the binomial family's range"),
        (Model(target="y", family="poisson"), "-777,1", "outside the poisson family's range"),
        (Model(target="y", weights="x"), "1,-777", "weight 'x' is negative"),
        (Model(target="y", levels={"x": (1, 2)}), "1,777", "not among the model's levels"),
        (Model(formula="I(y == 'a') ~ x", levels={"y": (1, 2)}), "777,1", "not among"),
        ("y ~ x", "777x,1", "is not a number"),
        ("y ~ x", "1,777x", "'777x' in column 'x' is not a number"),
        ("y ~ x", "1,-inf", "infinite"),
        ("y ~ x", "1,1e777", "infinite"),
        ("y ~ log(x)", "1,0", r"log\(x\) is undefined"),
        ("y ~ I(log(x) > 0)", "1,-777", "undefined"),
        ("y ~ x:I(x * 2)", "1,777e200", "overflows"),
    ],
)
def test_a_bad_value_is_named_to_its_owner_alone(agree, write, model, row, cause):
    path = write(f"y,x\n1,1\n\nNA,1\n{row}\n1,2\n", "private.csv")
    with pytest.raises(InputError, match=f"private.csv, line 5: .*{cause}") as caught:
        agree(model, path)
    assert not any(secret in caught.value.public for secret in ("777", "private", "line"))


def test_a_comparison_that_misses_by_letter_case_is_noted(agree, write):
    (site,), _, _ = agree("I(y == 'yes') ~ x", write("y,x\nYes,1\nno,2\n"))
    assert "has 'Yes', which does not equal 'yes'" in site.doubts[0].detail


def test_fingerprint_follows_the_values_used(agree, write):
    def fingerprint(text):
        return agree("y ~ x + g", write(text))[0][0].data.fingerprint()

    original = fingerprint("y,x,g\n1,2,a\n3,4,b\n")
    assert fingerprint("g;X;y;note\nb;NA;0;\na;2,0;1;p\nb;4;3;q\n") == original
    assert fingerprint("y,x,g\n1,2,b\n3,4,a\n") != original
    assert fingerprint("y,x,g\n1,2,a\n3,5,b\n") != original


def test_prediction_rows_use_the_fitted_layout(agree, pooled, write):
    model = Model(formula="y ~ g + center(x)", offset="z", weights="k")
    _, layout, _ = agree(model, *split(pooled))
    new = write("z,X,g\n1,5,south\n2,,east\n,,\n3,6,east\n")
    matrix, offset = predict_matrix(model, layout, new, ReadOptions())
    mean, gap = pooled.x.mean(), [np.nan] * 4
    np.testing.assert_allclose(matrix, [[1, 0, 1, 5 - mean], gap, gap, [1, 0, 0, 6 - mean]])
    np.testing.assert_array_equal(offset, [1, np.nan, np.nan, 3])
    with pytest.raises(InputError, match="line 2: 'west' is not among"):
        predict_matrix(model, layout, write("z,x,g\n1,5,west\n"), ReadOptions())
    with pytest.raises(InputError, match="does not belong"):
        predict_matrix(Model(formula="y ~ x"), layout, new, ReadOptions())
