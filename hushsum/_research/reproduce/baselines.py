"""The methods that the paper compares itself with, at the parameters that it gives.

The full text of none of their sources was at hand. This is how far each is confirmed.

- Push-DIGing (Nedić, Olshevsky and Shi, arXiv 1607.03218): the updates and the even weights agree
  with others' transcriptions, which may not be faithful.
- Subgradient-Push (Nedić and Olshevsky, arXiv 1303.2289): the order of mixing, dividing and
  stepping agrees with an independent implementation. Whether the step's k starts at 0 is unknown.
- AB/Push-Pull (arXiv 2209.06974): its abstract gives row-stochastic and column-stochastic weights,
  and a constant step. It may be x <- A(x - eta y) or, as in "mix first", x <- Ax - eta y.
- PP-ADMM (Zhang, Ahmad and Wang, arXiv 1707.04338): its opening gives penalties that vary in time,
  under homomorphic encryption. The update, and how the penalties are drawn, are not confirmed.
- PP-DPGD (Zhang and Wang, 2019): only Liu, Xie and Chai's outline is known, and neither the update
  nor the weights' range of 0.1 to 0.3.

That outline gives each agent a key pair, and makes an edge's weight the product of two private
factors. In both Paillier methods here, agent i sends -x_i under its own key, j adds x_j and
multiplies by its factor, and i decrypts and multiplies by the other.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hushsum._research.reproduce.problem import AGENTS, UNDIRECTED, Trial
from hushsum_core.arrays import Array

_TRACKING_STEP = 1.2e-3
_SUBGRADIENT_OFFSET = 3e3
_LEAST_DPGD_WEIGHT = 0.1


def push_diging(trial: Trial) -> Iterator[Array]:
    """With C column stochastic, each sender splitting evenly, and g the gradients:

    u <- C (u - step y);  v <- C v;  x <- u / v;  y <- C y + g(new x) - g(old x)
    """
    x = u = trial.start
    y = gradients = trial.gradients(x)
    v = np.ones((AGENTS, 1))
    for links in trial.links():
        yield x
        push = links / links.sum(axis=0)
        u = push @ (u - _TRACKING_STEP * y)
        v = push @ v
        x = u / v
        old = gradients
        gradients = trial.gradients(x)
        y = push @ y + gradients - old


def push_pull(trial: Trial, *, mix_first: bool = False) -> Iterator[Array]:
    """AB/Push-Pull, with A row stochastic and B column stochastic:

        x <- A (x - step y);  y <- B y + g(new x) - g(old x)

    The method's other usual form, `mix_first`, has x <- A x - step y, and needs a smaller step.
    The paper does not say which it ran.
    """
    x = trial.start
    y = gradients = trial.gradients(x)
    for links in trial.links():
        yield x
        pull = links / links.sum(axis=1, keepdims=True)
        move = _TRACKING_STEP * y
        x = pull @ x - move if mix_first else pull @ (x - move)
        old = gradients
        gradients = trial.gradients(x)
        y = (links / links.sum(axis=0)) @ y + gradients - old


def subgradient_push(trial: Trial) -> Iterator[Array]:
    """w <- C u;  v <- C v;  x <- w / v;  u <- w - g(x) / (k + 3000)"""
    x = u = trial.start
    v = np.ones((AGENTS, 1))
    for k, links in enumerate(trial.links(), start=1):
        yield x
        push = links / links.sum(axis=0)
        w = push @ u
        v = push @ v
        x = w / v
        u = w - trial.gradients(x) / (k + _SUBGRADIENT_OFFSET)


def pp_dpgd(trial: Trial) -> Iterator[Array]:
    """v_i = x_i + D_i;  x_i <- v_i - g_i(v_i) / (k + offset), with D from `Trial.exchange`.

    The factors are drawn anew in each round, so that every weight, an agent's own included, is
    at least 0.1. The problem has no constraint, so there is nothing to project on.
    """
    x = trial.start
    rng = trial.rng()
    most_weight = (1 - _LEAST_DPGD_WEIGHT) / UNDIRECTED.sum(axis=1).max()
    least = math.sqrt(_LEAST_DPGD_WEIGHT)
    most = math.sqrt(most_weight)
    for k in itertools.count():
        yield x
        v = x + trial.exchange(x, rng.uniform(least, most, UNDIRECTED.shape) * UNDIRECTED)
        x = v - trial.gradients(v) / (k + trial.problem.size.dpgd_offset)


def pp_admm(trial: Trial) -> Iterator[Array]:
    """lambda_i <- lambda_i - D_i, and then the new x_i is the x that solves

        g_i(x) + (1 + gamma)(x - x_i) + lambda_i - D_i = 0.

    Each round draws every factor uniformly between its last value and the largest allowed.
    """
    problem = trial.problem
    x = trial.start
    rng = trial.rng()
    pull = 1 + problem.size.admm_gamma
    inverses = np.linalg.inv(problem.hessians + pull * np.eye(problem.size.dimension))
    largest = problem.size.admm_largest_factor * UNDIRECTED
    factors = np.zeros_like(largest)
    multipliers = np.zeros_like(x)
    while True:
        yield x
        factors += (largest - factors) * rng.random(largest.shape)
        differences = trial.exchange(x, factors)
        multipliers -= differences
        known = problem.linear_terms + pull * x - multipliers + differences
        x = (inverses @ known[:, :, None])[:, :, 0]
