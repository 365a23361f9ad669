"""Robust and clustered standard errors, with the corrections of R's sandwich package."""

from typing import NamedTuple

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.design.matrix import Design, group_sums
from hushsum_core.models.family import Problem
from hushsum_core.models.inference import FEW_GROUPS
from hushsum_core.network.totals import Symmetric


class Sandwich(NamedTuple):
    """What multiplies the pooled meat, and what the result says of it."""

    correction: float
    clusters: int | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def df(self) -> int | None:
        """Of its tests. The variance rests on the clusters, however many rows they have."""
        return None if self.clusters is None else self.clusters - 1


def meat_of(design: Design, scores: Array) -> Symmetric:
    """The sum of s s' over rows, or over clusters, whose s is the sum of their rows' scores."""
    if design.clusters is not None:
        scores = group_sums(design.clusters, scores)
    return Symmetric(scores.T @ scores)


def sandwich(problem: Problem, kind: str, df_model: float, *, adjust_clusters: bool) -> Sandwich:
    """HC1 is n / (n - p), or (n - 1) / (n - p) with G clusters, which bring G / (G - 1) too."""
    rows = int(problem.sums["rows"])
    clustered = problem.design.clusters is not None
    correction = (rows - clustered) / (rows - df_model) if kind == "HC1" and rows > df_model else 1
    if not clustered:
        return Sandwich(correction, None, (f"Standard errors are robust ({kind}).",), ())
    if (clusters := int(problem.sums["groups"])) < 2:
        raise InputError("All rows are in one cluster, which gives no errors. Use another column.")
    note = (
        f"Standard errors are robust ({kind}), by {clusters:,} clusters within the parties, so "
        f"the tests are t on {clusters - 1:,} degrees of freedom."
    )
    few = f"With only {clusters} clusters, clustered errors tend to be too small."
    correction *= clusters / (clusters - 1) if adjust_clusters else 1
    warnings = (few,) if clusters < FEW_GROUPS else ()
    return Sandwich(correction, clusters, (note,), warnings)
