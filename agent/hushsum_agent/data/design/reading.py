"""Reading the columns that some models need, once for all of them."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping

from hushsum_agent.data.design.uses import column_uses, known_words
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.edits import read_edited
from hushsum_agent.data.options import ColumnEdit, ReadOptions
from hushsum_agent.data.tables import Selection, Source, Table
from hushsum_agent.data.tables.table import ColumnError
from hushsum_core.errors import InputError
from hushsum_core.models.formula import model_formula, name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model

Permit = Callable[[Collection[str]], None]


@dataclasses.dataclass
class TableReader:
    """`permit` gets a model's columns before any is read: those named, then those that `.` adds.

    A description of all columns leaves out those that are not permitted or cannot be read. With
    a `codebook`, only its columns are read.
    """

    source: Source
    options: ReadOptions
    edits: Mapping[str, ColumnEdit] = dataclasses.field(default_factory=dict)
    permit: Permit = lambda columns: None
    party: str = ""
    codebook: Collection[str] = ()

    def read(self, model: Model) -> Table:
        table, _ = self.read_for_some({"": model})
        return table

    def read_for_some(self, models: Mapping[str, Model]) -> tuple[Table, dict[str, InputError]]:
        """With the fault of each model that cannot have the columns that it needs.

        If that holds for all of them, the first fault is raised.
        """
        faults: dict[str, InputError] = {}
        while viable := {name: model for name, model in models.items() if name not in faults}:
            try:
                return self._read(viable, faults), faults
            except ColumnError as error:
                faults |= dict.fromkeys(_needing(viable, error.column), error)
            except InputError as error:
                if error not in faults.values():
                    raise
        raise next(iter(faults.values()))

    def _read(self, models: Mapping[str, Model], faults: dict[str, InputError]) -> Table:
        @contextlib.contextmanager
        def blaming(name: str) -> Iterator[None]:
            try:
                yield
            except InputError as error:
                faults[name] = error
                raise

        def choose(header: list[str]) -> dict[str, bool]:
            as_text: dict[str, bool] = {}
            spellings: dict[str, str] = {}
            for name, model in models.items():
                available = list(self.codebook) or header
                if model.describe:
                    available = list(filter(self._permitted, available))
                with blaming(name):
                    uses = column_uses(model_formula(model, available))
                    self.permit([use.name for use in uses.values()])
                for key, use in uses.items():
                    column = spellings.setdefault(key, use.name)
                    as_text[column] = as_text.get(column, False) or use.as_levels
            return as_text

        names: list[str] = []
        words: list[str] = []
        for name, model in models.items():
            formula = model_formula(model)
            with blaming(name):
                self.permit(columns_of(formula.expressions).values())
            names += _named_columns(model)
            words += known_words(formula)
        selection = Selection(
            tuple(dict.fromkeys(names)), choose, tuple(dict.fromkeys(words)), party=self.party
        )
        return read_edited(self.source, self.options, selection, self.edits)

    def _permitted(self, name: str) -> bool:
        with contextlib.suppress(InputError):
            self.permit([name])
            return True
        return False


def _named_columns(model: Model) -> list[str]:
    """A misspelt name among the declared levels would leave a code to pass for a number."""
    formula = model_formula(model)
    variables = set(map(name_key, formula.variables))
    declared = [name for name in model.levels if name_key(name) not in variables]
    return [*columns_of(formula.expressions).values(), *formula.removed, *declared]


def _needing(models: Mapping[str, Model], column: str) -> list[str]:
    """Those that name it, or else those that take every column, or else all."""
    naming = [
        name for name in models if name_key(column) in map(name_key, _named_columns(models[name]))
    ]
    return naming or [name for name in models if models[name].takes_other_columns] or list(models)


def own_part(table: Table, model: Model) -> Table:
    """The model's columns. What reading them uses up or finds leaves the whole table as it is."""
    uses = column_uses(model_formula(model, tuple(table.columns)))
    return dataclasses.replace(
        table,
        columns={name: cells for name, cells in table.columns.items() if name_key(name) in uses},
        notes=list(table.notes),
        doubts=[d for d in table.doubts if not d.column or name_key(d.column) in uses],
    )


def read_variables(table: Table, model: Model, options: ReadOptions, party: str) -> Variables:
    """In all rows. `table` is the model's `own_part`."""
    formula = model_formula(model, tuple(table.columns))
    uses = column_uses(formula)
    if model.describe and model.features is None:
        required = columns_of([*formula.roles.get("by", ()), *formula.measures, *formula.filters])
        for key, use in uses.items():
            use.optional = key not in required
    return Variables(table, uses, options, party)
