"""One party's share of a penalised deviance, in the common whitened basis."""

from typing import TYPE_CHECKING

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError
from hushsum_core.methods.objectives import Gradient, Objective
from hushsum_core.models.design.matrix import Design, weighted_gram
from hushsum_core.models.design.whitening import Basis, list_columns

if TYPE_CHECKING:
    from hushsum_core.models.glm.fit import Glm


class Deviance(Objective):
    """The objective f(theta) = sum of w d(y, Z theta + offset) / 2 + |R theta|^2 / (2m).

    Z is the party's whitened columns, d the unit deviance and R the whitened l2 penalty, which
    the m parties share equally.
    """

    def __init__(
        self, design: Design, family: "Glm", basis: Basis, parties: int, start: Array
    ) -> None:
        self._design, self._family, self._basis, self._start = design, family, basis, start
        self._columns, self.dimension = basis.columns, len(start)
        self._penalty = basis.penalty.T @ basis.penalty / parties
        self.quadratic = family.quadratic
        self._gram = weighted_gram(self._columns, design.weights) if self.quadratic else None

    @property
    def dense(self) -> bool:
        return True

    def start(self) -> Array:
        return self._start.copy()

    def _eta(self, theta: Array) -> Array:
        return self._columns @ theta + self._design.offset

    def half_deviance(self, theta: Array) -> float:
        """Without the penalty."""
        design = self._design
        return float(design.weights @ self._family.half_deviance(self._eta(theta), design.outcome))

    def information(self, theta: Array) -> Array:
        """Z'WVZ: the Hessian without the penalty."""
        if self._gram is not None:
            return self._gram
        variances = self._family.variance(self._eta(theta))
        return weighted_gram(self._columns, self._design.weights * variances)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self.half_deviance(x) + float(x @ self._penalty @ x) / 2, self.gradient(x)

    def gradient(self, x: Array) -> Array:
        scores = self._family.score(self._eta(x), self._design.outcome)
        return (self._design.weights * scores) @ self._columns + self._penalty @ x

    def hessian(self, x: Array) -> Array:
        return self.information(x) + self._penalty

    def drift_along(self, origin: Array, basis: Array) -> Gradient:
        """Neither branch reads the outcomes."""
        if self.quadratic:
            curvature: Array = basis.T @ self.hessian(origin) @ basis
            return curvature.dot
        eta, weights = self._eta(origin), self._design.weights

        def drift(u: Array) -> Array:
            move = basis @ u
            means = self._family.mean(eta + self._columns @ move)
            return ((weights * means) @ self._columns + self._penalty @ move) @ basis

        return drift

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        """Name separation: a direction in which both the slope and the curvature die out.

        The basis is orthonormal, so each eigenvalue of the Hessian is a mean variance of rows.
        It vanishes only when all the rows that a direction touches are fitted with certainty.
        """
        if self.quadratic or self._penalty.any():
            return
        values, vectors = np.linalg.eigh(hessian)
        usual = self._family.usual_variance or float(values[-1])
        vanishing = usual * (1e-6 if giving_up else 1e-12)
        flat = vectors[:, values < vanishing]
        if not flat.size or np.linalg.norm(gradient @ flat) > 1e5 * vanishing:
            return
        flat = vectors[:, values < vanishing * 1e3]
        growth = np.abs(self._basis.transform @ (flat @ (point @ flat)))
        if self._design.intercept is not None and len(growth) > 1:
            growth[self._design.intercept] = 0
        blamed = [self._design.names[j] for j in np.flatnonzero(growth >= 0.05 * growth.max())]
        raise ConvergenceError(
            f"Perfect separation: {list_columns(blamed)} predicts the outcome of some or all "
            "pooled rows exactly, so the coefficients have no finite estimate. Remove or merge "
            "those columns or levels, or add an l2 penalty."
        )
