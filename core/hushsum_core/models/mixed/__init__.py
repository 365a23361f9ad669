"""A random intercept. Each group belongs to one party, which integrates its effect out."""

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import FEW_GROUPS
from hushsum_core.network.totals import Totals


def count_groups(sums: Totals, *, need_repeats: bool) -> int:
    groups = int(sums["groups"])
    if groups < 2:
        raise InputError("All rows are in one group. Leave the random intercept out.")
    if need_repeats and groups == sums["rows"]:
        raise InputError(
            "Every row is a group of its own, so the groups' variance cannot be told from the "
            "rows'. Group by another column."
        )
    return groups


def varying_columns(design: Design) -> Array:
    """1 for each column that takes two values within one of this party's groups."""
    assert design.groups is not None
    firsts = np.unique(design.groups, return_index=True)[1][design.groups]
    # Equal rows of a spline may differ in their last bits.
    return np.array([not np.allclose(x, x[firsts], 1e-12, 0) for x in design.matrix.T], np.float64)


def degrees_of_freedom(problem: Problem, varying: Array, *, within: bool) -> Array:
    """Of each coefficient's test, as in nlme.

    A column that is constant in every group has the groups, less such columns. The others have the
    rows, less the groups and the other columns, or are tested by z unless `within`.
    """
    groups = int(problem.sums["groups"])
    estimable = ~np.isin(np.arange(len(varying)), problem.basis.aliased)
    between = groups - np.count_nonzero(estimable & (varying == 0))
    inner = int(problem.sums["rows"]) - groups - np.count_nonzero(estimable & (varying > 0))
    intercept = problem.design.intercept
    inner_df = float(inner + (intercept is None)) if within else np.inf
    df = np.where(varying > 0, inner_df, between).astype(np.float64)
    if intercept is not None:
        df[intercept] = max(inner_df, float(between))
    return df


def remarks(method: str, groups: int, group_sd: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The notes and the warnings of a fit."""
    notes = [f"The random intercept is fitted by {method}. Each group belongs to one party."]
    if groups < FEW_GROUPS:
        notes.append(
            f"With {groups} groups their SD is imprecise. A term that is constant in each group "
            "is tested on the groups' degrees of freedom, but the test of one that is only nearly "
            "so rejects too often."
        )
    if group_sd != 0:
        return tuple(notes), ()
    zero = (
        "The variance between groups is estimated as zero, so the coefficients are those of the "
        "model without the random intercept."
    )
    return tuple(notes), (zero,)
