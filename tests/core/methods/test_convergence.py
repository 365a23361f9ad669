"""The methods reach known optima with nothing tuned, or say that they did not."""

import numpy as np
import pytest
from scipy import optimize, special

from hushsum import ConvergenceError, InputError
from hushsum_agent.run.tasks import ObjectiveTask, SensorTask
from hushsum_core.models.model import Model
from support.in_memory import run_tasks

both_methods = pytest.mark.parametrize("method", ["tracking", "sealed"])


def sensor_error(size, rows, dimension, **run):
    tasks = [SensorTask(3, place, rows) for place in range(size)]
    solutions = [found.solution for found in run_tasks(tasks, Model(dimension=dimension), **run)]
    matrix = np.vstack([task.objective.matrix for task in tasks])
    observed = np.concatenate([task.objective.observations for task in tasks])
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    optimum = (observed @ left * values / (values**2 + 0.01 * size)) @ right
    points = [found.point if found.own is None else found.own for found in solutions]
    return np.linalg.norm(np.array(points) - optimum, axis=1).max() / np.linalg.norm(optimum)


def solve(functions, start, **run):
    tasks = [ObjectiveTask(function, np.array(start, float)) for function in functions]
    return run_tasks(tasks, Model(dimension=len(start)), **run)[0].solution


@both_methods
@pytest.mark.parametrize(
    ("graph", "size", "rows", "dimension", "edge_prob"),
    [
        ("ring", 2, 3, 2, 0.9),
        ("ring", 25, 3, 2, 0.9),
        ("ring", 7, 1, 20, 0.3),
        ("chords", 6, 9, 6, 0.9),
        ("chords", 6, 3, 2, 0.05),
        ("chords", 6, 3, 2000, 0.9),
        ("exponential", 40, 3, 2, 0.9),
        ("complete", 5, 3, 8, 1.0),
    ],
)
def test_sensor_fusion(graph, size, rows, dimension, edge_prob, method):
    run = {"graph": graph, "edge_prob": edge_prob, "method": method}
    assert sensor_error(size, rows, dimension, **run) < 1e-9


@pytest.mark.parametrize(
    ("graph", "size", "rows", "dimension"),
    [("chords", 6, 3, 2), ("chords", 6, 9, 6), ("ring", 6, 3, 2), ("exponential", 12, 3, 2)],
)
def test_the_paper_method_finds_its_own_step(graph, size, rows, dimension):
    assert sensor_error(size, rows, dimension, graph=graph, method="paper") < 1e-8


@pytest.mark.parametrize("rounds", [None, 30, 400])
@pytest.mark.parametrize("step", [0.02, 1.0, 1e200])
def test_divergence_is_an_error_with_advice(step, rounds):
    with pytest.raises(ConvergenceError, match=r"diverged with step.*smaller step"):
        sensor_error(6, 3, 2, method="paper", graph="chords", step=step, rounds=rounds)


def test_tracking_recovers_from_a_step_that_overflows():
    assert sensor_error(6, 3, 2, step=1e4) < 1e-9


def test_the_paper_method_refuses_a_single_neighbour():
    with pytest.raises(InputError, match="fewer than two neighbours in round 0"):
        sensor_error(2, 3, 2, method="paper")


@pytest.mark.parametrize("method", ["tracking", "sealed", "paper"])
@pytest.mark.parametrize("dimension", [2, 400])
@pytest.mark.parametrize("rounds", [1, 2, 73])
def test_a_fixed_number_of_rounds_is_exact_and_claims_nothing(rounds, dimension, method):
    tasks = [SensorTask(0, place, 3) for place in range(4)]
    found = run_tasks(tasks, Model(dimension=dimension), method=method, rounds=rounds)
    assert {(each.solution.rounds, each.solution.converged) for each in found} == {(rounds, False)}


