"""From rows of cells to columns, for text files and sheets alike: the header, then the data."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from hushsum_agent.data.tables.spelling import MISSING, is_number, proven_mark
from hushsum_agent.data.tables.table import Pick, Row, Table, TextCells, shown, unreadable
from hushsum_core.models.formula.tokens import name_key

SAMPLE_ROWS = 100

_CHUNK_CELLS = 50_000
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|totale|totaal|sum|summe|gesamt|average|mean|合计|合計|итого",
    re.IGNORECASE,
)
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

    def require_sound(self, label: str) -> None:
        if self.problem:
            raise unreadable(f"{label}{self.problem}")

    def fits(self, cells: list[str]) -> bool:
        """One row longer than the rest has slipped sideways, even if its last cell is blank."""
        count, width = len(cells), len(self.names)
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
    lengths = Counter(len(row.cells) for row in sample[header.start :]).most_common(1)
    return replace(header, usual=lengths[0][0] if lengths else 0)


def _own_header(sample: list[Row], wanted: Sequence[str]) -> Header:
    if not sample:
        return Header([], 0, 0, 0, " is empty. A site with no rows still needs the header line.")
    keys = set(map(name_key, wanted))
    width = Counter(extent(row.cells) for row in sample[::-1]).most_common(1)[0][0]
    best, best_score = 0, (-1, 0)
    for index, row in enumerate(sample):
        if best_score[0] > 0 and extent(row.cells) >= width and any(map(is_number, row.cells)):
            break
        found = keys.intersection(map(name_key, _names(row.cells, keys)))
        score = (len(found), min(extent(row.cells), width))
        if score > best_score:
            best, best_score = index, score
    line, cells = sample[best]
    names, problem = _names(cells, keys), None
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
    rows, problem = sample[titles:], None
    if titles and not rows:
        problem = f" has no row of {len(given)} cells. Check --columns and --delimiter."
    elif rows and not any(map(_is_value, rows[0].cells[: extent(rows[0].cells)])):
        first, later = rows[0], rows[1:]
        named = len(keys.intersection(map(name_key, first.cells)))
        if named > 1 or (later and all(any(map(is_number, row.cells)) for row in later)):
            problem = (
                f", line {first.line}: {shown(', '.join(first.cells))} looks like a header that "
                f"differs from --columns. Drop --columns, or add --skip-rows {first.line}."
            )
    return Header(given, titles, titles, 0, problem)


def summary_word(cells: list[str]) -> str | None:
    """The label of a row of totals, if these cells begin with one."""
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return first if _SUMMARY.fullmatch(first.rstrip(": ")) else None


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
        batch.clear()

    first_cells: set[str] = set()
    last: list[str] = []
    batch_rows = max(_CHUNK_CELLS // len(header.names), 100)
    for line, last in _data_rows(f"{label}, {unit}", rows, header, keep_empty, notes):
        lines.append(line)
        batch.append(last)
        if len(batch) > batch_rows:
            first_cells = first_cells or {cells[0] for cells in batch[:-1]}
            flush()
    first_cells |= {cells[0] for cells in batch[:-1]}
    flush()
    word = summary_word(last)
    if word and len(lines) > 1 and not (last[0].strip() and last[0] in first_cells):
        raise unreadable(
            f"{label}, {unit} {lines[-1]}: the last row, {shown(word)}, looks like a summary of "
            "the others. Delete it, or move it up if it is an observation."
        )
    return Table(label, dict(columns), len(lines), lambda row: f"{unit} {lines[row]}", notes)


def _data_rows(
    where: str,
    rows: Iterable[tuple[int, list[str]]],
    header: Header,
    keep_empty: bool,
    notes: list[str],
) -> Iterator[tuple[int, list[str]]]:
    width = len(header.names)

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
        if len(cells) == width and cells[-1].strip() and not remarks:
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
