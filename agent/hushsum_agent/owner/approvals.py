"""Requests that need an owner's decision, format version 1: a JSON file for each.

The decision is part of the file's name. So deciding is one rename, which a full disk allows.
A file is never rewritten. If there is more to show, the request gets a new file and a new id, such
as 3fa94c01-2, so that nobody can approve it on the strength of what they read before.
"""

import contextlib
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.files import decode_text, replace_file, write_atomically
from hushsum_core.study.request import SHORT_ID_DIGITS

APPROVAL_VERSION = 1
Decision = Literal["waiting", "approved", "denied"]
# From the strictest, which counts if a crash or a backup has left two files.
DECISIONS: tuple[Decision, ...] = ("denied", "waiting", "approved")

# The heading of what could be aimed at single people.
LOOK_CLOSELY = "Look closely"

_FILE_NAME = re.compile(
    rf"([0-9a-f]{{{SHORT_ID_DIGITS}}})(?:-([1-9][0-9]*))?\.({'|'.join(DECISIONS)})\.json"
)


class Approval(msgspec.Struct, frozen=True, kw_only=True):
    """What the owner is asked. `reasons` are by kind, and `table` is a hash of the data file.

    It binds the values of the columns that are read, by `column_hashes`, and the rows of the
    earlier runs that it warned of, by their digests in `near_misses`. The `sheet` is what the
    owner is shown, by heading. The `plan`, the table's `rows` and the `missing` ones of each column
    serve to show what has changed. `study` is the study's label, and `keys` are those of the run's
    members. Release 2.0 wrote none of these.

    It is kept as ID.DECISION.json, and a denial's reason as ID.reason.txt. A request that waited
    when one of its members left becomes ID.waiting.withdrawn. `requests --json` prints `version`,
    the `requests` with their `id` and `state`, and the `ledger`.
    """

    version: int = APPROVAL_VERSION
    subject: str
    revision: int = 1
    time: str
    asked_by: str
    reasons: dict[str, str]
    description: tuple[str, ...]
    table: str | None
    column_hashes: dict[str, str] | None = None
    near_misses: tuple[str, ...] = ()
    sheet: dict[str, tuple[str, ...]] = {}
    plan: dict[str, Any] | None = None
    rows: int = 0
    missing: dict[str, int] = {}
    study: str = ""
    keys: tuple[str, ...] = ()

    @property
    def title(self) -> str | None:
        return None if self.plan is None else str(self.plan["title"])

    @property
    def sections(self) -> dict[str, tuple[str, ...]]:
        shown = self.sheet or {"What would run": self.description}
        return shown | {"Why you are asked": tuple(self.reasons.values())}

    @property
    def id(self) -> str:
        return _id(self.subject[:SHORT_ID_DIGITS], self.revision)


class _File(NamedTuple):
    short_id: str
    revision: int
    decision: Decision

    @property
    def name(self) -> str:
        return f"{_id(self.short_id, self.revision)}.{self.decision}.json"


class Approvals:
    """A request stands as its latest revision does. Earlier approvals are kept as a record."""

    def __init__(self, state: Path) -> None:
        self._folder = state / "requests"

    def waiting(self) -> list[str]:
        """The requests' ids as the analysts know them, without a revision."""
        return sorted(key for key, file in self._latest().items() if file.decision == "waiting")

    def find(self, short_id: str) -> tuple[Decision, Approval] | None:
        file = self._latest().get(short_id)
        return None if file is None else (file.decision, self._read(file))

    def listed(self) -> list[tuple[Decision, Approval]]:
        found = [(file.decision, self._read(file)) for file in self._latest().values()]
        return sorted(found, key=lambda each: each[1].time)

    def approved(self) -> list[Approval]:
        """With those that a later revision has replaced."""
        return [self._read(file) for file in self._files() if file.decision == "approved"]

    def reason_for_denial(self, short_id: str) -> str:
        with contextlib.suppress(OSError):
            return self._reason_path(short_id).read_text("utf-8", errors="replace").strip()
        return ""

    def _reason_path(self, short_id: str) -> Path:
        return self._folder / f"{short_id}.reason.txt"

    def put_to_owner(self, approval: Approval) -> Approval:
        """As the request's next revision."""
        short_id = approval.subject[:SHORT_ID_DIGITS]
        before = self._latest().get(short_id)
        revision = 1 if before is None else before.revision + 1
        while (self._folder / f"{_id(short_id, revision)}.waiting.withdrawn").exists():
            revision += 1
        approval = msgspec.structs.replace(approval, revision=revision)
        content = msgspec.json.format(msgspec.json.encode(approval))
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            path = self._folder / _File(short_id, revision, "waiting").name
            write_atomically(path, content, private=True)
            if before is not None and before.decision == "waiting":
                (self._folder / before.name).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep a request in {self._folder}: {error.strerror}. Mend that.",
                public="it cannot keep the request for its owner",
            ) from None
        return approval

    def withdraw(self, short_id: str) -> None:
        """Take a request off the list without a decision, so that it may be put again."""
        for file in self._files():
            if (file.short_id, file.decision) == (short_id, "waiting"):
                path = self._folder / file.name
                with contextlib.suppress(OSError):
                    replace_file(path, path.with_suffix(".withdrawn"))

    def decide(self, given_id: str, decision: Decision, reason: str = "") -> Approval:
        """A denial holds for the request in any revision. Its `reason` goes to the analyst."""
        limits.require_within(
            len(reason), limits.MAX_NAME_CHARS, "characters in a reason", "Shorten it."
        )
        file = self._latest().get(given_id.partition("-")[0])
        if file is None:
            raise InputError(f"There is no request {given_id!r}. Copy its id from the list.")
        approval = self._read(file)
        if decision == "approved" and given_id != approval.id:
            raise InputError(
                f"Request {given_id} has changed, and is now {approval.id}. Read it again with "
                f"`hushsum requests --state {self._folder.parent}`, and then decide."
            )
        try:
            if reason:
                write_atomically(self._reason_path(file.short_id), reason.encode(errors="replace"))
            else:
                self._reason_path(file.short_id).unlink(missing_ok=True)
            decided = file._replace(decision=decision)
            replace_file(self._folder / file.name, self._folder / decided.name)
        except OSError as error:
            raise InputError(
                f"Cannot record the decision in {self._folder}: {error.strerror}. Run this as the "
                "user that runs `hushsum serve`."
            ) from None
        return approval

    def _latest(self) -> dict[str, _File]:
        return {file.short_id: file for file in sorted(self._files(), key=_precedence)}

    def _files(self) -> list[_File]:
        files = []
        for path in self._folder.glob("*.json"):
            if parts := _FILE_NAME.fullmatch(path.name):
                decision = next(each for each in DECISIONS if each == parts[3])
                files.append(_File(parts[1], int(parts[2] or 1), decision))
        return files

    def _read(self, file: _File) -> Approval:
        path = self._folder / file.name
        try:
            text = decode_text(path.read_bytes(), str(path))
            approval = msgspec.json.decode(text, type=Approval)
        except (OSError, msgspec.MsgspecError) as error:
            raise InputError(f"Cannot read {path}: {error}. Mend it, or delete it.") from None
        if approval.version != APPROVAL_VERSION:
            raise InputError(f"{path} has format {approval.version}. Upgrade Hushsum.")
        return approval


def _id(short_id: str, revision: int) -> str:
    return short_id if revision == 1 else f"{short_id}-{revision}"


def _precedence(file: _File) -> tuple[bool, int, int]:
    """A denial that crossed with a new revision still holds."""
    return file.decision == "denied", file.revision, -DECISIONS.index(file.decision)
