"""The ledger, format version 1: a line of JSON whenever a run gets further.

A second file has the SHA-256 of each line, so that a lost or altered line is noticed. Both are
only ever appended to, so several processes can share them.
"""

import hashlib
import logging
import zlib
from codecs import BOM_UTF8
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import msgspec

from hushsum_agent.owner.row_sets import row_set
from hushsum_core.errors import InputError
from hushsum_core.files import RESULT_FILE, append_line, file_stamp, write_atomically

LEDGER_VERSION = 1
LEDGER_FILE = "ledger.jsonl"
DIGESTS_FILE = "ledger.sha256"
# The folder of a standing site's results, each under the first digits of its run.
_RESULTS_FOLDER = "results"
_RESULT_DIGITS = 16

_UNREADABLE = "it cannot read its ledger"

_log = logging.getLogger("hushsum")


class _Versioned(msgspec.Struct):
    version: int = LEDGER_VERSION


class Entry(msgspec.Struct, kw_only=True):
    """One run, as far as it has come. It holds no value from the data.

    `version`, `run`, `time`: the format, an id that a run's lines share, and UTC.
    `status`, `refusal`: waiting for the owner, ready for the others, recalled for a stored result,
        started, refused or the run's own status; and what the others were told.
    `fingerprint`, `party`, `parties`, `asked_by`, `approval`: the study, who took part, who asked,
        and the request that the owner approved.
    `subject`, `plan`, `step`: a hash of who asked for what, a plan's title, and the step. A plan
        has lines of its own, and lines for each step. The step with no name counts the cohort.
    `attempts`: how often the run began with fresh keys.
    `model`, `method`, `min_count`, `min_rows`, `min_parties`: what was asked, and under which
        policy. `min_count` is null if the guards only warned.
    `data`, `columns`, `rows_used`, `rows_left_out`: what was read.
    `table`, `column_hashes`: under `serve`, the file's SHA-256 and a hash of each column's values.
    `totals`: those to which this site added a share.
    `row_mask`, `column_masks`: a bit for each row used, overall and by column of a description,
        in zlib and base64.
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
    subject: str | None = None
    plan: str | None = None
    step: str | None = None
    parties: tuple[str, ...]
    attempts: int = 0
    method: str
    model: dict[str, Any]
    min_count: int | None
    min_rows: int | None = None
    min_parties: int | None = None
    data: str | None = None
    table: str | None = None
    columns: tuple[str, ...] = ()
    column_hashes: dict[str, str] = {}
    rows_used: int = 0
    rows_left_out: int = 0
    totals: list[str] = []
    row_mask: bytes = b""
    column_masks: dict[str, bytes] = {}

    @property
    def described(self) -> str:
        step = f"step {self.step!r} of " if self.step else ""
        return f"{step}the run of {self.time} (study {self.fingerprint})"


class Ledger:
    """The ledger in one folder. It is read again only after another process has changed it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / LEDGER_FILE
        self._digests_path = folder / DIGESTS_FILE
        self._entries: dict[tuple[str, str | None], Entry] = {}
        self._digests: list[bytes] = []
        self._damage: str | None = None
        self._loss: str | None = None
        self._stamp_when_read: object = None

    def entries(self) -> Collection[Entry]:
        """Each run's or step's last line, with a warning if some are damaged or lost."""
        self._read()
        for problem in filter(None, (self._damage, self._loss)):
            _log.warning("%s", problem)
        return self._entries.values()

    def all_entries(self) -> Collection[Entry]:
        """The same, but an error unless the ledger is whole."""
        self._read()
        if problem := self._damage or self._loss:
            raise InputError(problem, public=_UNREADABLE)
        return self._entries.values()

    def append(self, entries: Collection[Entry]) -> None:
        """Raises OSError. The digest comes second, so that a crash cannot look like a loss."""
        lines = list(map(msgspec.json.encode, entries))
        up_to_date = self._stamp_when_read == self._stamp()
        size = _size(self.path) + sum(len(line) + 1 for line in lines)
        append_line(self.path, b"\n".join(lines), private=True)
        append_line(self._digests_path, b"\n".join(map(_digest, lines)), private=True)
        stamp = self._stamp()
        # Another study's process may have added a line meanwhile.
        if up_to_date and _size(self.path) == size:
            for line in lines:
                self._take(line)
            self._stamp_when_read = stamp

    def result_path(self, run: str) -> Path:
        return self.folder / _RESULTS_FOLDER / run[:_RESULT_DIGITS] / RESULT_FILE

    def accept(self) -> None:
        """Take the ledger as it now stands for the whole one."""
        self._read()
        lines = b"".join(digest + b"\n" for digest in self._digests)
        try:
            write_atomically(self._digests_path, lines, private=True)
        except OSError as error:
            raise InputError(
                f"Cannot write {self._digests_path}: {error.strerror}. Mend that first."
            ) from None

    def protect(self) -> None:
        """Check the ledger, and add the digests that release 2.0 or a crash did not write."""
        self.all_entries()
        if not self._listed_digests().issuperset(self._digests):
            self.accept()
            self._stamp_when_read = self._stamp()

    def _stamp(self) -> object:
        return file_stamp(self.path), file_stamp(self._digests_path)

    def _read(self) -> None:
        stamp = self._stamp()
        if stamp == self._stamp_when_read:
            return
        self._stamp_when_read = None
        self._entries = {}
        self._digests = []
        self._damage = None
        listed = self._listed_digests()
        for number, line in enumerate(_lines(self.path), 1):
            try:
                if line:
                    self._take(line)
            except (msgspec.MsgspecError, zlib.error, ValueError):
                self._pass_over(number, line)
        self._loss = self._find_loss(listed)
        self._stamp_when_read = stamp

    def _listed_digests(self) -> set[bytes]:
        return {line for line in _lines(self._digests_path) if len(line) == len(_digest(b""))}

    def _take(self, line: bytes) -> None:
        version = msgspec.json.decode(line, type=_Versioned).version
        if version != LEDGER_VERSION:
            message = f"{self.path} has a line of format {version}. Upgrade Hushsum."
            raise InputError(message, public=_UNREADABLE)
        entry = msgspec.json.decode(line, type=Entry)
        # Equal masks then share their memory.
        if entry.row_mask:
            entry.row_mask = row_set(entry.row_mask).mask
        entry.column_masks = {key: row_set(mask).mask for key, mask in entry.column_masks.items()}
        self._entries[entry.run, entry.step] = entry
        self._digests.append(_digest(line))

    def _pass_over(self, number: int, line: bytes) -> None:
        begins_well = line == b"{" or line.startswith((b'{"', b"\0"))
        if begins_well and not line.endswith(b"}"):
            _log.warning("Line %d of %s is cut short, and is passed over.", number, self.path)
        elif self._damage is None:
            self._damage = (
                f"Line {number} of {self.path} is damaged, so earlier runs cannot be judged. "
                "Restore the file, or remove that line."
            )

    def _find_loss(self, listed: set[bytes]) -> str | None:
        if self._digests_path.exists():
            lost = len(listed.difference(self._digests))
            what = "line(s) that it once had"
        else:
            runs = {run[:_RESULT_DIGITS] for run, _ in self._entries}
            results = (self.folder / _RESULTS_FOLDER).glob("[0-9a-f]" * _RESULT_DIGITS)
            lost = sum(result.name not in runs for result in results)
            what = "run(s) whose results lie beside it"
        if not lost:
            return None
        return (
            f"The ledger {self.path} lacks {lost:,} {what}, so earlier runs cannot be judged. "
            "Restore it from a backup. To go on without them, run `hushsum requests --state "
            f"{self.folder} --accept-ledger`."
        )


def _lines(path: Path) -> Iterator[bytes]:
    """Without what an editor may add to them."""
    try:
        with path.open("rb", buffering=2**20) as file:
            for line in file:
                yield line.removeprefix(BOM_UTF8).strip()
    except FileNotFoundError:
        return
    except OSError as error:
        message = f"Cannot read the ledger {path}: {error.strerror}. Mend that first."
        raise InputError(message, public=_UNREADABLE) from None


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _digest(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest().encode()
