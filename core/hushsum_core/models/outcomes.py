"""The kinds of outcome that families share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Array, Mask


class Outcome(NamedTuple):
    """Whether each value is in range, and the advice for one that is not."""

    accepts: Callable[[Array], Mask]
    advice: str


NUMBER = Outcome(np.isfinite, "")
# It may also be written cbind(successes, failures).
PROPORTION = Outcome(lambda y: (y >= 0) & (y <= 1), "It must be from 0 to 1.")
# Its offset should be the log of an exposure.
COUNT = Outcome(lambda y: y >= 0, "Counts cannot be negative.")
# A category, whose levels are in order.
ORDERED = Outcome(np.isfinite, "")
# It is written Surv(time, event).
SURVIVAL = Outcome(lambda y: np.isin(y, (0, 1)), "An event is 1, and censoring 0.")
