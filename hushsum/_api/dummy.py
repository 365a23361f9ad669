"""Sites that are invented from a plan's codebook, on which to rehearse the plan.

Columns are drawn independently, and evenly among the intervals into which the plan cuts them. A
row that fails a condition then draws one column after another again, and keeps each draw with which
it fails no more conditions than before. So even a narrow cohort fills.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hushsum_agent.data.design.evaluation import rows_meeting
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Table
from hushsum_agent.data.tables.spelling import plain_number
from hushsum_agent.data.tables.values import Labels
from hushsum_agent.owner.sheet.cuts import cuts_of
from hushsum_core.arrays import Array, Mask
from hushsum_core.errors import InputError
from hushsum_core.models.formula import Factor, Formula, Node, model_formula, name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.study.codebook import Column
from hushsum_core.study.plan import Plan

_SITES = ("dummy1", "dummy2", "dummy3")
_LEAST_ROWS = 400
_ROWS_PER_LEVEL = 10
_ROWS_PER_STEP = 40
_ROWS_PER_ID = 8
_REDRAWS = 200
# Some rows are left to fall out of the cohort, so that the flow chart has something to show.
_SHARE_IN_COHORT = 0.8
# The share of each value that the plan asks about: a missing one, or an exact number.
_SHARE_SINGLED_OUT = 0.2
# Dates lie within so many days of those that the plan names, or else of 2020-01-01.
_DATE_REACH = 1000
_USUAL_DATE = 18_262.0


def dummy_sites(plan: Plan) -> dict[str, pd.DataFrame]:
    """The same plan always gets the same rows."""
    if not plan.codebook:
        raise InputError(
            "Dummy rows are made from a codebook. Give the plan [columns], as docs/plans.md shows."
        )
    formulas = [model_formula(model, tuple(plan.codebook)) for model in plan.models.values()]
    random = np.random.default_rng(0)
    names = plan.sites or _site_names(formulas)
    return {name: _Site(plan, formulas, name, random).table() for name in names}


def _nodes(formulas: Sequence[Formula]) -> Iterator[Node]:
    return (node for each in formulas for factor in each.expressions for node in factor.node.walk())


def _site_names(formulas: Sequence[Formula]) -> list[str]:
    """Those that party() is compared with, and at least one other."""
    compared = (n.args for n in _nodes(formulas) if n.compares_text and n.args[0].op == "party")
    named = list(dict.fromkeys(text.text for _, *texts in compared for text in texts))
    return [*named, *_SITES[: max(1, len(_SITES) - len(named))]]


class _Site:
    """A column's draws are numbers: its values, its days since 1970, or its levels' places."""

    def __init__(
        self, plan: Plan, formulas: Sequence[Formula], name: str, random: np.random.Generator
    ) -> None:
        self._random = random
        self._columns = {name_key(name): column for name, column in plan.codebook.items()}
        levels = sum(len(column.spellings) for column in self._columns.values())
        chosen = dict.fromkeys(f for each in formulas for f in each.filters[len(plan.cohort) :])
        self._rows = max(_LEAST_ROWS, _ROWS_PER_LEVEL * levels, _ROWS_PER_STEP * len(chosen))
        self._cuts = [
            cut
            for model, formula in zip(plan.models.values(), formulas, strict=True)
            for cut in cuts_of(model, formula)
            if cut.subject.op == "column" and isinstance(cut.at, float)
        ]
        self._sometimes_missing = {n.args[0].key for n in _nodes(formulas) if n.op == "is_na"}
        self._data = Variables(Table(name, {}, self._rows, str), {}, ReadOptions(), name)
        self._data.names = {name_key(name): name for name in plan.codebook}
        self._data.dates = {key for key, each in self._columns.items() if each.type == "date"}
        self._draws: dict[str, Array] = {}
        for key in self._columns:
            self._set(key, self._draw(key))
        everyone = np.ones(self._rows, dtype=bool)
        in_cohort = random.random(self._rows) < _SHARE_IN_COHORT
        turns = random.integers(len(chosen) + 1, size=self._rows)
        presumed = dict.fromkeys(f for each in formulas for f in _presumed(each, self._data.dates))
        self._meet(
            [
                *((condition, everyone) for condition in presumed),
                *((criterion, in_cohort) for criterion in formulas[0].filters[: len(plan.cohort)]),
                *((where, turns == turn) for turn, where in enumerate(chosen)),
            ]
        )

    def _meet(self, conditions: list[tuple[Factor, Mask]]) -> None:
        """Each in its rows. A row that still fails at the end is left as it is."""
        by_column: dict[str, list[tuple[Factor, Mask]]] = {}
        for condition, rows in conditions:
            for part in _parts(condition):
                for key in columns_of([part]):
                    by_column.setdefault(key, []).append((part, rows))
        for _ in range(_REDRAWS):
            for key, own in by_column.items():
                if (failures := self._failures(own)).any():
                    before = self._draws[key]
                    self._set(key, self._draw(key))
                    kept = (failures > 0) & (self._failures(own) <= failures)
                    self._set(key, np.where(kept, self._draws[key], before))

    def _failures(self, conditions: list[tuple[Factor, Mask]]) -> Array:
        failures = np.zeros(self._rows)
        for condition, rows in conditions:
            # The run itself reports a condition that cannot be computed.
            with contextlib.suppress(InputError):
                failures += rows & ~rows_meeting(self._data, condition, rows)
        return failures

    def _draw(self, key: str) -> Array:
        column = self._columns[key]
        if column.levels or column.type == "id":
            count = len(column.spellings) or self._rows // _ROWS_PER_ID
            drawn = self._random.integers(count, size=self._rows).astype(np.float64)
        else:
            drawn = self._numbers(key, column)
        if column.type == "date":
            # One person's dates often lie close together.
            for other in sorted(self._data.dates & self._draws.keys() - {key}):
                days = self._random.normal(0, _DATE_REACH ** self._random.random(self._rows))
                drawn = np.where(self._some(), self._draws[other] + days.round(), drawn)
        if Node("column", text=key).key in self._sometimes_missing:
            drawn[self._some()] = np.nan
        return drawn

    def _some(self) -> Mask:
        return self._random.random(self._rows) < _SHARE_SINGLED_OUT

    def _set(self, key: str, draws: Array) -> None:
        self._draws[key] = self._data.numbers[key] = draws
        column = self._columns[key]
        if column.levels or column.type == "id":
            names = column.spellings or tuple(map(str, range(self._rows // _ROWS_PER_ID)))
            codes = np.nan_to_num(draws, nan=-1).astype(np.int32)
            self._data.labels[key] = Labels(codes, list(names))
            # Words have no number, and the run refuses to use them as one.
            numbers = [float(plain_number(name, ".") or place) for place, name in enumerate(names)]
            self._data.numbers[key] = np.array([*numbers, np.nan])[codes]

    def _numbers(self, key: str, column: Column) -> Array:
        """Whole ones, unless the range or a cut has decimals."""
        cuts = [cut for cut in self._cuts if name_key(cut.subject.text) == key]
        points = [float(cut.at) for cut in cuts]
        dates = points or [_USUAL_DATE]
        low, high = column.range or (int(min(dates)) - _DATE_REACH, int(max(dates)) + _DATE_REACH)
        edges = np.unique(np.clip([low, *points, high], low, high))
        interval = self._random.integers(len(edges) - 1, size=self._rows)
        drawn = self._random.uniform(edges[interval], edges[interval + 1])
        if isinstance(low + high, int) and not (edges % 1).any():
            drawn = drawn.round()
        if exact := [cut.at for cut in cuts if cut.kind == "value" and cut.at in edges]:
            drawn = np.where(self._some(), self._random.choice(exact, self._rows), drawn)
        return drawn

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame({self._data.names[key]: draws for key, draws in self._draws.items()})
        for key, name in self._data.names.items():
            if levels := self._columns[key].spellings:
                table[name] = table[name].map(dict(enumerate(levels)))
            elif key in self._data.dates:
                table[name] = pd.to_datetime(table[name], unit="D")
        return table


def _parts(condition: Factor) -> Iterator[Factor]:
    """The sides of each &, which a row can come to meet one at a time."""
    if condition.node.op != "logical_and":
        yield condition
        return
    for side in condition.node.args:
        yield from _parts(dataclasses.replace(condition, node=side))


def _presumed(formula: Formula, dates: set[str]) -> Iterator[Factor]:
    """What real rows meet without being asked: that times, weights and the like are positive."""

    def positive_parts(node: Node) -> Iterator[Node]:
        columns = {name_key(arg.text) if arg.op == "column" else "" for arg in node.args}
        if node.op == "subtract" and columns <= dates:
            yield node
        for arg in node.args if node.op != "ifelse" else ():
            yield from positive_parts(arg)
        if node.op in ("log", "log2", "log10", "sqrt"):
            yield node.args[0]
        if node.op == "divide":
            yield Node("abs", node.args[1:])

    parts = [part for factor in formula.factors for part in positive_parts(factor.node)]
    parts += [f.node for role in ("time", "weights", "failures") if (f := formula.role(role))]
    if (entry := formula.role("entry")) and (time := formula.role("time")):
        parts.append(Node("subtract", (time.node, entry.node)))
    for part in parts:
        condition = Node("greater", (part, Node("number")))
        yield Factor("", condition, condition.key, "number")
