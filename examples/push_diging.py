"""Your own algorithm: Push-DIGing, for least squares on a directed graph that changes."""

import numpy as np

import hushsum

STEP = 0.02
ROUNDS = 600


def rows(party):
    random = np.random.default_rng(party)
    matrix = random.normal(size=(5, 3))
    return matrix, matrix @ [1.0, -2.0, 3.0] + random.normal(size=5)


def push_diging(me):
    matrix, observed = rows(me.parties.index(me.name))
    u = np.zeros(3)
    weight = 1.0
    tracker = gradient = -observed @ matrix
    for _ in range(ROUNDS):
        share = np.concatenate([u - STEP * tracker, tracker, [weight]]) / (len(me.receivers) + 1)
        mixed = share + sum(me.exchange(dict.fromkeys(me.receivers, share)).values())
        u, tracker, weight = mixed[:3], mixed[3:6], mixed[6]
        previous = gradient
        gradient = (matrix @ (u / weight) - observed) @ matrix
        tracker = tracker + gradient - previous
    return u / weight


if __name__ == "__main__":
    for party, x in enumerate(hushsum.spawn([push_diging] * 5, edge_prob=0.8)):
        print(f"party{party}: {x.tolist()}")
