"""What a method needs from one party's objective f_i. The methods minimise the sum of the f_i."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hushsum_core.arrays import Array, as_numpy
from hushsum_core.errors import InputError
from hushsum_core.methods.differences import Differences, Gradient
from hushsum_core.methods.nonsmooth import Nonsmooth
from hushsum_core.methods.precision import DOUBLE, SINGLE, Precision

# Above this many unknowns, a few Hessian-vector products cost less than the whole Hessian.
DENSE_DIMENSION = 300
# A relative change of an answer below this may be rounding, or an inner solver's tolerance.
_LEAST_CHANGE = 1e-6


class Objective(ABC):
    """One party's term of the sum."""

    dimension: int
    quadratic = False
    # Whether the unknowns are on one scale, so that a norm can judge them all at once.
    well_scaled = True
    # A first step for the paper method, where the kind of problem suggests one.
    usual_step: float | None = None
    # A term that the leader adds to the sum. Only a method on totals alone can.
    nonsmooth: Nonsmooth | None = None
    # The coarsest of all parties', from the first total on.
    precision = DOUBLE
    # The user's own choice of the relative error that will do.
    tol: float | None = None

    @property
    def own_precision(self) -> Precision:
        return DOUBLE

    @property
    def aim(self) -> Precision:
        """The precision, with the tolerances that `tol` asks for."""
        if self.tol is None:
            return self.precision
        enough = max(self.tol, self.precision.rounding_tolerance)
        return self.precision._replace(tolerance=self.tol, rounding_tolerance=enough)

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if it no longer is the function with which the run began."""

    @abstractmethod
    def value_and_gradient(self, x: Array) -> tuple[float, Array]: ...

    def gradient(self, x: Array) -> Array:
        """A new array, which the caller may overwrite."""
        return self.value_and_gradient(x)[1]

    @property
    def dense(self) -> bool:
        """Whether totals carry the whole Hessian. All parties must agree."""
        return self.dimension <= DENSE_DIMENSION

    def start(self) -> Array:
        return np.zeros(self.dimension)

    @abstractmethod
    def hessian(self, x: Array) -> Array: ...

    def diagonal(self, x: Array) -> Array:
        """About the Hessian's diagonal, to scale the unknowns by."""
        return np.abs(np.diag(self.hessian(x)))

    def hessian_product(self, x: Array) -> Gradient:
        """The map v -> H(x) v. `diagonal` has been called at this point."""
        return self.hessian(x).dot

    def drift_along(self, origin: Array, basis: Array) -> Gradient:
        """The map u -> B' grad f(origin + B u), up to a constant.

        Tracking only ever sends differences of this. An objective whose outcomes enter the
        gradient as a constant leaves them out here, so that not even rounding can carry them.
        """
        return lambda u: self.gradient(origin + basis @ u) @ basis

    def review(  # noqa: B027
        self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool
    ) -> None:
        """At the leader: raise if these totals show that no optimum exists."""


class DenseObjective(Objective):
    """An objective whose value, gradient and Hessian are best computed together."""

    def __init__(self, start: Array) -> None:
        self._start = start
        self.dimension = len(start)
        self._last: tuple[bytes, tuple[float, Array, Array]] | None = None

    @abstractmethod
    def derivatives(self, x: Array) -> tuple[float, Array, Array]: ...

    def at(self, x: Array) -> tuple[float, Array, Array]:
        """The `derivatives`, which are kept for the last point. Do not overwrite them."""
        if self._last is None or self._last[0] != x.tobytes():
            self._last = (x.tobytes(), self.derivatives(x))
        return self._last[1]

    @property
    def dense(self) -> bool:
        return True

    def start(self) -> Array:
        return self._start.copy()

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient, _ = self.at(x)
        return value, gradient.copy()

    def hessian(self, x: Array) -> Array:
        return self.at(x)[2]


# Returns (value, gradient) or (value, gradient, Hessian).
UserFunction = Callable[[Array], Sequence[Any]]


