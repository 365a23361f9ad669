"""Whether a Hessian that looks nearly singular is so in fact.

Differences of a gradient, or float32, turn an eigenvalue of zero into noise. A long move v along
its eigenvector measures the curvature v'(g(x + v) - g(x)) / v'Dv far more finely. D is the
Hessian's diagonal.
"""

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.evaluation import Evaluation
from hushsum_core.methods.precision import Precision

# The move's length beside that of the point.
_REACH = 0.25


def flattest_point(found: Evaluation, precision: Precision) -> Array | None:
    """Where to take the gradient, if there is a doubt."""
    model = found.model
    if model is None or model.singular or found.basis is not None:
        return None
    if model.flatness > 10 * precision.rounding_tolerance:
        return None
    length = max(found.length(found.point), np.sqrt(abs(model.loss))) or 1.0
    return found.inside(found.point + _REACH * length * model.flattest_direction)


def is_flat(found: Evaluation, point: Array, gradient: Array, precision: Precision) -> bool:
    move = point - found.point
    curvature = abs(float(move @ (gradient - found.gradient)))
    return curvature < precision.rounding / 10 * found.length(move) ** 2
