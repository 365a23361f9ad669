"""Objectives in float32, and problems that have no one answer."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hushsum
from hushsum import ConvergenceError, InputError
from hushsum_agent.run.tasks import ObjectiveTask
from hushsum_core.models.model import Model
from support.in_memory import run_tasks

METHODS = ["sealed", "tracking"]


def solve(functions, size, method):
    tasks = [ObjectiveTask(function) for function in functions]
    return run_tasks(tasks, Model(dimension=size), method=method)


def logistic(rows, outcomes, kind, ridge=0):
    rows, outcomes = rows.astype(kind), outcomes.astype(kind)

    def function(weights):
        weights = weights.astype(kind)
        scores = rows @ weights
        loss = (np.logaddexp(kind(0), scores) - outcomes * scores).sum()
        gradient = rows.T @ (1 / (1 + np.exp(-scores)) - outcomes)
        return loss + ridge * weights @ weights / 2, gradient + ridge * weights

    return function


def patients(seed, size=5):
    """One feature is an age, and one an income."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(600, size))
    outcomes = rng.random(600) < 1 / (1 + np.exp(-rows @ rng.normal(size=size) / size**0.5))
    rows[:, :3] = rows[:, :3] * [0, 10, 3e4] + [1, 50, 5e4]
    return rows.astype(np.float32).astype(float), outcomes.astype(float)


def three_parties(seed, kinds=(np.float32,) * 3):
    rows, outcomes = patients(seed)
    functions = [logistic(rows[k::3], outcomes[k::3], kind) for k, kind in enumerate(kinds)]
    return functions, sm.Logit(outcomes, rows).fit(disp=0)


@pytest.mark.parametrize("method", METHODS)
def test_float32_converges_as_far_as_it_can_and_says_so(method):
    for seed in range(10):
        functions, expected = three_parties(seed)
        for fit in solve(functions, 5, method):
            assert (np.abs(fit.solution.point - expected.params) < 1e-4 * expected.bse).all()
            assert "float32" in fit.warnings[0]


def test_one_party_in_float32_is_enough_even_if_it_converts_its_answers():
    functions, expected = three_parties(0, (np.float64, np.float64, np.float32))
    last = functions.pop()
    functions.append(lambda x: (float(last(x)[0]), last(x)[1].tolist()))
    for fit in solve(functions, 5, "sealed"):
        assert_allclose(fit.solution.point, expected.params, 1e-3)
        assert "float32" in fit.warnings[0]


def test_round_numbers_do_not_pass_for_float32():
    functions = [lambda x: (((x - 1) ** 2).sum(), 2 * (x - 1))] * 2
    functions += [lambda x: (2 * x @ x, 4 * x), lambda x: (0.0, 0 * x)]
    fit = solve(functions, 2, "sealed")[0]
    assert_allclose(fit.solution.point, 0.5, 1e-13)
    assert not fit.warnings


def test_lbfgs_stops_where_float32_allows_no_progress():
    rng = np.random.default_rng(0)
    rows, outcomes = rng.normal(size=(600, 310)) / 8, rng.integers(2, size=600)
    single, double = (
        solve([logistic(rows[k::3], outcomes[k::3], kind, 1) for k in range(3)], 310, "sealed")[0]
        for kind in (np.float32, np.float64)
    )
    assert_allclose(single.solution.point, double.solution.point, atol=1e-5)
    assert single.solution.rounds < 200


def test_tensors_are_taken_as_they_come_and_the_result_warns():
    class Tensor:
        """Like PyTorch's, it is no array while it is part of a graph."""

        def __init__(self, values):
            self._values = values

        def __array__(self, *arguments, **options):
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

        def detach(self):
            return self

        def cpu(self):
            return self._values

    def in_tensors(function):
        return lambda x: [Tensor(part) for part in function(x)]

    functions, expected = three_parties(1)
    result = hushsum.solve([in_tensors(each) for each in functions], Tensor(np.zeros(5)))
    assert_allclose(result.x, expected.params, 1e-3)
    assert any("float32" in warning for warning in result.warnings)


def test_16_bit_floats_are_refused():
    with pytest.raises(InputError, match="16-bit floats"):
        solve([lambda x: (x @ x, (2 * x).astype(np.float16))] * 3, 2, "sealed")


def power_flows(seed, kind, reference):
    """Flows on lines depend on differences of angles alone, unless the first is held at zero."""
    rng = np.random.default_rng(seed)
    angles = rng.normal(size=6) / 10
    lines = (np.eye(6) - np.roll(np.eye(6), 1, axis=1)).astype(kind)

    def party():
        admittances = rng.uniform(5, 20, 6).astype(kind)
        flows = (admittances * np.sin(lines @ angles) + rng.normal(size=6) / 100).astype(kind)

        def function(x):
            x = x.astype(kind)
            misfits = admittances * np.sin(lines @ x) - flows
            gradient = (misfits * admittances * np.cos(lines @ x)) @ lines
            gradient[0] += reference * x[0]
            return (misfits @ misfits + reference * x[0] ** 2) / 2, gradient

        return function

    return [party() for _ in range(3)], angles - angles[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_state_estimation_without_a_reference_bus_is_told_that_it_is_singular(method, kind):
    for seed in range(2):
        with pytest.raises(ConvergenceError, match="singular"):
            solve(power_flows(seed, kind, reference=0)[0], 6, method)
    functions, angles = power_flows(0, kind, reference=100)
    assert_allclose(solve(functions, 6, method)[0].solution.point, angles, atol=5e-3)


def test_an_ill_conditioned_problem_is_not_called_singular():
    curvature = np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]])
    centre = np.array([1.0, 2.0])

    def function(x):
        return (x - centre) @ curvature @ (x - centre) / 2, curvature @ (x - centre)

    assert_allclose(solve([function] * 3, 2, "sealed")[0].solution.point, centre, 1e-6)
