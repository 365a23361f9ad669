"""The column names that a standing site shows to analysts."""

import re
from collections.abc import Sequence

from hushsum_agent.data.edits import read_edited
from hushsum_agent.data.tables import Selection, Source
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.limits import MAX_COLUMNS, MAX_NAME_CHARS
from hushsum_core.models.formula import model_formula, name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model

# A number, a date or a time.
_VALUE = re.compile(r"[\d\W]*\d[\d\W]*")


def offered_columns(source: Source, site: SiteSettings) -> tuple[str, ...]:
    """Those of the header that the policy allows. A first row of data must not pass for names."""
    header: list[str] = []

    def choose(names: list[str]) -> dict[str, bool]:
        header[:] = names
        return dict.fromkeys(names[:1], False)

    table = read_edited(source, site.data, Selection((), choose), site.data.column)
    if site.policy.allow_columns is not None:
        allowed = set(map(name_key, site.policy.allow_columns))
        header = [name for name in header if name_key(name) in allowed]
    elif table.header_in_doubt or any(map(_VALUE.fullmatch, header)):
        raise InputError(
            f"The header of {table.label} could be a row of data, so its names are not shown to "
            "others. Give --columns or --skip-rows, or list the names in --allow-columns."
        )
    return tuple(name for name in header if len(name) <= MAX_NAME_CHARS)[:MAX_COLUMNS]


def misspelling(model: Model, offered: Sequence[str]) -> str | None:
    """What the analyst could have seen from the offered names, and so may be told."""
    keys = set(map(name_key, offered))
    for name in columns_of(model_formula(model).expressions).values():
        if offered and name_key(name) not in keys:
            return f"it offers no column {name!r}. {did_you_mean(name, offered)}"
    return None
