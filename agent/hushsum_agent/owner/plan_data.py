"""A site's table as a plan needs it: read once, and made into one step's rows at a time."""

from collections.abc import Mapping
from functools import cached_property, partial

from hushsum_agent.data.departures import departures
from hushsum_agent.data.design.fitted import fitted_values
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.reading import TableReader, own_part, read_variables
from hushsum_agent.data.design.uses import column_uses
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.hashes import ColumnSummary, summarise_columns
from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Source
from hushsum_agent.data.tables.spelling import is_number
from hushsum_agent.owner.policy import Policy, check_columns, check_rows
from hushsum_core.errors import InputError
from hushsum_core.models.formula import level_name, model_formula, name_key
from hushsum_core.models.results import Fit
from hushsum_core.study.plan import Plan


class PlanData:
    """Making it fails if the table cannot be read, or has the columns of no step.

    `departures` from the codebook are for the owner alone. Each stops the steps that it concerns.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        edits: Mapping[str, ColumnEdit],
        plan: Plan,
        policy: Policy,
        party: str,
    ) -> None:
        self._options = options
        self._models = plan.models
        self._policy = policy
        self._party = party
        self._codebook = {name_key(name): column for name, column in plan.codebook.items()}
        permit = partial(check_columns, policy)
        reader = TableReader(source, options, edits, permit, party, plan.codebook)
        self.table, self._faults = reader.read_for_some(plan.models)
        self.table.ranged = {key for key, column in self._codebook.items() if column.range}
        self.departures = departures(self.table, plan.codebook, options)
        self._latest: dict[str, ModelFrame] = {}
        self._fits: dict[str, Fit] = {}

    @cached_property
    def summaries(self) -> dict[str, ColumnSummary]:
        levels: dict[str, set[str]] = {}
        for step in self._models.keys() - self._faults.keys():
            formula = model_formula(self._models[step], tuple(self.table.columns))
            for key, use in column_uses(formula).items():
                if use.as_levels:
                    levels.setdefault(key, set()).update(use.expected)
        return summarise_columns(self.table, self._options, levels)

    def frame(self, step: str) -> ModelFrame:
        """Raises InputError if the step cannot run here. Only the latest frame is kept."""
        if step in self._faults:
            raise self._faults[step]
        if step not in self._latest:
            self._latest.clear()
            self._require_codebook(step)
            self._predict_for(step)
            frame = ModelFrame(self.table, self._models[step], self._options, self._party)
            check_rows(self._policy, frame.rows_used)
            self._latest[step] = frame
        return self._latest[step]

    def note_fit(self, step: str, fit: Fit) -> None:
        """Until then, the step's predictions are stand-ins, which serve only for a review."""
        self._fits[step] = fit
        self.table.fitted.pop(step, None)
        self._latest.clear()

    def _predict_for(self, step: str) -> None:
        needed = model_formula(self._models[step]).predicted_by
        for source in needed:
            if source not in self.table.fitted:
                rows = self.all_rows(source)
                fit = self._fits.get(source)
                self.table.fitted[source] = fitted_values(rows, self._models[source], fit)
        self.table.awaits_fits = not self._fits.keys() >= set(needed)

    def _require_codebook(self, step: str) -> None:
        uses = column_uses(model_formula(self._models[step], tuple(self.table.columns)))
        if found := [self.departures[key] for key in uses if key in self.departures]:
            raise InputError(" ".join(found))
        for key, use in uses.items() if self._codebook else ():
            # A labelled column would give its codes, on which the codebook says nothing.
            levels = self._codebook[key].spellings
            if use.as_number and not all(map(is_number, map(level_name, levels))):
                raise InputError(
                    f"{use.name!r} is used as a number, but its levels in [columns] are words. "
                    f"Compare it with one, as in I({use.name} == {levels[-1]!r})."
                )

    def problems(self) -> list[str]:
        """For the owner: each departure from the codebook, and whatever else stops a step."""
        found = list(self.departures.values())
        for step in self._models:
            try:
                self.frame(step)
            except InputError as fault:
                if not any(known in str(fault) for known in found):
                    found.append(str(fault))
        return found

    def all_rows(self, step: str) -> Variables:
        """The step's columns, before any row is left out."""
        if step in self._faults:
            raise self._faults[step]
        self._predict_for(step)
        model = self._models[step]
        return read_variables(own_part(self.table, model), model, self._options, self._party)
