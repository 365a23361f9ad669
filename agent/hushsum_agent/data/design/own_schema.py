"""What a site tells the others of its columns and levels, so that all build the same matrix."""

from msgspec.structs import replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.tables.spelling import is_number
from hushsum_core import limits
from hushsum_core.models.design.schema import Coding, Schema, SchemaColumn
from hushsum_core.models.formula import level_name, name_key
from hushsum_core.models.formula.levels import by_value

Levels = dict[str, tuple[str, ...]]


def schema_of(frame: ModelFrame, party: str, min_count: int = 1) -> Schema:
    """It names the levels that have `min_count` rows."""
    levels = {factor.key: names for factor, names in frame.named_levels(min_count).items()}
    limits.require_within(
        sum(len(names) - 1 for names in levels.values()),
        limits.MAX_COLUMNS,
        "model columns",
        "Use fewer categories or levels.",
    )
    codings = {
        key: (Coding(tuple(sorted(by_value(names)))),) for key, names in levels.items() if names
    }
    return replace(schema_with(frame, party, levels), codings=codings, min_count=min_count)


def schema_with(frame: ModelFrame, party: str, levels: Levels) -> Schema:
    """With these of the site's levels, by factor key."""
    stored = {
        factor.key: tuple(filter(is_number, levels.get(factor.key, ())))
        for factor in frame.levels
        if factor.node.op == "party" or name_key(factor.node.text) in frame.data.stored
    }
    return Schema(
        party,
        _columns(frame, party),
        levels,
        stored=stored,
        codes=_codes_of(frame, levels) if frame.model.descriptive else {},
        by_code=tuple(sorted(frame.data.by_code)),
    )


def _codes_of(frame: ModelFrame, levels: Levels) -> dict[str, dict[str, float]]:
    codes = {}
    for factor in frame.levels:
        labels = frame.data.value_labels.get(name_key(factor.node.text), {})
        known = {level_name(label): code for code, label in labels.items()}
        if own := {name: known[name] for name in levels.get(factor.key, ()) if name in known}:
            codes[factor.key] = own
    return codes


def _columns(frame: ModelFrame, party: str) -> tuple[SchemaColumn, ...]:
    kinds = frame.data.kinds
    unreadable = (SchemaColumn(name, unreadable_at=party) for name in frame.data.unreadable)
    readable = (
        SchemaColumn(
            name,
            numeric_at=party if kinds.get(key) == "number" else None,
            text_at=party if kinds.get(key) == "text" else None,
            codes_at=party if kinds.get(key) == "codes" else None,
        )
        for key, name in frame.data.names.items()
    )
    return (*readable, *unreadable)
