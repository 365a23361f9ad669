"""The paper's sensor fusion problem."""

from collections.abc import Sequence

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.differences import Gradient
from hushsum_core.methods.objectives import Objective

REGULARISER = 0.01
_PAPER_STEP = 1.1e-3


class SensorFusion(Objective):
    """One sensor's cost |z - M x|^2 + omega |x|^2, with gradient 2(M'M + omega I) x - 2 M'z."""

    quadratic = True

    def __init__(self, matrix: Array, observations: Array) -> None:
        self.matrix = matrix
        self.observations = observations
        rows, self.dimension = matrix.shape
        # The paper's step for 3 rows and 2 unknowns, scaled by the expected largest curvature.
        self.usual_step = _PAPER_STEP * (_curvature(3, 2) / _curvature(rows, self.dimension))
        self._small = self.dimension <= 32
        if self._small:
            self._hessian = self.hessian(self.start())
            self._linear = 2 * observations @ matrix

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = self.matrix @ x - self.observations
        value = float(residual @ residual + REGULARISER * (x @ x))
        return value, 2 * (residual @ self.matrix + REGULARISER * x)

    def gradient(self, x: Array) -> Array:
        if self._small:
            gradient: Array = self._hessian.dot(x)
            gradient -= self._linear
        else:
            # Scaled so that the long vector is passed over as few times as can be.
            gradient = ((self.matrix.dot(x) - self.observations) / REGULARISER).dot(self.matrix)
            gradient += x
            gradient *= 2 * REGULARISER
        return gradient

    def hessian(self, x: Array) -> Array:
        return 2 * (self.matrix.T @ self.matrix + REGULARISER * np.eye(self.dimension))

    def diagonal(self, x: Array) -> Array:
        """One scale for all, since the Hessian then has only as many eigenvalues as rows."""
        return np.full(
            self.dimension, 2 * (np.vdot(self.matrix, self.matrix) / self.dimension + REGULARISER)
        )

    def hessian_product(self, x: Array) -> Gradient:
        return lambda v: 2 * ((self.matrix @ v) @ self.matrix + REGULARISER * v)

    def drift_along(self, origin: Array, basis: Array) -> Gradient:
        seen = self.matrix @ basis
        curvature: Array = 2 * (seen.T @ seen + REGULARISER * basis.T @ basis)
        return curvature.dot


def _curvature(rows: int, dimension: int) -> float:
    """The top eigenvalue of E[M'M] for entries uniform on [0, 10]."""
    return rows * (25 * dimension + 25 / 3)


def draw_sensor(seed: int, party: int, rows: int, dimension: int) -> SensorFusion:
    """M uniform on [0, 10]; z = M x + unit Gaussian noise, with one x uniform on [0, 1] for all."""
    truth = np.random.default_rng([seed, 0xDA7A]).uniform(0, 1, dimension)
    draws = np.random.default_rng([seed, 0xDA7A, party + 1])
    matrix = draws.uniform(0, 10, (rows, dimension))
    return SensorFusion(matrix, matrix @ truth + draws.standard_normal(rows))


def moving_target(reading: int, dimension: int) -> Array:
    """A figure of eight in the first two unknowns, once round in 100 readings."""
    angles = 2 * np.pi * reading / 100 * np.arange(1, dimension + 1)
    return np.asarray(10 * np.sin(angles))


def draw_reading(seed: int, party: int, rows: int, dimension: int, reading: int) -> SensorFusion:
    """The same sensor's measurements of the moving target, with new noise each time."""
    matrix = draw_sensor(seed, party, rows, dimension).matrix
    noise = np.random.default_rng([seed, 0x30FE, party, reading]).standard_normal(rows)
    return SensorFusion(matrix, matrix @ moving_target(reading, dimension) + noise)


def pooled_optimum(sensors: Sequence[SensorFusion]) -> Array:
    """(M'M + r I)^-1 M'z with r = m omega, or its equal M'(M M' + r I)^-1 z if that is smaller."""
    matrix = np.vstack([sensor.matrix for sensor in sensors])
    observations = np.concatenate([sensor.observations for sensor in sensors])
    rows, dimension = matrix.shape
    ridge = len(sensors) * REGULARISER
    if dimension <= rows:
        gram = matrix.T @ matrix + ridge * np.eye(dimension)
        optimum = np.linalg.solve(gram, observations @ matrix)
    else:
        optimum = np.linalg.solve(matrix @ matrix.T + ridge * np.eye(rows), observations) @ matrix
    return np.asarray(optimum, dtype=np.float64)
