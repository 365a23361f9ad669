"""Compressed tables, unpacked into a private folder and never past a limit."""

import bz2
import contextlib
import gzip
import io
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from hushsum_agent.data.tables.table import shown, unreadable
from hushsum_core import limits
from hushsum_core.errors import InputError, listed

_BLOCK = 2**20
_STREAMS: dict[bytes, Callable[[Path], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"\xfd7zXZ": lzma.LZMAFile,
    **{b"BZh%d1AY" % level: bz2.BZ2File for level in range(1, 10)},
}
_DAMAGE = (EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The path itself unless it is compressed. A workbook is left as it is."""
    with path.open("rb") as file:
        start = file.read(8)
    with contextlib.ExitStack() as stack:
        try:
            openers = [opener for mark, opener in _STREAMS.items() if start.startswith(mark)]
            if openers:
                path = _copy(path, stack.enter_context(openers[0](path)), stack)
            elif start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if member := _only_table(path, archive):
                    path = _copy(path, stack.enter_context(archive.open(member)), stack)
        except _DAMAGE as error:
            raise unreadable(f"Cannot unpack {path} ({error}). Unpack it yourself.") from None
        yield path


def _only_table(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo | None:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        _require_within_limit(path, sum(member.file_size for member in archive.infolist()))
        return None
    members = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or PurePosixPath(member.filename).name.startswith("."))
    ]
    if len(members) != 1:
        names = listed([shown(member.filename) for member in members]) or "nothing"
        raise unreadable(
            f"{path} holds {names}. Give a zip of one table, or save it as CSV or xlsx."
        )
    return members[0]


def _copy(path: Path, packed: IO[bytes] | io.BufferedIOBase, stack: contextlib.ExitStack) -> Path:
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hushsum-"))) / "table"
    with plain.open("wb") as file:
        while block := packed.read(_BLOCK):
            _require_within_limit(path, file.tell() + len(block))
            file.write(block)
    return plain


def _require_within_limit(path: Path, size: int) -> None:
    most = max(limits.FREELY_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * path.stat().st_size)
    if size > (most := min(most, limits.MAX_UNPACKED_BYTES)):
        raise InputError(
            f"{path} unpacks to more than the limit of {most:,} bytes. If that is right, unpack it "
            "yourself, or save it as CSV."
        )
