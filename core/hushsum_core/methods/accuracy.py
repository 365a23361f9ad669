"""Whether each unknown is at its optimum, whatever its units and its origin."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.evaluation import Accuracy, Evaluation
from hushsum_core.methods.precision import Precision

# The model is tested this many Newton steps away.
_REACH = 100


class Tolerances:
    """The Newton step estimates each unknown's error, which must be small beside that unknown.

    An unknown whose optimum is zero has no size. It passes when its step is at the level of the
    rounding in the loss, in the longest `way` that it has gone, or in the unknowns that it
    depends on.

    A short step proves nothing where the curvature changes within it, as on a steep flank far from
    the origin. So the gradient at a `probe` must also be what the model predicts.
    """

    def __init__(self, found: Evaluation, way: Array, precision: Precision) -> None:
        model = found.model
        assert model is not None
        rounding = precision.rounding
        self._enough = enough = precision.rounding_tolerance
        self._found = found
        self._step = found.expand(model.newton)
        sizes = np.abs(found.point)
        typical: Callable[[Array], Any]
        if found.scales is None:
            widths = np.sqrt(np.diag(model.inverse))
            scales = 1 / model.metric
            typical = np.max
            coupled = np.abs(model.inverse) @ (np.abs(model.hessian) @ sizes)
        else:
            widths = found.scales
            scales = found.scales
            typical = np.median
            coupled = typical(sizes / scales) * scales * model.steepest * np.trace(model.inverse)
        self._spacing = precision.spacing(sizes)
        self._errors = np.abs(self._step) + model.unresolved * scales
        self._finest = np.maximum(2 * self._spacing, 1e-17 * np.minimum(way, 1))
        self._noise = rounding * np.maximum(way, np.sqrt(abs(model.loss)) * widths)
        # However ill-conditioned the problem, a distant origin must not excuse an error.
        most = enough * typical(np.minimum(way, sizes) / scales)
        most += rounding * typical(sizes / scales)
        self._noise += np.minimum(rounding * coupled, most * scales)
        self._strict = np.maximum(precision.tolerance * sizes, self._finest)
        self._loose = np.maximum(enough * sizes, self._strict + self._noise)
        self._exact = bool((self._errors <= self._finest).all())

    def probe(self) -> Array | None:
        if self._exact or not (self._errors <= self._loose).all():
            return None
        return self._found.inside(self._found.point + _REACH * self._step)

    def accuracy(self, gradient_at_probe: Array | None) -> Accuracy:
        found = self._found
        model = self._found.model
        assert model is not None
        holds = self._exact or (gradient_at_probe is not None and self._holds(gradient_at_probe))
        stuck = np.abs(self._step) <= self._spacing
        return Accuracy(
            min(
                1.0,
                self._enough * float((self._errors / np.maximum(self._loose, 1e-300)).max()),
            ),
            model.length(np.where(stuck, 0, self._step))
            if found.basis is None
            else model.decrement,
            converged=holds and bool((self._errors <= self._strict).all()),
            near_rounding=holds,
        )

    def _holds(self, gradient_at_probe: Array) -> bool:
        """What the model failed to predict there, as an error of each unknown's Newton step."""
        found = self._found
        model = self._found.model
        probe = self.probe()
        assert model is not None and probe is not None
        change = (gradient_at_probe - found.gradient) * (
            1 if found.face is None else found.face.free
        )
        move = probe - found.point
        allowed = 0.1 * self._errors
        if found.scales is None:
            errors = (model.inverse @ change - move) / _REACH
        else:
            errors = change * found.scales**2 / _REACH + found.expand(model.gradient)
            # The model knows neither the rest of the gradient nor how the probe was rounded.
            rounded = np.abs((move / _REACH - self._step) / found.scales).max() * model.steepest
            allowed += (2 * model.unexplained + rounded) * found.scales
        allowed = np.minimum(allowed, self._enough * np.abs(found.point))
        return bool((np.abs(errors) <= allowed + self._finest + self._noise / _REACH**2).all())
