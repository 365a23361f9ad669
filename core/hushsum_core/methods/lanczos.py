"""The Lanczos process, which models a Hessian that is known only by its products."""

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.quadratic import Quadratic

_KRYLOV_RESIDUAL = 1e-5


class Lanczos:
    """The Lanczos process. Every party collects the vectors; the leader alone computes them."""

    def __init__(self, room: Array, gradient: Array, any_direction: Array) -> None:
        self._room = room
        self._count = 0
        self._length = float(np.linalg.norm(gradient))
        # At an exact optimum the gradient gives no direction, and any will do.
        self._leftover = gradient if self._length != 0 else any_direction
        self._hessian = np.zeros((len(room), len(room)))
        self._residual = 1.0

    @property
    def basis(self) -> Array:
        return self._room[: self._count] if self._count else np.zeros_like(self._room[:1])

    def add(self, vector: Array) -> None:
        self._room[self._count] = vector
        self._count += 1

    def next_vector(self) -> Array | None:
        length = float(np.linalg.norm(self._leftover))
        if self._count == len(self._room) or self._residual <= _KRYLOV_RESIDUAL or not length > 0:
            return None
        return self._leftover / length

    def absorb(self, image: Array) -> None:
        count = self._count
        overlaps = self.basis @ image
        self._hessian[count - 1, :count] = self._hessian[:count, count - 1] = overlaps
        self._leftover = image - overlaps @ self.basis
        self._leftover -= (self.basis @ self._leftover) @ self.basis
        if np.isfinite(overlaps).all():
            unit_model = Quadratic(0.0, np.eye(count)[0], self._hessian[:count, :count])
            self._residual = float(np.linalg.norm(self._leftover) * abs(unit_model.newton[-1]))

    def model(self, loss: float) -> Quadratic | None:
        hessian = self._hessian[: self._count, : self._count]
        if not (np.isfinite(loss) and np.isfinite(hessian).all()):
            return None
        if not self._count:
            # Every unknown is held at a bound or at zero.
            return Quadratic(loss, np.zeros(1), np.ones((1, 1)))
        gradient = self._length * np.eye(self._count)[0]
        return Quadratic(loss, gradient, hessian, self._length * self._residual)
