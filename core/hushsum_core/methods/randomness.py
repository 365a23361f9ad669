"""A party's private random numbers, and the weights of the paper's Table I that it draws."""

import math
import os

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.network.schedule import ActiveEdges


class Randomness:
    """The source of weights and starting points, never of keys or masks. It can be seeded."""

    def __init__(self, seed: int | None, party: int) -> None:
        self._seeded = None if seed is None else np.random.default_rng([seed, party, 0x5EED])

    def uniform(self, low: float | Array, high: float | Array, shape: tuple[int, ...]) -> Array:
        if self._seeded is not None:
            unit = self._seeded.random(shape)
        else:
            bits = np.frombuffer(os.urandom(8 * math.prod(shape)), dtype=np.uint64)
            unit = (bits >> np.uint64(11)).astype(np.float64).reshape(shape) * 2.0**-53
        return low + (high - low) * unit


def least_weight(parties: int) -> float:
    """The paper's c0, which must lie below 1/m."""
    return 0.9 / parties


def draw_weights(randomness: Randomness, active: ActiveEdges, parties: int) -> Array:
    """Rounds k >= 1: uniform on [c0, (1 - c0) / out-degree] for each active out-edge, else 0.

    One row a round. The party keeps 1 minus the row's sum, which is at least c0.
    """
    least = least_weight(parties)
    most = (1 - least) / np.maximum(active.sum(axis=1, keepdims=True), 1)
    return randomness.uniform(least, most, active.shape) * active


def draw_opening_weights(randomness: Randomness, active: ActiveEdges, reach: float) -> Array:
    """Round 0: uniform on [-R, R]."""
    return randomness.uniform(-reach, reach, active.shape) * active
