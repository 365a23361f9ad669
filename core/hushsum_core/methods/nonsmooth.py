"""An l1 penalty and bounds. The leader alone applies them, since they involve no data."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array, Mask


class Face(NamedTuple):
    """A box around a point in which the penalised objective is smooth, and its gradient there.

    An unknown that neither direction would improve is held: its `low` and `high` are equal.
    """

    gradient: Array
    low: Array
    high: Array

    @property
    def free(self) -> Mask:
        return self.low < self.high

    def clip(self, point: Array) -> Array:
        return np.clip(point, self.low, self.high)

    def step_from(self, point: Array, hessian: Array) -> Array:
        """Follow the Newton step to the first wall, hold that unknown there, and go on.

        Each leg lowers the quadratic model. `hessian` is positive definite.
        """
        scale = np.sqrt(np.diag(hessian))
        hessian = hessian / scale / scale[:, None]
        gradient = self.gradient / scale
        low = (self.low - point) * scale
        high = (self.high - point) * scale
        step = np.zeros(len(point))
        free = self.free
        while free.any():
            leg = np.zeros(len(point))
            pull = (gradient + hessian @ step)[free]
            leg[free] = -np.linalg.solve(hessian[np.ix_(free, free)], pull)
            walls = np.where(leg > 0, high, low)
            reach = np.where(leg != 0, (walls - step) / np.where(leg != 0, leg, 1), np.inf)
            step += min(1.0, max(0.0, float(reach.min()))) * leg
            if not reach.min() < 1:
                break
            hit = reach <= max(0.0, reach.min())
            step[hit] = walls[hit]
            free = free & ~hit
        # Without the scale's rounding, so that a zero is exact.
        return np.select(
            [step <= low, step >= high], [self.low - point, self.high - point], step / scale
        )


@dataclass(frozen=True)
class Nonsmooth:
    """The term sum of l1 |x|, for x from `lower` to `upper`."""

    l1: Array | float
    lower: Array | float = -math.inf
    upper: Array | float = math.inf

    def value(self, x: Array) -> float:
        return float(np.sum(self.l1 * np.abs(x)))

    def face(self, x: Array, gradient: Array) -> Face:
        rising = gradient + np.where(x >= 0, self.l1, -self.l1)
        falling = gradient + np.where(x > 0, self.l1, -self.l1)
        up = (rising < 0) & (x < self.upper)
        down = (falling > 0) & (x > self.lower)
        kinked = np.asarray(self.l1) > 0
        held = ~(up | down) & ((x <= self.lower) | (x >= self.upper) | (kinked & (x == 0)))
        positive = (x > 0) | ((x == 0) & up)
        low = np.where(kinked & positive, np.maximum(self.lower, 0), self.lower)
        high = np.where(kinked & ~positive, np.minimum(self.upper, 0), self.upper)
        slopes = np.where(held, 0, np.where(positive, rising, falling))
        return Face(slopes, np.where(held, x, low), np.where(held, x, high))


def face_of(
    nonsmooth: Nonsmooth | None, x: Array, loss: float, gradient: Array
) -> tuple[float, Array, Face | None]:
    """The loss and the gradient with the nonsmooth term, and the face if there is such a term."""
    if nonsmooth is None:
        return loss, gradient, None
    face = nonsmooth.face(x, gradient)
    return loss + nonsmooth.value(x), face.gradient, face
