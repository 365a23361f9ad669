"""Results as Python programs see them."""

import math
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hushsum._api.result_files import read_record, replacing, save_record
from hushsum._results.record import Record
from hushsum._results.summary import Coefficient, coefficient_table, summarise
from hushsum_agent.data.options import ReadOptions
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models import FAMILIES

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """The end of a run. Printing it gives a summary.

    `x` is the minimiser. `converged` is False only after a fixed number of `rounds`. `parties`
    are those whose data is in the result, and `privacy` says what they could learn.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.x: Array = np.array(record.x or list((record.coefficients or {}).values()))
        self.converged: bool = record.status == "converged"
        self.method: str = record.method
        self.rounds: int = record.rounds
        self.parties: tuple[str, ...] = record.parties
        self.privacy: str = record.privacy
        self.warnings: tuple[str, ...] = record.warnings

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files of `--out`. `load_result` reads them back."""
        with replacing(Path(folder)):
            save_record(self._record, Path(folder))

    def __repr__(self) -> str:
        return summarise(self._record)


class FitResult(Result):
    """A fitted regression. A number that the data cannot give is NaN."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.coefficients: dict[str, float] = dict(record.coefficients or {})
        self.std_errors: dict[str, float] = {
            term: _or_nan(error) for term, error in (record.std_errors or {}).items()
        }
        self.n_rows: int = record.n_rows or 0
        self.rows_left_out: int = record.rows_left_out or 0
        self.deviance: float = _or_nan(record.deviance)
        self.aic: float = _or_nan(record.aic)

    @property
    def table(self) -> "pd.DataFrame":
        """By term: estimate, std_error, statistic (t or z), p_value, ci_low and ci_high (95%)."""
        import pandas as pd

        rows = coefficient_table(self._record)
        return pd.DataFrame(rows, columns=list(Coefficient._fields)).set_index("term")

    def predict(
        self, data: "str | PathLike[str] | pd.DataFrame", *, read: ReadOptions | None = None
    ) -> Array:
        """The fitted mean of each new row, computed here. A row with a missing value gives NaN."""
        from hushsum_agent.data.design.matrix import predict_matrix

        model, layout = self._record.model, self._record.layout
        if layout is None:
            raise InputError("This result has no layout, which --json leaves out. Use --out's.")
        matrix, offset = predict_matrix(model, layout, data, read or ReadOptions())
        return FAMILIES[model.family].mean(matrix @ self.x + (0 if offset is None else offset))


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def result_of(record: Record) -> Result:
    return FitResult(record) if record.coefficients else Result(record)


def load_result(path: str | PathLike[str]) -> Result:
    """Open a saved result, from its folder or its result.json. A regression is a `FitResult`."""
    return result_of(read_record(Path(path)))
