"""What is to be fitted: the `[model]` table of a study."""

import math

import msgspec

from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.models import DEFAULT_FAMILY, FAMILIES

Level = str | int | float | bool


class Model(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A regression (`formula`, or `target` with optional `features`) or a custom objective.

    `dimension` marks a custom objective, which each party supplies in Python. With `target` and
    no `features`, every other column is a feature. `offset` and `weights` name columns. `levels`
    declares a column's categories; the first is the reference.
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

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.formula, self.target, self.dimension)) != 1:
            raise InputError(
                "Give the model in exactly one way: a formula, a target (with optional "
                "features), or in a study the dimension of a custom objective."
            )
        if self.features is not None and self.target is None:
            raise InputError("Features go with a target. In a formula, list them after the ~.")
        if self.family not in FAMILIES:
            raise InputError(f"Unknown family {self.family!r}. Use {', '.join(FAMILIES)}.")
        if not (math.isfinite(self.l2) and self.l2 >= 0):
            raise InputError(f"l2 is {self.l2}. Give a finite number, zero or more.")
        if self.dimension is not None:
            self._check_custom(self.dimension)
        limits.require_within(
            len(self.formula or ""), limits.MAX_FORMULA_CHARS, "formula characters", "Shorten it."
        )
        for column, levels in self.levels.items():
            limits.require_within(
                len(levels), limits.MAX_LEVELS, "category levels", f"Merge some in {column!r}."
            )

    def _check_custom(self, dimension: int) -> None:
        if dimension < 1:
            raise InputError(f"The dimension is {dimension}. It must be 1 or more.")
        limits.require_within(dimension, limits.MAX_DIMENSION, "unknowns", "Use a smaller model.")
        if self.l2 or self.offset or self.weights or self.levels or self.family != DEFAULT_FAMILY:
            raise InputError(
                "family, l2, offset, weights and levels belong to a regression. With a custom "
                "objective, remove them and put such terms in the objective itself."
            )
