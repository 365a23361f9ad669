"""The steps of a description: Table 1, or survival curves."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from hushsum_agent.data.design.evaluation import evaluate, factor_labels
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.measures import follow_up
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.guards import Guards
from hushsum_agent.owner.terms import count_cells, count_measures, count_values
from hushsum_agent.run.warnings import Warnings
from hushsum_core import limits
from hushsum_core.arrays import Codes
from hushsum_core.errors import InputError, listed
from hushsum_core.methods.party import Party, Solution
from hushsum_core.models.describe.cohort import count_cohort
from hushsum_core.models.describe.curves import survival_curves
from hushsum_core.models.describe.table import OTHER, Feature, describe
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.formula import Factor
from hushsum_core.models.formula.levels import places_among
from hushsum_core.models.model import Model
from hushsum_core.models.results import Estimates, Findings, Fit, row_counts
from hushsum_core.network import Steps
from hushsum_core.network.totals import decide, total

_EVERYONE = "all"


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
    width = len(model.times or ()) + sum(len(levels.get(f, ())) + 3 for f in factors)
    yield from decide(net, bool, partial(_require_a_table, len(names), width))
    counts = (
        []
        if model.describe
        else [
            *count_measures(frame, layout, cap, everything),
            *count_cells(frame, layout, everything),
        ]
    )
    sums = yield from guards.check_counts(net, counts, cap, columns=0)
    cells = yield from guards.cells(net, cap, warn=not model.describe)
    sums |= yield from total(net, (yield from warnings.shares(net)))
    party.enter("totals")
    groups = np.zeros(frame.rows_used, np.intp) if by is None else _codes(frame.data, by, names)
    if model.times is None:
        views = list(map(frame.rows_of, factors))
        withheld = yield from guards.too_few_parties(net, [len(view.rows) > 0 for view in views])
        features = [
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
        if by is not None:
            names.append(OTHER)
        findings = yield from describe(
            cells, features, names, groups, partial(count_values, cap=cap)
        )
    else:
        entry, time = follow_up(frame.data, formula)
        assert time is not None
        rows = (entry, time, frame.outcome(())[0])
        findings = yield from survival_curves(
            cells, model.times, names or [_EVERYONE], groups, rows
        )
    party.enter("finishing")

    def estimates() -> Estimates:
        return replace(
            row_counts(sums),
            findings=findings,
            warnings=(*warnings.pooled(sums), *_lost_times(model, findings)),
        )

    solution = Solution(np.empty(0), True, 0, [])
    return Fit(solution, (yield from decide(net, Estimates, estimates)))


def cohort_steps(
    party: Party, model: Model, guards: Guards, frame: ModelFrame, cap: int
) -> Steps[Fit]:
    cells = yield from guards.cells(party.net, cap, warn=False)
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


def _lost_times(model: Model, findings: Findings) -> tuple[str, ...]:
    curves = (findings.curves or {}).items()
    short = [name for name, steps in curves if len(steps) < len(model.times or ())]
    warning = (
        f"The curve of {listed(short)} lacks some of the times, at which nobody is left or which "
        "would set a few events apart."
    )
    return (warning,) if short else ()
