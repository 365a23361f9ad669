"""Curvature from differences of a gradient, with steps that suit each unknown's own units."""

from collections.abc import Callable

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.precision import Precision

Gradient = Callable[[Array], Array]

_MOST_TRIES = 14
_PROBES = 8


class Differences:
    """No step leaves the box from `lower` to `upper`."""

    def __init__(
        self, gradient: Gradient, lower: Array | float, upper: Array | float, precision: Precision
    ) -> None:
        self._precision = precision
        self._gradient = gradient
        self._lower = lower
        self._upper = upper
        self._bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self._steps: Array | None = None
        self._first: tuple[Array, Array] | None = None

    def _begin(self, x: Array) -> Array:
        if self._steps is None:
            self._steps = self._precision.step * np.maximum(np.abs(x), 1)
        return self._steps

    def _inside(self, point: Array) -> Array:
        return np.clip(point, self._lower, self._upper) if self._bounded else point

    def _change(self, x: Array, here: Array, move: Array) -> Array:
        try:
            return self._gradient(self._inside(x + move)) - here
        except (ArithmeticError, ValueError):
            # A step that is far too long may leave the function's domain.
            return here * np.nan

    def hessian(self, x: Array) -> Array:
        """Each entry is known from two columns, and the one with less rounding counts for more.

        Each search starts from the steps of the first point, as a later one may be a wild trial.
        """
        here = self._gradient(x)
        share = self._precision.step
        steps = share * np.maximum(np.abs(x), 1)
        if self._first is not None:
            steps = np.maximum(self._first[1], share / 100 * np.abs(x - self._first[0]))
        room = np.where(self._upper - x >= x - self._lower, self._upper - x, self._lower - x)
        columns = np.zeros((len(x), len(x)))
        for j in np.flatnonzero(room).tolist():
            columns[:, j], steps[j] = self._column(x, here, j, steps[j], room[j])
            # From far enough, many functions look quadratic. A step should be short of the optimum.
            way = abs(here[j] / columns[j, j]) if columns[j, j] else np.inf
            if self._first is None and steps[j] > 1e-2 * way > 10 * share**2 * abs(x[j]):
                columns[:, j], steps[j] = self._column(x, here, j, share * way, room[j])
        self._first = self._first or (x, steps)
        noise = np.abs(here)[:, None] / steps + np.abs(columns) + 1e-300
        weights = 1 / (1 + np.square(noise / noise.T))
        return np.asarray(weights * columns + weights.T * columns.T)

    def _column(
        self, x: Array, here: Array, j: int, step: float, room: float
    ) -> tuple[Array, float]:
        """(4 y(h) - y(2h)) / 2h, where y is the change of the gradient, and that h."""
        axis = np.arange(len(x)) == j
        precision = self._precision
        shortest = 4 * float(precision.spacing(x[j]))
        search = _StepSearch(len(x), step, precision.step, shortest=shortest, longest=abs(room) / 2)
        was_flat = False
        for _ in range(_MOST_TRIES):
            move = (x[j] + np.copysign(search.step, room)) - x[j]
            near = self._change(x, here, move * axis)
            flat = not near[j]
            rounding = np.inf if flat else precision.epsilon * abs(here[j]) / abs(near[j])
            if was_flat and not rounding > precision.rounding_tolerance**0.5:
                # So sudden a change is a kink further off, and no curvature here.
                return search.best_column, step
            if flat:
                search.note_flat(near / move, sloping=bool(here[j]))
            else:
                far = self._change(x, here, 2 * move * axis)
                bend = _bend(near, far, j)
                column = (4 * near - far) / (2 * move) if bend < 0.5 else near / move
                search.note_curved(column, bend, rounding)
            if search.done:
                break
            was_flat = flat
        return search.best_column, search.best_step

    def diagonal(self, x: Array) -> Array:
        """Scales D for which the rows of D^-1/2 H D^-1/2 have about unit length.

        For random signs, the root mean square change of the gradient over the steps s is D s, once
        D s^2 is the same for all unknowns. So the steps are rescaled until they stop changing.
        """
        here = self._gradient(x)
        precision = self._precision
        steps = self._begin(x)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_PROBES, len(x)))
        longest = np.full(len(x), np.inf)
        diagonal = np.zeros(len(x))
        for _ in range(2 * _MOST_TRIES):
            moves = (self._inwards(x, sign * steps) for sign in signs)
            changes = (self._change(x, here, move) for move in moves)
            far = self._change(x, here, 2 * self._inwards(x, signs[0] * steps))
            near = next(changes)
            sizes = np.sqrt((near**2 + sum(change**2 for change in changes)) / _PROBES)
            if not (finite := np.isfinite(sizes + far)).all():
                steps[~finite] /= 1e4
                continue
            diagonal = np.maximum(sizes, precision.epsilon * np.abs(here)) / steps
            bent = (np.abs(far - 2 * near) > 0.1 * sizes) & (
                sizes > 10 * precision.rounding * np.abs(here)
            )
            longest[bent] = steps[bent] / 10
            wanted = _equal_steps(x, here, diagonal, steps, precision)
            wanted = np.clip(wanted, steps / 1e6, steps * 1e4)
            wanted = np.maximum(np.minimum(wanted, longest), 16 * precision.spacing(x))
            if (np.abs(np.log(wanted / steps)) < 1).all():
                break
            steps[:] = np.maximum(wanted, 1e-150)
        return diagonal

    def _inwards(self, x: Array, move: Array) -> Array:
        outside = (x + 2 * move < self._lower) | (x + 2 * move > self._upper)
        return np.where(outside, -move, move)

    def product(self, x: Array) -> Gradient:
        """The map v -> H v, with no unknown moved by more than a few of its steps."""
        here = self._gradient(x)
        steps = self._begin(x)

        def product(v: Array) -> Array:
            length = 4 / (float(np.abs(v / steps).max()) or 1.0)
            reached = x + length * v
            if (self._inside(reached) == reached).all():
                return self._change(x, here, length * v) / length
            # At a bound, the part that would leave the box is taken the other way.
            inside = self._inside(reached) - x
            ways = (self._change(x, here, move) for move in (inside, inside - length * v))
            return (next(ways) - next(ways)) / length

        return product


