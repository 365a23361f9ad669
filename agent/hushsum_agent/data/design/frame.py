"""One party's data, checked against the model and ready to join a fit."""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from hushsum_agent.data.design.coding_checks import comparison_doubts, comparisons
from hushsum_agent.data.design.evaluation import evaluate, factor_labels, rows_meeting, rows_with
from hushsum_agent.data.design.matrix import (
    build_matrix,
    joint_codes,
    level_codes,
    misfit,
    offset_of,
)
from hushsum_agent.data.design.measures import (
    drop_weightless_rows,
    exposure_doubts,
    follow_up,
    measure,
    outcome_and_trials,
    outcome_of,
)
from hushsum_agent.data.design.reading import TableReader, own_part, read_variables
from hushsum_agent.data.design.value_checks import far_value_doubts, magnitudes, one_outcome_doubts
from hushsum_agent.data.design.variables import Variables, identifies
from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Source, Table
from hushsum_core import limits
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError, listed
from hushsum_core.models.design.layout import Layout, Moment
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.formula import Factor, Formula, model_formula, name_key
from hushsum_core.models.formula.factors import column_factor
from hushsum_core.models.formula.levels import level_order
from hushsum_core.models.formula.nodes import POOLED
from hushsum_core.models.formula.roles import GROUPINGS
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model
from hushsum_core.models.outcomes import COUNT


