"""The agreed points that one party keeps, so that a run can go on after a restart.

The file is `hushsum-STUDY-PLACE.checkpoint`, with the study's fingerprint and the party's place in
the roster, from 0. Format version 1 is the line `hushsum checkpoint`, the version as two little-
endian bytes, a SHA-256 of the rest, and then `Contents` as a msgpack map. An array is its shape and
its little-endian float64 bytes.

It holds the last two points, oldest first, and all go on from the latest that everyone still has.
No key is saved, so no nonce or mask is used twice.
"""

import contextlib
import hashlib
import logging
import struct
import threading
from collections.abc import Callable
from itertools import count
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hushsum_core.errors import InputError
from hushsum_core.files import prepare_folder, remove_with_drafts, replace_file, write_atomically
from hushsum_core.methods.party import Snapshot
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import wire
from hushsum_core.study import Study

CHECKPOINT_VERSION = 1
_MAGIC = b"hushsum checkpoint\n"
_HEADER = struct.Struct(f"<{len(_MAGIC)}sH32s")

_log = logging.getLogger("hushsum")


class DamagedError(InputError):
    pass


class Saved(msgspec.Struct, frozen=True):
    """A packed `Snapshot`, under a label that is the same at every member."""

    label: bytes
    members: tuple[int, ...]
    snapshot: bytes


class Contents(msgspec.Struct, frozen=True, rename={"result": "outcome"}):
    """A checkpoint's body. `study` and `data` are hashes. `result` stays until its owner has it."""

    study: bytes
    party: str
    data: bytes
    saved: tuple[Saved, ...] = ()
    result: PartyResult | None = None


def encode(contents: Contents) -> bytes:
    body = wire.pack(contents)
    return _HEADER.pack(_MAGIC, CHECKPOINT_VERSION, hashlib.sha256(body).digest()) + body


def decode(raw: bytes, where: str) -> Contents:
    damaged = DamagedError(f"The checkpoint {where} is damaged.")
    if len(raw) < _HEADER.size:
        raise damaged
    magic, version, checksum = _HEADER.unpack_from(raw)
    body = raw[_HEADER.size :]
    if magic != _MAGIC or hashlib.sha256(body).digest() != checksum:
        raise damaged
    if version != CHECKPOINT_VERSION:
        raise InputError(
            f"The checkpoint {where} is of format {version}, so it is damaged or from a later "
            "Hushsum. Upgrade, or delete it to start over."
        )
    try:
        contents = wire.unpack(body, Contents)
    except wire.MalformedError:
        raise damaged from None
    if len(contents.saved) > 2:
        raise damaged
    return contents


class Checkpoint:
    """A party's last two agreed points. No party is ever two ahead, so all share at least one.

    The computing thread saves while the control thread starts attempts, hence the lock.
    """

    def __init__(self, folder: Path, study: Study, party: int) -> None:
        prepare_folder(folder, "checkpoints", "--state")
        self.path = folder / f"hushsum-{study.fingerprint}-{party}.checkpoint"
        self._contents = Contents(study.digest, study.names[party], b"")
        self._lock = threading.Lock()
        self._attempt = b""
        self._warned = False

    @property
    def result(self) -> PartyResult | None:
        return self._contents.result

    def open(self, fingerprint: bytes) -> None:
        """Take up what an earlier process left, if it belongs to this study and this data."""
        self._contents = ours = replace(self._contents, data=fingerprint)
        try:
            found = decode(self.path.read_bytes(), str(self.path))
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(
                f"Cannot read the checkpoint {self.path}: {error.strerror}. Mend or delete it."
            ) from None
        except DamagedError as error:
            _log.warning("%s The run starts from the beginning.", error)
            with contextlib.suppress(OSError):
                replace_file(self.path, self.path.with_suffix(".damaged"))
            return
        if (found.study, found.party) != (ours.study, ours.party):
            raise InputError(
                f"The checkpoint {self.path} belongs to another study or party. Move it away."
            )
        if found.data != fingerprint:
            raise InputError(
                f"The data has changed since the checkpoint {self.path} was written. Restore "
                "the data, or delete the checkpoint to start over. Starting over lets the other "
                "parties see the change in the totals.",
                public="its data has changed since its checkpoint",
            )
        self._contents = found

    def freeze(self) -> tuple[bytes, ...]:
        """The labels on offer. Late saves from an abandoned attempt no longer displace them."""
        with self._lock:
            self._attempt = b""
            return tuple(saved.label for saved in self._contents.saved)

    def resume(
        self, attempt: bytes, members: tuple[int, ...], label: bytes | None
    ) -> tuple[Snapshot | None, Callable[[Snapshot], None]]:
        """The point to go on from, if any, and the function with which to save the next ones."""
        kept = tuple(s for s in self._contents.saved if (s.label, s.members) == (label, members))
        with self._lock:
            self._attempt = attempt
            self._contents = replace(self._contents, saved=kept)
        serials = count()

        def keep(snapshot: Snapshot) -> None:
            newest = Saved(attempt[:16] + next(serials).to_bytes(8), members, wire.pack(snapshot))
            with self._lock:
                if self._attempt != attempt:
                    return
                self._contents = replace(self._contents, saved=(*self._contents.saved[-1:], newest))
            self._write()

        try:
            return (wire.unpack(kept[0].snapshot, Snapshot) if kept else None), keep
        except wire.MalformedError:
            raise DamagedError(f"The checkpoint {self.path} is damaged. Delete it.") from None

    def keep_result(self, result: PartyResult) -> None:
        with self._lock:
            self._contents = replace(self._contents, result=result)
        self._write()

    def discard(self) -> None:
        """Call once the result is safe elsewhere."""
        self.freeze()
        try:
            remove_with_drafts(self.path)
        except OSError as error:
            _log.warning("Cannot remove %s: %s. Delete it yourself.", self.path, error.strerror)

    def _write(self) -> None:
        try:
            write_atomically(self.path, encode(self._contents), private=True)
        except OSError as error:
            if not self._warned:
                self._warned = True
                _log.warning(
                    "Cannot write the checkpoint %s: %s. The run goes on, but a restart would "
                    "lose its progress.",
                    self.path,
                    error.strerror,
                )
