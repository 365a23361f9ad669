"""Results as Python programs see them."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from hushsum._api.result_files import read_record, replacing, save_record
from hushsum._results.description import description_numbers, description_table
from hushsum._results.plan import PlanRecord, summarise_plan
from hushsum._results.record import Record
from hushsum._results.regression import (
    Coefficient,
    Ratio,
    coefficient_table,
    contrast_table,
    ratio_table,
)
from hushsum._results.summary import summarise
from hushsum_agent.data.options import ReadOptions
from hushsum_core.arrays import Array
from hushsum_core.errors import HushsumError, InputError
from hushsum_core.limits import MAX_COVARIANCE_COLUMNS
from hushsum_core.models.options import REGRESSION
from hushsum_core.models.prediction import fitted_means
from hushsum_core.models.results import JointTest

if TYPE_CHECKING:
    import pandas as pd

    from hushsum_agent.data.tables import Source


class Result:
    """The end of a run. Printing it gives a summary.

    `x` is the minimiser, which the `method` reached in `rounds`. `converged` is False only if you
    fixed their number. `parties` are those whose data is in the result, and `privacy` says what
    they could learn. Always read the `warnings`. `detours` maps each link that was down, as
    (sender, receiver), to the parties that last carried it, or to none if the relay did.
    `history` has pairs of a round and the estimated relative distance to the optimum by then.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.x: Array = np.array(record.numbers(), float)
        self.converged: bool = record.status == "converged"
        self.method: str = record.method
        self.rounds: int = record.rounds
        self.history: tuple[tuple[int, float], ...] = record.history
        self.parties: tuple[str, ...] = record.parties
        self.privacy: str = record.privacy
        self.warnings: tuple[str, ...] = record.warnings
        self.detours: dict[tuple[str, str], tuple[str, ...]] = {
            detour.link: detour.carriers for detour in record.traffic.detours
        }

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files of `--out`. `load_result` reads them back."""
        with replacing(Path(folder)):
            save_record(self._record, Path(folder))

    def __repr__(self) -> str:
        return summarise(self._record)

    def _repr_html_(self) -> str | None:
        return _for_notebook(self._record)


class FitResult(Result):
    """The `Result` of a regression. A number that the data cannot give is NaN.

    `coefficients` and `std_errors` are dicts by term. `n_rows`, `rows_left_out`, `n_events`,
    `deviance`, `null_deviance`, `r_squared`, `aic`, `auc`, `auc_interval`, `aic_ml`, `group_sd`,
    `residual_sd`, `theta` and `concordance` are as in `--json`.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.coefficients: dict[str, float] = dict(
            zip(record.coefficients or (), self.x.tolist(), strict=True)
        )
        self.std_errors: dict[str, float] = {
            term: _or_nan(error) for term, error in (record.std_errors or {}).items()
        }
        self.n_rows: int = record.n_rows or 0
        self.rows_left_out: int = record.rows_left_out or 0
        self.deviance: float = _or_nan(record.deviance)
        self.aic: float = _or_nan(record.aic)
        self.null_deviance: float = _or_nan(record.null_deviance)
        self.r_squared: float = _or_nan(record.r_squared)
        self.auc: float = _or_nan(record.auc)
        self.group_sd: float = _or_nan(record.group_sd)
        self.residual_sd: float = _or_nan(record.residual_sd)
        self.n_events: int | None = record.n_events
        self.auc_interval: tuple[float, float] = record.auc_interval or (math.nan, math.nan)
        self.aic_ml: float = _or_nan(record.aic_ml)
        self.theta: float = _or_nan(record.theta)
        self.concordance: float = _or_nan(record.concordance)

    @property
    def table(self) -> "pd.DataFrame":
        """By term: estimate, std_error, statistic (t or z), p_value, ci_low and ci_high (95%)."""
        return _frame(coefficient_table(self._record), Coefficient._fields)

    @property
    def ratios(self) -> "pd.DataFrame":
        """By term: the odds, rate or hazard ratio, ci_low and ci_high. Empty if Gaussian."""
        return _frame(ratio_table(self._record), Ratio._fields)

    @property
    def joint_tests(self) -> "pd.DataFrame":
        """By category or spline: Wald's statistic (F or chi-squared), df and p_value."""
        return _tests(self._record.joint_tests)

    @property
    def proportional_hazards(self) -> "pd.DataFrame":
        """Of a Cox model, by term and for all: the test's statistic, df and p_value."""
        return _tests(self._record.proportional_hazards)

    @property
    def likelihood_ratio(self) -> "pd.DataFrame":
        """Of a plan's step, by the step that it is compared with: statistic, df and p_value."""
        return _tests(self._record.likelihood_ratio)

    @property
    def contrasts(self) -> "pd.DataFrame":
        """Those of a plan's step, by name, with the columns of `table`."""
        return _frame(contrast_table(self._record), Coefficient._fields)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The coefficients' covariance matrix."""
        if self._record.covariance is None:
            raise InputError(
                "This result has no covariance matrix. There is none with an l1 penalty, with "
                f"over {MAX_COVARIANCE_COLUMNS} columns, or in a result of Hushsum 1.0. In a "
                "study, a plan's step must ask for it, with `covariance = true`."
            )
        rows = zip(self.coefficients, np.array(self._record.covariance, float), strict=True)
        return _frame([(term, *row) for term, row in rows], ("", *self.coefficients))

    def predict(
        self,
        data: "Source",
        *,
        read: ReadOptions | None = None,
        party: str | None = None,
    ) -> Array:
        """The fitted mean of each new row, computed here, with any random intercept at zero.

        A Cox model gives the hazard relative to a row of zeros, or to the mean row if its notes say
        so. An ordinal model gives a column for the probability of each level. A row gives NaN if
        it has a missing value or is not estimable. `party` is for party().
        """
        from hushsum_agent.data.design.matrix import predict_matrix

        model = self._record.model
        layout = self._record.layout
        if layout is None:
            raise InputError("This result has no layout, which --json leaves out. Use --out's.")
        matrix, offset = predict_matrix(model, layout, data, read or ReadOptions(), party)
        return fitted_means(model, layout, self.coefficients, self._record.centre, matrix, offset)