class ModelFrame:
    """One site's rows for one model. Making it raises for what can be judged without the others.

    `levels` has, for each category whose levels are not declared, the number of rows at each.
    `remaining` has the table's rows, and those that remain after each filter. Of the last,
    `rows_left_out` are incomplete.
    """

    def __init__(self, table: Table, model: Model, options: ReadOptions, party: str) -> None:
        self.model = model
        self.label = table.label
        self.header_in_doubt = table.header_in_doubt
        self.table_rows = table.rows
        table = own_part(table, model)
        self.data = data = read_variables(table, model, options, party)
        formula = model_formula(model, tuple(data.names.values()))
        selected = np.ones(table.rows, dtype=bool)
        self.remaining = [table.rows]
        for condition in formula.filters:
            # Until the fit, all that can be said is that these rows may be used.
            if not (table.awaits_fits and condition.node.has("predict")):
                selected = rows_meeting(data, condition, selected)
            self.remaining.append(int(selected.sum()))
        if model.describe and model.features is None:
            groups = columns_of(formula.roles.get("by", ()))
            for key in (data.dates | data.identifiers) - groups.keys():
                data.forget(key)
        self.columns_used: tuple[str, ...] = tuple(data.names.values())
        self.formula = formula = model_formula(model, self.columns_used)
        needed = formula.factors
        if model.describe:
            needed = (*formula.roles.get("by", ()), *formula.roles.get("weights", ()))
        complete = rows_with(data, needed, selected)
        self.magnitudes = magnitudes(data)
        table.doubts += far_value_doubts(data, table.ranged)
        if outcome := None if formula.ordered_outcome else formula.role("outcome"):
            table.doubts += one_outcome_doubts(data, outcome, selected, complete)
        data.keep(complete)
        data.require_finite()
        complete_rows = self.rows_used
        drop_weightless_rows(data, formula)
        follow_up(data, formula)
        if outcome and not outcome.node.is_pooled:
            self.outcome(())
        for factor in formula.factors:
            for node in factor.node.walk():
                if node.op in POOLED:
                    evaluate(data, node.args[0], factor.label)
        self.levels: dict[Factor, dict[str, int]] = {}
        self.identifiers: list[Factor] = []
        for factor in formula.coded:
            self._read_factor(factor)
        self.rows_left_out: int = self.remaining[-1] - self.rows_used
        self.notes = table.notes
        self.doubts = list(self._doubts_alone(table, complete_rows))

    @classmethod
    def open(cls, source: Source, model: Model, options: ReadOptions, party: str = "") -> Self:
        return cls(TableReader(source, options, party=party).read(model), model, options, party)

    @property
    def rows_used(self) -> int:
        return len(self.data.rows)

    def without_rows(self) -> Self:
        emptied = copy.copy(self)
        emptied.data = copy.copy(self.data)
        emptied.data.keep(np.zeros(self.rows_used, dtype=bool))
        return emptied

    def named_levels(self, least: int) -> dict[Factor, tuple[str, ...]]:
        """The undeclared levels that have `least` rows. Their order says nothing of the rows."""
        return {
            factor: tuple(sorted((name for name in rows if rows[name] >= least), key=level_order))
            for factor, rows in self.levels.items()
        }

    def pooled_arguments(self, layout: Layout) -> list[tuple[Factor, Array]]:
        """For each of the layout's moments, a factor that has it and the values that it centres."""
        pooled = {
            node.key: (factor, evaluate(self.data, node.args[0], factor.label))
            for factor in self.formula_in(layout).factors
            for node in factor.node.walk()
            if node.op in POOLED
        }
        if pooled.keys() != {moment.key for moment in layout.moments}:
            raise misfit()
        return [pooled[moment.key] for moment in layout.moments]

    def moments(self, layout: Layout) -> Array | None:
        """This site's share of the next total for `with_moments`, or None if none is needed."""
        if all(m.centre is not None and m.scale is not None for m in layout.moments):
            return None
        share = []
        for moment, (_, values) in zip(layout.moments, self.pooled_arguments(layout), strict=True):
            with np.errstate(all="ignore"):
                summed = values if moment.centre is None else np.square(values - moment.centre)
                share.append(float(summed.sum()))
        return np.array(share)

    def formula_in(self, layout: Layout) -> Formula:
        """The model with the columns that `.` stands for in their agreed order and spelling."""
        agreed = set(map(name_key, layout.columns))
        own = self.data.names.keys()
        if agreed - own or (own - agreed and not self.model.describe):
            raise misfit()
        same = layout.columns == self.columns_used
        return self.formula if same else model_formula(self.model, layout.columns)

    def design(self, layout: Layout) -> Design:
        formula = self.formula_in(layout)
        data = self.data
        if (ordered := formula.ordered_outcome) is None:
            outcome, trials = self.outcome(layout.moments)
        else:
            outcome, trials = level_codes(data, ordered, layout.outcome_levels).astype(float), None
        entry, time = follow_up(data, formula)
        weights = np.ones(self.rows_used)
        for factor in (measure(data, formula, "weights"), trials):
            weights *= 1 if factor is None else factor
        strata, groups, clusters = (joint_codes(data, formula.roles.get(r, ())) for r in GROUPINGS)
        return Design(
            names=layout.names,
            matrix=build_matrix(data, formula, layout),
            outcome=outcome,
            offset=offset_of(data, formula, layout.moments),
            weights=weights,
            intercept=0 if () in formula.terms else None,
            has_offset="offset" in formula.roles,
            trials=trials,
            time=time,
            entry=entry,
            strata=strata,
            groups=groups,
            clusters=clusters,
            outcome_levels=len(layout.outcome_levels),
        )

    def rows_of(self, factor: Factor) -> Variables:
        """A description uses all of each column's values."""
        return self._complete_in(factor) if self.model.describe else self.data

    def _complete_in(self, factor: Factor) -> Variables:
        return self.data.part(factor, rows_with(self.data, [factor]))

    def outcome(self, moments: Sequence[Moment]) -> tuple[Array, Array | None]:
        return outcome_and_trials(self.data, self.formula, self.model, moments)

    def _doubts_alone(self, table: Table, complete_rows: int) -> Iterator[Doubt]:
        data = self.data
        formula = self.formula
        yield from table.doubts
        if not table.rows:
            yield Doubt("no rows")
        elif 2 * complete_rows < self.remaining[-1]:
            empty = listed([repr(name) for name in data.wholly_missing])
            cause = f" There is no value at all in {empty}." if empty else ""
            if not (complete_rows or empty):
                cause = " Its columns have their values on different rows. Bring them onto one."
            yield Doubt(
                "rows",
                detail=f"It has {complete_rows:,} complete rows of {self.remaining[-1]:,}.{cause}",
            )
        if outcome_of(self.model) is COUNT:
            yield from exposure_doubts(data, formula)
        for key, texts in comparisons(formula).items():
            if key not in data.names:
                continue
            factor = column_factor(data.names[key])
            if declared := formula.declared.get(factor.key):
                level_codes(self._complete_in(factor), factor, declared)
            else:
                yield from comparison_doubts(data.names[key], data.labels[key].levels, texts)

    def _read_factor(self, factor: Factor) -> None:
        data = self.rows_of(factor)
        declared = self.formula.levels_of(factor)
        column = name_key(factor.node.text) if factor.node.op == "column" else ""
        is_text = factor.form == "bare" and data.kinds.get(column) in ("text", "codes")
        if not (declared or is_text or factor.form == "category"):
            if (factor.form == "number" or column in data.dates) and not factor.node.is_pooled:
                evaluate(data, factor.node, factor.label)
            return
        codes, names = factor_labels(data, factor)
        if column in data.identifiers or identifies(codes):
            if is_text:
                raise InputError(
                    f"{self.label}: most rows have a text of their own in {factor.label!r}, like "
                    "an identifier, and as a category it would be shown to the other parties. "
                    f"Leave it out, with `- {factor.key}` in a formula or with --features."
                )
            self.identifiers.append(factor)
        if declared:
            level_codes(data, factor, declared)
            return
        counts = np.bincount(codes).tolist()
        rows = self.levels[factor] = {names[code]: n for code, n in enumerate(counts) if n}
        advice = f"Merge or shorten the levels in {self.label}, or leave the column out."
        limits.require_within(len(rows), limits.MAX_LEVELS, f"levels of {factor.label}", advice)
        longest = max(map(len, rows), default=0)
        what = f"characters in a level of {factor.label}"
        limits.require_within(longest, limits.MAX_NAME_CHARS, what, advice)
