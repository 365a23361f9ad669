"""The default method: the paper's updates in stages, with nothing to tune."""

import math
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.limits import MAX_ROUNDS
from hushsum_core.methods import Method
from hushsum_core.methods.convergence import ConvergenceTest
from hushsum_core.methods.derivatives import evaluate
from hushsum_core.methods.evaluation import Evaluation
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.party import Party, Solution
from hushsum_core.methods.push_sum import PushSum
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, decide_array, require_shape

STAGE_ROUNDS = 50
_FIRST_STEP = 0.25
_RECOVERY = 1.03
_SHORTEST_STAGE = 10
_FAR = 1e-2
_MOST_FAILURES = 30
_MOST_ROUNDS_PER_HALVING = 15_000
# A stage at the optimum, which only a fixed number of rounds asks for.
_IDLE_STAGE_ROUNDS = 10_000


class _Stage(msgspec.Struct):
    """The leader's plan. With no rounds left to run, `answer` ends the method."""

    adopted: bool
    relative_error: float
    step: float
    rounds: int = 0
    whitener: Array | None = None
    gradient: Array | None = None
    answer: Array | None = None


def tracking(party: Party, objective: Objective) -> Steps[Solution]:
    """Each stage starts from totals of loss, gradient g and Hessian H at a common point x.

    With P P' = (H/m)^-1, the parties run (3a)-(3d) on u, where the point is x + P u. All start
    with y = 0, w = 1 and s = P'g/m, so a party's own gradient is never sent, only its changes.
    The total of y over m gives the next point. A stage that raises the loss is undone.
    """
    net = party.net
    resume = party.resume
    planner = _Planner(party, objective)
    point = objective.start() if resume is None else resume.arrays["point"]
    base = yield from evaluate(net, objective, point)
    trial: Evaluation | None = base
    while True:
        stage = yield from decide(net, _Stage, partial(planner.plan, trial))
        party.enter("totals")
        party.record(stage.relative_error)
        if stage.answer is not None:
            require_shape(net, stage.answer, point.shape)
            return party.solution(stage.answer, stage.step)
        if stage.adopted and trial is not None:
            base = trial
        party.save({"point": base.point}, step=stage.step)
        reached = yield from _run_stage(party, objective, base, stage)
        trial = (
            None if reached is None else (yield from evaluate(net, objective, reached, planner.way))
        )


def _run_stage(
    party: Party, objective: Objective, base: Evaluation, stage: _Stage
) -> Steps[Array | None]:
    """The stage's mean iterate, or None if it overflowed."""
    net = party.net
    size = len(base.point if base.basis is None else base.basis)
    whitener = np.empty(0) if stage.whitener is None else stage.whitener
    gradient = np.empty(0) if stage.gradient is None else stage.gradient
    require_shape(net, whitener, (size, size))
    require_shape(net, gradient, (size,))
    directions = base.expand(whitener)
    origin = np.zeros(size)
    drift = objective.drift_along(base.point, directions)
    state = np.concatenate([origin, gradient, [1.0]])
    push_sum = PushSum(party, drift, stage.step, state, drift(origin))
    push_sum.lift = lambda u: base.point + directions @ u
    party.enter("exchanging")
    yield from push_sum.run(party.earlier_rounds + party.rounds, stage.rounds)
    party.enter("totals")
    mean = yield from push_sum.mean_iterate()

    def mean_point() -> Array | None:
        reached = base.point + directions @ mean
        return reached if np.isfinite(reached).all() else None

    return (yield from decide_array(net, base.point.shape, mean_point))


