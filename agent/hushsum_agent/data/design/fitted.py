"""The values of predict(step) in a site's own rows. They never leave it."""

import numpy as np

from hushsum_agent.data.design.evaluation import factor_labels, rows_meeting, rows_with
from hushsum_agent.data.design.matrix import build_matrix, offset_of
from hushsum_agent.data.design.variables import Variables
from hushsum_core.arrays import Array
from hushsum_core.models.formula import model_formula
from hushsum_core.models.formula.levels import places_among
from hushsum_core.models.model import Model
from hushsum_core.models.prediction import fitted_means
from hushsum_core.models.results import Fit

# Before the fit, this stands for every value. Its log odds and its inverse are ordinary numbers.
_STAND_IN = 0.4


def fitted_values(data: Variables, model: Model, fit: Fit | None) -> Array:
    """For each row of `data`, which is used up. The step's `where` and its outcome play no part.

    A row has NaN if it is outside the cohort, lacks a term, or has a level that was not fitted.
    """
    values = np.full(len(data.rows), np.nan)
    formula = model_formula(
        model, fit.layout.columns if fit and fit.layout else [*data.names.values()]
    )
    chosen = np.ones(len(data.rows), dtype=bool)
    for criterion in formula.filters[: len(model.cohort)]:
        chosen = rows_meeting(data, criterion, chosen)
    data.keep(rows_with(data, (*formula.predictors, *formula.roles.get("offset", ())), chosen))
    if fit is None:
        values[data.rows] = _STAND_IN
        return values
    layout = fit.layout
    estimates = fit.estimates
    assert layout is not None and estimates is not None
    for factor, agreed in layout.categories(formula).items():
        codes, levels = factor_labels(data, factor)
        data.keep(np.array(places_among(levels, agreed), np.intp)[codes] >= 0)
    data.require_finite()
    rows = (build_matrix(data, formula, layout), offset_of(data, formula, layout.moments))
    coefficients = dict(zip(estimates.names, estimates.coefficients, strict=True))
    values[data.rows] = fitted_means(model, layout, coefficients, estimates.findings.centre, *rows)
    return values
