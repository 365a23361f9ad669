import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushsum_core.errors import InputError
from hushsum_core.models.formula import level_name, model_formula, name_key
from hushsum_core.models.model import Model

WIDE = "(" + " + ".join(f"x{i}" for i in range(200)) + ")"


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ print(x)", "not an allowed function"),
        ("y ~ x.mean()", "not an allowed function"),
        ("y ~ np.cumsum(x)", "not an allowed function"),
        ("y ~ `log`(x)", "may hold only"),
        ("y ~ I(x.__class__)", "not allowed at character"),
        ("y ~ I((x).real)", "not allowed at character"),
        ("y ~ I((x) . real)", "may hold only"),
        ("y ~ I(x[0])", "may hold only"),
        ("y ~ x[0]", "out of place"),
        ("y ~ I(lambda: x)", "not plain arithmetic"),
        ("y ~ I([a for a in x])", "not plain arithmetic"),
        ("y ~ {x + 1}", "not allowed at character"),
        ("y ~ I(f'{x}')", "not plain arithmetic"),
        ("y ~ I(x + 9**9**9)", "exponent"),
        ("y ~ I(x + 1e99**99)", "not a finite number"),
        ("y ~ I(x == 'a' * 999999999999)", "text can only be compared"),
        ("y ~ log(x, out=x)", "no options"),
        ("y ~ log(*x)", "may hold only"),
        ("y ~ a | b", "out of place"),
        ("y ~ a ~ b", "out of place"),
        ("y + z ~ a", "one outcome"),
        ("a + b", "one outcome"),
        ("", "one outcome"),
        ("y ~", "ends too soon"),
        ("y ~ 0", "no terms"),
        ("y ~ y + x", "is the outcome"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ 2*x", "out of place"),
        ("y ~ I(1)", "uses no column"),
        ("y ~ I(0 < a < 1)", "parentheses"),
        ("y ~ bs(x, df=4)", "each site's own rows.*maximum"),
        ("y ~ poly(x, 3)", r"each site's own rows.*I\(x\*\*2\)"),
        ("y ~ a:offset(x)", "a term of its own"),
        ("y ~ offset(x):a", "can only be added"),
        ("y ~ a - offset(x)", "a term of its own"),
        ("y ~ a + (x | g)", "only random effect"),
        ("y ~ a + (1 + x | g)", "only random effect"),
        ("y ~ a + (1 | g/h)", "only random effect"),
        ("y ~ (1 | g) + (1 | h)", "one random intercept"),
        ("y ~ a + strata(g)", "belongs to a Cox model"),
        ("Surv(t, e) ~ a", "--family cox"),
        ("Surv(t) ~ a", r"Surv\(time, event\)"),
        ("Surv(event=e, time=t) ~ a", "in order"),
        ("cbind(s, f) ~ a", "--family binomial"),
        ("y ~ ns(x)", "df=3"),
        ("y ~ ns(x, knots=c(2, 1))", "rising knots"),
        ("y ~ ns(x, df=2, knots=c(1, 2))", "df=3"),
        ("y ~ log(party())", "text can only be compared"),
        ("y ~ relevel(g)", "treatment coding"),
        ("y ~ factor(g, labels=c('a', 'b'))", "treatment coding"),
        ("y ~ C(x, Sum)", "treatment coding"),
        ("y ~ C(x, levels=[1, 1.0])", "each once"),
        ("y ~ scale(center(x))", "twice"),
        pytest.param(f"y ~ {WIDE}**8", "model terms", id="power"),
        pytest.param("y ~ " + "*".join(f"x{i}" for i in range(40)), "factors", id="product"),
        pytest.param("y ~ " + "(" * 9000 + "x" + ")" * 9000, "too deeply", id="parentheses"),
        pytest.param("y ~ I(" + "-" * 4000 + "x)", "deeply|not plain", id="signs"),
        pytest.param("y ~ I(" + "x+" * 2000 + "x)", "deeply|not plain", id="chain"),
    ],
)
def test_refusal_names_its_cause(formula, cause):
    with pytest.raises(InputError, match=cause):
        model_formula(Model(formula=formula))


def test_a_formula_near_the_column_limit_is_accepted():
    formula = "y ~ " + " + ".join(f"x{i}" for i in range(1999))
    assert len(model_formula(Model(formula=formula)).terms) == 2000


PIECES = ["x", "`a b`", "1", "0", "2.5", "'t'", "I(", "C(", "log(", "scale(", "Q(", "Treatment("]
PIECES += [
    "levels=",
    "ns(",
    "offset(",
    "(1|",
    "relevel(",
    "c(",
    "party()",
    "**",
    "==",
    ")",
    ")",
    *"()[]+-*/:,.~<&|= ",
]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.sampled_from(["", "I(", "C(x,"]), st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_text_is_parsed_or_refused(start, pieces):
    with contextlib.suppress(InputError):
        formula = model_formula(Model(formula=f"y ~ {start}{''.join(pieces)}{')' * bool(start)}"))
        assert formula.role("outcome").label == "y"


def test_names_and_levels_have_one_spelling():
    assert name_key(" Fixed\u00a0 ACIDITY ") == name_key("fixed acidity")
    assert name_key("e\u0301") == name_key("\u00c9")
    assert {level_name(value) for value in (1, 1.0, "1.0", " 01", True, "TRUE", "1e+0")} == {"1"}
    assert level_name("9007199254740993") != level_name("9007199254740992")
    assert "\x1b" not in level_name("\x1b[31mred")
