"""What the audit found: as `--json` prints it (format version 1), and as a table.

The JSON has `version`, `status`, `seed`, `experiment`, and the lists `guards`, `attacks`,
`curvature` and `links`. An attack has `recovered` what it sought if its relative error is below
1e-4. It has `narrowed` it if the error is below half of that of guessing zero, and of that of
splitting the total evenly.
"""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import ArrayLike

AUDIT_VERSION = 1
RECOVERED_BELOW = 1e-4

_HEADINGS = ("Attack", "Method", "Viewer", "Sought", "Error", "Totals", "Verdict")


class Finding(msgspec.Struct, frozen=True, omit_defaults=True):
    """One scored attack. `totals_alone` is the error of the best guess from the totals, if made."""

    attack: str
    method: str
    viewer: str
    sought: str
    relative_error: float
    verdict: str
    totals_alone: float | None = None


class Links(msgspec.Struct, frozen=True):
    """How many tapped links a viewer could decrypt, and of how many it is an end."""

    viewer: str
    link_keys: str
    opened: int
    own: int
    tapped: int


class GuardTrial(msgspec.Struct, frozen=True):
    """The verdicts on one revealing study, with the guards off and on."""

    attack: str
    sought: str
    guards_off: str
    guards_on: str


class Report(msgspec.Struct, kw_only=True):
    """The audit's result. `attacks` seek gradients and outcomes, and `curvature` seeks features."""

    version: int = AUDIT_VERSION
    status: str = "completed"
    seed: int
    attacks: list[Finding] = []
    curvature: list[Finding] = []
    links: list[Links] = []
    guards: list[GuardTrial] = []
    experiment: dict[str, float] = {}


def relative_error(guess: ArrayLike | None, truth: ArrayLike) -> float:
    """A viewer with nothing to go on guesses zero, which scores 1."""
    miss = np.subtract(0.0 if guess is None else guess, truth)
    return float(np.linalg.norm(miss) / np.linalg.norm(np.asarray(truth)))


def score(
    attack: str,
    method: str,
    viewer: str,
    sought: str,
    guess: ArrayLike | None,
    truth: ArrayLike,
    from_totals: ArrayLike | None = None,
) -> Finding:
    error = relative_error(guess, truth)
    baseline = None if from_totals is None else relative_error(from_totals, truth)
    if error < RECOVERED_BELOW:
        verdict = "recovered"
    elif baseline is not None and error < min(baseline, 1) / 2:
        verdict = "narrowed"
    else:
        verdict = "not recovered"
    return Finding(attack, method, viewer, sought, error, verdict, baseline)


def format_report(report: Report) -> str:
    links = [
        (link.viewer, link.link_keys, f"{link.opened} of {link.tapped}", str(link.own))
        for link in report.links
    ]
    experiment = report.experiment
    guards = map(msgspec.structs.astuple, report.guards)
    return "\n\n".join(
        [
            "Studies that single someone out\n"
            + _aligned([("Attack", "Sought", "Guards off", "Guards on"), *guards]),
            "Gradients and outcomes\n" + _findings(report.attacks),
            "Curvature and features\n" + _findings(report.curvature),
            "Tapped links\n" + _aligned([("Viewer", "Link keys", "Decrypted", "Its own"), *links]),
            f"The paper's experiment: {experiment['solutions']:,.0f} solutions lie "
            f"{experiment['least_distance']:.3g} to {experiment['greatest_distance']:,.0f} from "
            f"the true gradients.\nEncryption left {experiment['ciphertext_bits_unchanged']:.0%} "
            "of the bits as they were; chance is 50%.",
            "Error is |guess - truth| / |truth|, and Totals that of a guess from the totals alone."
            f"\nRecovered: below {RECOVERED_BELOW:.0e}. Narrowed: below half of Totals. A failed "
            f"attempt proves nothing.\nAll data is synthetic, from seed {report.seed}.",
        ]
    )


def _findings(findings: Sequence[Finding]) -> str:
    def rounded(error: float | None) -> str:
        return "" if error is None else f"{error:.2g}"

    rows = [
        (
            *(found.attack, found.method, found.viewer, found.sought),
            *(rounded(found.relative_error), rounded(found.totals_alone), found.verdict),
        )
        for found in findings
    ]
    return _aligned([_HEADINGS, *rows])


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
