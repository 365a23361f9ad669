"""Negative binomial regression, as MASS::glm.nb: counts whose variance is mu + mu^2 / theta."""

import math

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError
from hushsum_core.methods import minimise
from hushsum_core.methods.objectives import DenseObjective
from hushsum_core.methods.party import Party
from hushsum_core.models.design.matrix import Design, weighted_gram
from hushsum_core.models.family import Problem
from hushsum_core.models.glm.deviance import Deviance
from hushsum_core.models.glm.fit import Start
from hushsum_core.models.glm.poisson import Poisson
from hushsum_core.models.results import Findings, Fit
from hushsum_core.models.separation import refuse_separation
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Totals, decide

# Where theta is this many times the mean count, the variance cannot be told from Poisson's.
_AS_POISSON = 1e4


class NegativeBinomial(Poisson):
    """The family at one `theta`. As in MASS, the coefficients' errors take that as known."""

    ratio = "rate ratio"
    null_allows_for_offset = False
    takes_penalty = False
    shape_parameters = 1

    def __init__(self, theta: float = 1.0) -> None:
        self._theta = theta

    @property
    def canonical(self) -> bool:
        return False

    def variance(self, eta: Array) -> Array:
        return np.asarray(np.exp(eta) * (1 + np.exp(eta) / self._theta))

    def information(self, eta: Array) -> Array:
        return np.asarray(np.exp(eta) / (1 + np.exp(eta) / self._theta))

    def score(self, eta: Array, y: Array) -> Array:
        return np.asarray((np.exp(eta) - y) / (1 + np.exp(eta) / self._theta))

    def loss(self, eta: Array, y: Array) -> Array:
        theta = self._theta
        excess = eta - np.log(np.where(y > 0, y, 1))
        return np.asarray((y + theta) * np.log1p((np.exp(eta) - y) / (y + theta)) - y * excess)

    def likelihood_constant(self, design: Design) -> float:
        from scipy import special

        theta = self._theta
        y = design.outcome
        orders = -special.betaln(theta, y + 1) - np.log(y + theta)
        saturated = special.xlogy(y, y / (y + theta)) - theta * np.log1p(y / theta)
        return float(design.weights @ (orders + saturated))

    def slopes_in_theta(self, eta: Array, design: Design) -> tuple[float, float]:
        """The first two derivatives of minus the log likelihood."""
        from scipy import special

        theta = self._theta
        means = np.exp(eta)
        counts, places = np.unique(design.outcome, return_inverse=True)
        first, second = (
            (special.polygamma(order, theta) - special.polygamma(order, counts + theta))[places]
            for order in (0, 1)
        )
        apart = (design.outcome - means) / (means + theta)
        first += np.log1p(means / theta) + apart
        second -= (means / theta + apart) / (means + theta)
        return float(design.weights @ first), float(design.weights @ second)

    def fit_from(self, party: Party, problem: Problem, start: Start, theta: Array) -> Steps[Fit]:
        net = party.net
        sums = problem.sums
        rows, mean = yield from decide(
            net,
            tuple[float, float],
            lambda: (float(sums["rows"]), float(sums["events"] / sums["rows"])),
        )
        joint = _Likelihood(problem, theta, math.sqrt(rows), _AS_POISSON * max(mean, 1))
        solution = yield from minimise(party, joint)
        fitted = NegativeBinomial(joint.theta_at(solution.point))
        point = solution.point[:-1]
        deviance = Deviance(problem.design, fitted, problem.basis, net.size, point)
        return Fit(solution, (yield from fitted.finish(net, problem, start, deviance, point)))

    def assess(self, net: Network, problem: Problem, theta: Array, eta: Array) -> Steps[Shares]:
        yield from ()
        return {"theta_information": self.slopes_in_theta(eta, problem.design)[1]}

    def findings(self, sums: Totals) -> Findings:
        error = 1 / math.sqrt(sums["theta_information"])
        return Findings(theta=self._theta, theta_std_error=error)


class _Likelihood(DenseObjective):
    """Minus the log likelihood. The last unknown is log theta, times the `length` of a column of
    ones, which puts it on the scale of the whitened coefficients."""

    def __init__(self, problem: Problem, start: Array, length: float, largest: float) -> None:
        super().__init__(np.append(start, 0.0))
        self._problem = problem
        self._length = length
        self._largest = largest

    def theta_at(self, x: Array) -> float:
        return float(np.exp(x[-1] / self._length))

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        design = self._problem.design
        columns = self._problem.basis.columns
        weights = design.weights
        y = design.outcome
        family = NegativeBinomial(theta := np.float64(self.theta_at(x)))
        eta = columns @ x[:-1] + design.offset
        loss = float(weights @ family.loss(eta, y)) - family.likelihood_constant(design)
        scores = weights * family.score(eta, y)
        share = np.exp(eta) / (np.exp(eta) + theta)
        first, second = family.slopes_in_theta(eta, design)
        hessian = np.empty((len(x), len(x)))
        hessian[:-1, :-1] = weighted_gram(columns, weights * (y + theta) * share * (1 - share))
        hessian[-1, :-1] = hessian[:-1, -1] = (scores * share) @ columns / self._length
        hessian[-1, -1] = theta * (first + theta * second) / self._length**2
        return loss, np.append(scores @ columns, theta * first / self._length), hessian

    def review(self, point: Array, gradient: Array, hessian: Array, *, giving_up: bool) -> None:
        if self.theta_at(point) > self._largest and gradient[-1] <= 0:
            raise ConvergenceError(
                "The counts vary no more than Poisson counts do, so theta has no finite estimate. "
                "Use the poisson family, which gives the same coefficients."
            )
        totals = (point[:-1], gradient[:-1], hessian[:-1, :-1])
        problem = self._problem
        refuse_separation(problem.design, problem.basis, None, totals, giving_up=giving_up)


FAMILY = NegativeBinomial()
