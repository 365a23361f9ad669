"""What one party holds when a run has succeeded. Checkpoints store it, under the older names."""

import msgspec

from hushsum_core.methods.party import Solution
from hushsum_core.models.design.layout import Layout


class Estimates(msgspec.Struct, frozen=True):
    """A regression's pooled answer. None stands for a number that the data cannot give."""

    names: tuple[str, ...]
    coefficients: tuple[float, ...]
    std_errors: tuple[float | None, ...]
    n_rows: int
    rows_left_out: int
    parties_with_rows: int
    deviance: float
    aic: float | None
    df_residual: float


class Fit(msgspec.Struct, frozen=True):
    """A task's answer. A regression adds its estimates, and the layout for reading new rows."""

    solution: Solution
    estimates: Estimates | None = None
    layout: Layout | None = None
    # What this party's guards found, where they only warn.
    warnings: tuple[str, ...] = ()


class Usage(msgspec.Struct, frozen=True):
    """One party's work in the last attempt. `seconds` is by phase; `rounds` is those it ran.

    `total_rounds` is how far the totals advanced their own count of rounds.
    """

    seconds: dict[str, float]
    rounds: int
    totals: int
    total_rounds: int
    messages: int
    bytes_sent: int
    resends: int
    refused: int


class PartyResult(msgspec.Struct, frozen=True, rename={"fit": "findings", "usage": "effort"}):
    """One party's result. `members` are the places in the roster of those who took part."""

    fit: Fit
    members: tuple[int, ...]
    usage: Usage
