"""The columns that a model uses, each read as numbers, dates or levels."""

import copy
import hashlib
import zlib
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hushsum_agent.data.design.uses import Use
from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Table
from hushsum_agent.data.tables.summaries import check_values
from hushsum_agent.data.tables.table import TextCells
from hushsum_agent.data.tables.values import ColumnReader, Labels
from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_LEVELS
from hushsum_core.models.formula import Factor, level_name, name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.formula.tokens import tidy

_IDENTIFIER_ROWS = 20
_CHANCE_ROWS = 8
_CACHED_ROWS = 2**15


def identifies(codes: NDArray[np.int32], least: int = _IDENTIFIER_ROWS) -> bool:
    """Whether most rows have a level of their own, as with names. Few rows cannot tell."""
    counts = np.bincount(codes[codes >= 0])
    return bool(2 * (counts == 1).sum() > counts.sum() >= least)


def _is_stored(table: Table, name: str) -> bool:
    return isinstance(cells := table.columns[name], TextCells) and cells.stored


class Variables:
    """The rows that are kept: `numbers` and `labels` by `name_key`. `rows` indexes the table's.

    The numbers of `dates` are days since 1970. `party` is the value of party().
    """

    def __init__(
        self,
        table: Table,
        uses: dict[str, Use],
        options: ReadOptions,
        party: str,
        *,
        fitting: bool = True,
    ) -> None:
        self._table = table
        self.label = table.label
        self.party = party
        self.dates: set[str] = set()
        self.rows: NDArray[np.intp] = np.arange(table.rows)
        self.numbers: dict[str, Array] = {}
        self.labels: dict[str, Labels] = {}
        self.names = {name_key(name): name for name in table.columns}
        # The kind of each column that holds any value, unless the model makes it a category.
        self.kinds: dict[str, str] = {}
        self.wholly_missing: list[str] = []
        # The columns that are stored as strings, and those that are true or false.
        self.stored = {key for key, name in self.names.items() if _is_stored(table, name)}
        self.booleans: set[str] = set()
        # The first level of each ordered category.
        self.lowest: dict[str, str] = {}
        # Each labelled column's labels by code, and the columns that are read by their codes.
        self.value_labels: dict[str, dict[float, str]] = {}
        self.by_code: set[str] = set()
        self.unreadable: list[str] = []
        # A frame that holds its outcome as strings was read with no types at all.
        self._untyped = any(
            uses[key].as_number and not ColumnReader(table, name, options).holds_dates()
            for key, name in self.names.items()
            if key in self.stored
        )
        coded = dict[str, bool]()
        for key, name in list(self.names.items()):
            reader = ColumnReader(table, name, options)
            try:
                self._read(key, reader, uses[key])
            except InputError as error:
                if not uses[key].optional:
                    raise
                table.notes.append(f"{error} The column is left out.")
                self.forget(key)
                if not reader.holds_dates():
                    self.unreadable.append(name)
                continue
            if self.is_missing(key).all():
                self.kinds.pop(key, None)
                self.wholly_missing.append(name)
            if reader.has_shared_code:
                coded[name] = reader.code_is_ordinary
            if reader.is_boolean:
                self.booleans.add(key)
            if isinstance(cells := table.columns.pop(name), TextCells):
                self._keep_stored_meaning(key, cells, reader.levels_are_codes)
        if len(coded) > 1:
            table.doubts += [Doubt("missing code", name) for name in coded if coded[name]]
        if fitting:
            check_values(
                table, [self.numbers[key] for key in self.numbers if key not in self.dates]
            )
        # Judged on all rows too, since the model chooses which of them are complete.
        self.identifiers = {key for key, (codes, _) in self.labels.items() if identifies(codes)}

    def _keep_stored_meaning(self, key: str, cells: TextCells, levels_are_codes: bool) -> None:
        if cells.lowest:
            self.lowest[key] = cells.lowest
        if not cells.value_labels:
            return
        self.value_labels[key] = cells.value_labels
        levels = self.labels[key].levels if key in self.labels else []
        if self.kinds.get(key) == "number" or levels_are_codes:
            self.by_code.add(key)
        elif present := [text for text in map(tidy, cells.value_labels.values()) if text in levels]:
            self.lowest[key] = present[0]

    def require_finite(self) -> None:
        for key, values in self.numbers.items():
            self.require(
                ~np.isinf(values),
                f"column {self.names[key]!r} is infinite",
                "Correct it, or give --missing inf to leave such rows out.",
            )

    def _read(self, key: str, reader: ColumnReader, use: Use) -> None:
        if use.may_be_date and reader.holds_dates():
            self.dates.add(key)
            self.numbers[key] = reader.dates()
        elif use.as_number or (use.undecided and key in self._table.ranged):
            self.kinds[key] = "number"
        elif use.undecided:
            self.kinds[key] = reader.kind()
        if self.kinds.get(key) == "codes":
            self.kinds[key] = self._kind_of_codes(key, reader.labels(use.expected))
        if self.kinds.get(key) in ("number", "codes"):
            self.numbers[key] = reader.numbers(use.advice)
        if use.as_levels or self.kinds.get(key) in ("text", "codes"):
            self.labels[key] = reader.labels(use.expected)

    def is_missing(self, key: str) -> NDArray[np.bool_]:
        missing = np.zeros(len(self.rows), dtype=bool)
        if key in self.numbers:
            missing |= np.isnan(self.numbers[key])
        if key in self.labels:
            missing |= self.labels[key].codes < 0
        return missing

    def fitted(self, step: str) -> Array:
        if step not in self._table.fitted:
            problem = f"predict({step}) has a value only within its plan. Give it as a column."
            raise InputError(problem, public=problem)
        return self._table.fitted[step][self.rows]

    def _kind_of_codes(self, key: str, labels: Labels) -> str:
        """Strings that hardly repeat are measurements, and must not be sent as level names."""
        if key not in self.stored or not (
            self._untyped or identifies(labels.codes, least=3) or len(labels.levels) > MAX_LEVELS
        ):
            return "codes"
        if not self._untyped:
            self._table.doubts.append(Doubt("stored numbers", self.names[key]))
        return "number"

    def keep(self, mask: NDArray[np.bool_]) -> None:
        if mask.all():
            return
        self.rows = self.rows[mask]
        self.numbers = {key: values[mask] for key, values in self.numbers.items()}
        self.labels = {key: Labels(old.codes[mask], old.levels) for key, old in self.labels.items()}

    def forget(self, key: str) -> None:
        for by_key in (self.names, self.kinds, self.numbers, self.labels):
            by_key.pop(key, None)

    def part(self, factor: Factor, rows: NDArray[np.bool_]) -> Self:
        """The factor's own columns, in these rows."""
        part = copy.copy(self)
        keys = columns_of([factor])
        part.numbers = {key: self.numbers[key] for key in keys if key in self.numbers}
        part.labels = {key: self.labels[key] for key in keys if key in self.labels}
        part.keep(rows)
        return part

    def at(self, row: int) -> str:
        return self._table.at(int(self.rows[row]))

    def require(
        self, valid: NDArray[np.bool_], problem: str, advice: str, values: Array | None = None
    ) -> None:
        """Raise for the first invalid row."""
        if valid.all():
            return
        row = int(np.argmin(valid))
        others = int((~valid).sum()) - 1
        value = "" if values is None else f" ({values[row]:.15g})"
        more = f", as in {others:,} more row(s)" if others else ""
        raise InputError(f"{self.at(row)}: {problem}{value}{more}. {advice}")

    def fingerprint(self) -> bytes:
        """A digest of the values alone: the same for any spelling or column order of the file."""
        digest = hashlib.sha256(f"{len(self.rows)}".encode())
        for key in sorted(self.numbers):
            digest.update(ascii(("numbers", key)).encode())
            digest.update((self.numbers[key] + 0.0).astype("<f8", copy=False).data)
        for key in sorted(self.labels):
            codes, levels = self.labels[key]
            names = list(map(level_name, levels))
            present = sorted({names[code] for code in np.unique(codes[codes >= 0]).tolist()})
            places = {name: place for place, name in enumerate(present)}
            ranks = np.array([*(places.get(name, 0) for name in names), -1], dtype="<i4")
            digest.update(ascii(("levels", key, present)).encode())
            digest.update(ranks[codes].data)
        return digest.digest()


def rows_checksum(data: Variables) -> int | None:
    """Equal for the same rows in any order, unless they are so few that chance could match them.

    It would confirm a guess of the rows, so it serves local runs alone and is never sent.
    """
    hashes = {
        key: np.array([*(zlib.crc32(level_name(x).encode()) for x in labels.levels), 0], np.uint64)
        for key, labels in data.labels.items()
    }
    mixed = np.zeros(len(data.rows), np.uint64)
    for start in range(0, len(mixed), _CACHED_ROWS):
        part = mixed[block := slice(start, start + _CACHED_ROWS)]
        for key in sorted(data.numbers.keys() | data.labels.keys()):
            if key in data.numbers:
                part += (data.numbers[key][block] + 0.0).view(np.uint64)
            else:
                part += hashes[key][data.labels[key].codes[block]]
            part ^= part >> np.uint64(31)
            part *= np.uint64(0x9E3779B97F4A7C15)
    return (
        int(mixed.sum() >> np.uint64(16)) if len(np.unique(mixed[:1000])) > _CHANCE_ROWS else None
    )
