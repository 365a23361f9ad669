"""How finely an objective computes, and the limits that follow from it."""

from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array


class Precision(NamedTuple):
    """All are relative to the size of what they describe."""

    # The gap between neighbouring floats.
    epsilon: float
    # The most that rounding adds up to in a loss.
    rounding: float
    # The error at which an unknown has converged.
    tolerance: float
    # The error that is good enough where rounding allows no more progress.
    rounding_tolerance: float
    # The step of a difference of gradients. Its square is the error of the curvature so found.
    step: float

    def spacing(self, values: Array) -> Array:
        """The distance from each value to the next float of this precision."""
        return np.spacing(np.abs(values)) * (self.epsilon / DOUBLE.epsilon)


DOUBLE = Precision(2.0**-52, rounding=1e-13, tolerance=1e-10, rounding_tolerance=1e-8, step=1e-5)
SINGLE = Precision(2.0**-23, rounding=1e-5, tolerance=1e-6, rounding_tolerance=1e-4, step=1e-2)

FLOAT32_WARNING = (
    "An objective computes in float32, so the answer is as exact as that allows: about six "
    "digits, and fewer if the problem is ill-conditioned. Compute in float64 for more."
)
