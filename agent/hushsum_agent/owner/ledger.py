"""The ledger, format version 1: a line of JSON when a run starts, and one when it ends."""

import contextlib
import logging
import secrets
import zlib
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.policy import MIN_COUNT, Policy, Refusal
from hushsum_core.arrays import Codes
from hushsum_core.errors import HushsumError, InputError
from hushsum_core.files import append_line
from hushsum_core.models.formula import name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import changed_fields
from hushsum_core.study import Study

LEDGER_VERSION = 1
LEDGER_FILE = "ledger.jsonl"

_log = logging.getLogger("hushsum")


class Entry(msgspec.Struct, kw_only=True):
    """One run, as far as it has come. It holds no value from the data.

    `row_mask` is a bit for each row of the table, set if the run used it, compressed with zlib.
    A description also has such a mask for the values of each column, in `column_masks`.
    In a standing study, `run` is the request's id and `table` a hash of the whole data file.
    """

    version: int = LEDGER_VERSION
    run: str
    time: str = ""
    status: str = "started"
    refusal: str | None = None
    fingerprint: str
    party: str
    asked_by: str = "the study file"
    approval: str | None = None
    parties: tuple[str, ...]
    method: str
    model: dict[str, Any]
    min_count: int | None
    data: str | None = None
    table: str | None = None
    columns: tuple[str, ...] = ()
    rows_used: int = 0
    rows_left_out: int = 0
    totals: list[str] = []
    row_mask: bytes = b""
    column_masks: dict[str, bytes] = {}


class Ledger:
    """One run's entry in the ledger of `folder`, if any. A run that is killed stays `started`."""

    def __init__(self, folder: Path | None, study: Study, party: int, policy: Policy) -> None:
        self.path = None if folder is None else folder / LEDGER_FILE
        self.entry = Entry(
            run=study.request.hex() or secrets.token_hex(8),
            fingerprint=study.fingerprint,
            party=study.names[party],
            parties=study.names,
            method=study.run.method,
            model=changed_fields(study.model),
            min_count=policy.min_count,
        )

    def note_rows(self, frame: ModelFrame) -> None:
        def mask(rows: Codes) -> bytes:
            used = np.zeros(frame.rows_used + frame.rows_left_out, dtype=bool)
            used[rows] = True
            return zlib.compress(np.packbits(used).tobytes())

        entry = self.entry
        entry.data = frame.label
        entry.columns = frame.columns_used
        entry.rows_used = frame.rows_used
        entry.rows_left_out = frame.rows_left_out
        entry.row_mask = mask(frame.data.rows)
        for factor in frame.formula.predictors if entry.model.get("describe") else ():
            entry.column_masks |= dict.fromkeys(
                columns_of([factor]), mask(frame.rows_of(factor).rows)
            )

    def start(self, frame: ModelFrame | None) -> None:
        """Call before any data moves. Where the guards refuse, nothing runs unrecorded."""
        # A standing site has its rows already, and has had any near miss approved.
        if frame is not None and not self.entry.row_mask:
            self.note_rows(frame)
            with contextlib.suppress(InputError):
                if self.path and (risk := differencing(self.entry, read_ledger(self.path))):
                    _log.warning("%s", risk)
        if (problem := self._append()) and self.entry.min_count is not None:
            advice = "Mend that, or give another folder to --state."
            raise InputError(f"{problem} {advice}", public="it cannot write its ledger")
        if problem:
            _log.warning("%s The run goes on unrecorded.", problem)

    def note_total(self, names: tuple[str, ...]) -> None:
        self.entry.totals += [name for name in names if name not in self.entry.totals]

    def end(self, ending: str | BaseException) -> None:
        """Of all errors only a refusal's reason is kept, since any other may quote the data."""
        if isinstance(ending, Refusal):
            self.entry.status = "refused"
            self.entry.refusal = ending.public
        elif isinstance(ending, Exception):
            self.entry.status = getattr(ending, "status", HushsumError.status)
        else:
            self.entry.status = ending if isinstance(ending, str) else "interrupted"
        if problem := self._append():
            _log.warning("%s It does not say how this run ended.", problem)

    def _append(self) -> str | None:
        self.entry.time = datetime.now(UTC).isoformat(timespec="seconds")
        try:
            if self.path is not None:
                append_line(self.path, msgspec.json.encode(self.entry), private=True)
        except OSError as error:
            return f"Cannot write to the ledger {self.path}: {error.strerror}."
        return None


