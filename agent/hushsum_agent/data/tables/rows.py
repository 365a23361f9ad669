"""From rows of cells to columns, for text files and sheets alike: the header, then the data."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.tables.spelling import (
    ERROR_CELL,
    MISSING,
    NON_ANSWER,
    is_number,
    proven_mark,
)
from hushsum_agent.data.tables.summaries import check_labels, summary_word
from hushsum_agent.data.tables.table import Pick, Row, Table, TextCells, shown, unreadable
from hushsum_core.models.formula.tokens import name_key

SAMPLE_ROWS = 100

_CHUNK_CELLS = 50_000
_PROSE = re.compile(r"\s*[#*`]|.*?(: |\S \S+ \S)")


@dataclass(frozen=True)
class Header:
    """A table's header. `start` indexes the first data row; `titles` counts the rows passed over.

    `span` counts the header's cells, unnamed ones at its end too. `usual` is the commonest length
    of a row, which a delimiter at the end of each line makes longer than the header.
    """

    names: list[str]
    start: int
    titles: int
    matches: int
    problem: str | None = None
    span: int = 0
    usual: int = 0
    in_doubt: bool = False
    doubts: tuple[Doubt, ...] = ()

    def require_sound(self, label: str) -> None:
        if self.problem:
            raise unreadable(f"{label}{self.problem}")

    def fits(self, cells: list[str]) -> bool:
        """One row longer than the rest has slipped sideways, even if its last cell is blank."""
        count = len(cells)
        width = len(self.names)
        return count in (width, self.span) or (count == self.usual >= width >= extent(cells))


def extent(cells: Sequence[str]) -> int:
    """The number of cells, less the blank ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def is_remark(cells: Sequence[str]) -> bool:
    """A title, comment or footnote: one cell of text."""
    return extent(cells) == 1 and not _is_value(cells[0])


def _is_value(cell: str) -> bool:
    return cell.strip() in MISSING or is_number(cell)


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= sum(bool(cell.strip()) for cell in cells)


def _names(cells: list[str], wanted: set[str]) -> list[str]:
    """A header may be written as a comment, as NumPy does."""
    names = cells[: extent(cells)]
    if names[0].startswith("# ") and name_key(names[0][2:]) in wanted:
        names[0] = names[0][2:]
    return names


def find_header(sample: list[Row], wanted: Sequence[str], given: Sequence[str] | None) -> Header:
    """The header is the row that holds most of the wanted names. `sample` has no blank rows."""
    header = _own_header(sample, wanted) if given is None else _given_header(sample, list(given))
    if header.matches:
        header = _past_further_headers(header, sample[header.start :])
    lengths = Counter(len(row.cells) for row in sample[header.start :]).most_common(1)
    return replace(header, usual=lengths[0][0] if lengths else 0)


def _past_further_headers(header: Header, body: list[Row]) -> Header:
    """Survey tools put the questions below the names, and Qualtrics its own ids below those."""
    for count, (_, cells) in enumerate(body[:2], 1):
        if any(cell.startswith('{"ImportId":') for cell in cells):
            return replace(header, start=header.start + count)
    if len(body) < 6 or any(map(is_number, body[0].cells)):
        return header
    unlike = 0
    for cell, *below in zip(*(row.cells for row in body), strict=False):
        known = Counter(text for text in map(str.strip, below) if text not in MISSING)
        if not cell.strip("-? "):
            continue
        if cell.strip() in known or NON_ANSWER.fullmatch(cell.strip()):
            return header
        if known and not _is_value(cell) and not ERROR_CELL.fullmatch(cell):
            repeats = 3 * len(known) <= known.total() and (" " in cell.strip() or "?" in cell)
            unlike += repeats or all(map(is_number, known))
    if unlike < 2:
        return header
    doubt = Doubt("second header", detail=f"It is line {body[0].line}.")
    return replace(header, start=header.start + 1, doubts=(doubt,))


def skipped_data(skipped: Sequence[list[str]], header: Header, body: Sequence[Row]) -> list[Doubt]:
    """If the table goes on right where --skip-rows ends, see whether it began before."""

    def numbers_in(cells: list[str]) -> list[bool]:
        return [_is_value(cell) for cell in cells[: extent(cells)]]

    if header.start or not (skipped and body) or not any(map(is_number, skipped[-1])):
        return []
    looks_like_data = numbers_in(skipped[-1]) == numbers_in(body[0].cells)
    return [Doubt("skipped")] if looks_like_data else []


def _own_header(sample: list[Row], wanted: Sequence[str]) -> Header:
    if not sample:
        return Header([], 0, 0, 0, " is empty. A site with no rows still needs the header line.")
    keys = set(map(name_key, wanted))
    width = Counter(extent(row.cells) for row in sample[::-1]).most_common(1)[0][0]
    best = 0
    best_score = (-1, 0)
    for index, row in enumerate(sample):
        if best_score[0] > 0 and extent(row.cells) >= width and any(map(is_number, row.cells)):
            break
        found = keys.intersection(map(name_key, _names(row.cells, keys)))
        score = (len(found), min(extent(row.cells), width))
        if score > best_score:
            best = index
            best_score = score
    line, cells = sample[best]
    names = _names(cells, keys)
    problem = None
    counted = [name.strip() for name in names if name.strip()]
    if counted != [str(number) for number in range(len(counted))] and (
        all(map(_is_value, names)) or (not best_score[0] and _is_data(names))
    ):
        problem = (
            f" seems to have no header: line {line} holds data. Name its columns in order with "
            "--columns."
        )
    elif above := [r for r in sample[:best] if extent(r.cells) >= max(width, 3) and _is_data(r[1])]:
        problem = (
            f": line {above[0].line} looks like data, but the column names are on line {line}. "
            f"Give --skip-rows {line - 1} if that is right, or --columns if there is no header."
        )
    in_doubt = any(extent(row.cells) >= max(len(names) - 1, 2) for row in sample[:best])
    return Header(names, best + 1, best, best_score[0], problem, len(cells), in_doubt=in_doubt)


