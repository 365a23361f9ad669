"""Whether two runs could together reveal a few rows, which neither does alone."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from hushsum_agent.data.hashes import VALUE_DIGITS
from hushsum_agent.owner.ledger import Entry
from hushsum_agent.owner.policy import MIN_COUNT
from hushsum_agent.owner.row_sets import RowSet, row_set
from hushsum_core.errors import listed
from hushsum_core.models.formula import name_key

# The totals that come before the guards have passed. Any other counts as a disclosure.
HARMLESS_TOTALS = frozenset(
    {"rows", "rows_left_out", "parties_with_rows", "groups", "counts", "objections"}
)


class NearMiss(NamedTuple):
    """Two runs whose rows, or those of one `column`, are nearly the same.

    They differ in a few `rows`, in the `number` of rows of two tables, in the `values` of as many
    rows, or in their `sites`.
    """

    kind: Literal["rows", "number", "values", "sites"]
    ours: Entry
    theirs: Entry
    own: RowSet
    other: RowSet
    column: str = ""
    apart: int = 0

    @property
    def keys(self) -> tuple[str, ...]:
        """What an approval binds, so that a later run on those very rows needs no new one."""
        if self.kind == "sites":
            return (" ".join(self.theirs.parties),)
        if self.ours.run == self.theirs.run:
            # If this run breaks off, each of its steps is an earlier run to the other.
            return self.own.digest, self.other.digest
        return (self.other.digest,)

    @property
    def text(self) -> str:
        then = replace(self.theirs, step=None).described
        if self.kind == "sites":
            differing = sorted(set(self.ours.parties) ^ set(self.theirs.parties))
            risk = f"The sites differ by {listed(differing)} from those of {then}."
        elif self.kind == "values":
            risk = f"The data file has changed since {then}, which used as many rows."
        else:
            risk = f"The rows of this run differ by only {self.apart} from those of {then}."
        return f"{risk} Together, the two results can reveal the rows that differ."


def near_misses(ours: Entry, earlier: Iterable[Entry]) -> Iterator[NearMiss]:
    least = ours.min_count or MIN_COUNT
    if not ours.row_mask or least == 1:
        return
    for run in earlier:
        # Only `serve` writes a subject, and a site may have another name in its other study.
        served = run.subject is not None and ours.subject is not None
        if not (run.row_mask and (served or run.party == ours.party) and _has_disclosed(run)):
            continue
        changed = _values_differ(run, ours)
        # Rows of two different tables can be compared only by their number.
        aligned = not changed and _table_rows(run) == _table_rows(ours)
        for column, own, other in _comparable_rows(ours, run):
            apart = other.distance(own, least) if aligned else abs(other.rows - own.rows)
            if 0 < apart < least:
                yield NearMiss(
                    "rows" if aligned else "number", ours, run, own, other, column, apart
                )
            elif changed and not apart:
                yield NearMiss("values", ours, run, own, other, column)
        then, now = (set(each.parties) - {each.party} for each in (run, ours))
        # The fingerprint changes with the members.
        related = run.fingerprint == ours.fingerprint or (served and bool(then & now))
        if related and then != now and _shared_columns(run, ours):
            yield NearMiss("sites", ours, run, row_set(ours.row_mask), row_set(run.row_mask))


def stored_run(ours: Entry, earlier: Iterable[Entry]) -> str | None:
    """The latest run of the same request on the same values, under the same policy."""

    def terms(run: Entry) -> tuple[object, ...]:
        return run.subject, run.column_hashes, run.min_count, run.min_rows, run.min_parties

    done = [run for run in earlier if run.status == "converged" and run.step is None]
    return next((run.run for run in reversed(done) if terms(run) == terms(ours)), None)


def was_given_before(ours: Entry, earlier: Iterable[Entry]) -> bool:
    """Whether this analyst has had this very result, so that it can show them nothing new."""
    asked = _question(ours)
    return any(
        run.status == "converged"
        and run.row_mask == ours.row_mask
        and _question(run) == asked
        and not _values_differ(run, ours)
        for run in earlier
    )


def _question(run: Entry) -> bytes:
    parts = (run.party, run.parties, run.asked_by, run.method, run.model)
    return msgspec.json.encode((*parts, run.columns))


def _has_disclosed(run: Entry) -> bool:
    """A run that was killed could not say which totals it had opened."""
    return run.status == "started" or not HARMLESS_TOTALS.issuperset(run.totals)


def _table_rows(run: Entry) -> int:
    return run.rows_used + run.rows_left_out


def _values_differ(one: Entry, other: Entry) -> bool:
    """In the columns that both have read. Lines of release 2.0 have only the file's hash."""
    if one.column_hashes and other.column_hashes:
        shared = one.column_hashes.keys() & other.column_hashes.keys()
        return any(
            one.column_hashes[key][:VALUE_DIGITS] != other.column_hashes[key][:VALUE_DIGITS]
            for key in shared
        )
    return None not in (one.table, other.table) and one.table != other.table


def _shared_columns(one: Entry, other: Entry) -> set[str]:
    return set(map(name_key, one.columns)) & set(map(name_key, other.columns))


def _comparable_rows(one: Entry, other: Entry) -> Iterator[tuple[str, RowSet, RowSet]]:
    """The rows that both runs used, and then those of each column that both have read."""
    yield "", row_set(one.row_mask), row_set(other.row_mask)
    if described := one.column_masks.keys() | other.column_masks.keys():
        for key in sorted(_shared_columns(one, other) & described):
            yield (
                key,
                row_set(one.column_masks.get(key, one.row_mask)),
                row_set(other.column_masks.get(key, other.row_mask)),
            )
