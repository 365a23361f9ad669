"""Fixed-point numbers in rings of integers, for exact totals.

In the wide ring, a float x becomes trunc(x * 2^200) modulo 2^384, in twelve 32-bit limbs, least
significant first. That is exact for |x| >= 2^-148 (3e-45). |x| must stay below 2^170 (1e51), so
that the sum of 2^13 such numbers cannot wrap. The narrow ring has two limbs, and holds whole
numbers below 2^52. Limbs are held in int64, and may run over between calls of `carry`.
"""

import math
import operator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Array
from hushsum_core.protocol import Buffer

_LIMB_MASK = 2**32 - 1
_MANTISSA_BITS = 53
# Counts, and their halves and quarters, are summed exactly.
_COUNT_FRACTION_BITS = 8
# Larger floats look like counts by chance ever more often, and from 2^44 they all do.
_LARGEST_COUNT = 2.0**32
# Up to this many elements, Python's integers give the same bits faster than NumPy's many calls.
_FEW = 32

Limbs = NDArray[np.int64]


class Ring(NamedTuple):
    limbs: int
    fraction_bits: int
    largest: float

    @property
    def element_bytes(self) -> int:
        return 4 * self.limbs


WIDE = Ring(12, 200, 2.0**170)
NARROW = Ring(2, 0, 2.0**52)
_WEIGHTS = [1 << 32 * limb for limb in range(WIDE.limbs)]
_MODULUS = 1 << 32 * WIDE.limbs


def fits(values: Array, ring: Ring = WIDE) -> bool:
    """False for NaN too."""
    return bool(values.max(initial=0) < ring.largest and values.min(initial=0) > -ring.largest)


def encode(values: Array, ring: Ring = WIDE) -> Limbs:
    """One column of limbs for each value. The values must `fit`."""
    if ring is NARROW:
        whole = values.astype(np.int64)
        return np.array([whole & _LIMB_MASK, whole >> 32])
    above = np.trunc(
        values * 2.0 ** (ring.fraction_bits - 32 * np.arange(ring.limbs + 1.0))[:, None]
    )
    limbs: Limbs = (above[:-1] - above[1:] * 2.0**32).astype(np.int64)
    return limbs


def dither(values: Array, random: "np.random.Generator") -> Limbs:
    """Wide noise that is uniform within half of each value's last place, unless it is a count.

    A float has no bit below its last place. So the lowest bit of an exact sum would show the size
    of its smallest share.
    """
    last_places = np.frexp(values)[1] + (WIDE.fraction_bits - _MANTISSA_BITS)
    last_places[_are_counts(values)] = 0
    top, bits = np.divmod(last_places.clip(0).astype(np.int64), 32)
    noise = random.integers(0, 2**32, (int(top.max()) + 1, len(values)))
    highest = (noise[0] >> (32 - bits)) - ((1 << bits) >> 1)
    limbs = np.zeros((WIDE.limbs, len(values)), np.int64)
    limbs[: len(noise) - 1] = noise[1:] * (np.arange(len(noise) - 1)[:, None] < top)
    limbs[top, np.arange(len(values))] = highest
    # Where the last place starts a limb, its half lies in the limb below.
    edge = np.flatnonzero((bits == 0) & (top > 0))
    limbs[top[edge] - 1, edge] -= 2**31
    return limbs


def share(values: Array, ring: Ring, random: "np.random.Generator") -> Limbs:
    """The values encoded, and in the wide ring dithered."""
    if ring is NARROW:
        return encode(values, ring)
    if len(values) > _FEW:
        return encode(values) + dither(values, random)
    floats = values.tolist()
    last_places = [
        0
        if abs(value) <= _LARGEST_COUNT and (value * 2**_COUNT_FRACTION_BITS).is_integer()
        else max(0, math.frexp(value)[1] + WIDE.fraction_bits - _MANTISSA_BITS)
        for value in floats
    ]
    noise = random.integers(0, 2**32, (max(last_places) // 32 + 1, len(floats))).T.tolist()
    elements = []
    for value, last_place, (highest, *lower) in zip(floats, last_places, noise, strict=True):
        top, bits = divmod(last_place, 32)
        below = sum(map(operator.mul, lower[:top], _WEIGHTS)) + (highest >> 32 - bits << 32 * top)
        element = int(value * 2.0**WIDE.fraction_bits) + below - (1 << last_place >> 1)
        elements.append((element % _MODULUS).to_bytes(WIDE.element_bytes, "little"))
    return np.frombuffer(b"".join(elements), "<u4").reshape(-1, WIDE.limbs).T.astype(np.int64, "C")


def _are_counts(values: Array) -> NDArray[np.bool_]:
    short = np.ldexp(values, _COUNT_FRACTION_BITS) % 1 == 0
    counts: NDArray[np.bool_] = short & (np.abs(values) <= _LARGEST_COUNT)
    return counts


def carry(limbs: Limbs) -> Limbs:
    """Reduce in place to the canonical form, in which no trace of the addends remains."""
    if limbs.shape[-1] <= _FEW:
        # Masked limbs are random, so a carry seldom runs on.
        while np.count_nonzero(over := limbs[:-1] >> 32):
            limbs[:-1] &= _LIMB_MASK
            limbs[1:] += over
    else:
        for low in range(len(limbs) - 1):
            limbs[low + 1] += limbs[low] >> 32
    limbs &= _LIMB_MASK
    return limbs


def to_bytes(limbs: Limbs) -> bytes:
    return carry(limbs).astype("<u4").tobytes()


def from_bytes(raw: Buffer, limbs: int = WIDE.limbs) -> NDArray[np.uint32]:
    return np.frombuffer(raw, dtype="<u4").reshape(limbs, -1)


def decode(limbs: Limbs) -> Array:
    """The nearest float to each element, ties to even."""
    if len(limbs) == NARROW.limbs:
        return np.asarray(carry(limbs)[1] << 32 | limbs[0], dtype=np.float64)
    if limbs.shape[1] <= _FEW:
        wholes = (sum(map(operator.mul, column, _WEIGHTS)) for column in limbs.T.tolist())
        half = _MODULUS // 2
        unit = 2**WIDE.fraction_bits
        return np.array([((whole + half) % _MODULUS - half) / unit for whole in wholes])
    sign = np.where(carry(limbs)[-1] >> 31, -1, 1)
    padded = np.zeros((WIDE.limbs + 2, limbs.shape[1]), dtype=np.int64)
    padded[2:] = carry(limbs * sign)
    nonzero = padded != 0
    top = WIDE.limbs + 1 - nonzero[::-1].argmax(axis=0)
    columns = np.arange(len(top))
    first, second, third = (padded[top - down, columns] for down in range(3))
    more_below = (nonzero.argmax(axis=0) < top - 2) & (first != 0)
    # Both halves are exact, so their sum is the only rounding.
    high = first * 2.0**64 + (second & 0xFFFF0000) * 2.0**32
    low = (second & 0xFFFF) * 2.0**32 + third + 0.5 * more_below
    values: Array = sign * np.ldexp(high + low, 32 * (top - 4) - WIDE.fraction_bits)
    return values
