"""L-BFGS on totals of loss and gradient, for more unknowns than a Hessian allows."""

from collections import deque
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.derivatives import scaled_gradient
from hushsum_core.methods.nonsmooth import Face, face_of
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.party import Party
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import decide, narrow_total, require_shape, total

_MEMORY = 10
_MOST_ROUNDS = 5_000
_MOST_FAILURES = 12
_MOST_IDLE_ROUNDS = 50
_SAVE_EVERY = 20
_FIRST_RESCALING = 8
# The unit of a change of gradient, beside the scaled step that causes it.
_CHANGE_UNIT = 2.0**-34
_LAST_PLACE = 2.0**-53


class _Trial(msgspec.Struct):
    """With a `unit` of zero, the next total is a wide one, and the scales are taken anew."""

    point: Array
    relative_error: float
    unit: float = 0.0
    done: bool = False


def descend(party: Party, objective: Objective, point: Array) -> Steps[Array]:
    """Go on until the gradient is tiny or progress ends. The caller tests for convergence."""
    rounds = min(party.settings.rounds or _MOST_ROUNDS, _MOST_ROUNDS) - party.rounds
    search = _Search(objective, point, rounds)
    totals = _GradientTotals(party.net, objective)
    trial = _Trial(point, 1.0)
    while True:
        loss, gradient = yield from totals.at(trial.point, trial.unit)
        party.rounds += 1
        rule = partial(search.next_trial, trial, loss, gradient, totals.scales)
        point = trial.point
        trial = yield from decide(party.net, _Trial, rule)
        require_shape(party.net, trial.point, point.shape)
        party.record(trial.relative_error)
        party.show(trial.point)
        if trial.done:
            return trial.point
        if party.rounds % _SAVE_EVERY == 0:
            party.save({"point": point})


class _GradientTotals:
    """The pooled gradient, mostly from narrow totals of its changes.

    A party's gradient stays large at the optimum, but its change shrinks with the step, whose size
    the leader knows. What one share loses to rounding is carried into the next.
    """

    def __init__(self, net: Network, objective: Objective) -> None:
        self._net = net
        self._objective = objective
        self.scales = self._own = self._carried = self._pooled = np.empty(0)

    def at(self, point: Array, unit: float) -> Steps[tuple[float, Array]]:
        net = self._net
        if not unit:
            self._objective.require_unchanged()
        loss, own = self._objective.value_and_gradient(point)
        if not unit:
            loss, self._pooled, self.scales = yield from scaled_gradient(
                net, self._objective, point
            )
            self._own = own
            self._carried = np.zeros(len(own))
            return loss, self._pooled
        change = (own - self._own) + self._carried
        units = unit / self.scales
        # As in a wide total, noise fills the bits below the gradient's last place.
        dither = net.dither.uniform(-_LAST_PLACE, _LAST_PLACE, len(own)) * own
        multiples = np.rint((change + dither) / units)
        self._own = own
        self._carried = change - multiples * units
        summed = yield from narrow_total(net, "gradient", multiples)
        losses = yield from total(net, {"loss": loss}, strict=False)
        if not net.leads:
            return np.nan, summed
        self._pooled = self._pooled + summed * units
        return float(losses["loss"]), self._pooled


