"""Why the rows of two steps, or of a step and an earlier run, differ by so few."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hushsum_agent.data.design.evaluation import rows_meeting, rows_with
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.differencing import NearMiss
from hushsum_agent.owner.ledger import Entry
from hushsum_agent.owner.sheet.words import steps_named
from hushsum_core.arrays import Codes
from hushsum_core.errors import listed, sentence
from hushsum_core.models.formula import Factor, Formula, name_key
from hushsum_core.models.formula.terms import columns_of

# A step's formula, and its columns in all rows.
ReadStep = Callable[[str], tuple[Formula, Variables]]


@dataclass
class _Finding:
    """The steps or runs that lack the rows, and those that have them."""

    by_chance: bool
    sizes: set[int] = field(default_factory=set)
    lacking: dict[str, Entry] = field(default_factory=dict)
    having: dict[str, Entry] = field(default_factory=dict)


def explain(misses: Iterable[NearMiss], run: str, read: ReadStep) -> Iterator[tuple[bool, str]]:
    """Each finding in words, with whether it is a mere accident of missing values."""
    findings: dict[str, _Finding] = {}
    unaligned: dict[str, dict[str, None]] = {}
    sides = []
    for miss in misses:
        if miss.kind != "rows":
            unaligned.setdefault(miss.text, {})[miss.ours.step or ""] = None
            continue
        sides.append((miss.ours, miss.theirs, miss.other.rows_not_in(miss.own), miss.column))
        sides.append((miss.theirs, miss.ours, miss.own.rows_not_in(miss.other), miss.column))
    # In the order of the steps, so that each is read only once.
    for lacking, having, rows, column in sorted(sides, key=lambda side: side[0].step or ""):
        if not len(rows):
            continue
        if lacking.run == run:
            cause, by_chance = _cause(*read(lacking.step or ""), rows, column, lacking)
        else:
            cause, by_chance = _earlier_cause(lacking, having)
        finding = findings.setdefault(cause, _Finding(by_chance))
        finding.sizes.add(len(rows))
        finding.lacking[f"{lacking.run} {lacking.step}"] = lacking
        finding.having[f"{having.run} {having.step}"] = having
    for text, steps in unaligned.items():
        yield False, f"{sentence(steps_named(steps))}: {text}"
    for cause, finding in findings.items():
        yield (
            finding.by_chance,
            f"Only {' or '.join(map(str, sorted(finding.sizes)))} of your rows set "
            f"{_named(finding.lacking.values(), run)} apart from "
            f"{_named(finding.having.values(), run)}, because {cause}. Comparing the results can "
            "reveal those rows.",
        )


def _cause(
    formula: Formula, data: Variables, rows: Codes, column: str, step: Entry
) -> tuple[str, bool]:
    left = np.zeros(len(data.rows), dtype=bool)
    left[rows] = True
    for condition in formula.filters:
        if rows_meeting(data, condition, left).sum() < len(rows):
            columns = columns_of([condition])
            if any(data.is_missing(key)[rows].all() for key in columns):
                return f"{listed(list(columns.values()))} is missing in them", True
            return f"of the condition {condition.label}", False
    needed = columns_of(formula.roles.get("by", ()) if step.column_masks else formula.factors)
    missing = [
        name
        for key, name in data.names.items()
        if (key in needed or key == column) and data.is_missing(key)[rows].any()
    ]
    if missing:
        return f"{listed(missing)} is missing in them", True
    computed = [
        factor
        for factor in formula.factors
        if not factor.needs_all_columns and rows_with(data, [factor], left).sum() < len(rows)
    ]
    labels = listed([factor.label for factor in computed]) or "a weight"
    return f"{labels} leaves them out", bool(computed) and all(map(_only_recodes, computed))


def _only_recodes(factor: Factor) -> bool:
    """As when a code that stands for no answer becomes NA."""
    has_threshold = factor.node.has("cut", "less", "less_equal", "greater", "greater_equal")
    return len(columns_of([factor])) == 1 and not has_threshold


def _earlier_cause(earlier: Entry, ours: Entry) -> tuple[str, bool]:
    """That run's rows are no longer at hand, but what it asked for is."""
    if any(earlier.model.get(key) != ours.model.get(key) for key in ("where", "cohort")):
        return "the two choose their rows by different conditions", False
    own = set(map(name_key, ours.columns))
    others = [name for name in earlier.columns if name_key(name) not in own]
    return f"{listed(others) or 'one of its columns'} is missing in them", True


def _named(entries: Iterable[Entry], run: str) -> str:
    entries = list(entries)
    own = [entry.step or "" for entry in entries if entry.run == run]
    earlier = list(dict.fromkeys(entry.described for entry in entries if entry.run != run))
    parts = [steps_named(own)] if own else []
    return " and ".join([*parts, listed(earlier, 2)] if earlier else parts)
