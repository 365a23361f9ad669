"""Whether two runs could together reveal a few rows, which neither does alone."""

from collections.abc import Iterable, Iterator

import msgspec

from hushsum_agent.owner.ledger import Entry
from hushsum_agent.owner.policy import MIN_COUNT
from hushsum_agent.owner.row_sets import RowSet, row_set
from hushsum_core.models.formula import name_key

# The totals that come before the guards have passed. Any other counts as a disclosure.
HARMLESS_TOTALS = frozenset(
    {"rows", "rows_left_out", "parties_with_rows", "groups", "counts", "objections"}
)
_DANGER = "Together, the two results can reveal the rows that differ."


def near_misses(ours: Entry, earlier: Iterable[Entry]) -> dict[str, str]:
    """Each risk in words, by the digest of the earlier run's rows."""
    risks: dict[str, str] = {}
    least = ours.min_count or MIN_COUNT
    if not ours.row_mask or least == 1:
        return risks
    for run in earlier:
        if not (run.row_mask and run.party == ours.party and _has_disclosed(run)):
            continue
        then = f"the run of {run.time} (study {run.fingerprint})"
        changed = _values_differ(run, ours)
        # Rows of two different tables can be compared only by their number.
        aligned = not changed and _table_rows(run) == _table_rows(ours)
        for theirs, own in _comparable_rows(run, ours):
            apart = theirs.distance(own, least) if aligned else abs(theirs.rows - own.rows)
            if 0 < apart < least:
                risk = f"The rows of this run differ by only {apart} from those of {then}."
            elif changed and not apart:
                risk = f"The data file has changed since {then}, which used as many rows."
            else:
                continue
            risks.setdefault(theirs.digest, f"{risk} {_DANGER}")
    return risks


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
    parts = (run.fingerprint, run.party, run.asked_by, run.method, run.model, run.columns)
    return msgspec.json.encode(parts)


def _has_disclosed(run: Entry) -> bool:
    """A run that was killed could not say which totals it had opened."""
    return run.status == "started" or not HARMLESS_TOTALS.issuperset(run.totals)


def _table_rows(run: Entry) -> int:
    return run.rows_used + run.rows_left_out


def _values_differ(one: Entry, other: Entry) -> bool:
    """In the columns that both have read. Lines of release 2.0 have only the file's hash."""
    if one.column_hashes and other.column_hashes:
        shared = one.column_hashes.keys() & other.column_hashes.keys()
        return any(one.column_hashes[key] != other.column_hashes[key] for key in shared)
    return None not in (one.table, other.table) and one.table != other.table


def _comparable_rows(one: Entry, other: Entry) -> Iterator[tuple[RowSet, RowSet]]:
    """The rows that both runs used, and then those of each column that both have read."""
    yield row_set(one.row_mask), row_set(other.row_mask)
    if described := one.column_masks.keys() | other.column_masks.keys():
        shared = set(map(name_key, one.columns)) & set(map(name_key, other.columns))
        for key in sorted(shared & described):
            yield (
                row_set(one.column_masks.get(key, one.row_mask)),
                row_set(other.column_masks.get(key, other.row_mask)),
            )
