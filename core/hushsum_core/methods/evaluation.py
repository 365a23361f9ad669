"""What is known at one common point, and where the leader would go from there."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.nonsmooth import Face
from hushsum_core.methods.quadratic import Quadratic


class Accuracy(NamedTuple):
    """`decrement` is the length of the Newton step without what no float could take."""

    relative_error: float
    decrement: float
    converged: bool
    near_rounding: bool


@dataclass(frozen=True)
class Evaluation:
    """The totals at `point`. Only the leader has a `model`, and only if all values were finite.

    Where the Hessian is too large, all hold `basis`: orthonormal rows that span the gradient's
    Krylov space, in unknowns that are divided by `scales`. The model is then in those coordinates.
    With an l1 penalty or bounds, it is the model of the `face`. `gradient` is without that
    penalty. Unknowns that are not well scaled have their `accuracy` judged one by one.
    """

    point: Array
    gradient: Array
    model: Quadratic | None = None
    face: Face | None = None
    basis: Array | None = None
    scales: Array | None = None
    accuracy: Accuracy | None = None

    def expand(self, coordinates: Array) -> Array:
        """Model coordinates (a vector, or a matrix of columns) as directions for the point."""
        if self.basis is None or self.scales is None:
            return coordinates
        return (coordinates.T @ self.basis * self.scales).T

    def length(self, move: Array) -> float:
        """In the norm of the trust region."""
        assert self.model is not None
        return float(
            np.linalg.norm(move * self.model.metric if self.scales is None else move / self.scales)
        )

    def first_radius(self) -> float:
        """Unbounded, unless the curvature gives no hint of how far to go."""
        return max(1.0, self.length(self.point)) if self.model and self.model.singular else math.inf

    def next_point(self, radius: float) -> Array:
        """Where the model is least, within `radius` and the face."""
        assert self.model is not None
        if self.face is None or self.basis is not None:
            return self.inside(self.point + self.expand(self.model.step_within(radius)))
        step = self.face.step_from(self.point, self.model.definite_hessian)
        return self.inside(self.point + step * min(1.0, radius / (self.length(step) or 1.0)))

    def inside(self, point: Array) -> Array:
        return point if self.face is None else self.face.clip(point)
