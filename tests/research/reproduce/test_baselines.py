"""Each line of the comparison against the pooled optimum, and Paillier against plain arithmetic."""

import dataclasses
import itertools

import numpy as np
import pytest

from hushsum._research.reproduce.exchange import PaillierExchange, plain_exchange
from hushsum._research.reproduce.methods import ALGORITHM_1, METHODS
from hushsum._research.reproduce.problem import (
    AGENTS,
    GRAPH,
    LARGE,
    SMALL,
    UNDIRECTED,
    Problem,
    Trial,
)
from hushsum_core.errors import InputError
from hushsum_core.methods import minimise
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.protocol import envelope

BY_NAME = {method.name: method for method in METHODS}
PAILLIER = [method for method in METHODS if method.paillier]


def least_squares_optimum(problem):
    """From the stacked rows, with the six penalties as further rows."""
    dimension = problem.size.dimension
    rows = [s.matrix for s in problem.sensors] + [np.sqrt(6 * 0.01) * np.eye(dimension)]
    targets = [s.observations for s in problem.sensors] + [np.zeros(dimension)]
    return np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0]


def first(method, trial, rounds):
    return np.array(list(itertools.islice(method.iterates(trial), rounds + 1)))


def error_after(method, trial, rounds):
    optimum = least_squares_optimum(trial.problem)
    return np.abs(first(method, trial, rounds)[-1] - optimum).max() / np.linalg.norm(optimum)


@pytest.mark.parametrize(
    ("name", "size", "rounds"),
    [
        ("Algorithm 1", SMALL, 600),
        ("Algorithm 1", LARGE, 900),
        ("Push-DIGing", SMALL, 600),
        ("AB/Push-Pull", SMALL, 600),
        ("tracking", SMALL, 600),
        ("tracking", LARGE, 600),
        ("sealed", LARGE, 50),
        ("PP-ADMM", SMALL, 12_000),
    ],
)
def test_an_exact_method_reaches_the_pooled_optimum(name, size, rounds):
    assert error_after(BY_NAME[name], Trial(Problem(size, 0), 1), rounds) < 1e-9


def test_push_pull_that_mixes_first_converges_where_the_step_is_small_enough():
    problems = [Problem(SMALL, seed) for seed in range(30)]
    steepest = sorted(problems, key=lambda problem: np.linalg.eigvalsh(problem.hessians).max())
    method = BY_NAME["AB/Push-Pull, mix first"]
    assert error_after(method, Trial(steepest[0], 1), 2000) < 1e-9
    assert error_after(method, Trial(steepest[-1], 1), 200) > 1


@pytest.mark.parametrize("name", ["Subgradient-Push", "PP-DPGD"])
def test_a_shrinking_step_comes_to_the_pooled_optimum_in_proportion(name):
    trial = Trial(Problem(SMALL, 0), 1)
    errors = np.abs(first(BY_NAME[name], trial, 30_000) - least_squares_optimum(trial.problem))
    early, late = errors[4000:5000].mean(), errors[-1000:].mean()
    offset = 3e3 if name == "Subgradient-Push" else 1e4
    assert late < 2e-3
    assert late / early == pytest.approx((offset + 4500) / (offset + 29_500), rel=0.15)


def test_all_but_the_staged_methods_start_where_algorithm_1_does():
    trial = Trial(Problem(SMALL, 0), 5)
    start = first(ALGORITHM_1, trial, 0)
    assert len(np.unique(start)) == start.size
    for method in METHODS:
        expected = 0 * start if method.name in ("tracking", "sealed") else start
        np.testing.assert_array_equal(first(method, trial, 0), expected)


def run_product(trial, method, tap, **options):
    settings = Settings(method=method, seed=trial.seed, **options)
    driver = MemoryDriver(settings, settings.schedule(GRAPH, trial.seed), tap)
    pairs = zip(driver.parties, trial.problem.sensors, strict=True)
    return driver.run([minimise(party, sensor) for party, sensor in pairs])


def test_algorithm_1_is_the_paper_method_and_baselines_meet_the_same_edges():
    trial, used = Trial(Problem(SMALL, 0), 5), np.tile(np.eye(AGENTS), (120, 1, 1))

    def tap(edge, message):
        kind, round_number, _ = envelope.split(message)
        if kind == envelope.EXCHANGE:
            used[round_number, edge[1], edge[0]] = 1

    solutions = run_product(trial, "paper", tap, rounds=120)
    np.testing.assert_array_equal(first(ALGORITHM_1, trial, 120)[-1], [s.own for s in solutions])
    np.testing.assert_array_equal(list(itertools.islice(trial.links(), 120)), used)


@pytest.mark.parametrize("name", ["tracking", "sealed"])
def test_the_rounds_of_totals_are_counted(name):
    trial, classes = Trial(Problem(SMALL, 0), 5), {True: 0, False: 0}

    def tap(edge, message):
        kind, round_number, _ = envelope.split(message)
        exchange = kind == envelope.EXCHANGE
        classes[exchange] = max(classes[exchange], round_number + 1)

    run_product(trial, name, tap)
    assert classes[False] > 0
    assert len(first(BY_NAME[name], trial, 10_000)) - 1 == sum(classes.values())


def test_the_exchange_is_the_weighted_sum_of_differences():
    rng = np.random.default_rng(0)
    x, factors = rng.normal(size=(AGENTS, 2)), rng.random((AGENTS, AGENTS)) * UNDIRECTED
    expected = [
        sum(factors[i, j] * factors[j, i] * (x[j] - x[i]) for j in range(AGENTS))
        for i in range(AGENTS)
    ]
    np.testing.assert_allclose(plain_exchange(x, factors), expected, atol=1e-14)


def factors_of(name):
    seen = []

    def watch(x, factors):
        seen.append(factors.copy())
        return plain_exchange(x, factors)

    first(BY_NAME[name], Trial(Problem(SMALL, 0), 1, watch), 100)
    assert not (np.array(seen) * (1 - UNDIRECTED)).any()
    return np.array(seen)


def test_dpgd_redraws_its_factors_and_keeps_rows_below_one():
    factors = factors_of("PP-DPGD")
    assert (factors * factors.transpose(0, 2, 1)).sum(axis=2).max() < 1
    assert np.diff(factors[:, UNDIRECTED > 0], axis=0).all()


def test_admm_factors_never_fall_or_pass_their_limit():
    factors = factors_of("PP-ADMM")[:, UNDIRECTED > 0]
    assert (np.diff(factors, axis=0) >= 0).all()
    assert factors.min() > 0
    assert factors[0].max() < factors.max() <= 0.5


@pytest.mark.parametrize("method", PAILLIER, ids=lambda method: method.name)
@pytest.mark.parametrize("size", [SMALL, LARGE], ids=str)
def test_encrypted_iterates_are_the_plain_ones(method, size):
    pytest.importorskip("phe", reason="needs hushsum[paillier]")
    trial = Trial(Problem(size, 0), 1)
    encrypted = dataclasses.replace(trial, exchange=PaillierExchange(AGENTS, key_bits=256))
    np.testing.assert_allclose(
        first(method, encrypted, 25), first(method, trial, 25), rtol=0, atol=1e-13
    )


def test_a_study_cannot_choose_a_baseline():
    for name in BY_NAME.keys() - {"tracking", "sealed"}:
        with pytest.raises(InputError, match="Unknown method"):
            Settings(method=name)
