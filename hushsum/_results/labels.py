"""The words that a report has for a column: those of the plan's codebook, or else its name."""

import re
from collections.abc import Mapping
from typing import Any

from hushsum_core.models.formula import name_key
from hushsum_core.study.codebook import Column

_OF_ONE_COLUMN = re.compile(r"(?:C|factor|as\.factor|relevel|ns)\(([^,()]+)(?:,.*)?\)")


class Labels:
    """`columns` is the codebook, as the plan's file has it."""

    def __init__(self, columns: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self._columns = {name_key(name): entry for name, entry in (columns or {}).items()}

    def __call__(self, name: str) -> str:
        """A category or a spline of a column has the words of that column."""
        inner = _OF_ONE_COLUMN.fullmatch(name)
        column = (inner[1] if inner else name).strip("`")
        if (entry := self._columns.get(name_key(column))) is None:
            return name
        return Column(label=entry.get("label", ""), unit=entry.get("unit", "")).heading(column)
