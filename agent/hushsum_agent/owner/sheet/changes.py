"""How a request and its data differ from those that the owner approved before."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec

from hushsum_agent.data.hashes import VALUE_DIGITS
from hushsum_agent.owner.approvals import Approval
from hushsum_core.errors import listed
from hushsum_core.study.request import describe_options

_LONGEST = 400
_PARTS = {
    "columns": "The column",
    "cohort": "The criterion",
    "variables": "The variable",
    "forests": "The figure",
    "steps": "The step",
}


def predecessor(question: Approval, approved: Iterable[Approval]) -> Approval | None:
    """The latest approval of this very request, or else of the analyst's most similar plan."""

    def likeness(earlier: Approval) -> tuple[bool, bool, int]:
        if earlier.asked_by != question.asked_by or not (earlier.plan and question.plan):
            return earlier.subject == question.subject, False, 0
        shared = len(earlier.plan["steps"].keys() & question.plan["steps"].keys())
        mostly = shared if 2 * shared > len(question.plan["steps"]) else 0
        return earlier.subject == question.subject, earlier.title == question.title, mostly

    alike = [earlier for earlier in approved if any(likeness(earlier))]
    return max(alike, key=lambda each: (likeness(each), each.time, each.revision), default=None)


def changes(question: Approval, earlier: Approval) -> list[str]:
    of_plan = list(_plan_changes(_as_stored(question.plan), _as_stored(earlier.plan)))
    of_data = list(_data_changes(question, earlier))
    return [
        f"You approved {earlier.id}, which was asked on {earlier.time[:10]}.",
        *(of_plan or ["What is asked for has not changed since."]),
        *(of_data or ["The values of the columns that it read have not changed."]),
    ]


def _as_stored(plan: dict[str, Any] | None) -> dict[str, Any]:
    stored: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(plan or {}))
    return stored


def _plan_changes(now: Mapping[str, Any], before: Mapping[str, Any]) -> Iterator[str]:
    for key in ("title", "purpose", "sites"):
        if now.get(key) != before.get(key):
            yield f"The {key} changed from {before.get(key)!r} to {now.get(key)!r}."
    for part, noun in _PARTS.items():
        new = now.get(part, {})
        old = before.get(part, {})
        for name in new | old:
            if name not in old:
                yield f"{noun} {name!r} is new: {_text(new[name])}"
            elif name not in new:
                yield f"{noun} {name!r} is gone."
            elif new[name] != old[name]:
                yield f"{noun} {name!r} was {_text(old[name])}. It is now {_text(new[name])}"
    kept = now.get("cohort", {}).keys() & before.get("cohort", {}).keys()
    orders = [[name for name in plan.get("cohort", ()) if name in kept] for plan in (now, before)]
    if orders[0] != orders[1]:
        yield "The criteria come in another order."


def _text(definition: str | dict[str, Any]) -> str:
    """The sheet gives each in full further down."""
    text = definition if isinstance(definition, str) else describe_options(definition)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."


def _data_changes(now: Approval, before: Approval) -> Iterator[str]:
    if before.column_hashes is None or now.column_hashes is None:
        yield "Hushsum 2.0 kept no record of the values, so they cannot be compared."
        return
    if added := [name for name in now.column_hashes if name not in before.column_hashes]:
        yield f"It now also reads {listed(added, 50)}."
    shared = [name for name in now.column_hashes if name in before.column_hashes]
    # Another plan may read the same values in another way.
    digits = None if now.subject == before.subject else VALUE_DIGITS
    changed = [
        n for n in shared if now.column_hashes[n][:digits] != before.column_hashes[n][:digits]
    ]
    if now.rows != before.rows:
        yield f"Your table had {before.rows:,} rows, and now has {now.rows:,}."
    elif changed:
        yield f"Your table has as many rows as before, but other values in {listed(changed, 50)}."
    for name in shared:
        if now.missing.get(name) != before.missing.get(name):
            counts = (
                f"{before.missing.get(name, 0):,} rows, and now in {now.missing.get(name, 0):,}"
            )
            yield f"The column {name} was missing in {counts}."
