"""A model as its terms, and the factors that have another role in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import msgspec

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.limits import MAX_COLUMNS, require_within
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula.factors import (
    Factor,
    column_factor,
    declared_levels,
    named_factor,
    require_column,
)
from hushsum_core.models.formula.levels import by_value, meant_by, spelling_of
from hushsum_core.models.formula.nodes import Node
from hushsum_core.models.formula.roles import GROUPINGS, parse_model
from hushsum_core.models.formula.tokens import name_key, refuse
from hushsum_core.models.model import Model

# A product of factors. The empty product is the intercept.
Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A model's columns and terms, however it was given. `roles` are those of `parse_model`.

    A description has a term for each feature, and one for the factor that it is `by`. The
    `filters` choose the rows. `variables` are those that the model needs, and `notes` say how it
    is read.
    """

    terms: tuple[Term, ...]
    roles: Mapping[str, Sequence[Factor]]
    # Columns after a minus. They are not read, but a misspelt one would remove nothing.
    removed: tuple[str, ...]
    declared: dict[str, tuple[str, ...]]
    filters: tuple[Factor, ...]
    variables: Mapping[str, Factor]
    notes: tuple[str, ...]

    def role(self, name: str) -> Factor | None:
        return next(iter(self.roles.get(name, ())), None)

    @cached_property
    def predictors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def measures(self) -> tuple[Factor, ...]:
        """The numbers that are no predictors, such as the outcome."""
        factors = self._with_roles(role for role in self.roles if role not in (*GROUPINGS, "by"))
        return tuple(factor for factor in factors if factor != self.ordered_outcome)

    @property
    def ordered_outcome(self) -> Factor | None:
        outcome = self.role("outcome")
        return outcome if outcome and outcome.form == "category" else None

    @cached_property
    def coded(self) -> tuple[Factor, ...]:
        """All that the parties may have to agree on levels for."""
        return (*self.predictors, *filter(None, [self.ordered_outcome]))

    @cached_property
    def predicted_by(self) -> tuple[str, ...]:
        """The steps whose predictions it needs."""
        nodes = (node for factor in self.expressions for node in factor.node.walk())
        return tuple(dict.fromkeys(node.text for node in nodes if node.op == "predict"))

    @cached_property
    def groupings(self) -> tuple[Factor, ...]:
        """The categories whose levels never leave their site."""
        return self._with_roles(GROUPINGS)

    def _with_roles(self, roles: Iterable[str]) -> tuple[Factor, ...]:
        return tuple(factor for role in roles for factor in self.roles.get(role, ()))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        outcome = self.roles.get("outcome", ())
        return tuple(dict.fromkeys((*outcome, *self.predictors, *self.measures, *self.groupings)))

    @cached_property
    def expressions(self) -> tuple[Factor, ...]:
        """All that is computed from the table."""
        return (*self.factors, *self.filters)

    def levels_of(self, factor: Factor) -> tuple[str, ...] | None:
        """The levels declared for a predictor, in the formula or in the study."""
        return None if factor.form == "number" else factor.levels or self.declared.get(factor.key)


def columns_of(factors: Iterable[Factor]) -> dict[str, str]:
    """The columns that the factors read: their first spellings, by `name_key`."""
    names: dict[str, str] = {}
    for node in _columns(factors):
        names.setdefault(name_key(node.text), node.text)
    return names


def require_parties(model: Model, names: Sequence[str]) -> None:
    """A misspelt name would make a comparison with party() false in every row."""
    if model.dimension is not None:
        return
    known = by_value(map(spelling_of, names))
    nodes = (node for factor in model_formula(model).expressions for node in factor.node.walk())
    for subject, *texts in (node.args for node in nodes if node.compares_text):
        for text in texts:
            if subject.op == "party" and not meant_by(text.text, known):
                hint = did_you_mean(text.text, names)
                raise refuse(f"it compares party() with {text.text!r}, which is no party. {hint}")


def _columns(factors: Iterable[Factor]) -> Iterator[Node]:
    return (node for factor in factors for node in factor.node.walk() if node.op == "column")


def model_formula(model: Model, available: Sequence[str] = ()) -> Formula:
    """Expand a model. `available` lists the data's columns, for `.` and for absent features."""
    # A run asks for the same expansion several times. The model's tables cannot be hashed.
    others = tuple(available) if model.takes_other_columns else ()
    return _expand(msgspec.json.encode(model), others)


def is_plain_sum(pieces: Sequence[Factor | str]) -> bool:
    """formulaic brings pandas and SciPy with it, which a + b + c can do without."""
    return all(isinstance(piece, Factor) or piece == "+" for piece in pieces)


@lru_cache(maxsize=4)
def _expand(encoded: bytes, available: tuple[str, ...]) -> Formula:
    parsed = parse_model(model := msgspec.json.decode(encoded, type=Model))
    roles = parsed.roles
    removed = set[Factor]()
    open_ended = "." in parsed.pieces if model.formula else model.features is None
    scope = parsed.scope
    others = [
        column_factor(name)
        for name in available
        if name_key(name) not in parsed.taken and name not in scope
    ]
    if not (model.descriptive or is_plain_sum(parsed.pieces)):
        from hushsum_core.models.formula.algebra import expand

        terms, removed = expand(parsed.pieces, others)
    else:
        factor_of = named_factor if model.describe else column_factor
        summed = [] if model.descriptive else [p for p in parsed.pieces if isinstance(p, Factor)]
        named = [require_column(scope.resolve(factor_of(name))) for name in model.features or ()]
        features = others if open_ended else [*summed, *named]
        terms = [(factor,) for factor in dict.fromkeys([*features, *roles.get("by", ())])]
        require_within(len(terms) + 1, MAX_COLUMNS, "model terms", "Use fewer columns.")
        terms = terms if model.descriptive else [(), *terms]
    if not (model.descriptive or FAMILIES[model.family].has_intercept):
        # A baseline stands for the intercept, and categories are coded against it.
        terms = [(), *(term for term in terms if term)]
    needs_terms = model.times is None and not model.counts_cohort
    if needs_terms and not terms and (available or not open_ended):
        raise refuse("it has no terms. Put a column after the ~, or among the features.")
    for outcome in roles.get("outcome", ()):
        if any(term[0].key == outcome.key for term in terms if len(term) == 1):
            message = f"{outcome.label!r} is the outcome, so remove it from the predictors."
            raise InputError(message, public=message)
    declared = {
        column_factor(name).key: declared_levels(repr(name), levels)
        for name, levels in model.levels.items()
    }
    return Formula(
        tuple(terms),
        roles,
        tuple(columns_of(removed).values()),
        declared,
        tuple(parsed.filters),
        scope.used,
        tuple(parsed.notes),
    )
