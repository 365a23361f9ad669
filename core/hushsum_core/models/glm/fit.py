"""A whole generalised linear model at one party: start, minimise, then estimate the errors."""

import dataclasses
import math
from abc import abstractmethod
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.methods import Method, minimise
from hushsum_core.methods.party import Party
from hushsum_core.methods.roots import find_root
from hushsum_core.models import COVARIANCES
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.family import Family, Problem
from hushsum_core.models.glm.deviance import Deviance
from hushsum_core.models.inference import invert, model_df
from hushsum_core.models.likelihood import RowLikelihood, UnitDispersionLikelihood
from hushsum_core.models.mixed.quadrature import fit_by_quadrature
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.models.sandwich import meat_of, sandwich
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import (
    Shares,
    Symmetric,
    Totals,
    announce,
    decide,
    require_shape,
    total,
)


class Start(msgspec.Struct):
    """Where a fit starts: X'W eta for a first guess eta, and an identity link's unit of outcome.

    `null` is the intercept of the model that has no other column.
    """

    moments: Array
    null: float
    unit: float = 1.0


class Glm(RowLikelihood, Family):
    """A family that is fitted by Fisher scoring, which under a canonical link is Newton's method.

    Any other link is fitted on totals alone, and has no random intercept.
    """

    covariances = COVARIANCES
    # Whether `Start.null` is still exact when the model has an offset.
    null_allows_for_offset = False
    # How many more parameters the AIC counts.
    shape_parameters = 0

    def __init__(self) -> None:
        fault = self.contradiction()
        if self.ratio and not self.canonical and "ratio" not in vars(type(self)):
            fault = fault or "`ratio` is inherited, but the link is not canonical"
        if fault:
            raise InputError(f"In the family {type(self).__name__}, {fault}. Define it anew there.")

    @property
    def takes_random_intercept(self) -> bool:
        return self.canonical

    def allows(self, method: Method) -> bool:
        return self.canonical or super().allows(method)

    @abstractmethod
    def start(self, sums: Totals, size: int) -> Start: ...

    @abstractmethod
    def dispersion(self, deviance: float, df_residual: float) -> float: ...

    @abstractmethod
    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        """Without `likelihood_constant`."""

    @abstractmethod
    def fit_random_intercept(
        self, party: Party, problem: Problem, theta: Array, unit: float
    ) -> Steps[Fit]: ...

    def null_intercept(self, net: Network, design: Design, guess: float) -> Steps[float]:
        """The root of the pooled score, unless the `guess` of `Start.null` is known to be that."""

        def shares(intercept: float) -> Shares:
            scores = self.score(intercept + design.offset, design.outcome)
            return {"null_score": design.weights @ scores}

        if self.canonical and (self.null_allows_for_offset or not design.has_offset):
            return guess
        return (yield from find_root(net, shares, lambda _, sums: float(sums["null_score"]), guess))

    def assess(self, net: Network, problem: Problem, theta: Array, eta: Array) -> Steps[Shares]:
        """Any further shares of the last total, for `findings`."""
        yield from ()
        return {}

    def findings(self, sums: Totals) -> Findings:
        return Findings()

    def fit(self, party: Party, problem: Problem) -> Steps[Fit]:
        net = party.net
        design = problem.design
        basis = problem.basis
        start = yield from decide(net, Start, partial(self.start, problem.sums, len(design.names)))
        require_shape(net, start.moments, (len(design.names),))
        if self.quadratic:
            outcome = (design.outcome - design.offset) / start.unit
            design = dataclasses.replace(design, outcome=outcome, offset=0 * design.offset)
        else:
            # Only under the identity link do the coefficients scale with the outcome.
            start.unit = 1.0
        theta = (start.moments * basis.scales) @ basis.transform
        if basis.l1 is not None:
            theta[basis.l1 > 0] = 0
            basis = dataclasses.replace(basis, l1=basis.l1 / start.unit)
        problem = dataclasses.replace(problem, design=design, basis=basis)
        if design.groups is not None:
            return (yield from self.fit_random_intercept(party, problem, theta, start.unit))
        return (yield from self.fit_from(party, problem, start, theta))

    def fit_from(self, party: Party, problem: Problem, start: Start, theta: Array) -> Steps[Fit]:
        objective = Deviance(problem.design, self, problem.basis, party.net.size, theta)
        solution = yield from minimise(party, objective)
        estimates = yield from self.finish(party.net, problem, start, objective, solution.point)
        return Fit(solution, estimates)

    def finish(
        self, net: Network, problem: Problem, start: Start, objective: Deviance, theta: Array
    ) -> Steps[Estimates]:
        sums = problem.sums | (yield from self._last_totals(net, problem, start, objective, theta))
        rule = partial(self._estimate, problem, start.unit, theta, sums)
        return (yield from decide(net, Estimates, rule))

    def _last_totals(
        self, net: Network, problem: Problem, start: Start, objective: Deviance, theta: Array
    ) -> Steps[Totals]:
        design = problem.design
        eta = objective.eta(theta)
        null = 0.0
        if design.intercept is not None:
            null = yield from self.null_intercept(net, design, start.null)
        null_deviances = self.loss(null + design.offset, design.outcome) + self.saturated(
            design.outcome
        )
        half_deviance, _, information = objective.unpenalised(theta)
        shares: Shares = {
            "deviance": 2 * half_deviance,
            "null_deviance": 2 * float(design.weights @ null_deviances),
            "likelihood_constant": self.likelihood_constant(design),
            "information": Symmetric(information),
            **(yield from self.assess(net, problem, theta, eta)),
        }
        sums = yield from total(net, shares, strict=False)
        if problem.model.cov is None and design.clusters is None:
            return sums
        scores = design.weights * self.score(eta, design.outcome)
        if problem.model.cov == "HC3":
            scores /= 1 - (yield from self._leverages(net, problem, eta, sums["information"]))
        meat = meat_of(design, problem.basis.columns * scores[:, None])
        return sums | (yield from total(net, {"meat": meat}, strict=False))

    def _leverages(
        self, net: Network, problem: Problem, eta: Array, information: Array
    ) -> Steps[Array]:
        """h = w v z' A^-1 z. A row that fits itself exactly gives NaN, since its score is 0/0."""
        basis = problem.basis
        shape = (basis.size, basis.size)
        columns = basis.columns
        bread = yield from announce(net, shape, lambda: invert(information + basis.penalty_hessian))
        spread = np.einsum("ij,ij->i", columns @ bread, columns)
        leverages = problem.design.weights * self.information(eta) * spread
        return np.where(leverages < 1 - 1e-8, leverages, np.nan)

    def _estimate(self, problem: Problem, unit: float, theta: Array, sums: Totals) -> Estimates:
        """Cov = A^-1 M A^-1, with A the information I plus the penalty's Hessian.

        M is phi I, which without a penalty gives the usual phi I^-1, or else the robust meat.
        """
        basis = problem.basis
        n_rows = int(sums["rows"])
        information = sums["information"]
        df_model = model_df(basis, theta, information)
        deviance, null = (float(sums[name]) * unit**2 for name in ("deviance", "null_deviance"))
        findings = msgspec.structs.replace(
            self.findings(sums), null_deviance=null, r_squared=1 - deviance / null if null else None
        )
        meat = self.dispersion(deviance, n_rows - df_model) * information
        robust = None
        if "meat" in sums:
            if not np.isfinite(sums["meat"]).all():
                raise InputError("A row has a leverage of 1, so HC3 is undefined. Give HC1.")
            kind = problem.model.cov or ("HC1" if self.quadratic else "HC0")
            robust = sandwich(problem, kind, df_model, adjust_clusters=True)
            meat = sums["meat"] * (robust.correction * unit**2 if n_rows > df_model else math.nan)
            findings = msgspec.structs.replace(
                # An AUC's interval takes each unit of weight for an independent row.
                findings,
                n_clusters=robust.clusters,
                notes=robust.notes,
                auc_interval=None,
            )
        covariance = None
        if basis.l1 is None:
            bread = invert(information + basis.penalty_hessian)
            covariance = basis.covariance(bread @ meat @ bread)
        log_likelihood = float(sums["likelihood_constant"]) + self.log_likelihood(deviance, n_rows)
        return estimates_of(
            problem,
            unit * basis.coefficients(theta),
            covariance,
            deviance=deviance,
            aic=2 * (df_model + self.shape_parameters) - 2 * log_likelihood,
            df_model=df_model,
            findings=findings,
            warnings=robust.warnings if robust else (),
            df=robust.df if robust else None,
        )


class UnitDispersionGlm(Glm, UnitDispersionLikelihood):
    """A family whose dispersion is known to be 1, so that its tests use the normal distribution."""

    statistic = "z"

    def dispersion(self, deviance: float, df_residual: float) -> float:
        return 1.0

    def log_likelihood(self, deviance: float, n_rows: int) -> float:
        return -deviance / 2

    def fit_random_intercept(
        self, party: Party, problem: Problem, theta: Array, unit: float
    ) -> Steps[Fit]:
        return fit_by_quadrature(party, problem, self, theta)