class _Planner:
    """The leader's planning: it assesses each stage and sets the next one's step."""

    def __init__(self, party: Party, objective: Objective) -> None:
        self._party = party
        self._objective = objective
        self._largest_step = party.settings.step or _FIRST_STEP
        self._step = self._largest_step if party.resume is None else party.resume.numbers["step"]
        self._ceiling = self._largest_step
        self._rounds = STAGE_ROUNDS
        # By how much the log of the error fell in a round of the last stage.
        self._rate = 0.0
        self._test: ConvergenceTest | None = None
        self._radius = math.inf
        self._failures = 0
        self._milestone = math.inf
        self._milestone_round = party.rounds

    @property
    def way(self) -> Array | float:
        return 0.0 if self._test is None else self._test.way

    def plan(self, trial: Evaluation | None) -> _Stage:
        party = self._party
        test = self._test
        adopted = True
        if test is None:
            assert trial is not None
            test = self._test = ConvergenceTest(self._objective, trial)
            self._radius = trial.first_radius()
        else:
            adopted = self._assess(test, trial)
        stage = _Stage(adopted, test.relative_error, self._step)
        settled = test.converged or (self._failures >= 3 and test.near_rounding)
        if party.settings.rounds is not None:
            left = party.settings.rounds - party.rounds
            stage.rounds = min(left, _IDLE_STAGE_ROUNDS if settled else STAGE_ROUNDS)
            stage.answer = None if left else test.best.point
        elif settled:
            stage.answer = test.optimum()
        elif self._is_hopeless(test.relative_error):
            test.give_up(
                party.rounds,
                "Try the sealed method or a denser graph. With your own objective, check that "
                "it is smooth and that the gradient matches the value.",
            )
        else:
            stage.rounds = self._stage_rounds(test)
        self._rounds = stage.rounds
        if stage.answer is None:
            stage.whitener = test.model.whitener(self._radius) * math.sqrt(party.net.size)
            stage.gradient = test.model.gradient @ stage.whitener / party.net.size
        return stage

    def _stage_rounds(self, test: ConvergenceTest) -> int:
        """Fewer than usual if they will do to finish, or while the curvature is still changing."""
        error = test.relative_error
        if error > _FAR and not self._objective.quadratic and self._step > _FIRST_STEP / 4:
            return STAGE_ROUNDS // 2
        tolerance = self._objective.aim.tolerance
        if self._rate <= 0 or error <= tolerance:
            return STAGE_ROUNDS
        needed = math.ceil(math.log(4 * error / tolerance) / self._rate)
        return min(STAGE_ROUNDS, max(_SHORTEST_STAGE, needed))

    def _is_hopeless(self, error: float) -> bool:
        rounds = self._party.rounds
        if error < self._milestone / 2:
            self._milestone = error
            self._milestone_round = rounds
        deadline = min(self._milestone_round + _MOST_ROUNDS_PER_HALVING, MAX_ROUNDS)
        return self._failures >= _MOST_FAILURES or rounds >= deadline

    def _assess(self, test: ConvergenceTest, trial: Evaluation | None) -> bool:
        """Halve the step after a failure or a stall; raise it when it alone limits progress."""
        before = test.model
        was_settled = test.converged
        planned = before.step_within(self._radius)
        promised = -float(before.gradient @ planned) / 2
        adopted = test.consider(trial)
        if was_settled:
            return adopted
        if not adopted:
            self._failures += 1
            self._back_off()
            if not self._objective.quadratic:
                self._radius = float(np.linalg.norm(before.metric * planned)) / 2
            return False
        self._failures = 0
        self._radius *= 4
        # On a perfectly mixed network, a stage would leave this much of the way to go.
        ideal = math.exp(-self._step * self._rounds)
        left = test.model.decrement / (before.decrement or math.inf)
        self._rate = min(self._step, -math.log(left or ideal) / self._rounds)
        if not test.near_rounding and promised > 0:
            left = min(left, math.sqrt(max(0.0, 1 - (before.loss - test.model.loss) / promised)))
        if left < ideal**0.5:
            self._ceiling = min(self._largest_step, self._ceiling * _RECOVERY)
            self._step = min(self._ceiling, self._step * 1.5)
        elif left > 0.5 and ideal < 0.1:
            self._back_off()
        return True

    def _back_off(self) -> None:
        """A step that was unstable once mostly is again, so it comes back only slowly.

        A user's objective need not be convex, so there a failure says less about the step.
        """
        self._step = self._step / 2
        self._rate = 0.0
        if self._objective.well_scaled:
            self._ceiling = max(self._step, min(self._ceiling, _FIRST_STEP / 8))


METHOD = Method(
    run=tracking,
    leaks="Other parties could learn the pooled totals and the curvature of your objective "
    "(X'X of your features); if you have few rows, that can reveal them and their outcomes.",
    leaks_of_own_objective="Other parties could learn the pooled totals and how your gradient "
    "changes between points, which for your own objective may depend on all of your data.",
    needs_consent=False,
    reads=("step",),
    exchanges=True,
)
