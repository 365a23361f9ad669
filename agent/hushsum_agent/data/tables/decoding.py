"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Sequence

from hushsum_agent.data.tables.table import DataFile, unreadable
from hushsum_core.errors import InputError

_BLOCK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [
    f"cp{number}"
    for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950, 874)
]


def find_encoding(source: DataFile, given: str | None, words: Sequence[str]) -> tuple[str, bool]:
    """An encoding that decodes the whole file, and whether it is only a guess."""
    with source.path.open("rb") as file:
        start = file.read(4096)
    stated = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if stated is None and 0 in start:
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if max(even, odd) < len(start) / 8 or min(even, odd) > len(start) / 8:
            raise _binary(source)
        stated = "utf-16-be" if even > odd else "utf-16-le"
    encoding = codecs.lookup(stated or "utf-8").name
    line = _undecodable_line(source, encoding)
    if line is None:
        return encoding, False
    if stated is None:
        for guess in _code_pages(source, words):
            if _undecodable_line(source, guess) is None:
                return guess, True
    raise unreadable(
        f"{source}, line {line}: the text is not {encoding}. Name its encoding with --encoding, or "
        "save it again as UTF-8."
    )


def _binary(source: DataFile) -> InputError:
    return unreadable(
        f"{source} holds NUL bytes, so it is damaged or not text. Export it again as CSV, xlsx or "
        "Parquet, or check --encoding."
    )


def _undecodable_line(source: DataFile, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    blocks = 0
    with source.path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                if "\0" in decoder.decode(block):
                    raise _binary(source)
                blocks += 1
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            file.seek(0)
            line = 1 + sum(file.read(_BLOCK).count(b"\n") for _ in range(blocks))
            at = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            return line + at.count(b"\n")
    return None


def _code_pages(source: DataFile, words: Sequence[str]) -> list[str]:
    """Likely code pages, best first. One that spells the model's own words wins."""
    sample = bytearray()
    with source.path.open("rb") as file:
        for line in file:
            if not line.isascii():
                sample += line[:_BLOCK]
            if len(sample) > _BLOCK // 16:
                break
    # Real UTF-8 beside a bad byte means mixed or damaged text, which no code page reads rightly.
    lines = [line.decode(errors="replace") for line in sample.splitlines() if not line.isascii()]
    if 4 * sum("\ufffd" not in line for line in lines) >= len(lines):
        return []
    ranked = ["cp1252"]
    # Statistics mislead on the odd accent in Latin text, so they judge only runs of high bytes.
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        # Thai, the last, is left out: nearly any bytes pass for it.
        matches = from_bytes(bytes(sample), cp_isolation=_CODE_PAGES[:-1])
        ranked = [match.encoding for match in matches] + ranked
    foreign = [word.casefold() for word in words if not word.isascii()]

    def words_found(encoding: str) -> int:
        text = sample.decode(encoding, errors="replace").casefold()
        return sum(word in text for word in foreign)

    return sorted(dict.fromkeys(ranked + _CODE_PAGES), key=words_found, reverse=True)
