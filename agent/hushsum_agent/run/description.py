"""The steps of a description: Table 1, or survival curves."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from hushsum_agent.data.design.evaluation import evaluate, factor_labels
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.measures import follow_up, measure
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.guards import Guards
from hushsum_agent.owner.terms import count_cells, count_measures, count_values
from hushsum_agent.run.warnings import Warnings
from hushsum_core import limits
from hushsum_core.arrays import Array, Codes
from hushsum_core.errors import InputError, listed
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.describe.cohort import count_cohort
from hushsum_core.models.describe.curves import survival_curves
from hushsum_core.models.describe.differences import compare_groups
from hushsum_core.models.describe.table import OTHER, Feature, describe
from hushsum_core.models.design.coding import Levels
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.formula import Factor
from hushsum_core.models.formula.levels import places_among
from hushsum_core.models.model import Model
from hushsum_core.models.results import Estimates, Findings, Fit, row_counts
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import decide, total

_EVERYONE = "all"
_WIDE_BOUND = 0.01


def description_steps(
    party: Party,
    model: Model,
    guards: Guards,
    warnings: Warnings,
    frame: ModelFrame,
    layout: Layout,
    cap: int,
) -> Steps[Fit]:
    net = party.net
    formula = frame.formula_in(layout)
    everything = slice(None)
    by = formula.role("by")
    levels = layout.categories(formula)
    factors = [factor for factor in formula.predictors if factor != by]
    names = [] if by is None else list(levels[by])
    width = sum(len(levels.get(factor, ())) + 3 for factor in factors)
    if model.times is not None:
        width = len(model.times) or 1
    yield from decide(net, bool, partial(_require_a_table, len(names), width))
    counts = list(count_measures(frame, layout, cap, everything))
    if not model.describe:
        counts += count_cells(frame, layout, everything)
    sums = yield from guards.check_counts(net, counts, cap, columns=0)
    sums |= yield from guards.total(net, warnings.first_shares())
    sums |= yield from total(net, (yield from warnings.shares(net, sums)))
    cells = guards.cells(net, cap)
    party.enter("totals")
    groups = np.zeros(frame.rows_used, np.intp) if by is None else _codes(frame.data, by, names)
    weights = measure(frame.data, formula, "weights")
    if model.times is None:
        features = yield from _features(net, guards, frame, factors, levels)
        if by is not None:
            names.append(OTHER)
        count = partial(count_values, cap=cap)
        findings = yield from describe(cells, features, names, groups, count, weights)
    else:
        # Nobody asks for the grid, so among strangers it keeps to the rule even where guards warn.
        cells = dataclasses.replace(cells, least=0 if warnings.local else guards.min_count)
        rows = _follow_up(frame, weights)
        findings = yield from survival_curves(
            cells, model.times, names or [_EVERYONE], groups, rows, weighted=weights is not None
        )
    party.enter("finishing")

    def estimates() -> Estimates:
        return replace(
            row_counts(sums),
            findings=compare_groups(findings, tests=model.tests),
            warnings=(*warnings.pooled(sums), *_curve_warnings(model, findings)),
        )

    solution = Solution(np.empty(0), True, 0, [])
    return Fit(solution, (yield from decide(net, Estimates, estimates)))


def _features(
    net: Network, guards: Guards, frame: ModelFrame, factors: Sequence[Factor], levels: Levels
) -> Steps[list[Feature]]:
    views = list(map(frame.rows_of, factors))
    withheld = yield from guards.too_few_parties(net, [len(view.rows) > 0 for view in views])
    return [
        Feature(
            factor.label,
            np.searchsorted(frame.data.rows, view.rows),
            _codes(view, factor, levels[factor]).astype(np.float64)
            if factor in levels
            else evaluate(view, factor.node, factor.label),
            (*levels[factor], OTHER) if factor in levels else None,
            bool(alone),
        )
        for factor, view, alone in zip(factors, views, withheld, strict=True)
    ]


def _follow_up(frame: ModelFrame, weights: Array | None) -> Design:
    entry, time = follow_up(frame.data, frame.formula)
    events = frame.outcome(())[0]
    weights = np.ones(len(events)) if weights is None else weights
    no_columns = np.empty((len(events), 0))
    return Design((), no_columns, events, 0 * events, weights, None, time=time, entry=entry)


def cohort_steps(
    party: Party, model: Model, guards: Guards, frame: ModelFrame, cap: int
) -> Steps[Fit]:
    yield from guards.total(party.net, {})
    cells = guards.cells(party.net, cap)
    criteria = [name for name, _ in model.cohort]
    findings = yield from count_cohort(cells, criteria, frame.remaining)
    return Fit(Solution(np.empty(0), True, 0, []), Estimates(0, 0, 0, findings=findings))


def _require_a_table(groups: int, width: int) -> bool:
    if not width:
        raise InputError("No column can be described at every party. Name some with --features.")
    limits.require_within(groups, limits.MAX_GROUPS, "groups", "Merge some.")
    limits.require_within(width * max(groups, 1), limits.MAX_CELLS, "cells", "Ask for fewer.")
    return True


def _codes(data: Variables, factor: Factor, agreed: Sequence[str]) -> Codes:
    """A level that no site has named comes after the agreed ones."""
    codes, own = factor_labels(data, factor)
    return np.array(places_among(own, agreed), dtype=np.intp)[codes] % (len(agreed) + 1)


def _curve_warnings(model: Model, findings: Findings) -> Iterator[str]:
    curves = findings.curves or {}
    if lost := [name for name, steps in curves.items() if not steps]:
        yield f"There is no curve of {listed(lost)}, since it would set a few events apart."
    asked = len(model.times or ())
    if short := [name for name, steps in curves.items() if 0 < len(steps) < asked]:
        yield f"The curve of {listed(short)} lacks the last times, at which nobody is left."
    errors = {name: max(s.error or 0 for s in steps) for name, steps in curves.items() if steps}
    if wide := [name for name, error in errors.items() if error > _WIDE_BOUND]:
        yield (
            f"The curve of {listed(wide)} may be up to {max(errors.values()):.2g} from Kaplan and "
            "Meier's, because few rows are at risk and events are counted several at a time. Each "
            "time has its own bound."
        )
