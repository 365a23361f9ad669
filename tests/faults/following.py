"""Sensors that follow a moving target and log each answer, and the check of those logs."""

import json
import time
from pathlib import Path

import numpy as np

SIX = ("north", "south", "east", "west", "upper", "lower")


def reading(name, number):
    matrix = np.random.default_rng(SIX.index(name)).normal(size=(3, 2))
    noise = np.random.default_rng([SIX.index(name), number]).normal(size=3)
    return matrix, matrix @ (10 * np.sin(number / 50 * np.array([1, 2])) + 20) + noise


def cost(name, number):
    matrix, observed = reading(name, number)

    def objective(x):
        residual = matrix @ x - observed
        return residual @ residual, 2 * residual @ matrix

    return objective


def follow(folder, pause, me):
    """Each reading is a solve, and then a vote on whether the file `stop` is there."""
    x = np.zeros(2)
    while True:
        number, voting = divmod(me.calls, 2)
        if voting:
            if me.sum(Path(folder, "stop").exists()):
                return me.calls
            time.sleep(pause)
        else:
            method = ("sealed", "tracking")[number % 2]
            result = me.solve(cost(me.name, number), x, method=method)
            x = result.x
            with Path(folder, f"{me.name}.jsonl").open("a") as log:
                log.write(json.dumps([number, result.parties, x.tolist()]) + "\n")


def answers(folder, name):
    path = Path(folder, f"{name}.jsonl")
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def worst_error(folder):
    """Of every answer, against the central one for the parties that it names."""
    errors = []
    for name in SIX:
        for number, parties, x in answers(folder, name):
            assert name in parties
            matrices, observed = zip(*(reading(party, number) for party in parties), strict=True)
            central = np.linalg.lstsq(np.vstack(matrices), np.concatenate(observed), rcond=None)[0]
            errors.append(np.abs(x / central - 1).max())
    return max(errors)
