"""Flags that several commands share, alone or in groups, so that each is declared once."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hushsum._cli.console import Console, FlagGroup
from hushsum_agent.data.options import ReadOptions
from hushsum_core.methods import DEFAULT_METHOD, METHODS
from hushsum_core.models import FAMILIES

Keywords = dict[str, Any]

_QUOTED_OR_BRACKET = re.compile(r"""(?<!\w)('[^']*'|"[^"]*")|[()]""")

NO_TABLE = "Give your table with --data, or as `path` under [data] in a --site file."


def _one_of(names: Iterable[str], remark: str = "") -> Any:
    text = f"One of {', '.join(names)}. {remark}".strip()
    return Option(metavar="NAME", help=text, autocompletion=lambda: list(names))


Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save result.json, report.html and any table as CSV here."),
]
Http = Annotated[
    str | None,
    Option(metavar="[HOST:]PORT", help="Serve a live page and /metrics; loopback if no host."),
]
Family = Annotated[str, _one_of(FAMILIES)]
StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
KeyFile = Annotated[Path, Option(metavar="FILE", help="Your private key, from `hushsum keygen`.")]
DataFile = Annotated[
    Path | None, Option(metavar="FILE", help="Your table. It stays on this machine.")
]
SiteFile = Annotated[
    Path | None, Option(metavar="FILE", help="Your site file: data and policy. Flags override it.")
]
Listen = Annotated[
    str | None,
    Option(metavar="[HOST:]PORT", help="Where to bind, if not at the study's port on every host."),
]
_Verbose = Annotated[bool, Option("--verbose", "-v", help="Also tell each step on standard error.")]
_Quiet = Annotated[bool, Option("--quiet", "-q", help="Only results, warnings and errors.")]


def split_names(text: str | None) -> tuple[str, ...] | None:
    """Split at commas. A name that has one goes in double quotes, unless it is in a call."""
    if text is None:
        return None
    line = " ".join(text.splitlines())
    # The CSV reader must not see the commas between a pair of brackets.
    opened: list[int] = []
    hidden = line
    for token in _QUOTED_OR_BRACKET.finditer(line):
        if token[0] == "(":
            opened.append(token.start())
        elif token[0] == ")" and opened:
            start, end = opened.pop(), token.end()
            hidden = hidden[:start] + line[start:end].replace(",", "\0") + hidden[end:]
    names = next(csv.reader([hidden], skipinitialspace=True))
    return tuple(name.strip().replace("\0", ",") for name in names)


def _given(flags: Keywords) -> Keywords:
    return {name: value for name, value in flags.items() if value is not None}


def _tone(verbose: _Verbose = False, quiet: _Quiet = False) -> tuple[bool, ...]:
    return verbose, quiet


def _json_tone(
    json: Json = False, verbose: _Verbose = False, quiet: _Quiet = False
) -> tuple[bool, ...]:
    return verbose, quiet, json


def _run(
    method: Annotated[
        str | None,
        _one_of(
            METHODS,
            f"Each leaks in its own way.  [default: {DEFAULT_METHOD} or sealed, by the model]",
        ),
    ] = None,
    graph: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE",
            help="ring, chords (default in demo), exponential (in fit), complete or an edge list.",
        ),
    ] = None,
    edge_prob: Annotated[
        float | None,
        Option(metavar="P", help="Chance that an edge is active in a round.  [default: 0.9]"),
    ] = None,
    step: Annotated[
        float | None, Option(metavar="X", help="The step size. Leave it out to have one chosen.")
    ] = None,
    rounds: Annotated[
        int | None, Option(metavar="N", help="Run exactly N rounds, with no test of convergence.")
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="Make the run repeatable. Keys stay random.")
    ] = None,
) -> Keywords:
    return _given(locals())


def _reading(
    columns: Annotated[
        str | None, Option(metavar="A,B,...", help="Column names, for files with no header.")
    ] = None,
    delimiter: Annotated[
        str | None, Option(metavar="CHAR", help="What separates fields: a character, tab or space.")
    ] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The text encoding, such as cp1252.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    skip_rows: Annotated[
        int | None, Option(metavar="N", help="Lines to skip at the top of a file.")
    ] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Another mark for a missing value. Repeatable."),
    ] = None,
) -> ReadOptions:
    lists = {"columns": split_names(columns), "missing": tuple(missing or ())}
    flags = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    return ReadOptions(**_given(lists | flags), skip_rows=skip_rows)


def _policy(
    min_parties: Annotated[
        int | None, Option(metavar="N", help="Refuse a run with fewer parties.  [default: 3]")
    ] = None,
    min_rows: Annotated[
        int | None, Option(metavar="N", help="Refuse a run on fewer of your rows.")
    ] = None,
    min_count: Annotated[
        int | None,
        Option(metavar="K", help="Make the guards refuse a model that sets fewer rows apart."),
    ] = None,
    allow_columns: Annotated[
        str | None, Option(metavar="A,B,...", help="Refuse a model that uses any other column.")
    ] = None,
    allow_methods: Annotated[
        str | None,
        Option(
            metavar="A,B,...", help="Refuse any other method. Listing a risky one consents to it."
        ),
    ] = None,
    allow_settings: Annotated[
        str | None, Option(metavar="A,B,...", help="Consent to seed, link_keys or drop_absent.")
    ] = None,
    fingerprint: Annotated[
        str | None,
        Option(metavar="HEX", help="Refuse any study but the one with this fingerprint."),
    ] = None,
) -> Keywords:
    given = _given(locals())
    return {name: split_names(value) if "allow" in name else value for name, value in given.items()}


def _standing_policy(
    allow_analysts: Annotated[
        str | None, Option(metavar="A,B,...", help="Refuse the requests of anyone else.")
    ] = None,
    require_approval: Annotated[
        bool, Option("--require-approval", help="Make every model wait for your approval.")
    ] = False,
    trust_analysts: Annotated[
        str | None,
        Option(metavar="A,B,...", help="In a version 3 study, run their plain models unattended."),
    ] = None,
    daily_runs: Annotated[
        int | None, Option(metavar="N", help="Refuse more runs in 24 hours.  [default: 1000]")
    ] = None,
) -> Keywords:
    given = {
        "allow_analysts": split_names(allow_analysts),
        "trust_analysts": split_names(trust_analysts),
        "require_approval": require_approval or None,
    }
    return _given(given | {"daily_runs": daily_runs})


Text = Annotated[Console, FlagGroup(_tone)]
TextOrJson = Annotated[Console, FlagGroup(_json_tone)]
Run = Annotated[Keywords, FlagGroup(_run)]
Reading = Annotated[ReadOptions, FlagGroup(_reading)]
PolicyFlags = Annotated[Keywords, FlagGroup(_policy)]
StandingPolicyFlags = Annotated[Keywords, FlagGroup(_standing_policy)]
PartyFiles = Annotated[
    list[Path] | None, Argument(metavar="FILE...", help="A table, or a site file, for each party.")
]
AskedStudy = Annotated[
    Path | None, Option(metavar="FILE", help="Ask this standing study's sites instead.")
]
AskersKey = Annotated[Path | None, Option(metavar="FILE", help="Your private key, for --study.")]
