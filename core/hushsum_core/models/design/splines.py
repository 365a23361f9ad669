"""Natural cubic splines, in the basis of R's ns(), and where their knots go."""

import itertools
from collections.abc import Sequence

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.formula.factors import Factor, Spline

# R puts the boundary knots at the least and the greatest value, which are two people's.
_BOUNDARY = (0.05, 0.95)


def knot_probabilities(spline: Spline) -> list[float]:
    """The quantiles that the spline needs: any inner knots, then any boundary knots."""
    inner = [j / spline.df for j in range(1, spline.df)] if spline.knots is None else []
    return [*inner, *(_BOUNDARY if spline.boundary is None else ())]


def place_knots(factor: Factor, quantiles: Sequence[float]) -> tuple[float, ...]:
    """All the knots in order, from the quantiles at `knot_probabilities`."""
    spline = factor.spline
    assert spline is not None
    if len(quantiles) < len(knot_probabilities(spline)):
        raise InputError(f"There are too few rows to place the knots of {factor.label}. Give them.")
    low, high = spline.boundary or quantiles[-2:]
    knots = (low, *(quantiles[: spline.df - 1] if spline.knots is None else spline.knots), high)
    if not all(a < b for a, b in itertools.pairwise(knots)):
        raise InputError(
            f"The knots of {factor.label} do not rise: so many rows share a value that two "
            "quantiles meet, or a knot lies beyond the 5th or 95th percentile. Give the knots "
            "yourself, as in ns(x, knots=c(5, 20), Boundary.knots=c(0, 40))."
        )
    return knots


def natural_basis(x: Array, knots: Sequence[float]) -> Array:
    """Cubic B-splines less the first, combined so that the second derivative is zero at both
    boundary knots, and continued as straight lines beyond them."""
    from scipy.interpolate import BSpline

    low = knots[0]
    high = knots[-1]
    padded = np.array([low] * 3 + list(knots) + [high] * 3)
    splines = np.eye(len(knots) + 2)[:, 1:]
    rotation, _ = np.linalg.qr(BSpline(padded, splines, 3)([low, high], 2).T, mode="complete")
    basis = BSpline(padded, splines @ rotation[:, 2:], 3)
    inside = np.clip(x, low, high)
    return np.asarray(basis(inside) + (x - inside)[:, None] * basis(inside, 1))
