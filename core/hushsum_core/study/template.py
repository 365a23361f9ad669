"""The commented study file that `hushsum init` writes."""

from collections.abc import Sequence
from pathlib import Path

import tomli_w

from hushsum_core.errors import InputError
from hushsum_core.methods import DEFAULT_METHOD, METHODS
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula import model_formula
from hushsum_core.models.model import Model
from hushsum_core.study import check_names

_HEAD = """\
# A Hushsum study. The coordinator and every party need this same file; it holds no secret.
# Fill in each address and key, then run `hushsum check` on it.
version = 1  # with 2, every party's guards refuse a revealing model instead of warning of it

[model]
{formula}
{family}  # one of {families}
# l2 = 1.0                  # a ridge penalty
# offset = "log_exposure"   # a column
# weights = "weight"        # a column

# Declare each category's levels, the reference first. Otherwise the parties unite theirs,
# which shows level names to the others.
# [model.levels]
# region = ["north", "south"]

[run]
method = "{method}"  # one of {methods}; they differ in what other parties can learn
timeout = 600  # seconds to wait for a party that is missing or silent
# graph = "exponential"     # or ring, chords, complete, or an edge-list file
# drop_absent = false       # true goes on without an absent party, which can reveal its totals

# An address is where the others dial. A key is the line that `hushsum keygen` printed there.
[coordinator]
address = "hub.example.org:7400"
key = "<public key>"
"""


def write_template(path: Path, formula: str, family: str, parties: Sequence[str]) -> None:
    model_formula(Model(formula=formula, family=family))
    check_names(parties)
    if len(set(parties)) < len(parties):
        raise InputError("Two parties have the same name. Give each its own.")
    text = _HEAD.format(
        families=", ".join(FAMILIES),
        method=DEFAULT_METHOD,
        methods=", ".join(METHODS),
        formula=tomli_w.dumps({"formula": formula}).strip(),
        family=tomli_w.dumps({"family": family}).strip(),
    )
    for number, name in enumerate(parties, start=1):
        entry = {"address": f"host{number}.example.org:{7400 + number}", "key": "<public key>"}
        text += "\n" + tomli_w.dumps({"parties": {name: entry}})
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Choose another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None
