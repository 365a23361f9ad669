"""Results as Python programs see them, and as the files of `--out` store them."""

import csv
import io
import math
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from hushsum._results.record import RESULT_VERSION, Record
from hushsum._results.summary import Coefficient, coefficient_table, summarise
from hushsum_agent.data.options import ReadOptions
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.files import decode_text, write_atomically
from hushsum_core.models import FAMILIES

if TYPE_CHECKING:
    import pandas as pd

RESULT_FILE = "result.json"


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


class _Versioned(msgspec.Struct):
    version: int


def save_record(record: Record, folder: Path) -> None:
    """The result comes first, so that trouble with the other files cannot cost it."""
    table = folder / "coefficients.csv"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / RESULT_FILE, msgspec.json.format(msgspec.json.encode(record)))
        if record.coefficients:
            write_atomically(table, _coefficients_csv(record))
        else:
            # An earlier fit's table must not pass for this result's.
            table.unlink(missing_ok=True)
        from hushsum._web.report import render_report

        write_atomically(folder / "report.html", render_report(record).encode())
    except OSError as error:
        raise InputError(f"Cannot save the result in {folder}: {error.strerror}.") from None


def _coefficients_csv(record: Record) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(Coefficient._fields)
    for term, *numbers in coefficient_table(record):
        writer.writerow([_as_text(str(term)), *("" if _is_nan(n) else n for n in numbers)])
    # Without the mark, Excel takes names that are not ASCII for a legacy code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def read_record(path: Path) -> Record:
    path = path / RESULT_FILE if path.is_dir() else path
    try:
        raw = decode_text(path.read_bytes(), str(path))
        version = msgspec.json.decode(raw, type=_Versioned).version
        if version != RESULT_VERSION:
            raise InputError(f"{path} is a result of format {version}. Upgrade Hushsum to open it.")
        return _in_model_order(msgspec.json.decode(raw, type=Record))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a Hushsum result ({error}). Give the {RESULT_FILE} that --out wrote."
        ) from None


def _in_model_order(record: Record) -> Record:
    """JSON tools may sort the keys, and `x` and `predict` depend on their order."""
    if record.layout is None:
        return record
    names, estimates, errors = record.layout.names, record.coefficients, record.std_errors
    if not (estimates and errors and set(names) == estimates.keys() == errors.keys()):
        raise ValueError("its coefficients do not match its columns")
    return msgspec.structs.replace(
        record,
        coefficients={name: estimates[name] for name in names},
        std_errors={name: errors[name] for name in names},
    )
