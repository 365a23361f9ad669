"""Curves, counts and rates, against closed forms and the paper's counts."""

import itertools

import numpy as np
import pytest

from hushsum._research.reproduce.convergence import CRITERIA, mean_curve, observed_rate, spread
from hushsum._research.reproduce.methods import ALGORITHM_1
from hushsum._research.reproduce.problem import (
    LARGE,
    SMALL,
    Method,
    Problem,
    Trial,
    trials_of_many_problems,
    trials_of_one_problem,
)
from hushsum_core.errors import InputError


def geometric(*rates):
    """A method and its trials. In each, the distance to the optimum changes by one of `rates`."""

    def iterates(trial):
        x = trial.start.copy()
        while True:
            yield x
            x += (rates[trial.seed] - 1) * (x - trial.problem.optimum)

    return Method("made up", iterates), [Trial(Problem(SMALL, 0), i) for i in range(len(rates))]


def test_the_curve_is_the_mean_squared_distance_without_the_diverged():
    curve, k = mean_curve(*geometric(0.9, 0.8, 3.0, 1.001, np.nan), 60), np.arange(61)
    assert curve.diverged == 3
    np.testing.assert_allclose(curve.mean, (0.81**k + 0.64**k) / 2, rtol=1e-9)


def test_a_leap_in_the_last_round_is_no_divergence():
    def leaping(trial):
        errors = [1.0, *[0.1] * 99, 5.0]
        return (trial.problem.optimum + np.full((6, 2), error) for error in errors)

    curve = mean_curve(Method("leaping", leaping), [Trial(Problem(SMALL, 0), 0)], 100)
    assert (curve.diverged, curve.mean[-1]) == (0, pytest.approx(25))


def test_the_rate_is_that_of_the_distance():
    assert observed_rate(mean_curve(*geometric(0.9), 1000)) == pytest.approx(0.9, abs=1e-5)
    assert observed_rate(mean_curve(*geometric(3.0), 1000)) is None


def test_problems_that_miss_a_criterion_count_as_the_slowest():
    found = spread(*geometric(0.5, 0.9, 0.99, 0.9999, 3.0), 400)
    assert found.diverged == 1
    # 0.25^4, 0.81^22 and 0.9801^230 are the first powers below 0.01; 0.9801^400 is 3e-4.
    loosest, tightest = found.counts[0], found.counts[-1]
    assert (loosest.least, loosest.median, loosest.most, loosest.missed) == (4, 230, None, 2)
    assert (tightest.least, tightest.median, tightest.missed) == (9, None, 3)


@pytest.mark.parametrize("yielded", [[], [np.zeros(2)], [np.zeros((6, 2)), np.zeros((2, 6))]])
def test_a_method_that_yields_the_wrong_thing_is_told_so(yielded):
    method = Method("mine", lambda trial: iter(yielded))
    with pytest.raises(InputError, match=r"mine must yield arrays of shape \(6, 2\)"):
        mean_curve(method, [Trial(Problem(SMALL, 0), 0)], 10)


def test_algorithm_1_converges_linearly_at_the_rate_of_gradient_descent():
    problem = Problem(SMALL, 0)
    curve = mean_curve(ALGORITHM_1, trials_of_one_problem(problem, 4), 400)
    rate = 1 - SMALL.step * np.linalg.eigvalsh(problem.hessians.mean(axis=0))[0]
    assert observed_rate(curve) == pytest.approx(rate, abs=0.005)
    decades = -np.diff(np.log10(curve.mean[100::100]))
    np.testing.assert_allclose(decades, -200 * np.log10(rate), rtol=0.1)


@pytest.mark.parametrize(
    ("size", "papers"), [(SMALL, [42, 74, 86, 116, 149]), (LARGE, [58, 98, 118, 159, 205])]
)
def test_algorithm_1_needs_about_as_many_iterations_as_in_the_paper(size, papers):
    found = spread(ALGORITHM_1, trials_of_many_problems(size, 7, 15), 10_000)
    assert [count.criterion for count in found.counts] == list(CRITERIA)
    for count, paper in zip(found.counts, papers, strict=True):
        assert paper / 3 < count.median < paper * 3


def test_trials_differ_from_each_other_and_follow_from_the_seed():
    def drawn(seed):
        trials = trials_of_many_problems(SMALL, seed, 3)
        return [(*trial.problem.optimum, *trial.start[0]) for trial in trials]

    assert drawn(1) == drawn(1)
    assert len(set(itertools.chain(*drawn(1), *drawn(2)))) == 2 * 3 * 4
