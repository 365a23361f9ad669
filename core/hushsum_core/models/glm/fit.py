"""A whole generalised linear model at one party: start, minimise, then estimate the errors."""

import dataclasses
import math
from abc import abstractmethod
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import ConvergenceError
from hushsum_core.methods import minimise
from hushsum_core.methods.party import Party
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.family import Family
from hushsum_core.models.glm.deviance import Deviance
from hushsum_core.models.results import Estimates, Fit
from hushsum_core.network import Steps
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide, require_shape, total


class Start(msgspec.Struct):
    """Where a fit starts: X'W eta for a first guess eta, and an identity link's unit of outcome."""

    moments: Array
    unit: float = 1.0


class Glm(Family):
    """A family with its canonical link. Its functions act on each row; eta is X b + offset.

    With a canonical link the score of a row is mean(eta) - y, so the outcome enters the gradient
    as a constant and drops out of every difference.
    """

    # Whether the link is the identity, so that the deviance is quadratic.
    quadratic = False
    # The size of a row's variance, where that does not depend on the outcome's scale.
    usual_variance: float | None = None

    @abstractmethod
    def variance(self, eta: Array) -> Array: ...

    @abstractmethod
    def half_deviance(self, eta: Array, y: Array) -> Array: ...

    def score(self, eta: Array, y: Array) -> Array:
        return self.mean(eta) - y

    @abstractmethod
    def start(self, sums: Totals, size: int) -> Start: ...

    @abstractmethod
    def dispersion(self, deviance: float, df_residual: float) -> float: ...

    @abstractmethod
    def likelihood_constant(self, y: Array, weights: Array) -> float:
        """The part of the log-likelihood that the deviance leaves out, as statsmodels has it."""

    @abstractmethod
    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        """Without that constant."""

    def fit(self, party: Party, design: Design, basis: Basis, sums: Totals) -> Steps[Fit]:
        net, size = party.net, len(design.names)
        start = yield from decide(net, Start, partial(self.start, sums, size))
        require_shape(net, start.moments, (size,))
        if self.quadratic:
            outcome = (design.outcome - design.offset) / start.unit
            design = dataclasses.replace(design, outcome=outcome, offset=0 * design.offset)
        theta = (start.moments * basis.scales) @ basis.transform
        objective = Deviance(design, self, basis, net.size, theta)
        solution = yield from minimise(party, objective)
        last: Shares = {
            "deviance": 2 * objective.half_deviance(solution.point),
            "likelihood_constant": self.likelihood_constant(design.outcome, design.weights),
            "information": Symmetric(objective.information(solution.point)),
        }
        sums = sums | (yield from total(net, last, strict=False))
        rule = partial(self._estimate, design.names, start.unit, basis, solution.point, sums)
        return Fit(solution, (yield from decide(net, Estimates, rule)))

    def _estimate(
        self, names: tuple[str, ...], unit: float, basis: Basis, theta: Array, sums: Totals
    ) -> Estimates:
        """Cov = phi A^-1 I A^-1, with I the information and A = I plus the penalty's Hessian.

        Without a penalty that is the usual phi I^-1. The model has trace(A^-1 I) degrees of
        freedom, and phi is the family's dispersion.
        """
        n_rows, information = int(sums["rows"]), sums["information"]
        try:
            inverse = np.linalg.inv(information + basis.penalty.T @ basis.penalty)
        except np.linalg.LinAlgError:
            inverse = np.full_like(information, np.nan)
        if not np.isfinite(inverse).all():
            raise ConvergenceError(
                "The run ended far from the optimum, where the model has no standard errors. "
                "Allow more rounds, or give a smaller step."
            )
        df_model = float(np.trace(inverse @ information)) if basis.penalty.any() else len(names)
        deviance, reach = float(sums["deviance"]) * unit**2, basis.transform @ inverse
        dispersion = self.dispersion(deviance, n_rows - df_model)
        errors = basis.scales * np.sqrt(dispersion * ((reach @ information) * reach).sum(axis=1))
        log_likelihood = float(sums["likelihood_constant"]) + self.log_likelihood(deviance, n_rows)
        return Estimates(
            names=names,
            coefficients=tuple((unit * basis.coefficients(theta)).tolist()),
            std_errors=tuple(_or_none(error) for error in errors.tolist()),
            n_rows=n_rows,
            rows_left_out=int(sums["rows_left_out"]),
            parties_with_rows=int(sums["parties_with_rows"]),
            deviance=deviance,
            aic=_or_none(2 * df_model - 2 * log_likelihood),
            df_residual=n_rows - df_model,
        )


class UnitDispersionGlm(Glm):
    """A family whose dispersion is known to be 1, so that its tests use the normal distribution."""

    statistic = "z"

    def dispersion(self, deviance: float, df_residual: float) -> float:
        return 1.0

    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        return -deviance / 2

    def wald_test(self, statistics: Array, df_residual: float) -> tuple[Array, float]:
        from scipy import special

        return 2 * special.ndtr(-np.abs(statistics)), special.ndtri(0.975)


def constant_outcome() -> ConvergenceError:
    return ConvergenceError(
        "Perfect separation: the outcome has one value in all pooled rows, so there is nothing "
        "to fit. Check how the outcome is defined."
    )


def _or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
