"""The column names that a standing site shows to analysts."""

import re

from hushsum_agent.data.edits import read_edited
from hushsum_agent.data.tables import Request, Source
from hushsum_agent.owner.site_file import Site
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_COLUMNS, MAX_NAME_CHARS
from hushsum_core.models.formula import name_key

# A number, a date or a time.
_VALUE = re.compile(r"[\d\W]*\d[\d\W]*")


def offered_columns(source: Source, site: Site) -> tuple[str, ...]:
    """Those of the header that the policy allows. A first row of data must not pass for names."""
    header: list[str] = []

    def choose(names: list[str]) -> dict[str, bool]:
        header[:] = names
        return dict.fromkeys(names[:1], False)

    table = read_edited(source, site.data, Request((), choose), site.data.column)
    if site.policy.allow_columns is not None:
        allowed = set(map(name_key, site.policy.allow_columns))
        header = [name for name in header if name_key(name) in allowed]
    elif table.header_in_doubt or any(map(_VALUE.fullmatch, header)):
        raise InputError(
            f"The header of {table.label} could be a row of data, so its names are not shown to "
            "others. Give --columns or --skip-rows, or list the names in --allow-columns."
        )
    return tuple(name for name in header if len(name) <= MAX_NAME_CHARS)[:MAX_COLUMNS]
