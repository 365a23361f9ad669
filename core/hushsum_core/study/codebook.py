"""A plan's codebook: what each column holds, and whether a step keeps to that."""

import math
from collections.abc import Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from hushsum_core import limits
from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.models.formula import Formula, Node, model_formula, name_key
from hushsum_core.models.formula.factors import declared_levels
from hushsum_core.models.formula.levels import by_value, meant_by, spelling_of
from hushsum_core.models.formula.roles import parse_model
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.formula.tokens import NUMBER
from hushsum_core.models.model import Level, Model

_ONE_KIND = 'give exactly one of `levels`, `range` and `type`, which is "date" or "id".'


class Column(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An entry of `[columns]`. That of a variable has only a `unit` and a `label`.

    An id only groups rows, as for clusters, so its values stay at their site.
    """

    levels: tuple[Level, ...] | None = None
    range: tuple[int | float, int | float] | None = None
    type: Literal["date", "id"] | None = None
    unit: str = ""
    label: str = ""

    @property
    def spellings(self) -> tuple[str, ...]:
        return tuple(map(spelling_of, self.levels or ()))

    def heading(self, name: str) -> str:
        """For a report, as in "Age (years)"."""
        return f"{self.label or name} ({self.unit})" if self.unit else self.label or name

    def in_words(self) -> str:
        if self.levels is not None:
            return f"one of {', '.join(map(repr, self.levels))}"
        if self.range is not None:
            return f"a number from {self.range[0]} to {self.range[1]} {self.unit}".strip()
        return "a date" if self.type == "date" else "an id"

    def check(self, *, is_variable: bool) -> None:
        kinds = sum(given is not None for given in (self.levels, self.range, self.type))
        if is_variable and kinds:
            raise InputError("it is also a variable, so give it only a `label` and a `unit`.")
        if not is_variable and kinds != 1:
            raise InputError(_ONE_KIND)
        if self.levels is not None:
            limits.require_within(len(self.levels), limits.MAX_LEVELS, "levels", "Merge some.")
            declared_levels("it", self.levels)
        if self.range is not None and not 0 < self.range[1] - self.range[0] < math.inf:
            raise InputError("give its `range` as two finite numbers, the lower one first.")


def with_codebook(model: Model, codebook: Mapping[str, Column]) -> Model:
    """The model with the levels of its columns, unless it declares its own."""
    if model.describe and model.features is None:
        taken = parse_model(model).taken
        names = [name for name in codebook if name_key(name) not in taken]
        model = replace(model, features=tuple(n for n in names if codebook[n].type is None))
    used = columns_of(model_formula(model, tuple(codebook)).expressions)
    by_key = {name_key(name): column for name, column in codebook.items()}
    for key, name in used.items():
        if key not in by_key:
            hint = did_you_mean(name, [*codebook, *model.variables])
            raise InputError(f"the column {name!r} is not in [columns]. {hint}")
    undeclared = used.keys() - map(name_key, model.levels)
    levels = {n: c.levels for n, c in codebook.items() if c.levels and name_key(n) in undeclared}
    model = replace(model, levels=levels | model.levels)
    formula = model_formula(model, tuple(codebook))
    _check_comparisons(formula, by_key)
    _check_categories(formula, by_key)
    return model


def _check_comparisons(formula: Formula, columns: Mapping[str, Column]) -> None:
    """A text that is no level would count every row as false."""
    nodes = (node for factor in formula.expressions for node in factor.node.walk())
    for subject, *texts in (node.args for node in nodes if node.compares_text):
        levels = columns[name_key(subject.text)].spellings if subject.op == "column" else ()
        for text in texts if levels else ():
            if not meant_by(text.text, by_value(levels)):
                hint = did_you_mean(text.text, levels)
                raise InputError(f"{text.text!r} is no level of {subject.text!r}. {hint}")


def _check_categories(formula: Formula, columns: Mapping[str, Column]) -> None:
    """No site may have to name a level that the plan does not give."""

    def is_foreseen(node: Node) -> bool:
        if node.op == "column":
            return columns[name_key(node.text)].levels is not None
        if node.is_condition or node.op == "cut":
            return True
        return all(map(is_foreseen, node.args[node.op == "ifelse" :]))

    for factor in formula.measures:
        levels = columns[name_key(factor.node.text)].spellings if factor.node.op == "column" else ()
        if not all(map(NUMBER.fullmatch, levels)):
            raise InputError(
                f"{factor.label} is used as a number, but its levels in [columns] are words. Write "
                f"I({factor.key} == {levels[-1]!r}), or for an outcome use the ordinal family."
            )
    for factor in formula.coded:
        is_typed = factor.form == "bare" and columns[name_key(factor.node.text)].type is not None
        if is_typed:
            raise InputError(f"{factor.label} is a date or an id, so it cannot be a term itself.")
        if factor.form == "category" and not (
            formula.levels_of(factor) or is_foreseen(factor.node)
        ):
            raise InputError(
                f"{factor.label} is a category, but [columns] gives it no `levels`. Give them "
                "there, or use cut()."
            )
