"""Requests that need an owner's decision, format version 1: a JSON file for each.

The decision is part of the file's name. So deciding is one rename, which a full disk allows.
"""

import re
from pathlib import Path
from typing import Literal

import msgspec

from hushsum_core.errors import InputError
from hushsum_core.files import decode_text, write_atomically
from hushsum_core.study.request import SHORT_ID_DIGITS

APPROVAL_VERSION = 1
Decision = Literal["waiting", "approved", "denied"]
DECISIONS: tuple[Decision, ...] = ("denied", "waiting", "approved")


class Approval(msgspec.Struct, frozen=True, kw_only=True):
    """What the owner is asked. `reasons` are by kind, and `table` is a hash of the data file."""

    version: int = APPROVAL_VERSION
    subject: str
    time: str
    asked_by: str
    reasons: dict[str, str]
    description: tuple[str, ...]
    table: str | None

    @property
    def id(self) -> str:
        return self.subject[:SHORT_ID_DIGITS]


class Approvals:
    def __init__(self, state: Path) -> None:
        self._folder = state / "requests"

    def _path(self, short_id: str, decision: Decision) -> Path:
        return self._folder / f"{short_id}.{decision}.json"

    def ids(self, decision: Decision) -> list[str]:
        found = self._folder.glob(self._path("?" * SHORT_ID_DIGITS, decision).name)
        return sorted(path.name[:SHORT_ID_DIGITS] for path in found)

    def find(self, short_id: str) -> tuple[Decision, Approval] | None:
        """If a crash has left two files, the stricter counts."""
        for decision in DECISIONS:
            path = self._path(short_id, decision)
            try:
                text = decode_text(path.read_bytes(), str(path))
                approval = msgspec.json.decode(text, type=Approval)
            except FileNotFoundError:
                continue
            except (OSError, msgspec.MsgspecError) as error:
                raise InputError(f"Cannot read {path}: {error}. Mend it, or delete it.") from None
            if approval.version != APPROVAL_VERSION:
                raise InputError(f"{path} has format {approval.version}. Upgrade Hushsum.")
            return decision, approval
        return None

    def listed(self) -> list[tuple[Decision, Approval]]:
        ids = {short_id for decision in DECISIONS for short_id in self.ids(decision)}
        return sorted(filter(None, map(self.find, ids)), key=lambda found: found[1].time)

    def put_to_owner(self, approval: Approval) -> None:
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            content = msgspec.json.format(msgspec.json.encode(approval))
            write_atomically(self._path(approval.id, "waiting"), content, private=True)
            self._path(approval.id, "approved").unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep a request in {self._folder}: {error.strerror}. Mend that.",
                public="it cannot keep the request for its owner",
            ) from None

    def decide(self, short_id: str, decision: Decision) -> Approval:
        found = self.find(short_id) if re.fullmatch("[0-9a-f]+", short_id) else None
        if found is None:
            raise InputError(f"There is no request {short_id!r}. Copy its id from the list.")
        try:
            self._path(short_id, found[0]).replace(self._path(short_id, decision))
        except OSError as error:
            raise InputError(
                f"Cannot record the decision in {self._folder}: {error.strerror}. Run this as the "
                "user that runs `hushsum serve`."
            ) from None
        return found[1]
