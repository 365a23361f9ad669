"""What the rest of the project asks of a kind of regression."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from hushsum_core.arrays import Array, Mask
from hushsum_core.methods import Method
from hushsum_core.methods.party import Party
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.model import Model
from hushsum_core.models.outcomes import Outcome
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Totals


@dataclass(frozen=True)
class Problem:
    """A regression that has passed the guards.

    `sums` has the counts of rows and groups, X'WX and the total of `Family.start_shares`. `terms`
    has each term's columns, and `tested` those terms that get a joint test. `min_count` is the
    largest of any party. The leader also has the `warnings` that the result is to carry.
    """

    model: Model
    design: Design
    basis: Basis
    sums: Totals
    layout: Layout
    terms: Mapping[str, Sequence[int]]
    tested: Collection[str]
    min_count: int
    warnings: tuple[str, ...] = ()


class Family(ABC):
    """A kind of regression. All else asks these declarations, and never a family's name.

    By default a family allows nothing that it would have to implement. Reading a study imports
    the family's module, so that must import slow `libraries` only where it uses them.
    """

    # What the exponential of a coefficient is called, if it means anything.
    ratio: str | None = None
    # What the share of the null deviance that a model explains is called.
    r_squared_name = "Deviance R²"
    # The kinds of robust errors that `fit` gives.
    covariances: tuple[str, ...] = ()
    # Whether it reports an intercept. A baseline hazard, for one, absorbs it.
    has_intercept = True
    takes_strata = False
    takes_penalty = True
    # What a launcher should import once for all its processes.
    libraries: tuple[str, ...] = ()

    @property
    @abstractmethod
    def outcome(self) -> Outcome: ...

    @property
    def takes_random_intercept(self) -> bool:
        return False

    def extra_parameters(self, layout: Layout) -> tuple[str, ...]:
        """What `fit` estimates besides the coefficients, and reports after them."""
        return ()

    def allows(self, method: Method) -> bool:
        """Where neighbours exchange iterates, those could show the outcomes."""
        return not method.exchanges

    def informative_rows(self, design: Design) -> Mask | None:
        """The rows that the fit's totals depend on, if not all. The guards count them again."""
        return None

    @abstractmethod
    def start_shares(self, design: Design) -> Shares:
        """This party's shares of the first total that involves the outcome."""

    @abstractmethod
    def fit(self, party: Party, problem: Problem) -> Steps[Fit]: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The prediction for each linear predictor, X b + offset."""

    def predict(self, eta: Array, extra: Array) -> Array:
        """The same, for a family that needs its extra parameters for that."""
        return self.mean(eta)

    @property
    @abstractmethod
    def statistic(self) -> str:
        """The heading of the test statistic's column in a result: "t" or "z"."""
