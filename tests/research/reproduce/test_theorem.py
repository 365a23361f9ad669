"""Theorem 1 in logarithms against its formulas as printed, with enough digits to hold them."""

import decimal
from decimal import Decimal

import numpy as np
import pytest

from hushsum._research.reproduce.problem import LARGE, SMALL, Problem
from hushsum._research.reproduce.theorem import theorem_bound


def as_printed(problem, window):
    singular = [np.linalg.svd(sensor.matrix, compute_uv=False) for sensor in problem.sensors]
    smoothness = [Decimal(2 * (values[0] ** 2 + 0.01)) for values in singular]
    mu = [Decimal(2 * (values[-1] ** 2 + 0.01)) for values in singular]
    m, b, c0, alpha, beta = 6, 2 * window - 1, Decimal("0.15"), Decimal(1), Decimal(1)
    mean_mu, mean_l = sum(mu) / m, sum(smoothness) / m
    sigma = c0 ** (2 + m * b)
    big = 2 * m * (1 + sigma ** (-m * b)) / (1 - sigma ** (m * b))
    shrink = (1 - sigma ** (m * b)).ln() / (m * b)
    b0 = 1 + ((Decimal("0.01") / big).ln() / shrink).to_integral_value(decimal.ROUND_CEILING)
    small = big * (shrink * (b0 - 1)).exp()
    assert small < 1
    kappa = max(smoothness) / mean_mu
    inside = (1 + beta) * m * max(smoothness) / (beta * mean_mu) + alpha * m * max(mu) / mean_mu
    c1 = 2 * inside.sqrt()
    c2 = 2 * b0 * kappa * big / c0 ** (m * b) * (small + big * (b0 - 1))
    c2 *= (1 + Decimal(m).sqrt()) * (1 + 1 / alpha) * (1 + c1)
    step = min((1 + 1 / alpha) * (1 - small) ** 2 / (mean_mu * c2), 1 / ((1 + beta) * mean_l))
    theta = (((small + (c2 * (c2 - small**2 + 1)).sqrt()) / (1 + c2)).ln() / b0).exp()
    return b0, step, 1 - theta


@pytest.mark.parametrize(
    ("size", "window", "digits"), [(SMALL, 1, 300), (LARGE, 1, 300), (SMALL, 2, 1600)]
)
def test_the_logarithms_agree_with_the_printed_formulas(size, window, digits):
    problem = Problem(size, 3)
    with decimal.localcontext(prec=digits):
        exact = as_printed(problem, window)
    bound = theorem_bound(problem, window)
    ours = [bound.log10_b0, bound.log10_step, bound.log10_one_minus_rate]
    assert ours == pytest.approx([float(value.log10()) for value in exact], rel=0, abs=1e-9)
