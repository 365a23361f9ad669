"""Building the design matrix that a layout describes, from the complete rows."""

import contextlib
import os
import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushsum_agent.data.design.evaluation import evaluate, factor_labels, rows_with
from hushsum_agent.data.design.uses import column_uses, known_words
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Selection, Source, read_table
from hushsum_agent.data.tables.table import shown
from hushsum_core.arrays import Array, Codes
from hushsum_core.errors import InputError, listed
from hushsum_core.models.design.coding import column_name, matrix_columns
from hushsum_core.models.design.layout import Layout, Moment
from hushsum_core.models.design.splines import natural_basis
from hushsum_core.models.formula import Factor, Formula, model_formula, name_key
from hushsum_core.models.formula.levels import places_among
from hushsum_core.models.model import Model


def level_codes(data: Variables, factor: Factor, agreed: Sequence[str]) -> NDArray[np.int32]:
    """Each row's index among the agreed levels."""
    codes, levels = factor_labels(data, factor)
    recoded = np.array(places_among(levels, agreed), dtype=np.int32)[codes]
    if (recoded < 0).any():
        row = int(np.argmin(recoded))
        known = listed([*map(shown, agreed)], 20)
        raise InputError(
            f"{data.at(row)}: {shown(levels[codes[row]])} is not among the model's levels of "
            f"{factor.label} ({known}). Correct it, mark it with --missing, or fit with that "
            "level.",
        )
    return recoded


def joint_codes(data: Variables, factors: Sequence[Factor]) -> Codes | None:
    """The combinations of the factors' levels that occur, numbered from zero."""
    joint = None
    for factor in factors:
        codes, levels = factor_labels(data, factor)
        combined = codes if joint is None else joint * len(levels) + codes
        joint = np.unique(combined, return_inverse=True)[1]
    return joint


def offset_of(data: Variables, formula: Formula, moments: Sequence[Moment]) -> Array:
    parts = (evaluate(data, f.node, f.label, moments) for f in formula.roles.get("offset", ()))
    return sum(parts, np.zeros(len(data.rows)))


def misfit() -> InputError:
    return InputError("The column layout does not belong to this model and data. Fit it again.")


def _ones(rows: int, columns: int) -> Array:
    """Refuse a matrix larger than the machine, which the system might grant and then kill for."""
    memory = size = 8 * rows * columns
    if sys.platform != "win32":
        with contextlib.suppress(ValueError, OSError):
            memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(MemoryError):
        if size <= memory:
            return np.ones((rows, columns), order="F")
    raise InputError(
        f"{rows:,} rows by {columns:,} model columns need {size / 2**30:.1f} GiB, which this "
        "machine lacks. Use fewer columns, levels or interactions.",
    )


def build_matrix(data: Variables, formula: Formula, layout: Layout) -> Array:
    """The matrix is in column order, so that each column is written in one sweep."""
    categories = layout.categories(formula)
    if not all(categories.values()):
        raise misfit()
    columns = matrix_columns(formula, categories)
    if tuple(map(column_name, columns)) != layout.names:
        raise misfit()
    rows = len(data.rows)
    matrix = _ones(rows, len(columns))
    if not rows:
        return matrix
    uses: dict[Factor, list[tuple[int, int | None]]] = {}
    for position, parts in enumerate(columns):
        for part in parts:
            uses.setdefault(part.factor, []).append((position, part.level))
    for factor, places in uses.items():
        held = data.labels if factor in categories else data.numbers
        if factor.node.op == "column" and name_key(factor.node.text) not in held:
            raise misfit()
        if factor in categories:
            codes = level_codes(data, factor, categories[factor])
            for position, level in places:
                matrix[:, position] *= codes == level
        else:
            values = evaluate(data, factor.node, factor.label, layout.moments)
            if factor.spline is not None:
                if len(knots := layout.knots.get(factor.label, ())) != factor.spline.df + 1:
                    raise misfit()
                values = natural_basis(values, knots)
            with np.errstate(all="ignore"):
                for position, piece in places:
                    matrix[:, position] *= values if piece is None else values[:, piece]
    for position, parts in enumerate(columns):
        if len(parts) > 1:
            problem = f"{':'.join(part.factor.label for part in parts)} overflows"
            data.require(np.isfinite(matrix[:, position]), problem, "Rescale its columns.")
    return matrix


def predict_matrix(
    model: Model, layout: Layout, source: Source, options: ReadOptions, party: str | None = None
) -> tuple[Array, Array]:
    """The matrix and offset of new rows, in their order. A row with a missing value is all NaN."""
    formula = model_formula(model, layout.columns)
    factors = (*formula.predictors, *formula.roles.get("offset", ()))
    if party is None and any(factor.node.has("party") for factor in factors):
        raise InputError("The model has party(). Say whose rows these are, with party=.")
    uses = column_uses(formula, layout.categories(formula))
    wanted = {use.name: use.as_levels for use in uses.values()}
    words = known_words(formula) + tuple(name for names in layout.levels.values() for name in names)
    selection = Selection(tuple(wanted), lambda _: wanted, words, keep_empty_rows=True)
    table = read_table(source, options, selection)
    data = Variables(table, uses, options, party or "", fitting=False)
    data.keep(rows_with(data, factors))
    data.require_finite()

    def spread(values: Array) -> Array:
        if len(values) == table.rows:
            return values
        full = np.full((table.rows, *values.shape[1:]), np.nan)
        full[data.rows] = values
        return full

    offset = offset_of(data, formula, layout.moments)
    return spread(build_matrix(data, formula, layout)), spread(offset)
