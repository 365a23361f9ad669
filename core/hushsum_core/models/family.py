"""What the rest of the project asks of a kind of regression."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from hushsum_core.arrays import Array
from hushsum_core.methods.party import Party
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Totals


class Family(ABC):
    """A kind of regression. Nothing here has a default that could pass for a decision."""

    # What to do about an outcome that it does not accept.
    outcome_advice = "Recode it."

    @abstractmethod
    def accepts(self, y: Array) -> NDArray[np.bool_]:
        """Whether each outcome is in the family's range."""

    @abstractmethod
    def start_shares(self, design: Design) -> Shares:
        """This party's shares of the first total that involves the outcome."""

    @abstractmethod
    def fit(self, party: Party, design: Design, basis: Basis, sums: Totals) -> Steps[Fit]:
        """Called once the guards have passed. `sums` has that total, and the counts of rows."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The prediction for each linear predictor, X b + offset."""

    @property
    @abstractmethod
    def statistic(self) -> str:
        """The heading of the test statistic's column in a result."""

    @abstractmethod
    def wald_test(self, statistics: Array, df_residual: float) -> tuple[Array, float]:
        """Two-sided p-values, and how many standard errors a 95% interval reaches."""
