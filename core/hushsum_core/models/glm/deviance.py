"""One party's share of a penalised deviance, in the common whitened basis."""

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.differences import Gradient
from hushsum_core.methods.nonsmooth import Nonsmooth
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.models.design.matrix import Design, blocks, weighted_gram
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.likelihood import RowLikelihood
from hushsum_core.models.separation import refuse_separation


class Deviance(DenseObjective):
    """The objective f(theta) = sum of w d(y, Z theta + offset) / 2 + |R theta|^2 / (2m).

    Z is the party's whitened columns, d the unit deviance and R the whitened l2 penalty, which
    the m parties share equally.
    """

    def __init__(
        self, design: Design, family: RowLikelihood, basis: Basis, parties: int, start: Array
    ) -> None:
        super().__init__(start)
        self._design = design
        self._family = family
        self._basis = basis
        self._columns = basis.columns
        self._penalty = basis.penalty_hessian / parties
        self.quadratic = family.quadratic
        self.nonsmooth = None if basis.l1 is None else Nonsmooth(basis.l1)
        self._gram = weighted_gram(self._columns, design.weights) if self.quadratic else None
        # The part of the deviance that is the same at every point.
        self._constant = float(design.weights @ family.saturated(design.outcome))

    def eta(self, theta: Array) -> Array:
        return self._columns @ theta + self._design.offset

    def unpenalised(self, theta: Array) -> tuple[float, Array, Array]:
        """Half the deviance, its gradient, and the information Z'WVZ, in one pass over the rows."""
        design = self._design
        size = len(theta)
        half = self._constant
        gradient = np.zeros(size)
        information = np.zeros((size, size))
        for block in blocks(self._columns):
            columns = self._columns[block]
            weights = design.weights[block]
            eta = columns @ theta + design.offset[block]
            losses, scores, curvatures = self._family.terms(eta, design.outcome[block])
            half += float(weights @ losses)
            gradient += (weights * scores) @ columns
            if self._gram is None:
                information += weighted_gram(columns, weights * curvatures)
        return half, gradient, information if self._gram is None else self._gram

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        half, gradient, information = self.unpenalised(x)
        pull = self._penalty @ x
        return half + float(x @ pull) / 2, gradient + pull, information + self._penalty

    def gradient(self, x: Array) -> Array:
        scores = self._family.score(self.eta(x), self._design.outcome)
        return (self._design.weights * scores) @ self._columns + self._penalty @ x

    def drift_along(self, origin: Array, basis: Array) -> Gradient:
        """Neither branch reads the outcomes. Both need a canonical link."""
        if self._gram is not None:
            curvature: Array = basis.T @ (self._gram + self._penalty) @ basis
            return curvature.dot
        eta = self.eta(origin)
        weights = self._design.weights
        parts = blocks(self._columns)

        def drift(u: Array) -> Array:
            move = basis @ u
            pull = self._penalty @ move
            for block in parts:
                columns = self._columns[block]
                pull += (weights[block] * self._family.mean(eta[block] + columns @ move)) @ columns
            return pull @ basis

        return drift

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        if not self.quadratic:
            usual = self._family.usual_variance
            totals = (point, gradient, hessian)
            refuse_separation(self._design, self._basis, usual, totals, giving_up=giving_up)
