"""What is to be computed: the `[model]` table of a study."""

import itertools
import math

import msgspec
from msgspec.structs import force_setattr

from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.models import COVARIANCES, DEFAULT_FAMILY, FAMILIES
from hushsum_core.models.options import (
    CURVES,
    DESCRIPTION,
    OBJECTIVE,
    OPTIONS,
    REGRESSION,
    options_of,
)

Level = str | int | float | bool


class Model(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A regression, a description, survival curves or a custom objective.

    A regression has a `formula`, or a `target`. A formula with `times` or `describe` gives
    survival curves, and empty `times` are left to the run.
    `dimension` marks a custom objective, which each party supplies in Python. Without `features`,
    `target` and `describe` take every other column. `levels` declares a column's categories; the
    first is the reference. `bounds` has one pair for all unknowns, or one for each. Only rows
    that meet the `cohort`'s criteria and `where` are used. With `covariance`, an analyst asks for
    the coefficients' covariance matrix. Each of the `contrasts` has a multiple of some
    coefficients. `compare` names an earlier step, for a likelihood-ratio test.
    """

    formula: str | None = None
    target: str | None = None
    features: tuple[str, ...] | None = None
    dimension: int | None = None
    family: str = DEFAULT_FAMILY
    l2: float = 0.0
    offset: str | None = None
    weights: str | None = None
    levels: dict[str, tuple[Level, ...]] = {}
    l1: float = 0.0
    cov: str | None = None
    cluster: str | None = None
    drop_aliased: bool = False
    describe: bool = False
    by: str | None = None
    times: tuple[float, ...] | None = None
    # JSON writes an infinite bound as null.
    bounds: tuple[tuple[float | None, float | None], ...] | None = None
    where: str | None = None
    covariance: bool = False
    # A plan gives these to its steps. The cohort is a name and a condition for each criterion.
    variables: dict[str, str] = {}
    cohort: tuple[tuple[str, str], ...] = ()
    tests: bool = False
    contrasts: dict[str, dict[str, float]] = {}
    compare: str | None = None

    def __post_init__(self) -> None:
        if self.describe and self.formula is not None:
            force_setattr(self, "describe", False)
            force_setattr(self, "times", self.times or ())
        ways = (self.formula, self.target, self.dimension, self.describe or None)
        if sum(given is not None for given in ways) != 1:
            raise InputError(
                "Give the model in exactly one way: a formula, a target (with optional "
                "features), or in a study `describe` or the dimension of a custom objective."
            )
        if self.features is not None and self.formula is not None:
            raise InputError("Features go with a target. In a formula, list them after the ~.")
        if self.family not in FAMILIES:
            raise InputError(f"Unknown family {self.family!r}. Use {', '.join(FAMILIES)}.")
        if self.cov not in (None, *COVARIANCES):
            raise InputError(f"Unknown cov {self.cov!r}. Use {', '.join(COVARIANCES)}.")
        for name in ("l1", "l2"):
            if not (math.isfinite(penalty := getattr(self, name)) and penalty >= 0):
                raise InputError(f"{name} is {penalty}. Give a finite number, zero or more.")
        if stray := [key for key in changed_fields(self) if key not in options_of(self.kind)]:
            home = next(option.kinds[0] for option in OPTIONS if option.name == stray[0])
            raise InputError(f"`{stray[0]}` belongs to {home}, not {self.kind}. Leave it out.")
        if self.dimension is not None:
            self._check_unknowns(self.dimension)
        if self.times is not None:
            _check_times(self.times)
        _check_contrasts(self.contrasts)
        limits.require_within(
            len(self.formula or ""), limits.MAX_FORMULA_CHARS, "formula characters", "Shorten it."
        )
        for column, levels in self.levels.items():
            limits.require_within(
                len(levels), limits.MAX_LEVELS, "category levels", f"Merge some in {column!r}."
            )

    @property
    def kind(self) -> str:
        if self.dimension is not None:
            return OBJECTIVE
        if self.describe:
            return DESCRIPTION
        return REGRESSION if self.times is None or self.formula is None else CURVES

    @property
    def descriptive(self) -> bool:
        return self.describe or self.times is not None

    @property
    def takes_other_columns(self) -> bool:
        """Whether it may. A dot can also be part of a name or a number."""
        return self.features is None if self.formula is None else "." in self.formula

    @property
    def counts_cohort(self) -> bool:
        """A description of no column gives the rows that remain after each criterion."""
        return self.describe and self.features == () and bool(self.cohort)

    def _check_unknowns(self, dimension: int) -> None:
        if dimension < 1:
            raise InputError(f"The dimension is {dimension}. It must be 1 or more.")
        limits.require_within(dimension, limits.MAX_DIMENSION, "unknowns", "Use a smaller model.")
        if self.bounds is not None and len(self.bounds) not in (1, dimension):
            raise InputError(
                f"There are {len(self.bounds)} bounds for {dimension} unknowns. Give one pair of "
                "(lower, upper) for all, or one for each."
            )
        for place, (lower, upper) in enumerate(self.numeric_bounds()):
            if not lower <= upper or math.inf in (lower, -upper):
                raise InputError(f"Bound {place} is ({lower}, {upper}), which allows no value.")

    def numeric_bounds(self) -> list[tuple[float, float]]:
        return [
            (-math.inf if lower is None else lower, math.inf if upper is None else upper)
            for lower, upper in self.bounds or [(None, None)]
        ]


def _check_times(times: tuple[float, ...]) -> None:
    limits.require_within(len(times), limits.MAX_TIMES, "times", "Give fewer.")
    rising = all(earlier < later for earlier, later in itertools.pairwise(times))
    if not (rising and all(map(math.isfinite, times))):
        raise InputError("Give the times as rising numbers, such as 30,90,180.")


def _check_contrasts(contrasts: dict[str, dict[str, float]]) -> None:
    limits.require_within(len(contrasts), limits.MAX_CONTRASTS, "contrasts", "Give fewer.")
    for name, multiples in contrasts.items():
        limits.require_within(len(name), limits.MAX_NAME_CHARS, "characters", "Shorten the name.")
        if not (any(multiples.values()) and all(map(math.isfinite, multiples.values()))):
            raise InputError(
                f"The contrast {name!r} needs a number for each of its coefficients, as in "
                '{ "treated" = 1, "treated:sex[T.M]" = 1 }.'
            )


def changed_fields(struct: msgspec.Struct) -> dict[str, object]:
    """The fields that are not at their defaults."""
    values = ((field, getattr(struct, field.name)) for field in msgspec.structs.fields(struct))
    return {field.name: value for field, value in values if value not in (field.default, {})}
