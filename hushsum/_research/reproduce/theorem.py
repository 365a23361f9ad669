"""Theorem 1's largest step and its rate, in logarithms, since its constants overflow floats."""

import math

import msgspec
import numpy as np

from hushsum._research.reproduce.problem import AGENTS, Problem
from hushsum_core.methods.randomness import least_weight

# The theorem leaves these free. This varepsilon, which fixes B0, about maximises the step.
ALPHA = BETA = 1.0
VAREPSILON = 0.01


class Bound(msgspec.Struct, frozen=True):
    """The theorem's bound, for a graph that is connected over each `window` (B-tilde) of rounds."""

    window: int
    log10_b0: float
    log10_step: float
    log10_one_minus_rate: float


def theorem_bound(problem: Problem, window: int) -> Bound:
    """With B = 2 window - 1 and q = sigma^(mB) = c0^((2 + mB) mB):

        epsilon    = 2m (1 + 1/q) / (1 - q)
        varepsilon = epsilon (1 - q)^((B0 - 1) / (mB))
        C2 = 2 B0 kappa epsilon c0^(-mB) (varepsilon + epsilon (B0 - 1))
             (1 + sqrt m) (1 + 1/alpha) (1 + C1)
        step < min((1 + 1/alpha) (1 - varepsilon)^2 / (mean mu C2), 1 / ((1 + beta) mean L))
        1 - theta0^B0 = (1 - varepsilon)^2 / (1 + C2 - varepsilon + root)
        root = sqrt(C2 (C2 + 1 - varepsilon^2))

    That is the paper's theta0, rearranged to avoid cancellation. For six agents q is below
    1e-39, and terms of that relative size are left out: epsilon = 2m/q, ln(1 - q) = -q,
    B0 - 1 = B0, and 1 - theta0 = (1 - varepsilon)^2 / (2 B0 C2).
    """
    m = AGENTS
    span = AGENTS * (2 * window - 1)
    log = math.log
    curvatures = np.linalg.eigvalsh(problem.hessians)
    mu = curvatures[:, 0]
    smoothness = curvatures[:, -1]
    kappa = smoothness.max() / mu.mean()
    c1 = 2 * math.sqrt(m * ((1 + BETA) / BETA * kappa + ALPHA * mu.max() / mu.mean()))
    log_c0 = log(least_weight(m))
    log_q = (2 + span) * span * log_c0
    log_epsilon = log(2 * m) - log_q
    log_b0 = log(span * (log_epsilon - log(VAREPSILON))) - log_q
    moderate = 2 * kappa * (1 + math.sqrt(m)) * (1 + 1 / ALPHA) * (1 + c1)
    log_c2 = log(moderate) + 2 * (log_b0 + log_epsilon) - span * log_c0
    log_room = 2 * log(1 - VAREPSILON) - log_c2
    log_step = min(
        log((1 + 1 / ALPHA) / mu.mean()) + log_room, -log((1 + BETA) * smoothness.mean())
    )
    log_gap = log_room - log(2) - log_b0
    return Bound(window, log_b0 / log(10), log_step / log(10), log_gap / log(10))
