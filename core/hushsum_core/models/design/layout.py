"""How the sites agree on one design matrix: each gives a `Schema`, and all receive one `Layout`."""

import math
from collections import Counter
from typing import Literal

import msgspec

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, printable
from hushsum_core.limits import MAX_LEVELS, require_within
from hushsum_core.models.design.coding import Levels, column_name, matrix_columns
from hushsum_core.models.design.schema import Schema, SchemaColumn
from hushsum_core.models.formula import Factor, Formula, model_formula, name_key
from hushsum_core.models.formula.levels import places_among, unite_spellings
from hushsum_core.models.formula.nodes import POOLED
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.formula.tokens import NUMBER
from hushsum_core.models.model import Model


class Moment(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The pooled values of one transform, (x - centre) / scale. None means not yet known.

    The variance is divided by n - ddof.
    """

    key: str
    ddof: int = 0
    centre: float | None = None
    scale: float | None = None


class Layout(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The agreed design, which results keep. `columns` are the data's, `names` the matrix's.

    `levels` holds each category's ordered levels by the factor's label; any other factor is
    numeric. `knots` are each spline's, by its label. A row can be predicted only if it is
    orthogonal to the `null_space`, which has a vector for each aliased column. An ordinal model
    has its `outcome_levels`.
    """

    version: Literal[1] = 1
    columns: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    names: tuple[str, ...]
    moments: tuple[Moment, ...] = ()
    knots: dict[str, tuple[float, ...]] = {}
    null_space: tuple[tuple[float, ...], ...] = ()
    outcome_levels: tuple[str, ...] = ()

    def categories(self, formula: Formula) -> dict[Factor, tuple[str, ...]]:
        return {f: self.levels[f.label] for f in formula.coded if f.label in self.levels}


def _disagreement(message: str) -> InputError:
    """Column and party names are in the schema that peers have seen, so the text is public."""
    return InputError(printable(message), public=printable(message))


def settle(model: Model, schema: Schema) -> Layout:
    """Decide the layout from the union of all sites' schemas."""
    if model.describe and model.features is None:
        shared = (c for c in schema.columns if not (c.absent_at or c.is_unclear))
        schema = msgspec.structs.replace(schema, columns=tuple(shared))
    for column in schema.columns:
        if column.absent_at is not None:
            raise _disagreement(
                f"{column.absent_at} has no column {column.name!r}, which another site has. "
                "Give all sites the same columns, or list those to use with --features."
            )
    formula = model_formula(model, [column.name for column in schema.columns])
    columns = {name_key(column.name): column for column in schema.columns}
    for key, name in columns_of(formula.factors).items():
        if key not in columns:
            raise _disagreement(f"No site has the column {name!r}. Check the model.")
    levels = {}
    for factor in formula.coded:
        if model.descriptive and factor.node.is_pooled:
            raise _disagreement(f"{factor.label} cannot be described. Use the column itself.")
        if declared := formula.levels_of(factor):
            levels[factor] = declared
        elif factor.form == "category" or (
            factor.form == "bare" and _is_text(columns[name_key(factor.node.text)])
        ):
            levels[factor] = _observed_levels(factor, schema, least=0 if model.descriptive else 2)
    names = () if model.descriptive else tuple(map(column_name, matrix_columns(formula, levels)))
    for name, count in Counter(names).items():
        if count > 1:
            raise _disagreement(f"Two model columns would be named {name!r}. Rename that column.")
    pooled = {n.key: n.op for f in formula.factors for n in f.node.walk() if n.op in POOLED}
    return Layout(
        columns=tuple(column.name for column in schema.columns),
        levels={factor.label: found for factor, found in levels.items()},
        names=names,
        outcome_levels=_outcome_levels(formula, levels),
        moments=tuple(
            Moment(key, ddof=int(op == "scale"), scale=1.0 if op == "center" else None)
            for key, op in pooled.items()
        ),
    )


def _outcome_levels(formula: Formula, levels: Levels) -> tuple[str, ...]:
    """Words have no order but the one that the model gives them."""
    if (outcome := formula.ordered_outcome) is None:
        return ()
    is_declared = formula.levels_of(outcome) or outcome.node.op == "cut"
    if outcome.reference or not (is_declared or all(map(NUMBER.fullmatch, levels[outcome]))):
        raise _disagreement(
            f"The order of the outcome's levels is not known. Declare them for {outcome.label}, "
            "as in factor(y, levels=c('mild', 'moderate', 'severe'))."
        )
    return levels[outcome]


def _is_text(column: SchemaColumn) -> bool:
    if column.numeric_at is not None and column.text_at is not None:
        raise _disagreement(
            f"Column {column.name!r} holds numbers at {column.numeric_at} but text at "
            f"{column.text_at}. Code it the same way at both. A site file can recode it, with "
            "`levels` under [data.column.NAME]."
        )
    return column.is_category


def _observed_levels(factor: Factor, schema: Schema, least: int) -> tuple[str, ...]:
    levels = unite_spellings(schema.levels.get(factor.key, ()), schema.stored.get(factor.key, ()))
    require_within(
        len(levels), MAX_LEVELS, f"levels of {factor.label}", "Merge some, or leave it out."
    )
    if (in_order := factor.node.texts) is not None:
        levels = tuple(sorted(levels, key=lambda level: places_among([level], in_order)))
    elif codes := schema.codes.get(factor.key):
        levels = tuple(sorted(levels, key=lambda level: codes.get(level, math.inf)))
    if len(levels) < least:
        raise _disagreement(
            f"{factor.label} is constant in the complete rows of all sites, or its levels are too "
            "rare for them to name. Leave it out of the model, merge its levels or declare them."
        )
    return levels


def with_moments(layout: Layout, count: Array, sums: Array) -> Layout:
    """Store the totals of the sites' `moments`, which have one entry for each transform.

    The entries are sums in the first pass, and sums of squares about the pooled mean in the second.
    """
    rows = float(count)
    moments = []
    for moment, value in zip(layout.moments, sums.tolist(), strict=True):
        if moment.centre is None:
            moment = msgspec.structs.replace(moment, centre=value / rows)
        elif moment.scale is None:
            scale = math.sqrt(max(value, 0.0) / max(rows - moment.ddof, 1))
            # A constant column keeps a spread of the size of its mean's rounding error.
            if not scale > 64 * math.ulp(moment.centre):
                raise _disagreement(f"{moment.key} scales a constant. Leave it out of the model.")
            moment = msgspec.structs.replace(moment, scale=scale)
        moments.append(moment)
    return msgspec.structs.replace(layout, moments=tuple(moments))
