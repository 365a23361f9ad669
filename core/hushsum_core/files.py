"""Reading the text files that people edit, and writing files that no crash leaves half done."""

import codecs
import contextlib
import glob
import os
import secrets
import sys
import time
import unicodedata
from pathlib import Path

from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_STUDY_BYTES, require_within

RESULT_FILE = "result.json"

_TRIAL_BYTES = 2**16
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


def write_atomically(path: Path, content: bytes, *, private: bool = False) -> None:
    """Raises OSError, and then leaves any earlier file as it was."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        with os.fdopen(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(source: Path, target: Path) -> None:
    """Windows refuses while either is open, if only in a virus scanner, so it is tried again."""
    for pause in _RENAME_PAUSES if sys.platform == "win32" else ():
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.replace(target)


def remove_with_drafts(path: Path) -> None:
    """Remove a file, and what a process that was killed while writing it has left."""
    for each in (*path.parent.glob(f".{glob.escape(path.name)}.*.tmp"), path):
        with contextlib.suppress(FileNotFoundError):
            each.unlink()


def prepare_folder(folder: Path, what: str, flag: str) -> None:
    """Create the folder and prove that it takes a file, before any work depends on it."""
    trial = folder / f".hushsum-{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(trial, bytes(_TRIAL_BYTES))
        trial.unlink()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"Cannot write {what} to {folder}: {reason}. Give a writable folder with free space "
            f"to {flag}."
        ) from None


def read_text(path: Path, what: str) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_STUDY_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {what} {path}: {reason}. Check the path.") from None
    require_within(len(raw), MAX_STUDY_BYTES, f"bytes in the {what}", f"Is {path} the right file?")
    return decode_text(raw, f"The {what} {path}")


def decode_text(raw: bytes, subject: str) -> str:
    """Decode UTF-8, or UTF-16/32 as Windows editors save it, and unify line ends and accents.

    A legacy code page is refused: a guess could differ between parties.
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{subject} is not UTF-8 at line {line}. Save it as UTF-8.") from None
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def append_line(path: Path, line: bytes, *, private: bool = False) -> None:
    """Add a whole line or, raising OSError, nothing. A private one is on the disk on return.

    The file is opened each time, so that it may be replaced meanwhile.
    """
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
    with os.fdopen(os.open(path, flags, 0o600 if private else 0o666), "a+b", buffering=0) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        # A power cut may have left half a line.
        if file.read(1) not in (b"", b"\n"):
            line = b"\n" + line
        line += b"\n"
        written = 0
        try:
            while written < len(line):
                written += file.write(line[written:])
        finally:
            if 0 < written < len(line):
                with contextlib.suppress(OSError):
                    file.truncate(file.tell() - written)
        if private:
            os.fsync(file.fileno())


def file_stamp(path: Path) -> tuple[int, ...]:
    """What changes whenever the file does. It is empty if the file is not there."""
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
