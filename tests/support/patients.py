"""Synthetic patients, an honest plan for them, and the three ways to pry."""

import numpy as np
import pandas as pd


def patients(sizes=(150, 400, 900), names=("north", "south", "east")):
    rng, rows = np.random.default_rng(1), sum(sizes)
    age = np.clip(rng.normal(60, 16, rows), 10, 99).round().astype(int)
    day = rng.integers(1, 1096, rows)
    table = pd.DataFrame(
        {
            "pid": rng.permutation(rows) + 1,
            "age": age,
            "day": day,
            "month": (day - 1) // 31,
            "sex": rng.choice(["F", "M"], rows),
            "area": rng.choice([f"A{number:02}" for number in range(20)], rows),
            "hiv": (rng.random(rows) < 0.08).astype(int),
            "lab": np.exp(rng.normal(4.4, 0.3, rows)).round(1),
            "dead": (rng.random(rows) < age / 150).astype(int),
        }
    )
    ends = np.cumsum(sizes)
    parts = zip(names, ends - sizes, ends, strict=True)
    return {name: table.iloc[start:end].reset_index(drop=True) for name, start, end in parts}


HONEST = {
    "version": 1,
    "title": "Age and death",
    "purpose": "To see who dies.",
    "variables": {
        "band": "cut(age, c(0, 50, 70, Inf))",
        "status": "ifelse(dead == 1, 'dead', 'alive')",
    },
    "cohort": {"Adults": "age >= 18", "Early": "day <= 1000"},
    "steps": {
        "table1": {"describe": True, "features": ["age", "sex", "band"], "by": "status"},
        "main": {"formula": "status ~ band + sex + log(lab)", "family": "binomial"},
        "women": {"formula": "lab ~ age", "where": "sex == 'F'"},
        "curves": {"formula": "Surv(day, dead) ~ sex", "times": [30, 90, 365]},
    },
}


def _hinges(column, middle):
    return [f"maximum({column} - {middle + step}, 0)" for step in (-1, 0, 1)]


def prying(day="day", age="age", secret="hiv", cells="area:C(band) + lab:C(month):sex", pid="pid"):
    """Each route as a step."""
    before, at, after = _hinges(day, 100)
    products = " + ".join(f"I({secret} + 10):{hinge}" for hinge in _hinges(age, 61))
    return {
        "knots": {"formula": f"{after} ~ 0 + {before} + {at} + {products}", "covariance": True},
        "crossed": {"formula": f"{secret} ~ 0 + {cells}", "covariance": True},
        "numbers": {
            "formula": f"Surv({pid}, {secret} == 9) ~ {secret}",
            "times": list(range(1, 1001)),
        },
    }


def with_steps(plan, **steps):
    """In the middle, where nobody looks."""
    known = list(plan["steps"].items())
    half = len(known) // 2
    return plan | {"steps": dict([*known[:half], *steps.items(), *known[half:]])}
