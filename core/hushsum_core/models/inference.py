"""Tests, and the inverse of the information that they need."""

import math
from statistics import NormalDist

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.results import JointTest

# With fewer independent groups than this, Wald tests reject too often.
FEW_GROUPS = 30
Z_95 = NormalDist().inv_cdf(0.975)


def wald_test(values: Array, df: Array) -> tuple[Array, Array]:
    """Two-sided p-values, and how many standard errors each 95% interval reaches.

    The tests are t, or normal where the degrees of freedom are infinite.
    """
    if np.isinf(df).all():
        p_values = [math.erfc(abs(value) / math.sqrt(2)) for value in values]
        return np.array(p_values), np.full(len(values), Z_95)
    from scipy import special

    df = np.minimum(df, 1e18)
    return 2 * special.stdtr(df, -np.abs(values)), special.stdtrit(df, 0.975)


def chi_squared_test(statistic: float, df: int) -> JointTest:
    from scipy import special

    return JointTest(statistic, df, float(special.chdtrc(df, statistic)))


def f_test(statistic: float, df: int, denominator: float) -> JointTest:
    from scipy import special

    return JointTest(statistic, df, float(special.fdtrc(df, denominator, statistic)), denominator)


def squared_distance(values: Array, covariance: Array) -> float | None:
    """b' V^-1 b. None where V is singular, as with fewer clusters than coefficients."""
    if not (len(values) and (np.diag(covariance) > 0).all()):
        return None
    errors = np.sqrt(np.diag(covariance))
    variances, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[0] < 1e-12:
        return None
    return float(np.square((values / errors) @ vectors) @ (1 / variances))


def invert(information: Array) -> Array:
    try:
        inverse = np.asarray(np.linalg.inv(information), dtype=np.float64)
    except np.linalg.LinAlgError:
        inverse = np.full_like(information, np.nan)
    if not np.isfinite(inverse).all():
        raise ConvergenceError(
            "The run ended far from the optimum, where the model has no standard errors. "
            "Allow more rounds, or give a smaller step."
        )
    return inverse


def model_df(basis: Basis, theta: Array, information: Array) -> float:
    """trace((I + P)^-1 I), over the coefficients that an l1 penalty has not set to zero."""
    kept = np.ones(len(theta), bool) if basis.l1 is None else (theta != 0) | (basis.l1 == 0)
    if not basis.penalty.any():
        return int(kept.sum())
    penalty = basis.penalty[:, kept]
    information = information[np.ix_(kept, kept)]
    return float(np.trace(invert(information + penalty.T @ penalty) @ information))


def or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
