"""What can be wrong with a table that is still readable, and what everyone may be told of it."""

from typing import NamedTuple

from hushsum_core.errors import printable

_RECODE = "Its owner's site file can recode it"
# None holds a value or a count, and each has a remedy. {} is the column.
WARNINGS = {
    "rows": "most rows are left out, because a column of the model is missing in them. Drop "
    "the sparse columns, or check how the file is read",
    "no rows": "the table has no rows, so it adds nothing. Check the file",
    "summary": "a row looks like a summary of the others, such as their mean. Delete it if it is",
    "second header": "a second header line was passed over. If it was data, move it down",
    "row names": "the header is one name short, so the first column was taken for row names, as "
    "R writes them. If the last name is the missing one, add it",
    "skipped": "--skip-rows passed over lines that look like data. Give each file its own "
    "options, in a site file",
    "decimal": "the file shows another decimal mark than --decimal. Give each file its own "
    "options, in a site file",
    "encoding": "the text encoding was guessed, and {} depends on it. Give --encoding",
    "error cells": "{} has a spreadsheet's error cells, which count as missing. Mend them, or list "
    "them with --missing",
    "missing code": "a --missing code is also an ordinary value of {}, whose rows it leaves out. "
    "Give codes by column, in a site file",
    "missing label": "{} is used as a number, but a value's label says that it is no answer. "
    "Give that code as missing, in a site file",
    "partly labelled": "{} is used as a number, but some of its values have a label and others "
    "none. If the labelled ones are missing codes, say so in a site file. For a category, write "
    "C(...)",
    "number labels": "{} has value labels that are numbers, but the model uses its codes. Let a "
    "site file's levels give each code its number, or write C(...)",
    "shared label": "{} has one label on two codes, which count as one level. To keep them apart, "
    "declare the codes as its levels. If they are one, declare the labels",
    "far value": "{} has one value far outside all the others. If it is a missing code or a slip, "
    "give it to --missing, or give the column a range in a site file",
    "scale": "{} is several times larger at some parties than at others. If its units differ, a "
    "site file can convert them",
    "one outcome": "the rows that are left out nearly all have the same {}, which biases the "
    "result. Find out why their other values are missing",
    "stored NA": "{} stores a word such as NA as text. NA is then a level, and the other such "
    "words are missing. Give --missing NA, or declare the levels",
    "stored numbers": "{} is stored as text or with value labels, but is used as a number. Write "
    "C(...) if it holds codes, or I(...) if it is a number",
    "order": "{} is stored with an order, but its levels are sorted, so another is the reference. "
    "Choose it with relevel(), or declare the levels",
    "boolean": "{} enters as true or false, in a term whose margin is absent. It gets one "
    "column, where R gives one for each value. Write C(...) for that, or I(1 * ...) to keep this",
    "exposure": "the offset {} looks like an exposure rather than its log. Write offset(log(...))",
    "non-answers": "{} has values that look like no answer, and the comparison counts them as "
    "false. Give them to --missing",
    "compared": f"{{}} seems not to be coded as the model's comparison expects, so rows count as "
    f"false that may be true. {_RECODE}",
    "merged": "{} has codes that differ only by zeros, and they count as one. If they differ, "
    f"declare both as levels, in quotes. If not, declare one. {_RECODE}",
    "alike": "{} has levels that differ only by case, accents, width or punctuation, and they "
    f"count as two. {_RECODE}. If they do differ, declare the levels",
    "unshared": f"{{}} shares no level with the other parties. {_RECODE}. If the levels do "
    "differ by site, declare them",
}


class Doubt(NamedTuple):
    """`kind` is a key of WARNINGS. `detail` may quote the data, so it is for the owner alone."""

    kind: str
    column: str = ""
    detail: str = ""

    @property
    def warning(self) -> str:
        return printable(f"{WARNINGS[self.kind].format(repr(self.column))}.")
