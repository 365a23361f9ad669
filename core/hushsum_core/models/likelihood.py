"""The likelihood of one row of a generalised linear model, as a function of eta = X b + offset."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.models.design.matrix import Design

# Where the functions are compared with each other. Every usual link is defined there.
_PROBES = np.array([0.2, 0.45, 0.7, 0.9])
_STEP = 1e-5


class RowLikelihood(ABC):
    """A distribution with a link. Unless that is canonical, give `score` and `information` too."""

    # Whether the deviance is a sum of squares of eta - y.
    quadratic = False
    # The size of a row's variance, where that does not depend on the outcome's scale.
    usual_variance: float | None = None

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def variance(self, eta: Array) -> Array: ...

    @abstractmethod
    def loss(self, eta: Array, y: Array) -> Array:
        """Half the deviance, less `saturated`."""

    def saturated(self, y: Array) -> Array:
        return np.zeros(len(y))

    def score(self, eta: Array, y: Array) -> Array:
        """The slope of the loss: (mean - y) mean' / variance."""
        return self.mean(eta) - y

    def information(self, eta: Array) -> Array:
        """The expected curvature of the loss: mean'^2 / variance."""
        return self.variance(eta)

    def terms(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """Loss, score and information, for a family that can share work between them."""
        return self.loss(eta, y), self.score(eta, y), self.information(eta)

    @abstractmethod
    def likelihood_constant(self, design: Design) -> float:
        """The part of the log-likelihood that the deviance leaves out."""

    @cached_property
    def canonical(self) -> bool:
        """Whether the score is mean - y, so that the outcome drops out of its differences.

        Privacy rests on this, so it is measured: a subclass would inherit a declaration.
        """
        means = self.mean(_PROBES)
        y = means[::-1]
        return np.allclose(self.score(_PROBES, y), means - y, rtol=1e-10, atol=0)

    def contradiction(self) -> str | None:
        """How the functions disagree, as when a subclass changes the link in only some of them."""
        eta = _PROBES
        means = self.mean(eta)
        y = means[::-1]
        loss_slope = (self.loss(eta + _STEP, y) - self.loss(eta - _STEP, y)) / (2 * _STEP)
        curvature = (self.score(eta + _STEP, means) - self.score(eta - _STEP, means)) / (2 * _STEP)
        apart = RowLikelihood.terms(self, eta, y)
        holds = {
            "`score` is not the slope of `loss`": np.allclose(self.score(eta, y), loss_slope),
            "`score` is not zero at `mean`": np.allclose(self.score(eta, means), 0),
            "`information` is not the expected slope of `score`": (
                np.allclose(self.information(eta), curvature)
            ),
            "`terms` differs from `loss`, `score` and `information`": (
                np.allclose(self.terms(eta, y), apart)
            ),
            "`quadratic` is set, but `score` is not eta - y": (
                not self.quadratic or np.allclose(self.score(eta, y), eta - y)
            ),
        }
        return next((fault for fault, held in holds.items() if not held), None)


class UnitDispersionLikelihood(RowLikelihood):
    """One whose dispersion is known to be 1, so that a random intercept can be integrated out."""

    @abstractmethod
    def variance_slope(self, eta: Array) -> Array:
        """The derivative of `variance`."""
