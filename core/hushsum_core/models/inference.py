"""From coefficients and their covariance to what a result reports: errors and Wald tests."""

import math
from statistics import NormalDist

import numpy as np
from msgspec.structs import replace

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError, listed
from hushsum_core.limits import MAX_COVARIANCE_COLUMNS
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.family import Problem
from hushsum_core.models.results import Estimates, Findings, JointTest, row_counts

# With fewer independent groups than this, Wald tests reject too often.
FEW_GROUPS = 30
Z_95 = NormalDist().inv_cdf(0.975)


def wald_test(statistic: str, values: Array, df_residual: float) -> tuple[Array, float]:
    """Two-sided p-values, and how many standard errors a 95% interval reaches."""
    if statistic == "z":
        return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in values]), Z_95
    from scipy import special

    return 2 * special.stdtr(df_residual, -np.abs(values)), special.stdtrit(df_residual, 0.975)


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


def estimates_of(
    problem: Problem,
    statistic: str,
    coefficients: Array,
    covariance: Array | None,
    *,
    deviance: float,
    aic: float,
    df_model: float,
    findings: Findings,
    warnings: tuple[str, ...] = (),
) -> Estimates:
    """The family's extra parameters follow the coefficients. An l1 penalty has no `covariance`."""
    family = FAMILIES[problem.model.family]
    design = problem.design
    counts = row_counts(problem.sums)
    names = (*design.names, *family.extra_parameters)
    size = len(names)
    df_residual = counts.n_rows - df_model
    shown = [j for j in range(size) if family.has_intercept or j != design.intercept]
    unknown = np.where(np.isin(np.arange(size), problem.basis.aliased), np.nan, 1.0)
    if covariance is None:
        errors = np.full(size, np.nan)
    else:
        covariance = covariance * unknown * unknown[:, None]
        errors = np.sqrt(np.diag(covariance))
        df = df_residual if statistic == "t" else None
        tests = {
            term: test
            for term, columns in problem.tested.items()
            if (test := _joint_test(coefficients, covariance, list(columns), df))
        }
        findings = replace(findings, joint_tests=tests or None)
        if size <= MAX_COVARIANCE_COLUMNS:
            rows = covariance[np.ix_(shown, shown)]
            findings = replace(findings, covariance=tuple(map(_all_or_none, rows)))
    if aliased := [design.names[j] for j in problem.basis.aliased]:
        warnings += (
            f"Not estimable: {listed(aliased)}. Each is aliased with other columns, whose "
            "coefficients are those of the model without it.",
        )
    return replace(
        counts,
        names=tuple(names[j] for j in shown),
        coefficients=_all_or_none((coefficients * unknown)[shown] + 0.0),
        std_errors=_all_or_none(errors[shown]),
        deviance=deviance,
        aic=or_none(aic),
        df_residual=df_residual,
        findings=findings,
        warnings=(*problem.warnings, *warnings),
    )


def _joint_test(
    coefficients: Array, covariance: Array, columns: list[int], df_residual: float | None
) -> JointTest | None:
    """b' V^-1 b. None where V is singular, as with fewer clusters than coefficients."""
    from scipy import special

    if not (columns := [j for j in columns if covariance[j, j] > 0]):
        return None
    errors = np.sqrt(np.diag(covariance)[columns])
    df = len(columns)
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(columns, columns)] / errors / errors[:, None]
    )
    if values[0] < 1e-12:
        return None
    squares = float(np.square((coefficients[columns] / errors) @ vectors) @ (1 / values))
    if df_residual is None:
        return JointTest(squares, df, float(special.chdtrc(df, squares)))
    return JointTest(squares / df, df, float(special.fdtrc(df, df_residual, squares / df)))


def or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _all_or_none(values: Array) -> tuple[float | None, ...]:
    return tuple(map(or_none, values.tolist()))
