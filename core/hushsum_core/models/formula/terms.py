"""A model as an outcome and a list of terms."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_COLUMNS, require_within
from hushsum_core.models.formula.expressions import Node
from hushsum_core.models.formula.parser import Factor, column_factor, declared_levels, parse_formula
from hushsum_core.models.formula.tokens import name_key, refuse
from hushsum_core.models.model import Model

# A product of factors. The empty product is the intercept.
Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A regression's columns and terms, whether it was given as a formula or as a target."""

    outcome: Factor
    terms: tuple[Term, ...]
    # Columns after a minus. They are not read, but a misspelt one would remove nothing.
    removed: tuple[str, ...]
    offset: Factor | None
    weights: Factor | None
    declared: dict[str, tuple[str, ...]]

    @cached_property
    def predictors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        extras = (factor for factor in (self.offset, self.weights) if factor)
        return (self.outcome, *self.predictors, *extras)

    def levels_of(self, factor: Factor) -> tuple[str, ...] | None:
        """The levels declared for a predictor, in the formula or in the study."""
        return None if factor.form == "number" else factor.levels or self.declared.get(factor.key)


def columns_of(factors: Iterable[Factor]) -> dict[str, str]:
    """The columns that the factors read: their first spellings, by `name_key`."""
    names: dict[str, str] = {}
    for node in _columns(factors):
        names.setdefault(name_key(node.text), node.text)
    return names


def _columns(factors: Iterable[Factor]) -> Iterator[Node]:
    return (node for factor in factors for node in factor.node.walk() if node.op == "column")


def model_formula(model: Model, available: Sequence[str] = ()) -> Formula:
    """Expand a model. `available` lists the data's columns, for `.` and for absent features."""
    offset = None if model.offset is None else column_factor(model.offset)
    weights = None if model.weights is None else column_factor(model.weights)
    parsed = None if model.formula is None else parse_formula(model.formula)
    if parsed is not None:
        outcome = parsed.outcome
    elif model.target is not None:
        outcome = column_factor(model.target)
    else:
        raise InputError("A custom objective has no columns. Give a formula or a target.")
    taken = columns_of(factor for factor in (outcome, offset, weights) if factor)
    others = [column_factor(name) for name in available if name_key(name) not in taken]
    removed: set[Factor] = set()
    if parsed is not None:
        # formulaic brings pandas and SciPy with it, which a list of features can do without.
        from hushsum_core.models.formula.algebra import expand

        terms, removed = expand(parsed.pieces, others)
        open_ended = "." in parsed.pieces
    else:
        open_ended = model.features is None
        features = others if open_ended else map(column_factor, model.features or ())
        terms = [(), *((factor,) for factor in dict.fromkeys(features))]
        require_within(len(terms), MAX_COLUMNS, "model terms", "Use fewer columns.")
    if not terms and (available or not open_ended):
        raise refuse("it has no terms. Put a column or 1 after the ~.")
    if any(term[0].key == outcome.key for term in terms if len(term) == 1):
        message = f"{outcome.label!r} is the outcome, so remove it from the predictors."
        raise InputError(message, public=message)
    declared = {
        column_factor(name).key: declared_levels(repr(name), levels)
        for name, levels in model.levels.items()
    }
    unread = tuple(columns_of(removed).values())
    return Formula(outcome, tuple(terms), unread, offset, weights, declared)
