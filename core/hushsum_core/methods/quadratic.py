"""The leader's quadratic model of the pooled objective."""

import numpy as np

from hushsum_core.arrays import Array

_FLATTEST = 1e-14
# Totals lose digits below this, and a gradient that vanished in one would pass for an optimum.
_FAINTEST = 1e-45


class Quadratic:
    """The leader's model m(p) = loss + g'p + p'Hp/2, with H made positive definite.

    H is scaled to a unit diagonal, which takes out the units of the unknowns. Its eigenvalues
    are then replaced by their magnitudes, floored at 1e-14 of the largest. `unexplained` is the
    length of the gradient that the Newton step would leave, in a model of a subspace. A trust
    region is a ball, but in the scaled unknowns unless they are `well_scaled` as they are.
    """

    def __init__(
        self,
        loss: float,
        gradient: Array,
        hessian: Array,
        unexplained: float = 0.0,
        *,
        well_scaled: bool = True,
    ) -> None:
        self.loss = loss
        self.gradient = gradient
        self.hessian = hessian
        diagonal = np.abs(np.diag(hessian))
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        self.metric: Array = np.ones(len(scale)) if well_scaled else scale
        values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
        largest = float(np.abs(values).max()) or 1.0
        least = int(np.abs(values).argmin())
        self.flatness = abs(float(values[least])) / largest
        self.flattest_direction: Array = vectors[:, least] / scale
        self.singular = bool(self.flatness < 100 * _FLATTEST or diagonal.min() < _FAINTEST)
        self.saddle = bool(values[0] < -1e-5 * largest)
        roots = np.sqrt(np.maximum(np.abs(values), _FLATTEST * largest))
        self._root: Array = vectors * roots * scale[:, None]
        self._whitener: Array = vectors / roots / scale[:, None]
        self.newton: Array = -self._whitener @ (gradient @ self._whitener)
        flattest = float(np.linalg.norm(self._whitener))
        self.unexplained = unexplained
        self.unresolved = unexplained * flattest**2
        self.decrement = self.length(self.newton) + unexplained * flattest
        self.distance = float(np.linalg.norm(self.newton)) + self.unresolved
        self.steepest = float(np.linalg.norm(self._root)) ** 2

    def length(self, direction: Array) -> float:
        """sqrt(p'Hp)."""
        return float(np.linalg.norm(direction @ self._root))

    def whitener(self, radius: float) -> Array:
        """P with P P' = (H + mu metric^2)^-1, for about the least mu whose step fits `radius`."""
        if np.linalg.norm(self.metric * self.newton) <= radius:
            return self._whitener
        vectors, roots, _ = np.linalg.svd(self._root / self.metric[:, None])
        vectors /= self.metric[:, None]
        pull = self.gradient @ vectors
        # This much damping is surely enough; lower it while the step still fits.
        damping = float(np.linalg.norm(pull)) / radius
        for _ in range(200):
            if np.linalg.norm(pull / (roots**2 + damping / 2)) > radius:
                break
            damping /= 2
        whitener: Array = vectors / np.sqrt(roots**2 + damping)
        return whitener

    def step_within(self, radius: float) -> Array:
        whitener = self.whitener(radius)
        return -whitener @ (self.gradient @ whitener)

    @property
    def definite_hessian(self) -> Array:
        return self._root @ self._root.T

    @property
    def inverse(self) -> Array:
        return self._whitener @ self._whitener.T
