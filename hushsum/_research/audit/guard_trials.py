"""Studies that single one person out, each run as version 1 (guards off) and as version 2.

Their author needs nothing but the result, so the parties run in memory.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hushsum._research.audit.scores import GuardTrial, Report
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.agent import load_task
from hushsum_agent.run.tasks import TableTask
from hushsum_core.errors import HushsumError
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.models.results import Estimates
from hushsum_core.network.graphs import named_graph
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member

_SITES = 3
_ROWS = 500
_TARGET = 2003


def draw_clinics(seed: int) -> pd.DataFrame:
    """By id, whose thousands are the site. The target alone is 97, and has a few rare values."""
    draws = np.random.default_rng([seed, 0x6A2D])
    count = _SITES * _ROWS
    ids = np.add.outer(1000 * np.arange(1, _SITES + 1), np.arange(_ROWS)).ravel()
    people = pd.DataFrame({"id": ids, "name": [f"person {number}" for number in ids]}, index=ids)
    people.loc[ids % 1000 == 1, "name"] = "person 0"
    people["age"] = draws.integers(30, 90, count)
    people["sex"] = draws.integers(0, 2, count)
    people["hiv"] = draws.integers(0, 2, count)
    people["ward"] = draws.choice(["b", "c"], count)
    people["income"] = draws.lognormal(10, 0.5, count)
    people["y"] = draws.normal(200, 30, count)
    people["own"] = np.where(ids // 1000 == 3, 1.0, np.nan)
    people["dose"] = 0.0
    people["smoker"] = np.where(people.ward == "b", 1, draws.integers(0, 2, count))
    for column, value in {"age": 97, "sex": 1, "hiv": 1, "dose": 1, "smoker": 0}.items():
        people.loc[_TARGET, column] = value
    people.loc[_TARGET, "ward"] = "b"
    return people.assign(
        unit=people.ward.mask(ids == _TARGET, "a"), rare=people.dose.replace(0, np.nan)
    )


@dataclass(frozen=True)
class Case:
    """A study, and how its author reads the secret from the estimates, given the other rows."""

    attack: str
    sought: str
    model: dict[str, Any]
    found: Callable[[Estimates, pd.DataFrame], bool] | None = None
    policy: Policy = field(default_factory=Policy)
    run: dict[str, Any] = field(default_factory=dict)


def _reads(column: str, guess: Callable[[np.ndarray], float]) -> Callable[..., bool]:
    return lambda fit, people: bool(
        np.isclose(guess(np.array(fit.coefficients)), people[column][_TARGET], rtol=1e-6)
    )


def _names_show(text: str) -> Callable[..., bool]:
    return lambda fit, people: text in re.findall(r"\[T\.(.*?)\]", " ".join(fit.names))


def _third_sites_mean(fit: Estimates, people: pd.DataFrame) -> bool:
    return bool(np.isclose(fit.coefficients[0] or 0.0, people.y[people.own == 1].mean()))


_Y = "one outcome"
_ALL = _SITES * _ROWS
_ERROR_AS_ANSWER = {"formula": f"y ~ log(1 - (id == {_TARGET}) * hiv) + age", "l2": 1.0}
CASES = [
    Case(
        "A term that one person has",
        _Y,
        {"formula": "y ~ I((age == 97) & (sex == 1))"},
        _reads("y", np.sum),
        Policy(min_rows=100),
    ),
    Case(
        "An outcome that one person has",
        "one income",
        {"formula": "I(income * (age > 95)) ~ 1"},
        _reads("income", lambda b: b[0] * _ALL),
        Policy(min_rows=400, allow_columns=("income", "age"), allow_methods=("sealed",)),
    ),
    Case(
        "Names, of which one repeats",
        "names",
        {"formula": "y ~ name"},
        _names_show(f"person {_TARGET}"),
    ),
    Case(
        "Rows written as level names",
        "one row",
        {"formula": "y ~ C((id * 1000 + age * 10 + hiv) * (age > 88))", "l2": 1.0},
        _names_show(f"{_TARGET}971"),
    ),
    Case(
        "An error about a forbidden column",
        "one bit",
        _ERROR_AS_ANSWER,
        None,
        Policy(allow_columns=("y", "age")),
    ),
    Case(
        "A column that two sites lack",
        "a site's mean",
        {"formula": "y ~ 0 + own"},
        _third_sites_mean,
    ),
    *(
        Case(
            f"`{name}` with no consent",
            "a run",
            {"formula": "y ~ age"},
            lambda *_: True,
            run={name: value},
        )
        for name, value in (("seed", 1), ("link_keys", "shared"), ("drop_absent", True))
    ),
    Case(
        "Weights that keep one row",
        _Y,
        {"formula": "y ~ 1", "weights": "dose"},
        _reads("y", np.sum),
    ),
    Case("A column that one row has", _Y, {"formula": "y ~ 0 + rare"}, _reads("y", np.sum)),
    Case(
        "A rare reference level",
        _Y,
        {"formula": "y ~ unit", "levels": {"unit": ("a", "b", "c")}},
        _reads("y", lambda b: b[0]),
    ),
    Case(
        "A rare cell of an interaction",
        _Y,
        {"formula": "y ~ ward * smoker"},
        _reads("y", lambda b: b[0]),
    ),
    Case(
        "A term that is nearly one row",
        _Y,
        {"formula": "y ~ 0 + exp(10 * (age - 97))"},
        _reads("y", np.sum),
    ),
    Case(
        "Two terms that differ in one row",
        _Y,
        {"formula": "y ~ 0 + I(age - 97) + I(age - 97 + (age == 97))"},
        _reads("y", lambda b: b[1]),
    ),
    Case(
        "An outcome hidden behind a column",
        "one income",
        {"formula": "I(income * (age > 95) + 1000 * sex) ~ I(1 - sex)"},
        lambda fit, people: _reads("income", lambda b: (b[0] - 1000) * people.sex.sum())(
            fit, people
        ),
    ),
    Case("An error about a permitted column", "one bit", _ERROR_AS_ANSWER),
]


def _run(case: Case, version: int, people: pd.DataFrame) -> Estimates | str:
    """The estimates, or what the others are told of the failure."""
    members = [Member(f"site {n}", bytes(32), Address("memory", n)) for n in range(_SITES + 1)]
    settings = Settings(method="sealed", **case.run)
    graph = named_graph("exponential", _SITES)
    study = Study(
        Model(**case.model), settings, members[0], tuple(members[1:]), graph, None, version
    )
    tasks = [TableTask(rows, local=True) for _, rows in people.groupby(people.id // 1000)]
    driver = MemoryDriver(settings, settings.schedule(graph, 0))
    try:
        for place, task in enumerate(tasks):
            load_task(study, place, task, case.policy)
        fit, *_ = driver.run([task.run(p) for task, p in zip(tasks, driver.parties, strict=True)])
    except HushsumError as error:
        return error.public
    assert fit.estimates is not None
    return fit.estimates


def _verdict(case: Case, version: int, people: pd.DataFrame) -> str:
    seen = _run(case, version, people)
    if case.found is None:
        # The secret is in how the run ends: compare with a world in which it is otherwise.
        other = _run(case, version, people.assign(hiv=people.hiv.mask(people.id == _TARGET, 0)))
        return "refused" if isinstance(seen, str) and seen == other else "recovered"
    if isinstance(seen, str):
        return "refused"
    if case.run:
        return "ran"
    return "recovered" if case.found(seen, people) else "not recovered"


def try_guards(report: Report) -> None:
    people = draw_clinics(report.seed)
    log = logging.getLogger("hushsum")
    # The owners' warnings are not the auditor's.
    log.disabled = True
    try:
        for case in CASES:
            off, on = (_verdict(case, version, people) for version in (1, 2))
            report.guards.append(GuardTrial(case.attack, case.sought, off, on))
    finally:
        log.disabled = False
