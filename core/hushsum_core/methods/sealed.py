"""The method that shows the least: Newton's, on totals alone."""

from functools import partial
from typing import Literal

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods import Method
from hushsum_core.methods.convergence import ConvergenceTest
from hushsum_core.methods.derivatives import evaluate
from hushsum_core.methods.evaluation import Evaluation
from hushsum_core.methods.lbfgs import descend
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.party import Party, Solution
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, require_shape

_MOST_EVALUATIONS = 500
_MOST_FAILURES = 40
_EVALUATIONS_BEFORE_DETOUR = 25


class _Move(msgspec.Struct):
    point: Array
    relative_error: float
    adopted: bool
    action: Literal["evaluate", "descend", "stop"]


def sealed(party: Party, objective: Objective) -> Steps[Solution]:
    """Each round totals loss, gradient and Hessian at a point that the leader names.

    The next point is x - (H + mu I)^-1 g. mu is zero unless a step failed to lower the loss;
    then the search backs off to a quarter of that step, or less. With too many unknowns for a
    Hessian, L-BFGS does the travelling, and Newton steps in a Krylov space confirm its end. It
    also takes over, once, where the Hessian is no guide, as far out on Huber's linear flanks.
    """
    net = party.net
    fixed_rounds = party.settings.rounds
    point = objective.start() if party.resume is None else party.resume.arrays["point"]
    search = _Search(party, objective)
    action = "evaluate" if objective.dense else "descend"
    party.enter("totals")
    while True:
        if action == "descend":
            point = yield from descend(party, objective, point)
            if party.rounds == fixed_rounds:
                return party.solution(point)
            search.start_afresh()
        found = yield from evaluate(net, objective, point, search.way)
        party.rounds += 1
        move = yield from decide(net, _Move, partial(search.move, found))
        require_shape(net, move.point, point.shape)
        party.record(move.relative_error)
        party.show(move.point)
        if move.action == "stop":
            return party.solution(move.point)
        if move.adopted:
            party.save({"point": point})
        point = move.point
        action = move.action


class _Search:
    """The leader's trust-region search."""

    def __init__(self, party: Party, objective: Objective) -> None:
        self._party = party
        self._objective = objective
        self._test: ConvergenceTest | None = None
        self._radius = self._last_length = np.inf
        self._evaluations = self._failures = 0

    @property
    def way(self) -> Array | float:
        return 0.0 if self._test is None else self._test.way

    def start_afresh(self) -> None:
        self._test = None
        self._failures = 0

    def move(self, found: Evaluation) -> _Move:
        party = self._party
        test = self._test
        adopted = True
        self._evaluations += 1
        if test is None:
            test = self._test = ConvergenceTest(self._objective, found)
            self._radius = found.first_radius()
        elif adopted := test.consider(found):
            self._radius = self._radius * 4
            self._failures = 0
        else:
            self._failures += 1
            self._radius = max(self._last_length / 4 ** min(self._failures, 8), 1e-100)
        settled = test.converged or (self._failures >= 2 and test.near_rounding)
        if party.settings.rounds is not None:
            if party.rounds >= party.settings.rounds:
                return _Move(test.best.point, test.relative_error, adopted, "stop")
        elif settled:
            return _Move(test.optimum(), test.relative_error, adopted, "stop")
        elif self._failures >= _MOST_FAILURES or self._evaluations >= _MOST_EVALUATIONS:
            test.give_up(
                party.rounds,
                "With your own objective, check that it is smooth and bounded below, and that "
                "the gradient matches the value.",
            )
        elif self._evaluations == _EVALUATIONS_BEFORE_DETOUR and test.relative_error > 0.5:
            return _Move(test.best.point, test.relative_error, adopted, "descend")
        point = test.best.next_point(self._radius)
        self._last_length = test.best.length(point - test.best.point)
        return _Move(point, test.relative_error, adopted, "evaluate")


METHOD = Method(
    run=sealed,
    leaks="Other parties could learn the pooled totals; totals over few rows, or a rare "
    "category, can reveal those rows.",
    needs_consent=False,
)
