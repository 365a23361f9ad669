"""Linear regression."""

import math

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Array
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.glm.fit import Glm, Start
from hushsum_core.network.totals import Shares, Totals


class Gaussian(Glm):
    """The normal family, with the identity link. Its dispersion is estimated, so tests use t."""

    quadratic, statistic = True, "t"

    def accepts(self, y: Array) -> NDArray[np.bool_]:
        return np.isfinite(y)

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def half_deviance(self, eta: Array, y: Array) -> Array:
        return np.square(eta - y) / 2

    def start_shares(self, design: Design) -> Shares:
        return {"outcome_squares": design.weights @ np.square(design.outcome - design.offset)}

    def start(self, sums: Totals, size: int) -> Start:
        """The unit is a power of two that brings the outcome's length near 1."""
        _, exponent = math.frexp(math.sqrt(sums["outcome_squares"]))
        return Start(np.zeros(size), unit=math.ldexp(1.0, exponent))

    def dispersion(self, deviance: float, df_residual: float) -> float:
        return deviance / df_residual if df_residual > 1e-9 else math.nan

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        return float(np.log(weights).sum()) / 2

    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        spread = math.log(2 * math.pi * deviance / n_rows) if deviance else math.nan
        return -n_rows / 2 * (spread + 1)

    def wald_test(self, statistics: Array, df_residual: float) -> tuple[Array, float]:
        from scipy import special

        tails = special.stdtr(df_residual, -np.abs(statistics))
        return 2 * tails, special.stdtrit(df_residual, 0.975)


FAMILY = Gaussian()
