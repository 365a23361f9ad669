"""One party's data, checked against the model and ready to join a fit."""

import math
from typing import Self

import numpy as np

from hushsum_agent.data.design.matrix import (
    build_matrix,
    evaluate,
    factor_labels,
    level_codes,
    misfit,
)
from hushsum_agent.data.design.variables import Variables, column_uses, known_words
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Request, Source, Table, read_table
from hushsum_core import limits
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.layout import Layout, Schema, SchemaColumn
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.formula import Factor, Formula, model_formula, name_key
from hushsum_core.models.formula.expressions import POOLED
from hushsum_core.models.formula.parser import column_factor
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.formula.tokens import level_order
from hushsum_core.models.model import Model
from hushsum_core.network.totals import Shares

# Text that differs in each of this many rows is taken for names, which peers must not be shown.
_IDENTIFIER_ROWS = 20


class SiteData:
    """One site's rows for one model. `open` raises for what can be judged without the others."""

    def __init__(self, table: Table, model: Model, options: ReadOptions, party: str) -> None:
        self._model = model
        self.columns_used: tuple[str, ...] = tuple(table.columns)
        formula = model_formula(model, self.columns_used)
        uses = column_uses(formula, (formula.outcome, formula.offset, formula.weights))
        self._data = data = Variables(table, uses, options)
        if (weights := self._values(formula.weights)) is not None:
            problem = f"the weight {model.weights!r} is negative"
            data.require(weights >= 0, problem, "Weights must be zero or more.", weights)
            data.keep(weights > 0)
        if not formula.outcome.node.is_pooled:
            self._outcome(formula, None)
        for factor in formula.predictors:
            if factor.form == "number" and not factor.node.is_pooled:
                self._values(factor)
        self._schema = Schema(party, self._columns(party), self._levels(formula, table.label))
        self.rows_used: int = len(data.rows)
        self.rows_left_out: int = table.rows - self.rows_used
        self.fingerprint: bytes = data.fingerprint()
        self.notes: list[str] = table.notes + self._comparison_notes(formula, table.label)
        if not self.rows_used:
            empty = ", ".join(map(repr, data.wholly_missing[:10])) if table.rows else ""
            cause = f" (no value at all in {empty})" if empty else ""
            self.notes.append(f"{table.label} has no complete row{cause}, so it adds nothing.")

    @classmethod
    def open(cls, source: Source, model: Model, options: ReadOptions, *, party: str) -> Self:
        def choose(header: list[str]) -> dict[str, bool]:
            formula = model_formula(model, header)
            uses = column_uses(formula, (formula.outcome, formula.offset, formula.weights))
            return {use.name: use.as_levels for use in uses.values()}

        named = model_formula(model)
        # A misspelt name among the declared levels would leave a code to pass for a number.
        names = (*columns_of(named.factors).values(), *named.removed, *model.levels)
        request = Request(names, choose, known_words(named))
        return cls(read_table(source, options, request), model, options, party)

    def schema(self) -> Schema:
        return self._schema

    def moments(self, layout: Layout) -> Shares | None:
        """This site's share of the next total for `with_moments`, or None if none is needed."""
        if all(m.centre is not None and m.scale is not None for m in layout.moments):
            return None
        pooled = {
            node.key: (node.args[0], factor.label)
            for factor in model_formula(self._model, layout.columns).factors
            for node in factor.node.walk()
            if node.op in POOLED
        }
        if pooled.keys() != {moment.key for moment in layout.moments}:
            raise misfit()
        share = []
        for moment in layout.moments:
            node, label = pooled[moment.key]
            values = evaluate(self._data, node, label)
            with np.errstate(all="ignore"):
                if moment.centre is not None:
                    values = np.square(values - moment.centre)
                share.append(float(values.sum()))
            if not math.isfinite(share[-1]):
                message = f"{label} overflows. Rescale its column."
                raise InputError(message, public=message)
        return {"rows": self.rows_used, "moments": np.array(share)}

    def design(self, layout: Layout) -> Design:
        if set(map(name_key, layout.columns)) != self._data.names.keys():
            raise misfit()
        formula = model_formula(self._model, layout.columns)
        offset, weights = self._values(formula.offset), self._values(formula.weights)
        return Design(
            names=layout.names,
            matrix=build_matrix(self._data, formula, layout),
            outcome=self._outcome(formula, layout),
            offset=np.zeros(self.rows_used) if offset is None else offset,
            weights=np.ones(self.rows_used) if weights is None else weights,
            intercept=0 if () in formula.terms else None,
            left_out=self.rows_left_out,
        )

    def _values(self, factor: Factor | None) -> Array | None:
        return None if factor is None else evaluate(self._data, factor.node, factor.label)

    def _outcome(self, formula: Formula, layout: Layout | None) -> Array:
        label, family = formula.outcome.label, FAMILIES[self._model.family]
        values = evaluate(self._data, formula.outcome.node, label, layout.moments if layout else ())
        problem = f"the outcome {label} is outside the {self._model.family} family's range"
        self._data.require(family.accepts(values), problem, family.outcome_advice, values)
        return values

    def _comparison_notes(self, formula: Formula, where: str) -> list[str]:
        """A slip in the spelling of y == "yes" gives no error, only zeros."""
        notes = []
        nodes = (node for factor in formula.factors for node in factor.node.walk())
        for column, text in dict.fromkeys(node.args for node in nodes if node.compares_text):
            if declared := formula.declared.get(column.key):
                level_codes(self._data, column_factor(column.text), declared)
            levels = self._data.labels[name_key(column.text)].levels
            alike = [level for level in levels if level.casefold() == text.text.casefold()]
            if levels and alike != [text.text]:
                other = next((level for level in alike if level != text.text), None)
                finding = f"has {other!r}, which does not equal" if other else "never equals"
                notes.append(f"{where}: column {column.text!r} {finding} {text.text!r}.")
        return notes

    def _columns(self, party: str) -> tuple[SchemaColumn, ...]:
        kinds = self._data.kinds
        return tuple(
            SchemaColumn(
                name,
                numeric_at=party if kinds.get(key) == "number" else None,
                text_at=party if kinds.get(key) == "text" else None,
            )
            for key, name in self._data.names.items()
        )

    def _levels(self, formula: Formula, where: str) -> dict[str, tuple[str, ...]]:
        """The levels to show to peers. Declared ones are only checked."""
        data, found = self._data, {}
        for factor in formula.predictors:
            is_text = factor.form == "bare" and data.kinds.get(name_key(factor.label)) == "text"
            if declared := formula.levels_of(factor):
                level_codes(data, factor, declared)
            elif is_text or factor.form == "category":
                codes, names = factor_labels(data, factor)
                levels = [names[code] for code in np.unique(codes)]
                if is_text and len(levels) == len(codes) >= _IDENTIFIER_ROWS:
                    raise InputError(
                        f"{where}: the text in {factor.label!r} differs in every row, like an "
                        "identifier, and as a category it would be shown to the other parties. "
                        f"Leave it out with --features, or write C({factor.key}) if you mean it.",
                        public=f"its column {factor.label!r} looks like an identifier",
                    )
                limits.require_within(
                    len(levels),
                    limits.MAX_LEVELS,
                    f"levels of {factor.label}",
                    f"Merge some in {where}, or leave it out.",
                )
                limits.require_within(
                    max(map(len, levels), default=0),
                    limits.MAX_NAME_CHARS,
                    f"characters in a level of {factor.label}",
                    f"Shorten it in {where}, or leave the column out.",
                )
                found[factor.key] = tuple(sorted(levels, key=level_order))
        limits.require_within(
            sum(len(levels) - 1 for levels in found.values()),
            limits.MAX_COLUMNS,
            "model columns",
            "Use fewer categories or levels.",
        )
        return found