def huber(matrix, y, with_hessian):
    def function(x):
        residual = matrix @ x - y
        parts = special.huber(1.0, residual).sum(), np.clip(residual, -1, 1) @ matrix
        inside = matrix[np.abs(residual) < 1]
        return (*parts, inside.T @ inside) if with_hessian else parts

    return function


@both_methods
@pytest.mark.parametrize("with_hessian", [False, True])
@pytest.mark.parametrize("size", [1, 1000])
def test_huber_regression_even_from_where_the_hessian_is_zero(size, with_hessian, method):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(240), rng.normal(size=(240, 3)) * [1, 10, 0.1]])
    y = matrix @ [5, -2, 0.3, 8] * size + rng.standard_t(2, 240)
    parts = [huber(matrix[rows], y[rows], with_hessian) for rows in np.split(np.arange(240), 4)]
    found = solve(parts, np.zeros(4), method=method).point
    start = np.linalg.lstsq(matrix, y)[0]
    expected = optimize.least_squares(
        lambda x: matrix @ x - y, start, lambda x: matrix, loss="huber", xtol=1e-15, ftol=1e-15
    )
    np.testing.assert_allclose(found, expected.x, rtol=1e-7)


@both_methods
def test_rosenbrock_which_is_not_convex(method):
    def share(x):
        return optimize.rosen(x) / 3, optimize.rosen_der(x) / 3

    np.testing.assert_allclose(solve([share] * 3, [-1.2, 1], method=method).point, 1, rtol=1e-8)


@both_methods
def test_more_unknowns_than_a_hessian_allows(method):
    rng, dimension = np.random.default_rng(1), 600
    matrices = rng.normal(size=(3, 80, dimension))
    signs = np.sign(rng.normal(size=(3, 80)))

    def logistic(matrix, sign, ridge):
        def function(x):
            margins = sign * (matrix @ x)
            value = np.logaddexp(0, -margins).sum() + ridge * x @ x / 2
            return value, ridge * x - (sign * special.expit(-margins)) @ matrix

        return function

    parts = [logistic(*pair, 1.0) for pair in zip(matrices, signs, strict=True)]
    found = solve(parts, np.zeros(dimension), method=method).point
    # The pooled objective is 3-strongly convex, so its gradient bounds the error.
    _, gradient = logistic(np.vstack(matrices), signs.ravel(), 3.0)(found)
    assert np.linalg.norm(gradient) / 3 < 1e-9 * np.linalg.norm(found)


@both_methods
@pytest.mark.parametrize("dimension", [3, 400])
@pytest.mark.parametrize("start", [0.0, 2.0])
def test_an_optimum_at_zero_with_no_loss_left(start, dimension, method):
    def bowl(x):
        return x @ x, 2 * x

    assert np.abs(solve([bowl] * 3, np.full(dimension, start), method=method).point).max() < 1e-12


@both_methods
def test_an_objective_that_is_nan_outside_its_domain(method):
    def barrier(x):
        return (50 * x - np.log(x)).sum(), 50 - 1 / x

    assert solve([barrier] * 3, [1.0], method=method).point == pytest.approx([0.02], rel=1e-9)


@both_methods
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.sum(), np.ones(2)),
        lambda x: (np.exp(-x).sum(), -np.exp(-x)),
        lambda x: (x @ x, 2 * x + 5),
        lambda x: (-x @ x, -2 * x),
    ],
    ids=["unbounded", "no minimiser", "wrong gradient", "maximum"],
)
def test_no_optimum_is_never_an_answer(function, method):
    with pytest.raises(ConvergenceError):
        solve([function] * 3, [0.0, 0.0], method=method)


@both_methods
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x @ x, "must return"),
        (lambda x: (x @ x, x[:1]), "must return"),
        (lambda x: (np.nan, x), "NaN"),
    ],
)
def test_a_malformed_objective(function, message, method):
    with pytest.raises(InputError, match=message):
        solve([function] * 3, [1.0, 1.0], method=method)
