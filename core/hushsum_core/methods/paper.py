"""Algorithm 1 of Liu, Xie and Chai (arXiv 2405.08518), with a stop test around it."""

import math
from functools import partial
from typing import Literal

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError, InputError
from hushsum_core.limits import MAX_ROUNDS
from hushsum_core.methods import Method
from hushsum_core.methods.convergence import ConvergenceTest
from hushsum_core.methods.derivatives import evaluate
from hushsum_core.methods.evaluation import Evaluation
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.party import Party, Solution
from hushsum_core.methods.push_sum import PushSum
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.schedule import EXCHANGES
from hushsum_core.network.totals import decide, decide_array, require_shape, total

_FIRST_CHECK = 50
_MOST_BETWEEN_CHECKS = 10_000
_MOST_HALVINGS = 16


class _Decision(msgspec.Struct):
    action: Literal["go on", "halve", "stop"]
    relative_error: float | None = None
    # The mean iterate plus the Newton step, where the test of convergence counts on that.
    answer: Array | None = None


def begin(party: Party, objective: Objective, step: float) -> PushSum:
    """Algorithm 1's initial state: y = x and w private and random, s = grad f(x)."""
    x = objective.start() + party.randomness.uniform(-1, 1, (objective.dimension,))
    reach = party.settings.weight_range
    gradient = objective.gradient(x)
    state = np.concatenate([x, gradient, party.randomness.uniform(-reach, reach, (1,))])
    return PushSum(party, objective.gradient, step, state, gradient)


