"""The convergence test: whether a point is better than the last, and whether it is the optimum."""

import math
from typing import NoReturn

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError, InputError
from hushsum_core.methods.evaluation import Accuracy, Evaluation
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.precision import SINGLE
from hushsum_core.methods.quadratic import Quadratic

_SINGULAR = (
    "The pooled Hessian is singular there, so the optimum is not unique or does not exist. Add "
    "a small penalty, or fix or remove unknowns."
)


class ConvergenceTest:
    """The leader's test of convergence, which holds the best point so far.

    Where the unknowns are well scaled, the relative error is the Newton step's length over the
    point's, in the norm of the total Hessian. The same ratio in the plain norm, times
    `plain_weight`, is a floor under it. That keeps a point that slides down a flattening valley
    from passing. Other unknowns come with their `Accuracy`, judged one by one.
    """

    def __init__(self, objective: Objective, first: Evaluation, plain_weight: float = 1e-3) -> None:
        if first.model is None:
            raise InputError(
                "The objective, its gradient or its Hessian is NaN or beyond 1e51 at the "
                "starting point. Rescale it, or start elsewhere."
            )
        self._objective = objective
        self._plain_weight = plain_weight
        self._start_length = float(np.linalg.norm(objective.start()))
        self.way: Array | float = 0.0
        self.adopt(first, first.model)

    def adopt(self, found: Evaluation, model: Quadratic) -> None:
        self.best = found
        self.model = model
        self.way = np.maximum(self.way, np.abs(found.point - self._objective.start()))
        if found.basis is None:
            self._objective.review(found.point, model.gradient, model.hessian, giving_up=False)
            size = model.length(found.point)
        else:
            size = found.length(found.point) * math.sqrt(model.steepest)
        # An optimum at zero has no length to compare with; then the start or the loss gives one.
        unit = 1.0 if found.scales is None else float(found.scales.max())
        start_length = self._start_length / unit
        steepest = math.sqrt(model.steepest)
        self._size = max(
            size,
            1e-4 * math.sqrt(abs(model.loss)),
            1e-4 * start_length * steepest / math.sqrt(len(model.gradient)),
        )
        plain_size = max(float(np.linalg.norm(found.point)), 1e-4 * self._start_length)
        self.plain_size = max(plain_size, unit * self._size / steepest)
        # A subspace says little about the point's length in the Hessian's norm.
        weight = self._plain_weight if found.basis is None else 1.0
        plain_error = _ratio(unit * model.distance, self.plain_size)
        error = max(_ratio(model.decrement, self._size), weight * plain_error)
        precision = self._objective.precision
        accuracy = found.accuracy or Accuracy(
            error,
            model.decrement,
            converged=error <= precision.tolerance,
            near_rounding=error <= precision.rounding_tolerance,
        )
        self.relative_error = accuracy.relative_error
        self.converged = accuracy.converged
        self.near_rounding = accuracy.near_rounding
        self._decrement = accuracy.decrement

    def consider(self, trial: Evaluation | None) -> bool:
        """Adopt `trial` if it is better. Within rounding of the loss, the gradient decides.

        Terms as large as the point may cancel in the loss, so only near the optimum is its
        rounding taken to be that large.
        """
        if trial is None or trial.model is None:
            return False
        rise = trial.model.loss - self.model.loss
        share = self._objective.precision.rounding
        rounding = share * abs(self.model.loss)
        cancelling = rounding + share * self._size**2
        closer = (trial.accuracy or trial.model).decrement < self._decrement
        # Two points in a row that each unknown's rounding explains leave nothing to gain.
        at_rounding = (
            self.near_rounding and trial.accuracy is not None and trial.accuracy.near_rounding
        )
        if rise < -(cancelling if self.near_rounding else rounding) or (
            closer and rise <= cancelling
        ):
            self.adopt(trial, trial.model)
        self.converged |= at_rounding
        return self.best is trial

    def optimum(self) -> Array:
        """The best point plus the Newton step that its totals have already paid for."""
        if self.model.singular:
            raise ConvergenceError(f"The gradient vanishes here. {_SINGULAR}")
        if self.model.saddle:
            raise ConvergenceError(
                "The gradient vanishes here, but at a saddle or a maximum. Start elsewhere."
            )
        return self.best.next_point(math.inf)

    def give_up(self, rounds: int, advice: str) -> NoReturn:
        if self.best.basis is None:
            totals = (self.model.gradient, self.model.hessian)
            self._objective.review(self.best.point, *totals, giving_up=True)
        if self.model.singular:
            advice = _SINGULAR
        elif self._objective.precision is SINGLE:
            advice = f"An objective computes in float32, so first try float64. {advice}"
        raise ConvergenceError(
            f"Did not converge: after {rounds:,} rounds the relative distance to the optimum is "
            f"still about {self.relative_error:.0e}. {advice}"
        )


def _ratio(part: float, whole: float) -> float:
    """Capped at 1: further away than its own length, a point is simply far."""
    return part / whole if part < whole else float(part > 0)
