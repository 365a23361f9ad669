"""What each site says of its columns and levels, and how those statements are united."""

from collections.abc import Iterable

import msgspec

from hushsum_core.limits import MAX_LEVELS
from hushsum_core.models.formula import name_key
from hushsum_core.models.formula.levels import level_order


class SchemaColumn(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A column, with the first party at which it holds numbers, holds text or is absent.

    `codes_at` has numbers that are stored as strings or have value labels, and so can be either.
    A column that is wholly missing, or whose kind the model fixes, is none of these.
    """

    name: str
    numeric_at: str | None = None
    text_at: str | None = None
    absent_at: str | None = None
    codes_at: str | None = None
    unreadable_at: str | None = None

    @property
    def is_unclear(self) -> bool:
        """A description of all columns leaves it out, and says so."""
        return bool(self.unreadable_at or (self.numeric_at and self.text_at))

    @property
    def is_category(self) -> bool:
        return bool(self.text_at or (self.codes_at and not self.numeric_at))


class Coding(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The levels of so many sites that are connected by the levels that they share."""

    levels: tuple[str, ...]
    sites: int = 1


class Schema(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The model's columns at one site, or at several of which `party` is the first.

    `levels` holds, by factor key, the undeclared levels that occur in complete rows. They are
    sorted, so that their order says nothing about the rows. `stored` has those of them that are
    stored as strings. `min_count` is the largest of the sites' own. A description has the `codes`
    behind those that are value labels. `by_code` are the labelled columns whose codes are used.
    """

    party: str
    columns: tuple[SchemaColumn, ...]
    levels: dict[str, tuple[str, ...]]
    min_count: int = 1
    stored: dict[str, tuple[str, ...]] = {}
    codings: dict[str, tuple[Coding, ...]] = {}
    codes: dict[str, dict[str, float]] = {}
    by_code: tuple[str, ...] = ()


def merge_schemas(a: Schema, b: Schema) -> Schema:
    """Unite two schemas, `a` from earlier in the roster. The operation is associative."""
    later = {name_key(column.name): column for column in b.columns}
    columns = []
    for first in a.columns:
        second = later.pop(name_key(first.name), SchemaColumn(first.name, absent_at=b.party))
        pairs = zip(msgspec.structs.astuple(first), msgspec.structs.astuple(second), strict=True)
        columns.append(SchemaColumn(*(ours or theirs for ours, theirs in pairs)))
    columns += [msgspec.structs.replace(column, absent_at=a.party) for column in later.values()]
    codings = {
        key: _connect([*a.codings.get(key, ()), *b.codings.get(key, ())])
        for key in a.codings | b.codings
    }
    return Schema(
        a.party,
        tuple(columns),
        _unite(a.levels, b.levels),
        max(a.min_count, b.min_count),
        _unite(a.stored, b.stored),
        codings,
        {key: b.codes.get(key, {}) | a.codes.get(key, {}) for key in a.codes | b.codes},
        tuple(sorted({*a.by_code, *b.by_code})),
    )


def _unite(
    a: dict[str, tuple[str, ...]], b: dict[str, tuple[str, ...]]
) -> dict[str, tuple[str, ...]]:
    # Room for a few spellings of each level lets `settle` refuse, and keeps the message bounded.
    return {
        key: tuple(sorted({*a.get(key, ()), *b.get(key, ())}, key=level_order)[: 4 * MAX_LEVELS])
        for key in a | b
    }


def _connect(codings: Iterable[Coding]) -> tuple[Coding, ...]:
    apart: list[Coding] = []
    for coding in codings:
        joined = [coding, *(other for other in apart if {*coding.levels} & {*other.levels})]
        apart = [other for other in apart if other not in joined]
        levels = sorted({level for each in joined for level in each.levels})[:MAX_LEVELS]
        apart.append(Coding(tuple(levels), sum(each.sites for each in joined)))
    return tuple(sorted(apart, key=lambda coding: (-coding.sites, coding.levels))[:MAX_LEVELS])
