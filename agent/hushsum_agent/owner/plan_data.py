"""A site's table as a plan needs it: read once, and made into one step's rows at a time."""

from collections.abc import Mapping
from functools import cached_property, partial

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.reading import TableReader, own_part, read_variables
from hushsum_agent.data.design.uses import column_uses
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.hashes import ColumnSummary, summarise_columns
from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Source
from hushsum_agent.owner.policy import Policy, check_columns, check_rows
from hushsum_core.models.formula import model_formula
from hushsum_core.study.plan import Plan


class PlanData:
    """Making it fails if the table cannot be read, or has the columns of no step."""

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
        reader = TableReader(source, options, edits, partial(check_columns, policy), party)
        self.table, self._faults = reader.read_for_some(plan.models)
        self._latest: dict[str, ModelFrame] = {}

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
            frame = ModelFrame(self.table, self._models[step], self._options, self._party)
            check_rows(self._policy, frame.rows_used)
            self._latest[step] = frame
        return self._latest[step]

    def all_rows(self, step: str) -> Variables:
        """The step's columns, before any row is left out."""
        if step in self._faults:
            raise self._faults[step]
        model = self._models[step]
        return read_variables(own_part(self.table, model), model, self._options, self._party)
