"""A common basis in which the pooled columns are orthonormal, whatever their units."""

from dataclasses import dataclass
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import InputError
from hushsum_core.models.design.matrix import Design, careful_product, weighted_gram
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Symmetric, decide, require_shape, total

# Eigenvalues of a Gram matrix below this share of the largest are rounding noise.
_NOISE = 1e-14
_WELL_CONDITIONED = 1e-8
_COLLINEAR_CONDITION = 1e12
_ROUNDING = 1e-15
_MOST_PASSES = 4


class _Pass(msgspec.Struct):
    scales: Array
    transform: Array
    last: bool


@dataclass(frozen=True)
class Basis:
    """The whitened basis: coefficients are `scales * (transform @ theta)`, and X is `columns`.

    `penalty` is the matrix R with |R theta|^2 = l2 times the squared penalised coefficients.
    """

    scales: Array
    transform: Array
    columns: Array
    penalty: Array

    def coefficients(self, theta: Array) -> Array:
        return self.scales * (self.transform @ theta)


def whiten(net: Network, design: Design, gram: Array, l2: float) -> Steps[Basis]:
    """Find T with T'(X'WX + l2 D)T = I. `gram` is the pooled X'WX, which only the leader has.

    A Gram matrix squares the condition number, so one total resolves only seven digits of it.
    The parties then total the Gram matrix of the whitened columns, and whiten again.
    """
    penalised = np.sqrt(l2) * (np.arange(len(design.names)) != design.intercept)
    return (yield from _whiten(net, design, gram, penalised, _COLLINEAR_CONDITION))


def whiten_despite_collinearity(net: Network, design: Design, gram: Array) -> Steps[Basis]:
    """The same with no l2, but a trace of a penalty that silences what is only rounding."""
    lengths = np.sqrt(np.diag(gram)) if net.leads else np.ones(len(design.names))
    trace = _ROUNDING * np.where(lengths > 0, lengths, 1)
    return (yield from _whiten(net, design, gram, trace, np.inf))


def _whiten(
    net: Network, design: Design, gram: Array, penalised: Array, worst_condition: float
) -> Steps[Basis]:
    size = len(design.names)
    refiner = _Refiner(design, penalised, worst_condition)
    rule = partial(refiner.first_pass, gram)
    while True:
        found = yield from decide(net, _Pass, rule)
        require_shape(net, found.scales, (size,))
        require_shape(net, found.transform, (size, size))
        columns = careful_product(design.matrix, found.scales, found.transform)
        if found.last:
            penalty = (penalised * found.scales)[:, None] * found.transform
            return Basis(found.scales, found.transform, columns, penalty)
        sums = yield from total(net, {"gram": Symmetric(weighted_gram(columns, design.weights))})
        del columns
        rule = partial(refiner.refine, sums["gram"], trusted=True)


class _Refiner:
    """The leader's computation of the transform, pass by pass."""

    def __init__(self, design: Design, penalised: Array, worst_condition: float) -> None:
        self._worst_condition = worst_condition
        self._names, self._intercept, self._penalised = design.names, design.intercept, penalised
        self._transform, self._passes = np.eye(len(penalised)), 0

    def first_pass(self, gram: Array) -> _Pass:
        lengths = np.sqrt(np.diag(gram) + self._penalised**2)
        if not lengths.all():
            raise InputError(
                f"Constant columns: {self._listed(lengths == 0)} is zero (or below 1e-30) in "
                "every pooled row. Remove it from the model, drop its declared level, or rescale."
            )
        self._scales = np.ldexp(1.0, -np.frexp(lengths)[1])
        self._cosines = gram / lengths / lengths[:, None]
        # Squares this small lost bits in the fixed-point total, so look again.
        return self.refine(gram * self._scales * self._scales[:, None], lengths.min() > 1e-20)

    def refine(self, gram: Array, trusted: bool) -> _Pass:
        penalty = (self._penalised * self._scales)[:, None] * self._transform
        values, vectors = np.linalg.eigh(gram + penalty.T @ penalty)
        # The symmetric root varies smoothly with the data, so a resumed run finds the same basis.
        roots = np.sqrt(np.maximum(values, _NOISE * values[-1]))
        self._transform = self._transform @ (vectors / roots) @ vectors.T
        self._passes += 1
        settled = bool(trusted and values[0] > _WELL_CONDITIONED * values[-1])
        if self._passes > 1:
            self._refuse_collinear(force=not settled and self._passes == _MOST_PASSES)
        return _Pass(self._scales, self._transform, settled)

    def _refuse_collinear(self, *, force: bool) -> None:
        """T stretches most along the combinations of columns that are nearest to zero."""
        directions, stretch, _ = np.linalg.svd(self._transform)
        null = directions[:, stretch >= (stretch[0] if force else self._worst_condition)]
        if not null.size:
            return
        involved = np.linalg.norm(null, axis=1) > 1e-6
        if self._intercept is not None:
            constant = involved & (1 - np.abs(self._cosines[self._intercept]) < 1e-13)
            constant[self._intercept] = False
            if constant.any():
                raise InputError(
                    f"Constant columns: {self._listed(constant)} has one value in all pooled "
                    "rows, which makes it collinear with the intercept. Remove it from the model."
                )
        raise InputError(
            f"Collinear columns: in the pooled rows, one of {self._listed(involved)} is a linear "
            "combination of the others. Remove one of them, or add an l2 penalty."
        )

    def _listed(self, chosen: np.ndarray) -> str:
        return list_columns([self._names[place] for place in np.flatnonzero(chosen)])


def list_columns(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
