"""Fixed-point numbers in the ring of integers modulo 2^384, for exact totals.

A float x becomes trunc(x * 2^200) in twelve 32-bit limbs, least significant first. That is exact
for |x| >= 2^-148 (3e-45). |x| must stay below 2^170 (1e51), so that the sum of 2^13 such numbers
cannot wrap. Limbs are held in int64, and may run over between calls of `carry`.
"""

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Array
from hushsum_core.protocol import Buffer

LIMBS = 12
ELEMENT_BYTES = 4 * LIMBS
LARGEST = 2.0**170
_FRACTION_BITS = 200
_LIMB_MASK = 2**32 - 1
_LIMB_SCALES = 2.0 ** (_FRACTION_BITS - 32 * np.arange(LIMBS + 1.0))[:, None]

Limbs = NDArray[np.int64]


def fits(values: Array) -> bool:
    """False for NaN too."""
    return bool(values.max(initial=0) < LARGEST and values.min(initial=0) > -LARGEST)


def encode(values: Array) -> Limbs:
    """One column of limbs for each value. The values must `fit`."""
    above = np.trunc(values * _LIMB_SCALES)
    limbs: Limbs = (above[:-1] - above[1:] * 2.0**32).astype(np.int64)
    return limbs


def carry(limbs: Limbs) -> Limbs:
    """Reduce in place to the canonical form, in which no trace of the addends remains."""
    for low in range(LIMBS - 1):
        limbs[low + 1] += limbs[low] >> 32
    limbs &= _LIMB_MASK
    return limbs


def to_bytes(limbs: Limbs) -> bytes:
    return carry(limbs).astype("<u4").tobytes()


def from_bytes(raw: Buffer) -> NDArray[np.uint32]:
    return np.frombuffer(raw, dtype="<u4").reshape(LIMBS, -1)


def decode(limbs: Limbs) -> Array:
    """The nearest float to each element, ties to even."""
    sign = np.where(carry(limbs)[-1] >> 31, -1, 1)
    padded = np.zeros((LIMBS + 2, limbs.shape[1]), dtype=np.int64)
    padded[2:] = carry(limbs * sign)
    nonzero = padded != 0
    top = LIMBS + 1 - nonzero[::-1].argmax(axis=0)
    columns = np.arange(len(top))
    first, second, third = (padded[top - down, columns] for down in range(3))
    more_below = (nonzero.argmax(axis=0) < top - 2) & (first != 0)
    # Both halves are exact, so their sum is the only rounding.
    high = first * 2.0**64 + (second & 0xFFFF0000) * 2.0**32
    low = (second & 0xFFFF) * 2.0**32 + third + 0.5 * more_below
    values: Array = sign * np.ldexp(high + low, 32 * (top - 4) - _FRACTION_BITS)
    return values
