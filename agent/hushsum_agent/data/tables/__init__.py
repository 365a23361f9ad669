"""Reading a party's table: only the columns that the model uses, and never by a silent guess."""

import os
import stat
from pathlib import Path

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.delimited import read_delimited
from hushsum_agent.data.tables.table import Request, Source, Table, unreadable
from hushsum_agent.data.tables.typed import read_frame, read_parquet
from hushsum_agent.data.tables.workbook import read_workbook

__all__ = ["Request", "Source", "Table", "read_table"]

_FOREIGN = {
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY"): "compressed. Unpack it first",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle, which is never loaded. Save it as Parquet",
    (b"%PDF", b"ARROW1", b"SQLite format", b"\x93NUMPY", b"<stata_dta>", b"$FL2@"): (
        "not in a supported format. Save it as CSV, xlsx or Parquet"
    ),
}


def read_table(source: Source, options: ReadOptions, request: Request) -> Table:
    """A file's kind is told from its first bytes, whatever its name."""
    if not isinstance(source, str | os.PathLike):
        return read_frame(source, options, request)
    path = Path(source)
    try:
        path = path.expanduser()
        # Opening a pipe could wait for ever, and the file is read more than once.
        if not stat.S_ISREG(path.stat().st_mode):
            raise unreadable(f"{path} is not a regular file. Give the path of one table.")
        with path.open("rb") as file:
            start = file.read(16)
    except (OSError, ValueError, RuntimeError) as error:
        raise _cannot_read(path, error) from None
    for signatures, problem in _FOREIGN.items():
        if start.startswith(signatures):
            raise unreadable(f"{path} is {problem}.")
    try:
        if start.startswith(b"PAR1\x15"):
            return read_parquet(path, options, request)
        if start.startswith(b"PK\x03\x04"):
            return read_workbook(path, options, request)
        return read_delimited(path, options, request)
    except OSError as error:
        raise _cannot_read(path, error) from None


def _cannot_read(path: Path, error: Exception) -> Exception:
    reason = getattr(error, "strerror", None) or error
    return unreadable(f"Cannot read the data file {path}: {reason}. Check the path.")
