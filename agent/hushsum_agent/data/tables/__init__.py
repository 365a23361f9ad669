"""Reading a party's table: only the columns that the model uses, and never by a silent guess."""

import os
import stat
from pathlib import Path

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.archives import unpacked
from hushsum_agent.data.tables.delimited import read_delimited
from hushsum_agent.data.tables.statistical import read_statistical, statistical_format
from hushsum_agent.data.tables.table import DataFile, Selection, Source, Table, unreadable
from hushsum_agent.data.tables.typed import read_arrow_file, read_frame
from hushsum_agent.data.tables.workbook import read_workbook

__all__ = ["Selection", "Source", "Table", "read_table"]

_FOREIGN = {
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x1f\x8b"): "compressed. Unpack it first",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle, which is never loaded. Save it as Parquet",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "in R's own format. Save it with write.csv()",
    (b"%PDF", b"SQLite format", b"\x93NUMPY"): (
        "not in a supported format. Save it as CSV, xlsx or Parquet"
    ),
}


def read_table(source: Source, options: ReadOptions, selection: Selection) -> Table:
    """A file's kind is told from its first bytes, whatever its name."""
    if not isinstance(source, str | os.PathLike):
        return read_frame(source, options, selection)
    path = Path(source)
    try:
        path = path.expanduser()
        # Opening a pipe could wait for ever, and the file is read more than once.
        if not stat.S_ISREG(path.stat().st_mode):
            raise unreadable(f"{path} is not a regular file. Give the path of one table.")
    except (OSError, ValueError, RuntimeError) as error:
        raise _cannot_read(path, error) from None
    try:
        with unpacked(path) as plain:
            return _read_file(DataFile(plain, str(path)), options, selection)
    except OSError as error:
        raise _cannot_read(path, error) from None


def _read_file(source: DataFile, options: ReadOptions, selection: Selection) -> Table:
    with source.path.open("rb") as file:
        start = file.read(512)
    for signatures, problem in _FOREIGN.items():
        if start.startswith(signatures):
            raise unreadable(f"{source} is {problem}.")
    if start[257:262] == b"ustar" and 0 in start[:257]:
        raise unreadable(f"{source} is a tar archive. Unpack it first.")
    if start.startswith((b"PAR1\x15", b"ARROW1\0")):
        return read_arrow_file(source, options, selection, parquet=start.startswith(b"PAR1"))
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(source, options, selection)
    if kind := statistical_format(start):
        return read_statistical(source, kind, options, selection)
    return read_delimited(source, options, selection)


def _cannot_read(path: Path, error: Exception) -> Exception:
    reason = getattr(error, "strerror", None) or error
    return unreadable(f"Cannot read the data file {path}: {reason}. Check the path.")
