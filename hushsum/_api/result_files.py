"""The files of `--out`: writing them, reading them, and keeping those of an earlier run."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

from hushsum._results.description import description_table
from hushsum._results.plan import PlanRecord, StepError
from hushsum._results.record import RESULT_VERSION, Record
from hushsum._results.tables import table_files
from hushsum_core.errors import InputError
from hushsum_core.files import RESULT_FILE, decode_text, write_atomically
from hushsum_core.models import FAMILIES

_log = logging.getLogger("hushsum")

_FILES = (RESULT_FILE, "coefficients.csv", "description.csv", "report.html")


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
                for name in _files_in(aside):
                    (aside / name).unlink()
            _remove_if_empty(aside / "tables", aside / "figures", aside, aside.parent)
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
        for name in _files_in(folder):
            (aside / name).parent.mkdir(exist_ok=True)
            (folder / name).replace(aside / name)
        _remove_if_empty(folder / "tables", folder / "figures")
    except OSError as error:
        raise InputError(
            f"Cannot set aside the earlier result in {folder}: {error.strerror}. Move it, or give "
            "another folder."
        ) from None
    return aside


def _files_in(folder: Path) -> list[str]:
    """Those of the result there. The user's own may lie among them, and are never touched."""
    names = list(_FILES)
    with contextlib.suppress(InputError, ModuleNotFoundError):
        for name, _ in _tables_and_figures(read_record(folder)):
            names.append(name)
    return [name for name in dict.fromkeys(names) if (folder / name).exists()]


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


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
        for name, content in _tables_and_figures(record):
            (folder / name).parent.mkdir(exist_ok=True)
            write_atomically(folder / name, content)
        from hushsum._web.report import render_report

        write_atomically(folder / "report.html", render_report(record).encode())
    except ModuleNotFoundError as error:
        _log.warning("There is no report.html, because %s is not installed.", error.name)
    except OSError as error:
        raise InputError(f"Cannot save the result in {folder}: {error.strerror}.") from None


def _tables_and_figures(record: Record | PlanRecord) -> Iterator[tuple[str, bytes]]:
    yield from table_files(record).items()
    from hushsum._web.findings import figure_files

    yield from figure_files(record).items()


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