class Description(Result):
    """The `Result` of `describe`.

    `n_rows`, `columns`, `groups`, `smd`, `p_values`, `curves`, `medians` and `log_rank` are as in
    `--json`, where None is suppressed.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.n_rows: int = record.n_rows or 0
        self.columns: dict[str, Any] = msgspec.to_builtins(record.columns or {})
        self.groups: dict[str, Any] = msgspec.to_builtins(record.groups or {})
        self.curves: dict[str, Any] = msgspec.to_builtins(record.curves or {})
        self.smd: dict[str, float] = dict(record.smd or {})
        self.p_values: dict[str, float] = dict(record.p_values or {})
        self.medians: dict[str, Any] = msgspec.to_builtins(record.medians or {})
        self.log_rank: dict[str, Any] | None = msgspec.to_builtins(record.log_rank)

    @property
    def numbers(self) -> "pd.DataFrame":
        """A data frame of the figures as numbers, with NaN for those that are not given."""
        import pandas as pd

        headings, *rows = description_numbers(self._record)
        names = [name for name in headings if name not in ("group", "column", "level")]
        return pd.DataFrame(rows, columns=list(headings)).astype(dict.fromkeys(names, float))

    @property
    def table(self) -> "pd.DataFrame":
        """A data frame of the text that is printed."""
        headings, *rows = description_table(self._record)
        return _frame(rows, headings)


class PlanResult:
    """The end of a plan. Printing it gives a summary, and `result[name]` gives one step.

    `steps` has a `FitResult` or a `Description` for each step that gave one, and `errors` has the
    error of each other step. `status` is `converged` if there is none. `cohort` lists the `name`
    and the `rows` that remain after each criterion. It also has the `title` and the `parties`.
    After a run on dummy rows, `warning` says so.
    """

    def __init__(self, record: PlanRecord) -> None:
        self._record = record
        self.title: str = record.title
        self.status: str = record.status
        self.warning: str | None = record.warning
        self.parties: tuple[str, ...] = record.parties
        self.cohort: list[dict[str, Any]] = list(msgspec.to_builtins(record.cohort))
        self.steps: dict[str, Any] = {
            name: result_of(step) for name, step in record.results.items()
        }
        self.errors: dict[str, HushsumError] = {
            name: step.exception() for name, step in record.errors.items()
        }

    def __getitem__(self, step: str) -> Any:
        if step in self.errors:
            raise self.errors[step]
        return self.steps[step]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files of `--out`. `load_result` reads them back."""
        with replacing(Path(folder)):
            save_record(self._record, Path(folder))

    def __repr__(self) -> str:
        return summarise_plan(self._record)

    def _repr_html_(self) -> str | None:
        return _for_notebook(self._record)


def _for_notebook(record: Record | PlanRecord) -> str | None:
    """None leaves a notebook with the text, where the libraries for pages are not installed."""
    with contextlib.suppress(ModuleNotFoundError):
        from hushsum._web.report import render_for_notebook

        return render_for_notebook(record)
    return None


def _tests(tests: Mapping[str, JointTest] | None) -> "pd.DataFrame":
    rows = [(term, test.statistic, test.df, test.p_value) for term, test in (tests or {}).items()]
    return _frame(rows, ("term", "statistic", "df", "p_value"))


def _frame(rows: Sequence[Sequence[object]], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=list(columns)).set_index(columns[0])


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def result_of(record: Record) -> Result:
    if record.model.descriptive:
        return Description(record)
    return FitResult(record) if record.model.kind == REGRESSION else Result(record)


def load_result(path: str | PathLike[str]) -> Any:
    """Open a saved `Result` or `PlanResult`, from its folder or its result.json."""
    record = read_record(Path(path))
    return PlanResult(record) if isinstance(record, PlanRecord) else result_of(record)
