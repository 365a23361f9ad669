"""What one party holds when a run has succeeded. Checkpoints store it, under the older names."""

from typing import Any

import msgspec
from msgspec import UNSET, UnsetType

from hushsum_core.methods.party import Solution, Usage
from hushsum_core.models.design.layout import Layout
from hushsum_core.network.totals import Totals
from hushsum_core.protocol.control import Detour


class JointTest(msgspec.Struct, frozen=True):
    """A test of several numbers at once. It is F if it has a `denominator`, or is Wald's test in
    a linear model, and else chi-squared."""

    statistic: float
    df: int
    p_value: float
    denominator: float | UnsetType = UNSET


class Contrast(msgspec.Struct, frozen=True):
    """A sum of multiples of the coefficients. Without `df`, its test is normal."""

    estimate: float | None
    std_error: float | None
    df: float | None = None


class Bin(msgspec.Struct, frozen=True):
    """Rows of similar fitted risk: their weight, mean risk and share of events."""

    weight: float
    predicted: float
    observed: float


class Column(msgspec.Struct, frozen=True):
    """One column of a description: of numbers, or of `levels`. None is a suppressed figure.

    Each quartile is within `precision` of the exact one. A column of only 0 and 1 has the `count`
    of its ones. With weights, `shares` has each level's part of the weight.
    """

    n: int
    missing: int
    mean: float | UnsetType | None = UNSET
    sd: float | UnsetType | None = UNSET
    quartiles: tuple[float, ...] | UnsetType | None = UNSET
    precision: float | UnsetType | None = UNSET
    levels: dict[str, int | None] | UnsetType = UNSET
    count: int | UnsetType | None = UNSET
    shares: dict[str, float | None] | UnsetType = UNSET


class Group(msgspec.Struct, frozen=True):
    n_rows: int
    columns: dict[str, Column]
    weight: float | UnsetType = UNSET


class Step(msgspec.Struct, frozen=True):
    """A survival curve at `time`, with those still at risk and the events since the last step.

    `survival` is within `error` of Kaplan and Meier's estimate. Release 2.0 gave no such bound,
    and its `at_risk` was that of the whole interval.
    """

    time: float
    at_risk: float
    events: int
    survival: float
    ci_low: float | None
    ci_high: float | None
    error: float | None = None


class Point(msgspec.Struct, frozen=True, array_like=True):
    """A point of a curve that is to be drawn, with its 95% interval."""

    x: float
    y: float
    ci_low: float | None
    ci_high: float | None


class Median(msgspec.Struct, frozen=True):
    """The time by which half have had the event. None stands for a time that was not reached."""

    time: float | None
    ci_low: float | None
    ci_high: float | None


class Criterion(msgspec.Struct, frozen=True):
    """A box of a cohort's flow chart, with the rows that remain. None stands for only a few."""

    name: str
    rows: int | None


class Findings(msgspec.Struct, frozen=True, kw_only=True):
    """What only some models give. `notes` say how to read it. A suppressed group is None.

    `df` has the degrees of freedom of each coefficient whose test is not the family's usual one.
    `centre` is the linear predictor that a Cox model's predictions are relative to, if not zero.
    """

    notes: tuple[str, ...] | None = None
    n_events: int | None = None
    n_groups: int | None = None
    n_clusters: int | None = None
    group_sd: float | None = None
    residual_sd: float | None = None
    null_deviance: float | None = None
    r_squared: float | None = None
    joint_tests: dict[str, JointTest] | None = None
    auc: float | None = None
    auc_error: float | None = None
    calibration: tuple[Bin, ...] | None = None
    covariance: tuple[tuple[float | None, ...], ...] | None = None
    columns: dict[str, Column] | None = None
    groups: dict[str, Group | None] | None = None
    curves: dict[str, tuple[Step, ...]] | None = None
    cohort: tuple[Criterion, ...] | None = None
    weight: float | None = None
    smd: dict[str, float] | None = None
    p_values: dict[str, float] | None = None
    medians: dict[str, Median] | None = None
    kaplan_meier: dict[str, tuple[Point, ...]] | None = None
    log_rank: JointTest | None = None
    df: dict[str, float] | None = None
    contrasts: dict[str, Contrast] | None = None
    splines: dict[str, tuple[Point, ...]] | None = None
    likelihood_ratio: dict[str, JointTest] | None = None
    aic_ml: float | None = None
    auc_interval: tuple[float, float] | None = None
    theta: float | None = None
    theta_std_error: float | None = None
    concordance: float | None = None
    proportional_hazards: dict[str, JointTest] | None = None
    centre: float | None = None


class Estimates(msgspec.Struct, frozen=True):
    """The pooled answer from tables. None stands for a number that the data cannot give."""

    n_rows: int
    rows_left_out: int
    parties_with_rows: int
    names: tuple[str, ...] = ()
    coefficients: tuple[float | None, ...] = ()
    std_errors: tuple[float | None, ...] = ()
    deviance: float | None = None
    aic: float | None = None
    df_residual: float | None = None
    findings: Findings = Findings()
    warnings: tuple[str, ...] = ()


def row_counts(sums: Totals) -> Estimates:
    return Estimates(int(sums["rows"]), int(sums["rows_left_out"]), int(sums["parties_with_rows"]))


class Fit(msgspec.Struct, frozen=True):
    """A task's answer. A regression adds its estimates, and the layout for reading new rows."""

    solution: Solution
    estimates: Estimates | None = None
    layout: Layout | None = None
    # What this party's guards found, where they only warn.
    warnings: tuple[str, ...] = ()
    # In a local run, what may be wrong with this party's data, and a checksum of its rows.
    doubts: tuple[str, ...] = ()
    checksum: int | None = None
    # Of a plan, which has nothing else.
    steps: "dict[str, StepResult] | None" = None
    # Of a program, which has nothing else either. It is never stored or sent.
    returned: Any = None


class Failure(msgspec.Struct, frozen=True):
    """An error's parts. It is `refused` if a policy or a guard raised it."""

    exit_code: int
    message: str
    public: str
    refused: bool


class StepResult(msgspec.Struct, frozen=True):
    usage: Usage
    fit: Fit | None = None
    failure: Failure | None = None


class PartyResult(msgspec.Struct, frozen=True, rename={"fit": "findings", "usage": "effort"}):
    """One party's result. `members` are the places in the roster of those who took part."""

    fit: Fit
    members: tuple[int, ...]
    usage: Usage
    detours: tuple[Detour, ...] = ()
