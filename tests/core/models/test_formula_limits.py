"""Each bound on a formula, with a case that no other bound refuses in the same words."""

import pytest

from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_COLUMNS, MAX_FORMULA_CHARS, MAX_NAME_CHARS
from hushsum_core.models.formula import model_formula
from hushsum_core.models.formula.tokens import refuse, tokenize
from hushsum_core.models.model import Model


def summed(letter, count):
    return "(" + " + ".join(f"{letter}{i}" for i in range(count)) + ")"


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        pytest.param("x" * (MAX_NAME_CHARS + 1), "characters long", id="name"),
        pytest.param("C(x, levels=[" + "1," * 2500 + "])", "is too long", id="call"),
        pytest.param("I(" + "-" * 70 + "x)", "nested too deeply", id="depth"),
        pytest.param("I(x + 1e999)", "may hold only", id="infinity"),
        pytest.param("(a + b)**9", "takes 1 to 8", id="power"),
        pytest.param(f"{summed('a', 45)}:{summed('b', 45)}", f"{MAX_COLUMNS:,}", id="terms"),
    ],
)
def test_a_formula_past_a_limit_is_refused(terms, cause):
    with pytest.raises(InputError, match=cause):
        model_formula(Model(formula=f"y ~ {terms}"))


def test_a_formulas_refusal_cannot_steer_a_terminal():
    assert refuse("a\x1b[2Jb").public.endswith("a [2Jb")


def test_an_outsize_formula_is_refused_before_it_is_split():
    with pytest.raises(InputError, match="formula characters"):
        tokenize("x" + " " * MAX_FORMULA_CHARS)
