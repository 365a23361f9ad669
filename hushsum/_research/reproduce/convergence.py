"""The paper's relative residual |x(k) - x*|^2 / |x(0) - x*|^2, over all agents' iterates."""

import itertools
import math
from collections.abc import Sequence

import msgspec
import numpy as np

from hushsum._research.reproduce.problem import Method, Trial
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError

CRITERIA = (1e-2, 1e-3, 5e-4, 1e-4, 1e-5)
# A trial for a curve ends here, a little above the rounding error.
FLOOR = 1e-24
# Far above the jump that round 0 of Algorithm 1 causes, and far below an overflow.
_DIVERGED = 1e20
_BATCH_ROUNDS = 50


class Curve(msgspec.Struct, frozen=True):
    """A mean residual by round, over the trials that did not diverge. Empty if all did."""

    method: str
    diverged: int
    mean: list[float]


class Count(msgspec.Struct, frozen=True):
    """Rounds to one criterion, over problems. None stands for more than the most allowed."""

    criterion: float
    least: int | None
    median: int | None
    most: int | None
    missed: int


class Spread(msgspec.Struct, frozen=True):
    method: str
    size: str
    diverged: int
    counts: list[Count]


def residuals(method: Method, trial: Trial, rounds: int, enough: float) -> Array | None:
    """From round 0 until one is `enough`, the method ends or `rounds` are run. None if diverged."""
    iterates = itertools.islice(method.iterates(trial), rounds + 1)
    errors: list[Array] = []
    with np.errstate(all="ignore"):
        # Copied as they come, since a method may update its array in place.
        while batch := [np.array(x) for x in itertools.islice(iterates, _BATCH_ROUNDS)]:
            if any(x.shape != trial.start.shape for x in batch):
                raise _misfit(method, trial)
            errors.append(np.square(np.array(batch) - trial.problem.optimum).sum(axis=(1, 2)))
            latest = errors[-1] / errors[0][0]
            if not (latest < _DIVERGED).all():
                return None
            if latest.min() <= enough:
                break
    if not errors:
        raise _misfit(method, trial)
    relative: Array = np.concatenate(errors) / errors[0][0]
    # Still further off than at the start, it diverges too, only slowly. One round would not
    # tell, for a push-sum iterate leaps when its agent has heard from nobody for a while.
    astray = len(relative) > rounds and relative[-_BATCH_ROUNDS:].min() > 1
    return None if astray else relative


def _misfit(method: Method, trial: Trial) -> InputError:
    return InputError(
        f"{method.name} must yield arrays of shape {trial.start.shape}, one row for each agent, "
        "beginning with x(0)."
    )


def mean_curve(method: Method, trials: Sequence[Trial], rounds: int) -> Curve:
    runs = (residuals(method, trial, rounds, FLOOR) for trial in trials)
    held = [np.pad(run, (0, rounds + 1 - len(run)), "edge") for run in runs if run is not None]
    mean = np.mean(held, axis=0).tolist() if held else []
    return Curve(method.name, len(trials) - len(held), mean)


def spread(method: Method, trials: Sequence[Trial], most_rounds: int) -> Spread:
    """A problem that diverges or runs out of rounds counts as the slowest, never as absent."""
    runs = [residuals(method, trial, most_rounds, min(CRITERIA)) for trial in trials]
    counts = []
    for criterion in CRITERIA:
        met = [run <= criterion for run in runs if run is not None]
        reached = sorted(int(rounds.argmax()) for rounds in met if rounds.any())
        missed = len(runs) - len(reached)
        ranked = [*reached, *[None] * missed]
        counts.append(Count(criterion, ranked[0], ranked[len(ranked) // 2], ranked[-1], missed))
    diverged = sum(run is None for run in runs)
    return Spread(method.name, str(trials[0].problem.size), diverged, counts)


def observed_rate(curve: Curve) -> float | None:
    """The factor by which |x(k) - x*| shrinks in a round, from a line through its logarithm.

    The fit covers the later half of the curve above the floor, which leaves out the opening.
    """
    falling = list(itertools.takewhile(lambda residual: residual > 100 * FLOOR, curve.mean))
    later = np.log(falling[len(falling) // 2 :])
    if len(later) < 2:
        return None
    return math.exp(np.polyfit(np.arange(len(later)), later, 1)[0] / 2)