def paper(party: Party, objective: Objective) -> Steps[Solution]:
    """Run (3a)-(3d) with Table I's weights and a fixed step, from private starting points.

    Totals now and then test for convergence, and leave the iterates as they are. If the user
    gave no step, a run that diverges or stalls starts again with half of it.
    """
    net = party.net
    fixed_rounds = party.settings.rounds
    yield from _require_neighbours(net)
    stopping = _StoppingRule(party, objective)
    yield from stopping.measure_initial_loss()
    if party.resume is None:
        step = yield from _first_step(party, objective)
        done = 0
        push_sum = begin(party, objective, step)
    else:
        arrays = party.resume.arrays
        numbers = party.resume.numbers
        step = numbers["step"]
        done = int(numbers["done"])
        state = arrays["state"].copy()
        gradient = arrays["gradient"]
        push_sum = PushSum(party, objective.gradient, step, state, gradient)
    while True:
        count = min(max(_FIRST_CHECK, done // 4), _MOST_BETWEEN_CHECKS)
        if fixed_rounds is not None:
            count = min(fixed_rounds - done, _MOST_BETWEEN_CHECKS)
        party.enter("exchanging")
        if done == 0:
            yield from push_sum.open()
            done = 1
            count = count - 1
        yield from push_sum.run(done, count)
        done += count
        party.enter("finishing" if done == fixed_rounds else "totals")
        decision, mean = yield from stopping.check(push_sum, step, done)
        if decision.relative_error is not None:
            party.record(decision.relative_error)
        if decision.action == "stop" and mean is not None:
            answer = mean if decision.answer is None else decision.answer
            require_shape(net, answer, mean.shape)
            return party.solution(answer, step, own=push_sum.x)
        if decision.action == "halve":
            step = step / 2
            done = 0
            push_sum = begin(party, objective, step)
        else:
            arrays = {"state": push_sum.state, "gradient": push_sum.last_gradient}
            party.save(arrays, step=step, done=done)


def _require_neighbours(net: Network) -> Steps[None]:
    """Theorem 2: a party with a single neighbour in round 0 or 1 is an open book to it."""
    others = np.array(net.graph.receivers[net.me] + net.graph.senders[net.me])
    window = yield from net.schedule.window(EXCHANGES, 0)
    for round_number in (0, 1):
        if len(set(others[window[round_number]].tolist())) < 2:
            message = (
                f"The schedule gives {net.names[net.me]} fewer than two neighbours in round "
                f"{round_number}, so the paper method would expose its gradients. Add parties "
                "or edges, or use another method."
            )
            raise InputError(message, public=message)


def _first_step(party: Party, objective: Objective) -> Steps[float]:
    """The user's step, or the objective's usual one, or 0.25 over the mean curvature."""
    if step := party.settings.step or objective.usual_step:
        return step
    found = yield from evaluate(party.net, objective, objective.start())

    def from_curvature() -> float:
        steepest = float(np.linalg.norm(ConvergenceTest(objective, found).model.hessian, 2))
        return 0.25 * party.net.size / (steepest or 1.0)

    return (yield from decide(party.net, float, from_curvature))


class _StoppingRule:
    """The stop test. Every party feeds its totals; the leader rules."""

    def __init__(self, party: Party, objective: Objective) -> None:
        self._party = party
        self._objective = objective
        self._usual_loss = self._best = math.inf
        self._best_round = self._halvings = 0

    def measure_initial_loss(self) -> Steps[None]:
        """Learn how large the loss is around the start, to know divergence by."""
        self._objective.require_unchanged()
        start = self._objective.start()
        losses = [self._objective.value_and_gradient(start + shift)[0] for shift in (-1, 0, 1)]
        sums = yield from total(self._party.net, {"loss": np.array(losses)}, strict=False)
        self._usual_loss = float(np.abs(sums["loss"]).max(initial=0))
        yield from decide(self._party.net, bool, lambda: True)

    def check(
        self, push_sum: PushSum, step: float, done: int
    ) -> Steps[tuple[_Decision, Array | None]]:
        net = self._party.net
        objective = self._objective
        average = yield from push_sum.mean_iterate()
        mean = yield from decide_array(
            net, push_sum.y.shape, lambda: average if np.isfinite(average[0]) else None
        )
        if mean is None:
            rule = partial(self._fail, step, "diverged")
        elif self._party.settings.rounds is not None:
            objective.require_unchanged()
            loss, _ = objective.value_and_gradient(mean)
            sums = yield from total(net, {"loss": loss}, strict=False)
            rule = partial(self._rule_on_loss, sums["loss"], step)
        else:
            found = yield from evaluate(net, objective, mean, way=1.0)
            spread = np.square(push_sum.x - mean).sum()
            sums = yield from total(net, {"spread": spread}, strict=False)
            rule = partial(self._rule_on_evaluation, found, sums["spread"], step, done)
        return (yield from decide(net, _Decision, rule)), mean

    def _has_diverged(self, loss: float, done: int) -> bool:
        # Round 0 scatters the iterates widely, and they need some rounds to return.
        return not loss < np.inf or loss > self._usual_loss * (10 if done >= 100 else 1e6)

    def _rule_on_loss(self, loss: Array, step: float) -> _Decision:
        if self._has_diverged(float(loss), self._party.rounds):
            return self._fail(step, "diverged")
        return _Decision("stop" if self._party.rounds == self._party.settings.rounds else "go on")

    def _rule_on_evaluation(
        self, found: Evaluation, spread: Array, step: float, done: int
    ) -> _Decision:
        if found.model is None or self._has_diverged(found.model.loss, done // 5):
            return self._fail(step, "diverged")
        test = ConvergenceTest(self._objective, found, plain_weight=1.0)
        disagreement = math.sqrt(spread) / test.plain_size if spread else 0.0
        error = max(test.relative_error, disagreement) if disagreement < 1 else 1.0

        def stop() -> _Decision:
            answer = test.optimum()
            return _Decision("stop", error, None if found.accuracy is None else answer)

        tolerance = self._objective.aim.tolerance
        if test.converged and disagreement <= tolerance:
            return stop()
        if self._party.rounds >= MAX_ROUNDS:
            test.give_up(
                self._party.rounds,
                "A fixed step is slow on this problem. Use the tracking or the sealed method.",
            )
        # Unlike the relative error, this has no cap, so it shows progress from afar too.
        remaining = found.model.decrement + math.sqrt(spread * found.model.steepest)
        if remaining < self._best or self._best == math.inf:
            self._best = remaining
            self._best_round = done
        elif done > 2 * self._best_round + 20 * self._party.net.size + 500:
            if test.near_rounding and (disagreement if found.accuracy else error) <= 10 * tolerance:
                return stop()
            return self._fail(step, "stalled")
        return _Decision("go on", error)

    def _fail(self, step: float, how: str) -> _Decision:
        settings = self._party.settings
        if settings.step or settings.rounds or self._halvings >= _MOST_HALVINGS:
            raise ConvergenceError(
                f"The paper method {how} with step {step:.3g}. Give a smaller step, leave out "
                "--step and --rounds to have one found, or use the tracking method."
            )
        self._halvings += 1
        self._best = math.inf
        return _Decision("halve", 1.0)


METHOD = Method(
    run=paper,
    leaks="Other parties may recover your gradients and your whole objective.",
    link_keys="shared",
    reads=("step", "weight_range"),
    exchanges=True,
    # Theorem 2 needs honest neighbours in the first two rounds.
    complete_rounds=2,
)
