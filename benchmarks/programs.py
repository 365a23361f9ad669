"""A program's calls among six agents in 3 unknowns, beside new runs and built-in rounds."""

import time
from functools import cache, partial

import numpy as np
import psutil

import hushsum
from measuring import Reading, heading, in_turns, median, row, spread

AGENTS = 6
ROUNDS = 2000
SOLVES = {"sealed": 100, "tracking": 20}
START = np.zeros(3)


@cache
def sensor(party: int):
    random = np.random.default_rng(party)
    return random.normal(size=(4, 3)), random.normal(size=4)


def cost(party: int, reading: int):
    matrix, noise = sensor(party)
    observed = matrix @ [1, 2, 3 + reading / 100] + noise

    def objective(x):
        residual = matrix @ x - observed
        return residual @ residual, 2 * residual @ matrix

    return objective


def new_solve(method: str) -> Reading:
    began = time.perf_counter()
    hushsum.solve([cost(party, 0) for party in range(AGENTS)], START, method=method)
    return {"ms": 1e3 * (time.perf_counter() - began)}


def warm_solves(method: str, me) -> int:
    x = START
    for reading in range(SOLVES[method]):
        x = me.solve(cost(me.parties.index(me.name), reading), x, method=method).x
    return SOLVES[method]


def built_in_rounds(me) -> int:
    return me.solve(cost(me.parties.index(me.name), 0), START, rounds=ROUNDS).rounds


def push_diging(me) -> int:
    objective = cost(me.parties.index(me.name), 0)
    u = START
    weight = 1.0
    tracker = gradient = objective(u)[1]
    for _ in range(ROUNDS):
        share = np.concatenate([u - 0.01 * tracker, tracker, [weight]]) / (len(me.receivers) + 1)
        mixed = share + sum(me.exchange(dict.fromkeys(me.receivers, share)).values())
        u, weight = mixed[:3], mixed[6]
        previous = gradient
        gradient = objective(u / weight)[1]
        tracker = mixed[3:6] + gradient - previous
    return ROUNDS


def timed(work) -> Reading:
    def program(me):
        me.sum(0)
        began = time.perf_counter()
        count = work(me)
        return 1e3 * (time.perf_counter() - began) / count

    return {"ms": max(hushsum.spawn([program] * AGENTS))}


def warm_calls(repeats: int) -> None:
    pairs = {
        f"A warm `{method}` solve, and a new one": (
            partial(timed, partial(warm_solves, method)),
            partial(new_solve, method),
        )
        for method in SOLVES
    }
    pairs["A round of Push-DIGing, and a built-in one"] = (
        partial(timed, push_diging),
        partial(timed, built_in_rounds),
    )
    heading("Compared", "The first, ms", "The second, ms", "Times as fast")
    for label, trials in pairs.items():
        ours, other = in_turns(dict(zip("ab", trials, strict=True)), repeats).values()
        ratio = median(other, "ms") / median(ours, "ms")
        row(label, spread(ours, "ms", ".2f"), spread(other, "ms", ".2f"), f"{ratio:.2f}")


def memory_over_calls(repeats: int) -> None:
    """One long run says more than several. Of each 100 calls, one is a solve and nine are sums."""

    def program(me):
        sizes = []
        objective = cost(me.parties.index(me.name), 0)
        for call in range(1, 100_001):
            if call % 100 == 0:
                me.solve(objective, START, method="sealed")
            elif call % 10 == 0:
                me.sum(START)
            else:
                me.exchange(dict.fromkeys(me.receivers, START))
            if call in (10_000, 50_000, 100_000):
                sizes.append(psutil.Process().memory_info().rss / 1e6)
        return sizes

    heading("Party", "MB after 10,000 calls", "50,000", "100,000")
    for party, sizes in enumerate(hushsum.spawn([program] * 3)):
        row(party, *(f"{size:.2f}" for size in sizes))
