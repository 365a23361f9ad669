"""The files of `--out`: writing them, reading them, and keeping those of an earlier run."""

import contextlib
import csv
import io
import itertools
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

from hushsum._results.description import description_table
from hushsum._results.plan import PlanRecord, StepError, cohort_table
from hushsum._results.record import RESULT_VERSION, Record
from hushsum._results.regression import Coefficient, coefficient_table
from hushsum_core.errors import InputError
from hushsum_core.files import RESULT_FILE, decode_text, write_atomically
from hushsum_core.models import FAMILIES

_log = logging.getLogger("hushsum")

_FILES = (RESULT_FILE, "coefficients.csv", "description.csv", "report.html")
# The folder of a plan's tables.
_TABLES = "tables"


@contextlib.contextmanager
def replacing(folder: Path, say: Callable[[str], None] = _log.warning) -> Iterator[None]:
    """First move an earlier result away, so that a failure cannot leave it looking current.

    It is kept unless the block saves the same result again.
    """
    aside = _set_aside(folder)
    try:
        yield
    finally:
        if aside is not None and _same_result(folder, aside):
            with contextlib.suppress(OSError):
                for name in _FILES:
                    (aside / name).unlink(missing_ok=True)
                aside.rmdir()
                aside.parent.rmdir()
        elif aside is not None:
            say(f"The earlier result in {folder} is kept in {aside}")


def _set_aside(folder: Path) -> Path | None:
    try:
        found = next(folder / name for name in _FILES[:3] if (folder / name).exists())
        saved = datetime.fromtimestamp(found.stat().st_mtime, UTC)
    except (OSError, StopIteration):
        return None
    stamp = f"{saved:%Y-%m-%dT%H%M%SZ}"
    names = (stamp if n == 1 else f"{stamp}-{n}" for n in itertools.count(1))
    try:
        aside = next(path for name in names if not (path := folder / "earlier" / name).exists())
        aside.mkdir(parents=True, exist_ok=True)
        for name in (*_FILES, _TABLES) if _holds_a_plan(folder) else _FILES:
            with contextlib.suppress(FileNotFoundError):
                (folder / name).replace(aside / name)
    except OSError as error:
        raise InputError(
            f"Cannot set aside the earlier result in {folder}: {error.strerror}. Move it, or give "
            "another folder."
        ) from None
    return aside


def _holds_a_plan(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        return isinstance(read_record(folder), PlanRecord)
    return False


def _same_result(one: Path, other: Path) -> bool:
    try:
        a = read_record(one)
        b = read_record(other)
    except InputError:
        return False
    if not (isinstance(a, Record) and isinstance(b, Record)):
        return False
    if any(
        getattr(a, key) != getattr(b, key) for key in ("model", "settings", "parties", "n_rows")
    ):
        return False
    if a.model.descriptive:
        return description_table(a) == description_table(b)
    ours, theirs = (np.array(r.numbers(), float) for r in (a, b))
    return len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-9, 0, equal_nan=True)


class _Outline(msgspec.Struct):
    version: int
    steps: dict[str, msgspec.Raw] | None = None


def save_record(record: Record | PlanRecord, folder: Path) -> None:
    """The result comes first, so that trouble with the other files cannot cost it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(
            folder / RESULT_FILE, msgspec.json.format(msgspec.json.encode(record.stored()))
        )
        for name, rows in _tables(record).items():
            if rows[1:]:
                (folder / name).parent.mkdir(exist_ok=True)
                write_atomically(folder / name, _csv(rows))
        from hushsum._web.report import render_report

        write_atomically(folder / "report.html", render_report(record).encode())
    except ModuleNotFoundError as error:
        _log.warning("There is no report.html, because %s is not installed.", error.name)
    except OSError as error:
        raise InputError(f"Cannot save the result in {folder}: {error.strerror}.") from None


def _tables(record: Record | PlanRecord) -> dict[str, Sequence[Sequence[object]]]:
    if isinstance(record, Record):
        if record.model.descriptive:
            return {"description.csv": description_table(record)}
        return {"coefficients.csv": [Coefficient._fields, *coefficient_table(record)]}
    tables: dict[str, Sequence[Sequence[object]]] = {f"{_TABLES}/cohort.csv": cohort_table(record)}
    for number, (name, step) in enumerate(record.steps.items(), 1):
        if isinstance(step, Record):
            # A step's name is a stranger's text, and must not choose the file's place.
            safe = "-".join(re.findall(r"[A-Za-z0-9_]+", name))[:40]
            (tables[f"{_TABLES}/{number:02}-{safe}.csv"],) = _tables(step).values()
    return tables


def _csv(rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(map(_cell, row) for row in rows)
    # Without the mark, Excel takes names that are not ASCII for a legacy code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def read_record(path: Path) -> Record | PlanRecord:
    path = path / RESULT_FILE if path.is_dir() else path
    try:
        return decode_record(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def decode_record(content: bytes, name: str) -> Record | PlanRecord:
    try:
        raw = decode_text(content, name)
        outline = msgspec.json.decode(raw, type=_Outline)
        version = outline.version
        if version != RESULT_VERSION:
            raise InputError(f"{name} is a result of format {version}. Upgrade Hushsum to open it.")
        if outline.steps is None:
            return _in_model_order(msgspec.json.decode(raw, type=Record))
        steps = {name: _decode_step(step) for name, step in outline.steps.items()}
        return msgspec.structs.replace(msgspec.json.decode(raw, type=PlanRecord), steps=steps)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not a Hushsum result ({error}). Give the {RESULT_FILE} that --out wrote."
        ) from None


def _decode_step(raw: msgspec.Raw) -> Record | StepError:
    with contextlib.suppress(msgspec.ValidationError):
        return msgspec.json.decode(raw, type=StepError)
    return _in_model_order(msgspec.json.decode(raw, type=Record))


def _in_model_order(record: Record) -> Record:
    """JSON tools may sort the keys, and `x` and `predict` depend on their order."""
    if record.layout is None:
        return record
    family = FAMILIES[record.model.family]
    columns = record.layout.names if family.has_intercept else record.layout.names[1:]
    names = (*columns, *family.extra_parameters(record.layout))
    if not names:
        return record
    estimates = record.coefficients or {}
    errors = record.std_errors or {}
    if not set(names) == estimates.keys() == errors.keys():
        raise ValueError("its coefficients do not match its columns")
    return msgspec.structs.replace(
        record,
        coefficients={name: estimates[name] for name in names},
        std_errors={name: errors[name] for name in names},
    )