class _Search:
    """The leader's search: the two-loop recursion, with backtracking to Armijo's condition.

    Its first guess of the inverse Hessian is the squares of the scales, which are taken anew at
    rounds that lie ever further apart.
    """

    def __init__(self, objective: Objective, start: Array, rounds: int) -> None:
        self._objective = objective
        self._rounds = rounds
        self._round = 0
        self._point = start
        self._loss = np.inf
        self._face: Face | None = None
        self._gradient = self._smooth_gradient = self._step = self._scales = np.empty(0)
        self._first_norm = 0.0
        self._reach = 1.0
        self._failures = 0
        # The round, relative error and loss of the last progress.
        self._milestone = (0, np.inf, np.inf)
        self._rescale_at = _FIRST_RESCALING
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)

    def next_trial(self, last: _Trial, loss: float, smooth: Array, scales: Array) -> _Trial:
        self._round += 1
        finite = bool(np.isfinite(loss) and np.isfinite(smooth).all())
        if not (finite or self._gradient.size):
            return _Trial(last.point, 1.0, done=True)
        better = finite and self._adopt_if_better(last, loss, smooth, scales)
        self._failures = 0 if better else self._failures + 1
        error = self._relative_error()
        out_of_tries = self._failures > _MOST_FAILURES or self._round >= self._rounds
        if error <= self._objective.aim.tolerance / 10 or out_of_tries or self._is_idle(error):
            return _Trial(self._point, error, done=True)

        if better:
            self._step = self._direction()
        else:
            self._step = self._step / 4**self._failures
        point = self._point + self._step
        if self._face is not None:
            point = self._face.clip(point)
        if not np.isfinite(point).all() or (point == self._point).all():
            return _Trial(self._point, error, done=True)

        if not finite:
            # The running total of the gradient is spoilt, and only a wide total restores it.
            return _Trial(point, error)
        if self._round >= self._rescale_at:
            self._rescale_at = 3 * self._round
            return _Trial(point, error)
        longest_move = float(np.abs((point - last.point) / scales).max())
        return _Trial(point, error, unit=_CHANGE_UNIT * longest_move)

    def _is_idle(self, error: float) -> bool:
        """Rounding can pass for progress for ever, but it lowers neither gradient nor loss."""
        since, least_error, loss = self._milestone
        rounding = self._objective.precision.rounding * abs(self._loss)
        if error < least_error or self._loss < loss - rounding:
            self._milestone = (self._round, min(error, least_error), self._loss)
            return False
        return self._round > since + _MOST_IDLE_ROUNDS

    def _adopt_if_better(self, trial: _Trial, loss: float, smooth: Array, scales: Array) -> bool:
        """The first point is always adopted."""
        loss, gradient, face = face_of(self._objective.nonsmooth, trial.point, loss, smooth)
        if self._gradient.size:
            move = trial.point - self._point
            if not self._is_better(move, loss, gradient):
                return False
            change = smooth - self._smooth_gradient
            if face is not None:
                # An unknown that was held in place says nothing of the curvature on the face.
                change[move == 0] = 0
            self._learn(move, change)
        self._point = trial.point
        self._loss = loss
        self._gradient = gradient
        self._smooth_gradient = smooth
        self._face = face
        if not trial.unit:
            self._scales = scales
        return True

    def _relative_error(self) -> float:
        """The length of the scaled gradient, beside that of the first."""
        norm = float(np.linalg.norm(self._gradient * self._scales))
        if not self._first_norm:
            self._first_norm = norm or 1.0
        return min(1.0, norm / self._first_norm)

    def _is_better(self, move: Array, loss: float, gradient: Array) -> bool:
        slope = float(self._gradient @ move)
        if abs(loss - self._loss) <= self._objective.precision.rounding * abs(self._loss):
            # Too close for the loss to tell; the trapezoid rule on the slopes still can.
            return float(gradient @ move) + slope < 0
        return loss <= self._loss + 1e-4 * min(slope, 0)

    def _learn(self, move: Array, change: Array) -> None:
        """Where there is no curvature to learn, go further instead."""
        if (curvature := float(move @ change)) > 1e-9 * abs(float(move @ self._gradient)):
            self._pairs.append((move, change, curvature))
            self._reach = 1.0
        else:
            self._reach = 1.0 if self._failures else 4 * self._reach

    def _direction(self) -> Array:
        direction = -self._reach * self._gradient
        shares = []
        guess = self._scales**2
        for move, change, curvature in reversed(self._pairs):
            shares.append(float(move @ direction) / curvature)
            direction -= shares[-1] * change
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            guess *= curvature / float(change @ (guess * change))
        direction *= guess
        for move, change, curvature in self._pairs:
            direction += (shares.pop() - float(change @ direction) / curvature) * move
        return direction
