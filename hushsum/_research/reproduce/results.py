"""What one reproduction found. `Results` is the format of results.json, version 1.

The JSON is strict, with null for a missing value. A `size` is text, such as "(3, 2)".
"""

from collections.abc import Iterable

import msgspec

from hushsum._research.reproduce import published
from hushsum._research.reproduce.convergence import Curve, Spread
from hushsum._research.reproduce.theorem import Bound
from hushsum._research.reproduce.timing import Basis, Timing

FORMAT_VERSION = 1


class Form(msgspec.Struct, frozen=True, kw_only=True):
    """How much work is done.

    Without `encrypt_large`, Paillier is timed at the small size alone. With `encrypt_all`, it
    runs for as many iterations as the tables need.
    """

    name: str
    trials: int = 100
    problems: int = 100
    curve_rounds: int = 1000
    most_rounds: int = published.MOST_ITERATIONS
    fixed_iterations: tuple[int, ...] = published.FIXED_ITERATIONS
    process_runs: int = 5
    paillier_iterations: int = 3
    encrypt_large: bool = True
    encrypt_all: bool = False


QUICK = Form(
    name="quick", trials=10, problems=9, process_runs=1, paillier_iterations=1, encrypt_large=False
)
DEFAULT = Form(name="default")
FULL = Form(name="full", encrypt_all=True)


class RunningTime(msgspec.Struct, frozen=True):
    """One cell of a table. With a `criterion`, `iterations` is the median over the problems."""

    method: str
    size: str
    criterion: float | None
    iterations: int | None
    seconds: float | None
    basis: Basis
    paper_iterations: int | None
    paper_seconds: float | None


class Encrypted(msgspec.Struct, frozen=True):
    """The encrypted run that a method's times come from. `seconds` is for all its iterations.

    `deviation` is the last iterate's relative distance from that of a run without encryption.
    """

    method: str
    size: str
    iterations: int
    seconds: float
    deviation: float | None


class Theorem(msgspec.Struct, frozen=True):
    bounds: list[Bound]
    step: float
    observed_rate: float | None


class Results(msgspec.Struct, kw_only=True):
    """`hushsum` is the release, and `privacy` has the privacy experiment's headline numbers.

    A trial in `curves` stops soon after a residual of 1e-24, and keeps its last value.
    """

    version: int = FORMAT_VERSION
    hushsum: str
    machine: str
    form: Form
    seed: int
    notes: list[str]
    curves: list[Curve]
    spreads: list[Spread]
    theorem: Theorem
    privacy: dict[str, float]
    encrypted: list[Encrypted] = []
    to_criterion: list[RunningTime] = []
    same_iterations: list[RunningTime] = []

    def spread_of(self, method: str, size: str) -> Spread:
        return next(s for s in self.spreads if (s.method, s.size) == (method, size))

    def iterations_needed(self, method: str, size: str) -> int:
        """The most that any cell of the running-time tables asks for."""
        medians = (count.median or 0 for count in self.spread_of(method, size).counts)
        return max(*medians, *self.form.fixed_iterations)

    def set_times(self, timings: Iterable[Timing]) -> None:
        self.encrypted = []
        self.to_criterion = []
        self.same_iterations = []
        for timing in timings:
            run = (timing.method, timing.size)
            if elapsed := timing.elapsed:
                self.encrypted.append(Encrypted(*run, len(elapsed), elapsed[-1], timing.deviation))
            for count in self.spread_of(*run).counts:
                seconds, iterations = published.to_criterion(*run, count.criterion) or (None, None)
                ours = timing.seconds(count.median)
                self.to_criterion.append(
                    RunningTime(*run, count.criterion, count.median, *ours, iterations, seconds)
                )
            for fixed in self.form.fixed_iterations:
                seconds = published.for_iterations(*run, fixed)
                iterations = None if seconds is None else fixed
                self.same_iterations.append(
                    RunningTime(*run, None, fixed, *timing.seconds(fixed), iterations, seconds)
                )
