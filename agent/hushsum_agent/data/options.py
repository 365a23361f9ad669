"""How a party's data file is to be read. Each field is the flag of the same name."""

import codecs
import math
import re
from dataclasses import dataclass, field
from numbers import Real

from hushsum_core.errors import InputError

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a data file. Whatever is left as None is worked out from the file.

    `columns`, `delimiter`, `decimal`, `encoding`, `sheet`, `skip_rows` and `missing` are the flags
    of the same names, with lists in place of commas.
    """

    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # A lone string would otherwise be taken letter by letter.
        codes = [self.missing] if isinstance(self.missing, str | Real) else self.missing
        object.__setattr__(self, "missing", tuple(map(str, codes)))
        if isinstance(self.sheet, Real):
            object.__setattr__(self, "sheet", str(self.sheet))
        if isinstance(self.columns, str):
            raise InputError("Give the columns as a list of names, not as one string.")
        if self.columns is not None and not any(name.strip() for name in self.columns):
            raise InputError("--columns is empty. Give the names in order, as in age,sex,y.")
        separator = self.separator
        if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
            raise InputError(
                f"--delimiter {self.delimiter!r} cannot be used. Give one character, tab or space."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r} cannot be used. Give '.' or ','.")
        if (skip := self.skip_rows) is not None and not (
            isinstance(skip, Real) and 0 <= skip < 2**31
        ):
            raise InputError(f"--skip-rows is {skip!r}. Give a number of lines, 0 or more.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown. Give one such as utf-8 or cp1252."
                ) from None

    @property
    def separator(self) -> str | None:
        """The delimiter as one character. A space stands for any run of blanks."""
        return _DELIMITER_WORDS.get(self.delimiter or "", self.delimiter)


@dataclass(frozen=True, kw_only=True)
class ColumnEdit:
    """How a site file presents one column: a new name, its missing codes, and recoded levels.

    A number then becomes (x + add) * multiply / divide, and is missing if that is outside `range`.
    `date_format` is as for `strptime`.
    """

    name: str | None = None
    missing: tuple[str | int | float, ...] = ()
    levels: dict[str, str | int | float | bool] = field(default_factory=dict)
    add: float = 0.0
    multiply: float = 1.0
    divide: float = 1.0
    range: tuple[float, float] | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        numbers = (self.add, self.multiply, self.divide)
        if not (all(map(math.isfinite, numbers)) and self.multiply and self.divide):
            raise InputError("Give `add`, `multiply` and `divide` finite, and the last two not 0.")
        if self.range is not None and not self.range[0] <= self.range[1]:
            raise InputError(f"The range {list(self.range)} holds no value. Give the lower first.")
        if self.date_format is None:
            return
        if self.converts:
            raise InputError("A column with a `date_format` takes no conversion and no `range`.")
        # Python would fill in a part that the format lacks.
        if not all(re.search(f"%[{part}]", self.date_format) for part in ("Yy", "mbBj", "dj")):
            raise InputError(
                f"The date_format {self.date_format!r} needs a year, a month and a day, as in "
                '"%d/%m/%Y".'
            )

    @property
    def converts(self) -> bool:
        return (self.add, self.multiply, self.divide, self.range) != (0, 1, 1, None)
