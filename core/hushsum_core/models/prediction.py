"""What a fitted model predicts for rows that are at hand."""

from collections.abc import Mapping

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.model import Model


def fitted_means(
    model: Model,
    layout: Layout,
    coefficients: Mapping[str, float | None],
    centre: float | None,
    matrix: Array,
    offset: Array,
) -> Array:
    """NaN for a row that is not estimable. `centre` is taken from the linear predictor."""
    family = FAMILIES[model.family]
    slopes = np.nan_to_num(np.array([coefficients.get(name, 0) for name in layout.names], float))
    eta = offset + matrix @ slopes - (centre or 0)
    for null in map(np.array, layout.null_space):
        eta[np.abs(matrix @ null) > 1e-6 * (np.abs(matrix) @ np.abs(null))] = np.nan
    extra = np.array([coefficients[name] for name in family.extra_parameters(layout)], float)
    with np.errstate(over="ignore"):
        means = family.predict(eta, extra)
    if np.isinf(means).any():
        raise InputError(
            "A prediction is too large for a number. Check the rows' units. If this is a Cox "
            "model of Hushsum 2.0, fit it again."
        )
    return means
