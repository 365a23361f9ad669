"""The fast path for large, clean text files. On any doubt it leaves the file to the general one."""

import csv

import numpy as np

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables.rows import Header, title_notes
from hushsum_agent.data.tables.spelling import MISSING, plain_number, proven_mark
from hushsum_agent.data.tables.summaries import LAST_ROWS, summary_word
from hushsum_agent.data.tables.table import DataFile, Pick, Row, Table, TextCells
from hushsum_agent.data.tables.typed import arrow_floats
from hushsum_core.arrays import Array
from hushsum_core.models.formula.tokens import NUMBER

_BLOCK = 2**20


def read_clean(
    source: DataFile,
    delimiter: str,
    header: Header,
    body: list[Row],
    picks: list[Pick],
    options: ReadOptions,
) -> Table | None:
    """Read a UTF-8 file in which every line from `body` on is one full row, or return None."""
    width = header.usual
    first = body[0].line
    if delimiter == " " or not delimiter.isascii() or not picks:
        return None
    if not all(len(row.cells) == width for row in body):
        return None
    if width not in (len(header.names), header.span):
        return None
    lines, last = _count_lines(source)
    rows = lines - first + 1
    if rows < len(body) or any(_is_doubtful_end(line, delimiter) for line in last):
        return None

    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    columns: dict[str, Array | TextCells] = {
        pick.name: np.empty(rows) if _is_plain(pick, body, delimiter, options) else TextCells()
        for pick in picks
    }
    types = {
        str(pick.position): pa.string() if isinstance(cells, TextCells) else pa.float64()
        for pick, cells in zip(picks, columns.values(), strict=True)
    }
    done = 0
    try:
        with pa.OSFile(str(source.path)) as file:
            for batch in arrow_csv.open_csv(
                file,
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(width)],
                    skip_rows=first - 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=delimiter),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    # Numeric codes are taken out later, where it is noticed what they hit.
                    null_values=[*MISSING, *(x for x in options.missing if not _is_code(x))],
                ),
            ):
                end = min(done + batch.num_rows, rows)
                filled = np.zeros(batch.num_rows, dtype=bool)
                for (name, cells), values in zip(columns.items(), batch.columns, strict=True):
                    if isinstance(cells, TextCells):
                        texts = values.to_pylist()
                        cells.extend(texts)
                        if '"' in cells.chunks[-1] or name in texts:
                            return None
                        if not filled.all():
                            filled |= [bool(text.strip()) for text in texts]
                    else:
                        cells[done:end] = arrow_floats(values)
                        filled |= ~np.isnan(cells[done:end])
                # Such a row may be a blank one, which is not counted as left out.
                if not filled.all():
                    return None
                done += batch.num_rows
    except (pa.ArrowException, ValueError, IndexError):
        return None
    if done != rows:
        return None
    notes = title_notes(str(source), header)
    return Table(
        str(source), columns, rows, lambda row: f"line {first + row}", notes, list(header.doubts)
    )


def _is_plain(pick: Pick, body: list[Row], delimiter: str, options: ReadOptions) -> bool:
    """Whether the column starts with numbers in which a point can only be the decimal mark."""
    cells = [row.cells[pick.position].strip() for row in body]
    cells = [cell for cell in cells if cell not in MISSING and cell not in options.missing]
    if pick.as_text or options.decimal == "," or not cells:
        return False
    certain = options.decimal == "." or delimiter == "," or proven_mark(cells) is not None
    return certain and all(map(NUMBER.fullmatch, cells))


def _is_code(marker: str) -> bool:
    return bool(NUMBER.fullmatch(marker) and plain_number(marker, "."))


def _count_lines(source: DataFile) -> tuple[int, list[str]]:
    """The number of lines, less empty ones at the end, and the last few of them."""
    count = 0
    before = b""
    tail = b""
    with source.path.open("rb") as file:
        while block := file.read(_BLOCK):
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            before = tail
            tail = block
    tail = before + tail
    text = tail.rstrip(b"\r\n")
    last = [line.decode(errors="replace") for line in text.rsplit(b"\n", LAST_ROWS)[1:]]
    return count - tail.count(b"\n", len(text)) + 1, last


def _is_doubtful_end(last: str, delimiter: str) -> bool:
    try:
        cells = next(csv.reader([last], delimiter=delimiter, strict=True), [])
    except csv.Error:
        return True
    return not any(cell.strip() for cell in cells[1:]) or summary_word(cells) is not None
