"""How far the groups of Table 1 differ, from its own figures and as R's tableone has it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from hushsum_core.arrays import Array
from hushsum_core.models.inference import chi_squared_test, f_test
from hushsum_core.models.results import Column, Findings


def compare_groups(findings: Findings, *, tests: bool) -> Findings:
    """A column with a suppressed figure is not compared, since that could give the figure back."""
    groups = list((findings.groups or {}).values())
    differences = {}
    p_values = {}
    for name in (findings.columns or {}) if all(groups) else ():
        columns = [g.columns[name] for g in groups if g and g.n_rows and g.columns[name].n]
        figures = np.array(list(map(_figures, columns)), np.float64)
        if len(columns) < 2 or np.isnan(figures).any():
            continue
        sizes = np.array([column.n for column in columns])
        counted = columns[0].levels is not UNSET or columns[0].count is not UNSET
        distance = _between_shares if counted else _between_means
        pairs = itertools.combinations(figures, 2)
        with np.errstate(all="ignore"):
            differences[name] = float(np.mean([distance(*pair) for pair in pairs]))
            if tests:
                p_values[name] = (_pearson if counted else _anova)(sizes, figures)
    return replace(findings, smd=_finite(differences), p_values=_finite(p_values))


def _finite(numbers: dict[str, float]) -> dict[str, float] | None:
    return {name: number for name, number in numbers.items() if math.isfinite(number)} or None


def _figures(column: Column) -> Sequence[object]:
    """The share of each level, or else the mean and the SD."""
    if column.shares is not UNSET:
        return list(column.shares.values())
    if column.levels is not UNSET:
        return [None if count is None else count / column.n for count in column.levels.values()]
    if column.count is UNSET or not isinstance(column.mean, float):
        return column.mean, column.sd
    return 1 - column.mean, column.mean


def _between_means(one: Array, other: Array) -> float:
    return float(abs(one[0] - other[0]) / np.sqrt((one[1] ** 2 + other[1] ** 2) / 2))


def _between_shares(one: Array, other: Array) -> float:
    """Yang and Dalton's: the Mahalanobis distance, under the mean of the two covariances."""
    covariance = sum(np.diag(shares) - np.outer(shares, shares) for shares in (one, other)) / 2
    apart = one - other
    scaled = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ apart
    # Groups that share no level are infinitely far apart.
    return math.sqrt(abs(apart @ scaled)) if np.allclose(covariance @ scaled, apart) else math.inf


def _anova(sizes: Array, figures: Array) -> float:
    means, sds = figures.T
    df = len(sizes) - 1
    within = float(sizes.sum() - len(sizes))
    between = sizes @ np.square(means - sizes @ means / sizes.sum()) / df
    return f_test(between / ((sizes - 1) @ sds**2 / within), df, within).p_value


def _pearson(sizes: Array, shares: Array) -> float:
    """With Yates's correction in a table of two by two."""
    table = (shares * sizes[:, None])[:, shares.any(axis=0)]
    expected = np.outer(sizes, table.sum(axis=0)) / sizes.sum()
    apart = np.abs(table - expected)
    if table.shape == (2, 2):
        apart = np.maximum(apart - 0.5, 0)
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    return chi_squared_test(float((apart**2 / expected).sum()), df).p_value if df else math.nan