def _given_header(sample: list[Row], given: list[str]) -> Header:
    keys = set(map(name_key, given)) - {""}
    titles = 0
    for index, row in enumerate(sample):
        # One --columns may serve several files, of which some do have a header.
        if keys.issubset(map(name_key, names := _names(row.cells, keys))):
            return Header(names, index + 1, index, len(keys), span=len(row.cells))
        if len(given) > 1 and is_remark(row.cells) and index == titles:
            titles += 1
        elif any(map(is_number, row.cells)):
            break
    rows = sample[titles:]
    problem = None
    if titles and not rows:
        problem = f" has no row of {len(given)} cells. Check --columns and --delimiter."
    elif rows and not any(map(_is_value, rows[0].cells[: extent(rows[0].cells)])):
        first = rows[0]
        later = rows[1:]
        named = len(keys.intersection(map(name_key, first.cells)))
        if named > 1 or (later and all(any(map(is_number, row.cells)) for row in later)):
            problem = (
                f", line {first.line}: {shown(', '.join(first.cells))} looks like a header that "
                f"differs from --columns. Drop --columns, or add --skip-rows {first.line}."
            )
    return Header(given, titles, titles, 0, problem)


def proven_marks(sample: list[Row]) -> frozenset[str]:
    proofs = (proven_mark(["\0".join(row.cells)]) for row in sample)
    return frozenset(proof[0] for proof in proofs if proof)


def title_notes(label: str, header: Header) -> list[str]:
    if not header.titles:
        return []
    return [f"{label}: passed over {header.titles} title line(s) above the table."]


def gather(
    label: str,
    rows: Iterable[tuple[int, list[str]]],
    header: Header,
    picks: list[Pick],
    *,
    unit: str,
    keep_empty: bool,
) -> Table:
    """`rows` are those below the header. `unit` is "line" or "row", for messages."""
    columns = {pick.name: TextCells() for pick in picks}
    lines = array("q")
    notes = title_notes(label, header)
    batch: list[list[str]] = []

    def flush() -> None:
        for pick in picks:
            columns[pick.name].extend([cells[pick.position] for cells in batch])
        for row, cells in enumerate(batch, len(lines) - len(batch)):
            # Most rows begin with a number or an id, and can be passed at once.
            if not cells[0][-1:].isdigit() and (word := summary_word(cells)):
                labels[row] = word
        batch.clear()

    labels: dict[int, str] = {}
    batch_rows = max(_CHUNK_CELLS // len(header.names), 100)
    for line, cells in _data_rows(f"{label}, {unit}", rows, header, keep_empty, notes):
        lines.append(line)
        batch.append(cells)
        if len(batch) > batch_rows:
            flush()
    flush()
    table = Table(label, dict(columns), len(lines), lambda row: f"{unit} {lines[row]}", notes)
    table.lines = lines
    table.summary_labels = labels
    table.doubts = list(header.doubts)
    check_labels(table)
    return table


def _data_rows(
    where: str,
    rows: Iterable[tuple[int, list[str]]],
    header: Header,
    keep_empty: bool,
    notes: list[str],
) -> Iterator[tuple[int, list[str]]]:
    width = len(header.names)
    first_name = header.names[:1] if header.names[1:] else None

    def checked(line: int, cells: list[str]) -> tuple[int, list[str]]:
        if not header.fits(cells):
            raise unreadable(
                f"{where} {line}: {len(cells)} cell(s) for {width} column names. Repair it (a cell "
                "that holds the delimiter needs quotes), or check --delimiter, --columns and "
                "--skip-rows."
            )
        return line, cells

    # Remarks are footnotes if no data follows them, and else rows like any other.
    remarks: list[tuple[int, list[str]]] = []
    for line, cells in rows:
        if cells[:1] == first_name and header.matches and cells[:width] == header.names:
            notes.append(f"{where} {line}: passed over a repeated header.")
        elif len(cells) == width and cells[-1].strip() and not remarks:
            yield line, cells
        elif not extent(cells):
            if keep_empty and len(cells) == width and not remarks:
                yield line, cells
        elif len(cells) < width and cells[0].startswith(("# ", "```")):
            continue
        elif width > 1 and is_remark(cells) and (len(cells) < width or _PROSE.match(cells[0])):
            remarks.append((line, cells))
        else:
            for remark in remarks:
                yield checked(*remark)
            remarks.clear()
            yield checked(line, cells)
    if remarks:
        notes.append(f"{where} {remarks[0][0]}: passed over the text below the table.")
