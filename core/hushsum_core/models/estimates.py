"""From coefficients and their covariance to all that a result reports of them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, did_you_mean, listed
from hushsum_core.limits import MAX_COVARIANCE_COLUMNS
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.splines import natural_basis
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import (
    chi_squared_test,
    f_test,
    or_none,
    squared_distance,
    wald_test,
)
from hushsum_core.models.results import Contrast, Estimates, Findings, JointTest, Point, row_counts

_SPLINE_POINTS = 41


class _Coefficients(NamedTuple):
    """An aliased one has NaN in the `covariance`. A normal test has infinite `df`."""

    values: Array
    covariance: Array
    df: Array

    def joint_test(self, columns: Sequence[int]) -> JointTest | None:
        known = [j for j in columns if self.covariance[j, j] > 0]
        squares = squared_distance(self.values[known], self.covariance[np.ix_(known, known)])
        if squares is None or not (df := float(self.df[known].min())) > 0:
            return None
        if math.isinf(df):
            return chi_squared_test(squares, len(known))
        return f_test(squares / len(known), len(known), df)

    def combined(self, columns: Sequence[int], multiples: Array) -> tuple[Array, Array, float]:
        """For each row of multiples, the estimate and its error. They share their df."""
        covariance = self.covariance[np.ix_(columns, columns)]
        variances = np.einsum("ij,ij->i", multiples @ covariance, multiples)
        estimates = multiples @ self.values[list(columns)]
        return estimates, np.sqrt(np.maximum(variances, 0)), float(self.df[list(columns)].min())

    def contrast(self, names: Sequence[str], multiples: Mapping[str, float]) -> Contrast:
        columns = [names.index(name) for name in multiples]
        (estimate,), (error,), df = self.combined(columns, np.array([list(multiples.values())]))
        return Contrast(or_none(estimate), or_none(error), or_none(df))

    def spline(self, columns: Sequence[int], knots: Sequence[float]) -> tuple[Point, ...]:
        """Between the boundary knots, as the difference from its value at the middle knot."""
        x = np.linspace(knots[0], knots[-1], _SPLINE_POINTS)
        x = np.union1d(x, reference := np.array([knots[(len(knots) - 1) // 2]]))
        multiples = natural_basis(x, knots) - natural_basis(reference, knots)
        y, errors, df = self.combined(columns, multiples)
        reach = errors * wald_test(np.zeros(1), np.array([df]))[1]
        rows = np.column_stack([x, y, y - reach, y + reach])
        return tuple(Point(*row) for row in rows.tolist()) if np.isfinite(rows).all() else ()


def require_contrasts(contrasts: Mapping[str, Mapping[str, float]], names: Sequence[str]) -> None:
    for contrast, multiples in contrasts.items():
        for name in multiples:
            if name not in names:
                raise InputError(
                    f"The contrast {contrast!r} has {name!r}, which is no coefficient of the "
                    f"model. {did_you_mean(name, names)}"
                )


def estimates_of(
    problem: Problem,
    coefficients: Array,
    covariance: Array | None,
    *,
    deviance: float,
    aic: float,
    df_model: float,
    findings: Findings,
    warnings: tuple[str, ...] = (),
    df: Array | float | None = None,
) -> Estimates:
    """The family's extra parameters follow the coefficients. An l1 penalty has no `covariance`.

    `df` are the tests' degrees of freedom, if they are not the family's usual ones.
    """
    family = FAMILIES[problem.model.family]
    design = problem.design
    counts = row_counts(problem.sums)
    names = (*design.names, *family.extra_parameters(problem.layout))
    size = len(names)
    df_residual = counts.n_rows - df_model
    shown = [j for j in range(size) if family.has_intercept or j != design.intercept]
    unknown = np.where(np.isin(np.arange(size), problem.basis.aliased), np.nan, 1.0)
    coefficients = coefficients * unknown + 0.0
    errors = np.full(size, np.nan)
    if covariance is not None:
        covariance = covariance * unknown * unknown[:, None]
        errors = np.sqrt(np.diag(covariance))
        usual = df_residual if family.statistic == "t" else math.inf
        dfs = np.full(size, usual if df is None else df, np.float64)
        findings = _with_tests(problem, findings, _Coefficients(coefficients, covariance, dfs))
        if df is not None:
            special = {names[j]: float(dfs[j]) for j in shown if math.isfinite(dfs[j])}
            findings = replace(findings, df=special or None)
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
        coefficients=_all_or_none(coefficients[shown]),
        std_errors=_all_or_none(errors[shown]),
        deviance=deviance,
        aic=or_none(aic),
        df_residual=df_residual,
        findings=findings,
        warnings=(*problem.warnings, *warnings),
    )


def _with_tests(problem: Problem, findings: Findings, found: _Coefficients) -> Findings:
    terms = problem.terms
    tests = {term: test for term in problem.tested if (test := found.joint_test(terms[term]))}
    contrasts = {
        name: found.contrast(problem.design.names, multiples)
        for name, multiples in problem.model.contrasts.items()
    }
    splines = {
        label: points
        for label, knots in problem.layout.knots.items()
        if label in terms and (points := found.spline(terms[label], knots))
    }
    return replace(
        findings, joint_tests=tests or None, contrasts=contrasts or None, splines=splines or None
    )


def _all_or_none(values: Array) -> tuple[float | None, ...]:
    return tuple(map(or_none, values.tolist()))