class CustomObjective(Objective):
    """A user's function, of whose units nothing is known."""

    well_scaled = False

    def __init__(
        self,
        function: UserFunction,
        start: Array,
        nonsmooth: Nonsmooth | None = None,
        owner: str = "this party",
    ) -> None:
        self._function = function
        self._owner = owner
        self.nonsmooth = nonsmooth
        self._bounds = (nonsmooth.lower, nonsmooth.upper) if nonsmooth else (-math.inf, math.inf)
        self._start = np.clip(start, *self._bounds)
        self.dimension = len(start)
        self._returned_float32 = False
        self._first_answer: list[Array] | None = None

    @cached_property
    def own_precision(self) -> Precision:
        """Float32 may have been converted on its way out, and then it ends in 29 zero bits.

        So may round numbers, but not also at a point that is anything but round.
        """
        first = np.append(*self.value_and_gradient(self._start))
        if self._returned_float32:
            return SINGLE
        if not _fits_float32(first):
            return DOUBLE
        move = np.sin(np.arange(self.dimension) + 1) * np.maximum(np.abs(self._start), 1) / 100
        forward = np.clip(self._start + move, *self._bounds)
        nearby = np.where(
            forward == self._start, np.clip(self._start - move, *self._bounds), forward
        )
        try:
            second = np.append(*self.value_and_gradient(nearby))
        except (ArithmeticError, ValueError):
            return DOUBLE
        return SINGLE if _fits_float32(second) and (first[1:] != second[1:]).any() else DOUBLE

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.gradient, *self._bounds, self.own_precision)

    def start(self) -> Array:
        return self._start.copy()

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient, *_ = self._call(x)
        return float(value), gradient

    def require_unchanged(self) -> None:
        """Sums in another order, as on a GPU, may change the last digits."""
        if self._first_answer is None:
            self._first_answer = self._call(self._start)[:2]
            return
        for first, now in zip(self._first_answer, self._call(self._start), strict=False):
            if first.tobytes() == now.tobytes():
                continue
            allowed = max(_LEAST_CHANGE, self.own_precision.rounding_tolerance)
            if np.abs(now - first).max() > allowed * np.abs(first).max() + DOUBLE.rounding:
                raise InputError(
                    f"The objective of {self._owner} has changed during the run: it now gives "
                    "another answer at the same point. Keep it fixed, with no new readings or "
                    "random batches. To follow readings that change, solve once for each in a "
                    "program, with `hushsum.spawn`.",
                    public="its objective changed during the run. To follow readings that "
                    "change, use a program, with `hushsum.spawn`",
                )

    def hessian(self, x: Array) -> Array:
        parts = self._call(x)
        return parts[2] if len(parts) == 3 else self._differences.hessian(x)

    def diagonal(self, x: Array) -> Array:
        return self._differences.diagonal(x)

    def hessian_product(self, x: Array) -> Gradient:
        parts = self._call(x)
        return parts[2].dot if len(parts) == 3 else self._differences.product(x)

    def _call(self, x: Array) -> list[Array]:
        # Copies both ways: the function may change its argument or reuse its result.
        answer = self._function(x.copy())
        shapes = [(), (self.dimension,), (self.dimension, self.dimension)]
        try:
            given = [as_numpy(part) for part in answer]
            parts = [part.astype(np.float64) for part in given]
        except (TypeError, ValueError):
            given = parts = []
        if any(part.itemsize == 2 and part.dtype.name.endswith("float16") for part in given):
            raise InputError(
                "The objective returned 16-bit floats, which have too few digits to find an "
                "optimum with. Compute it in float32 or float64.",
                public="its objective returned 16-bit floats",
            )
        self._returned_float32 |= any(part.dtype == np.float32 for part in given)
        got = [part.shape for part in parts]
        if got not in (shapes, shapes[:2]):
            raise InputError(
                "An objective must return (value, gradient) or (value, gradient, hessian), of "
                f"shapes {shapes}. This one returned {got or type(answer).__name__}.",
                public="its objective returned the wrong shapes",
            )
        return parts


def _fits_float32(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.isfinite(values).all() and (values.astype(np.float32) == values).all())