def read_ledger(path: Path, *, strict: bool = False) -> Iterator[Entry]:
    """Each run's last line. Only those that have not ended are held in memory, and come last.

    Half a line, as a crash leaves, is passed over. So is other damage, unless `strict`.
    """
    unended: dict[str, Entry] = {}
    try:
        with contextlib.suppress(FileNotFoundError), path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    if line.strip():
                        entry = msgspec.json.decode(line.removeprefix(BOM_UTF8), type=Entry)
                        for mask in filter(None, (entry.row_mask, *entry.column_masks.values())):
                            zlib.decompress(mask)
                        unended[entry.run] = entry
                        if entry.status != "started":
                            yield unended.pop(entry.run)
                except (msgspec.MsgspecError, zlib.error, ValueError):
                    torn = line.startswith((b'{"', b"{\n", b"\0")) and not line.rstrip().endswith(
                        b"}"
                    )
                    if strict and not torn:
                        raise InputError(
                            f"Line {number} of {path} is damaged, so earlier runs cannot be "
                            "judged. Restore the file, or remove that line.",
                            public="it cannot read its ledger",
                        ) from None
                    _log.warning("Line %d of %s is damaged, and is passed over.", number, path)
    except OSError as error:
        raise InputError(
            f"Cannot read the ledger {path}: {error.strerror}. Mend that first.",
            public="it cannot read its ledger",
        ) from None
    yield from unended.values()


def differencing(ours: Entry, earlier: Iterable[Entry]) -> str | None:
    """Why this run and an earlier one could together reveal a few rows, if they could."""
    risk = None
    least = ours.min_count or MIN_COUNT
    for run in earlier:
        opened = run.status == "started" or {"gram", "moments", "values", "life_table"} & set(
            run.totals
        )
        if not (run.row_mask and opened and run.party == ours.party):
            continue
        changed = None not in (run.table, ours.table) and run.table != ours.table
        changed_rows = run.rows_used + run.rows_left_out != ours.rows_used + ours.rows_left_out
        gaps = [
            abs(a.bit_count() - b.bit_count()) if changed or changed_rows else (a ^ b).bit_count()
            for a, b in _comparable_rows(run, ours)
        ]
        apart = min(filter(None, gaps), default=0)
        then = f"the run of {run.time} (study {run.fingerprint})"
        if 0 < apart < least:
            risk = risk or f"The rows of this run differ by only {apart} from those of {then}."
        elif changed and 0 in gaps and least > 1:
            risk = risk or f"The data file has changed since {then}, which used as many rows."
        elif ours.table and run.table and not apart and _repeats(run, ours):
            return None
    return risk and f"{risk} Together, the two results can reveal the rows that differ."


def _repeats(run: Entry, ours: Entry) -> bool:
    """A result that has been given before reveals nothing new."""
    same_model = msgspec.json.encode(run.model) == msgspec.json.encode(ours.model)
    return same_model and run.table == ours.table and run.status == "converged"


def _comparable_rows(one: Entry, other: Entry) -> Iterator[tuple[int, int]]:
    """The rows of both runs as bits: those that they used, then those of each shared column."""
    shared = set(map(name_key, one.columns)) & set(map(name_key, other.columns))
    for key in ("", *shared & (one.column_masks.keys() | other.column_masks.keys())):
        a, b = (each.column_masks.get(key, each.row_mask) for each in (one, other))
        yield int.from_bytes(zlib.decompress(a)), int.from_bytes(zlib.decompress(b)) if b else 0
