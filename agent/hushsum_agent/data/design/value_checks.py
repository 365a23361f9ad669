"""Whether a site's numbers could mean something else than the model takes them for."""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hushsum_agent.data.design.evaluation import evaluate, rows_with
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.tables.odd_values import far_value
from hushsum_core.arrays import Mask
from hushsum_core.errors import InputError
from hushsum_core.models.formula import Factor
from hushsum_core.models.formula.terms import columns_of

_LEAST_VALUES = 10
_SAMPLE_ROWS = 2_000
_NEARLY_ALL = 0.95
# In standard deviations of a count that chance alone would give.
_BEYOND_CHANCE = 4
# In powers of two: how far a site's numbers may be from the other sites' mean.
_GROSSLY = 2.75


def measurements(data: Variables) -> list[str]:
    others = {*data.dates, *data.labels, *data.value_labels}
    return [key for key in data.numbers if key not in others]


def far_value_doubts(data: Variables, ranged: Collection[str]) -> Iterator[Doubt]:
    """Call it on all rows, so that no filter can ask whose the value is. A codebook knows best."""
    for key in measurements(data):
        if key not in ranged and (value := far_value(data.numbers[key])) is not None:
            place = data.at(int(np.argmax(data.numbers[key] == value)))
            yield Doubt("far value", data.names[key], f"It is {value:.10g}, first at {place}.")


class Magnitude(NamedTuple):
    """A column's size in powers of two: the outer deciles and the median, without zeros."""

    low: float
    median: float
    high: float

    def is_far_from(self, others: float) -> bool:
        """From the mean of the other sites' rounded medians."""
        return abs(self.median - others) > _GROSSLY and not self.low - 1 < others < self.high + 1


def magnitudes(data: Variables) -> dict[str, Magnitude]:
    """Of the columns that have enough values. Call it on all rows, for the same reason."""
    found = {}
    for key in measurements(data):
        sample = data.numbers[key][:: 1 + len(data.rows) // _SAMPLE_ROWS]
        sizes = np.sort(np.log2(np.abs(sample[np.isfinite(sample) & (sample != 0)])))
        if len(sizes) >= _LEAST_VALUES:
            found[key] = Magnitude(*(float(sizes[len(sizes) * k // 10]) for k in (1, 5, 9)))
    return found


def one_outcome_doubts(
    data: Variables, outcome: Factor, selected: Mask, complete: Mask
) -> Iterator[Doubt]:
    """As when only those who died have a time. The outcome must be 0 or 1."""
    if (selected & ~complete).sum() < _LEAST_VALUES or outcome.node.is_pooled:
        return
    # The outcome need not be defined in the rows that are left out.
    with contextlib.suppress(InputError):
        known = rows_with(data, [outcome], selected)
        values = evaluate(data.part(outcome, known), outcome.node, outcome.label)
        lost = values[~complete[known]]
        if len(lost) < _LEAST_VALUES or not np.isin(values, (0, 1)).all():
            return
        usual = round(float(lost.mean()))
        count = int((lost == usual).sum())
        share = float((values == usual).mean())
        chance = len(lost) * share + _BEYOND_CHANCE * math.sqrt(len(lost) * share * (1 - share))
        if count >= _NEARLY_ALL * len(lost) and count > chance:
            detail = f"It is {usual} in {count:,} of those {len(lost):,} rows."
            yield Doubt("one outcome", next(iter(columns_of([outcome]).values()), ""), detail)
