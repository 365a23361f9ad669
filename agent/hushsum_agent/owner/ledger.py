"""The ledger, format version 1: a line of JSON when a run starts, and one when it ends."""

import contextlib
import logging
import secrets
import zlib
from codecs import BOM_UTF8
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hushsum_agent.data.design.site import SiteData
from hushsum_agent.owner.policy import MIN_COUNT, Policy, Refusal
from hushsum_core.errors import HushsumError, InputError
from hushsum_core.files import append_line
from hushsum_core.study import Study, changed_fields

LEDGER_VERSION = 1
LEDGER_FILE = "ledger.jsonl"

_log = logging.getLogger("hushsum")


class Entry(msgspec.Struct, kw_only=True):
    """One run, as far as it has come. It holds no value from the data.

    `row_mask` is a bit for each row of the table, set if the run used it, compressed with zlib.
    """

    version: int = LEDGER_VERSION
    run: str
    time: str = ""
    status: str = "started"
    refusal: str | None = None
    fingerprint: str
    party: str
    asked_by: str = "the study file"
    parties: tuple[str, ...]
    method: str
    model: dict[str, Any]
    min_count: int | None
    data: str | None = None
    columns: tuple[str, ...] = ()
    rows_used: int = 0
    rows_left_out: int = 0
    totals: list[str] = []
    row_mask: bytes = b""


class Ledger:
    """One run's entry in the ledger of `folder`, if any. A run that is killed stays `started`."""

    def __init__(self, folder: Path | None, study: Study, party: int, policy: Policy) -> None:
        self.path = None if folder is None else folder / LEDGER_FILE
        self._entry = Entry(
            run=secrets.token_hex(8),
            fingerprint=study.fingerprint,
            party=study.names[party],
            parties=study.names,
            method=study.run.method,
            model=changed_fields(study.model),
            min_count=policy.min_count,
        )

    def start(self, site: SiteData | None) -> None:
        """Call before any data moves. Where the guards refuse, nothing runs unrecorded."""
        entry = self._entry
        if site is not None:
            used = np.zeros(site.rows_used + site.rows_left_out, dtype=bool)
            used[site.data.rows] = True
            entry.data, entry.columns = site.label, site.columns_used
            entry.rows_used, entry.rows_left_out = site.rows_used, site.rows_left_out
            entry.row_mask = zlib.compress(np.packbits(used).tobytes())
            self._warn_of_differencing()
        if (problem := self._append()) and entry.min_count is not None:
            raise InputError(f"{problem} Mend that, or give another folder to --state.")
        if problem:
            _log.warning("%s The run goes on unrecorded.", problem)

    def note_total(self, names: tuple[str, ...]) -> None:
        self._entry.totals += [name for name in names if name not in self._entry.totals]

    def end(self, ending: str | BaseException) -> None:
        """Of all errors only a refusal's reason is kept, since any other may quote the data."""
        if isinstance(ending, Refusal):
            self._entry.status, self._entry.refusal = "refused", ending.public
        elif isinstance(ending, Exception):
            self._entry.status = getattr(ending, "status", HushsumError.status)
        else:
            self._entry.status = ending if isinstance(ending, str) else "interrupted"
        if problem := self._append():
            _log.warning("%s It does not say how this run ended.", problem)

    def _append(self) -> str | None:
        self._entry.time = datetime.now(UTC).isoformat(timespec="seconds")
        try:
            if self.path is not None:
                append_line(self.path, msgspec.json.encode(self._entry), private=True)
        except OSError as error:
            return f"Cannot write to the ledger {self.path}: {error.strerror}."
        return None

    def _warn_of_differencing(self) -> None:
        ours = self._entry
        for run in {entry.run: entry for entry in self._earlier()}.values():
            opened = run.row_mask and (run.status == "started" or "gram" in run.totals)
            if (
                opened
                and run.party == ours.party
                and 0 < _apart(run, ours) < (ours.min_count or MIN_COUNT)
            ):
                _log.warning(
                    "The rows of this run differ by only %d from those of the run of %s (study "
                    "%s). Together, the two results can reveal those rows.",
                    _apart(run, ours),
                    run.time,
                    run.fingerprint,
                )
                return

    def _earlier(self) -> Iterator[Entry]:
        if self.path is None:
            return
        with contextlib.suppress(OSError), self.path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    if line.strip():
                        entry = msgspec.json.decode(line.removeprefix(BOM_UTF8), type=Entry)
                        _bits(entry)
                        yield entry
                except (msgspec.MsgspecError, zlib.error, ValueError):
                    _log.warning("Line %d of %s is damaged, and is passed over.", number, self.path)


def _bits(entry: Entry) -> int:
    return int.from_bytes(zlib.decompress(entry.row_mask)) if entry.row_mask else 0


def _apart(a: Entry, b: Entry) -> int:
    """How many rows one run used and the other did not. If the table's length changed, a guess."""
    if a.rows_used + a.rows_left_out == b.rows_used + b.rows_left_out:
        return (_bits(a) ^ _bits(b)).bit_count()
    return abs(a.rows_used - b.rows_used)
