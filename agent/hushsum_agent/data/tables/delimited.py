"""CSV, TSV and whitespace tables."""

import collections
import contextlib
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator

from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.bulk import read_clean
from hushsum_agent.data.tables.decoding import find_encoding
from hushsum_agent.data.tables.rows import (
    SAMPLE_ROWS,
    Header,
    extent,
    find_header,
    gather,
    proven_marks,
    skipped_data,
)
from hushsum_agent.data.tables.spelling import is_number
from hushsum_agent.data.tables.table import (
    DataFile,
    Row,
    Selection,
    Table,
    pick_columns,
    unreadable,
)
from hushsum_core.errors import InputError

# Below this size, importing pyarrow takes longer than it saves.
BULK_BYTES = 4 * 2**20
# On a tie the earlier wins: commas and spaces also occur inside cells.
_DELIMITERS = "\t;|, "
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


def read_delimited(source: DataFile, options: ReadOptions, selection: Selection) -> Table:
    label = str(source)
    skip = options.skip_rows or 0
    encoding, guessed = find_encoding(source, options.encoding, selection.names + selection.words)

    def lines(after: int) -> Iterator[str]:
        with source.path.open(encoding=encoding) as file:
            first = file.readline().removeprefix("\ufeff")
            yield from itertools.islice(itertools.chain([first], file), after, None)

    top = list(itertools.islice(lines(skip), 3 * SAMPLE_ROWS))
    if skip and not top and not any(lines(skip - 1)):
        raise unreadable(f"{label} has fewer lines than --skip-rows {skip}. Give a smaller number.")
    readings = [
        _reading(top, skip, delimiter, options, selection)
        for delimiter in options.separator or _DELIMITERS
    ]
    delimiter, sample, header = max(readings, key=lambda reading: _score(*reading[1:]))
    if header.problem or not (header.matches or options.columns):
        # A broken quote cuts the sample short, and is then the real cause.
        for _ in itertools.islice(_split(lines(skip), skip, delimiter, label), SAMPLE_ROWS):
            pass
    header.require_sound(label)
    body = sample[header.start :]
    if header.titles and not options.columns and body and not _fits_any(header, body[:2]):
        raise unreadable(
            f"{label}: line {sample[header.start - 1].line} was taken for the header, but line "
            f"{body[0].line} does not fit it. Pass over the text above the table with --skip-rows, "
            "and give --columns if no header is left."
        )
    picks = pick_columns(label, header.names, selection)
    marks = proven_marks(body)
    table = None
    if body and encoding.startswith("utf-8") and source.path.stat().st_size >= BULK_BYTES:
        table = read_clean(source, delimiter, header, body, picks, options)
    if table is None:
        above = sample[header.start - 1].line if header.start else 0
        rows = itertools.dropwhile(
            lambda row: row[0] <= above, _split(lines(skip), skip, delimiter, label)
        )
        table = gather(
            label, rows, header, picks, unit="line", keep_empty=selection.keep_empty_rows
        )
    if skip:
        last = "".join(collections.deque(filter(str.strip, itertools.islice(lines(0), skip)), 1))
        with contextlib.suppress(InputError):
            skipped = [cells for _, cells in _split([last], 0, delimiter, label)]
            table.doubts += skipped_data(skipped, header, body)
    if options.decimal is not None and marks and options.decimal not in marks:
        table.doubts.append(Doubt("decimal"))
    if guessed:
        table.notes.append(
            f"{label} is not UTF-8 and was read as {encoding}. If names or levels look wrong, "
            "give --encoding."
        )
    return dataclasses.replace(
        table,
        delimiter=delimiter,
        marks=marks,
        header_in_doubt=header.in_doubt,
        encoding_guessed=guessed,
    )


def _split(
    lines: Iterable[str], before: int, delimiter: str, label: str
) -> Iterator[tuple[int, list[str]]]:
    """Rows of cells, each with the number of the line that it begins on."""
    if delimiter == " ":
        for number, line in enumerate(lines, before + 1):
            if '"' not in line:
                yield number, line.split()
            else:
                yield (
                    number,
                    [bare or text.replace('""', '"') for text, bare in _WORD.findall(line)],
                )
        return
    # Spaces after a closing quote are harmless. Any other slip could swallow rows.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    trimmed = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = before + 1
    try:
        for cells in reader:
            yield number, cells
            number = before + reader.line_num + 1
    except csv.Error as error:
        raise unreadable(
            f"{label}, line {number}: a quote is out of place or never closed ({error}). Repair "
            "it, or pass over title lines with --skip-rows."
        ) from None


def _reading(
    top: list[str], skip: int, delimiter: str, options: ReadOptions, selection: Selection
) -> tuple[str, list[Row], Header]:
    sample: list[Row] = []
    try:
        for line, cells in _split(top, skip, delimiter, ""):
            if extent(cells) and len(sample) < SAMPLE_ROWS:
                sample.append(Row(line, cells))
    except InputError:
        pass  # Either the wrong delimiter, or a fault that the full pass reports.
    header = find_header(sample, selection.names, options.columns)
    if delimiter == " " and header.names[:1] == ["#"]:
        uncommented = dataclasses.replace(header, names=header.names[1:], span=0)
        header = max(header, uncommented, key=lambda option: _score(sample, option))
    body = sample[header.start :]
    starts = [top[row.line - skip - 1].partition(delimiter)[0] for row in body]
    return delimiter, sample, _with_row_names(header, body, starts, delimiter)


def _with_row_names(header: Header, body: list[Row], starts: list[str], delimiter: str) -> Header:
    """R's write.table leaves the column of its row names out of the header."""
    width = len(header.names) + 1
    if not (header.matches and body) or len(set(starts)) < len(body):
        return header
    if {len(row.cells) for row in body} != {width} or max(
        extent(row.cells) for row in body
    ) < width:
        return header
    quoted = all(start.startswith('"') for start in starts)
    numbered = all(map(str.isdecimal, starts)) and starts == sorted(starts, key=int)
    worded = delimiter in "\t " and not any(map(is_number, starts))
    if not (quoted or (len(body) > 2 and (numbered or worded))):
        return header
    doubts = header.doubts if quoted else (*header.doubts, Doubt("row names"))
    return dataclasses.replace(header, names=["", *header.names], span=0, doubts=doubts)


def _fits_any(header: Header, rows: list[Row]) -> bool:
    return any(header.fits(row.cells) for row in rows)


def _score(sample: list[Row], header: Header) -> tuple[int, bool, float, bool]:
    body = sample[header.start :]
    fitting = sum(header.fits(row.cells) for row in body) / len(body) if body else 0.0
    several = len(header.names) > 1
    return header.matches, several and fitting > 0.5, fitting, several and bool(body)
