"""What neighbours compute together in the Paillier methods, in the clear or encrypted.

Entry (i, j) of `factors` is agent i's private factor for its edge with j, and zero where there
is no edge. An edge's weight is the product of its two factors. Row i of the answer is

    D_i = sum_j factors[i, j] factors[j, i] (x_j - x_i).
"""

import importlib
from collections.abc import Callable

import numpy as np

from hushsum_core.arrays import Array

KEY_BITS = 3072
NOT_INSTALLED = (
    "The Paillier methods' times are not measured without python-paillier and gmpy2. "
    "To add them: pip install phe gmpy2"
)
# Paillier adds integers. With this scale, encoding loses less than float64 arithmetic does.
_SCALE = 2**64

# Takes (x, factors), and gives D.
Exchange = Callable[[Array, Array], Array]


def plain_exchange(x: Array, factors: Array) -> Array:
    weights = factors * factors.T
    differences: Array = weights @ x - weights.sum(axis=1, keepdims=True) * x
    return differences


def paillier_installed() -> bool:
    """Without gmpy2, python-paillier is far slower, which would flatter Algorithm 1."""
    try:
        for module in ("gmpy2", "phe"):
            importlib.import_module(module)
    except ImportError:
        return False
    return True


class PaillierExchange:
    """Paillier's exchange: a key pair for each agent, and a ciphertext for each coordinate.

    Agent i sends Enc_i(-x_i), encrypted once for all its neighbours. Neighbour j adds
    Enc_i(x_j), multiplies by its factor and sends that back. Agent i decrypts, and multiplies
    by its own factor.
    """

    def __init__(self, agents: int, key_bits: int = KEY_BITS) -> None:
        from phe import generate_paillier_keypair

        self._keys = [generate_paillier_keypair(n_length=key_bits) for _ in range(agents)]

    def __call__(self, x: Array, factors: Array) -> Array:
        differences = np.zeros_like(x)
        for i, (public, private) in enumerate(self._keys):
            question = [public.encrypt(_encode(-value)) for value in x[i]]
            for j in np.flatnonzero(factors[i]):
                reply = [
                    (theirs + public.encrypt(_encode(own))) * _encode(factors[j, i])
                    for theirs, own in zip(question, x[j], strict=True)
                ]
                opened = np.array([private.decrypt(number) / _SCALE**2 for number in reply])
                differences[i] += factors[i, j] * opened
        return differences


def _encode(value: float) -> int:
    return round(float(value) * _SCALE)