class _StepSearch:
    """The step for one column: longer while rounding spoils it, then shorter while it bends.

    Once it has shrunk it never grows again, so that the search cannot go round in circles. A step
    is good if it bends by less than `share`, and rounding is less than the square of that.
    """

    def __init__(
        self, size: int, first: float, share: float, *, shortest: float, longest: float
    ) -> None:
        self._bend = share
        self._rounding = share**2
        self._shortest = shortest
        self._longest = longest
        self._shrunk = False
        self._least_error = np.inf
        self.best_column: Array = np.full(size, np.nan)
        self.best_step = first
        self.done = False
        self._try(first)

    def _try(self, step: float) -> None:
        self.step = min(max(step, self._shortest), self._longest)

    def _can_grow(self) -> bool:
        return not self._shrunk and self.step < self._longest

    def note_flat(self, column: Array, *, sloping: bool) -> None:
        """The gradient did not change. On a slope, rounding may have hidden the change."""
        if self._least_error == np.inf:
            self.best_column = column
        if sloping and self._can_grow():
            self._try(self.step * 100)
        else:
            self.done = True

    def note_curved(self, column: Array, bend: float, rounding: float) -> None:
        error = max(bend, rounding)
        if error < self._least_error:
            self._least_error = error
            self.best_column = column
            self.best_step = self.step
        elif self._shrunk and self._least_error < 1e-2:
            # Shrinking has stopped helping, and an earlier step was good enough.
            self.done = True
            return
        mostly_rounding = rounding > self._rounding and bend <= 100 * rounding
        if mostly_rounding and self._can_grow():
            self._try(self.step * min(1e4, 10 * rounding / self._rounding))
        elif bend > self._bend and self.step > self._shortest:
            self._shrunk = True
            self._try(self.step * max(1e-4, self._bend / 10 / bend))
        else:
            self.done = True


def _bend(near: Array, far: Array, j: int) -> float:
    """By what share the change over two steps is not twice that over one."""
    if not np.isfinite(far + near).all():
        return np.inf
    return float(abs(far[j] - 2 * near[j]) / abs(near[j]))


def _equal_steps(
    x: Array, here: Array, diagonal: Array, steps: Array, precision: Precision
) -> Array:
    """Small beside a typical unknown's way to its optimum, yet well above any one's rounding."""
    if not (curved := diagonal > 0).any():
        return steps
    roots = np.sqrt(np.where(curved, diagonal, 1))
    ways = np.abs(here[curved]) / roots[curved]
    sizes = np.abs(x[curved]) * roots[curved]
    least = precision.rounding_tolerance
    typical = max(_median(ways) * precision.step / 10, _median(sizes) * least)
    typical = typical or _median((steps * roots)[curved])
    return np.where(curved, np.maximum(typical, least * np.abs(here) / roots) / roots, steps)


def _median(values: Array) -> float:
    return float(np.median(values[values > 0])) if values.any() else 0.0
