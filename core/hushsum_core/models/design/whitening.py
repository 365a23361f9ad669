"""A common basis in which the pooled columns are orthonormal, whatever their units."""

from dataclasses import dataclass, replace
from functools import partial

import msgspec
import numpy as np

from hushsum_core.arrays import Array, Mask
from hushsum_core.errors import InputError, listed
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
_INVOLVED = 1e-6
_FIT_THE_REST = "Or give --drop-aliased to fit the rest, and report what is not estimable."


class _Pass(msgspec.Struct):
    scales: Array
    transform: Array
    last: bool
    aliased: tuple[int, ...] = ()
    null_space: Array | None = None


@dataclass(frozen=True)
class Basis:
    """The whitened basis: coefficients are `scales * (transform @ theta)`, and X is `columns`.

    `penalty` is the matrix R with |R theta|^2 = l2 times the squared penalised coefficients, and
    `l1` weighs each |theta|. The `aliased` coefficients are held at zero, so theta has fewer
    entries; each has a row in `null_space`, a combination of columns that is zero in every row.
    """

    scales: Array
    transform: Array
    columns: Array
    penalty: Array
    l1: Array | None = None
    aliased: tuple[int, ...] = ()
    null_space: Array | None = None

    @property
    def size(self) -> int:
        return int(self.transform.shape[1])

    @property
    def penalised(self) -> bool:
        return self.l1 is not None or bool(self.penalty.any())

    @property
    def penalty_hessian(self) -> Array:
        return self.penalty.T @ self.penalty

    def coefficients(self, theta: Array) -> Array:
        return self.scales * (self.transform @ theta)

    def covariance(self, of_theta: Array) -> Array:
        return self.scales[:, None] * (self.transform @ of_theta @ self.transform.T) * self.scales

    def slopes(self) -> Array:
        """The directions of theta that leave the intercept's column out, and centre the others."""
        # Both bases put that column first, and the lasso's keeps it on that axis.
        if self.l1 is not None:
            return np.eye(self.size)[:, 1:]
        return np.asarray(np.linalg.qr(np.delete(self.transform, [0, *self.aliased], axis=0).T)[0])

    def within(self, directions: Array) -> "Basis":
        """The basis of theta = directions @ theta', for orthonormal columns of directions."""
        return replace(
            self,
            transform=self.transform @ directions,
            columns=self.columns @ directions,
            penalty=self.penalty @ directions,
            l1=None if self.l1 is None else self.l1 @ np.abs(directions),
        )


def whiten(
    net: Network, design: Design, gram: Array, l2: float, *, drop_aliased: bool = False
) -> Steps[Basis]:
    """Find T with T'(X'WX + l2 D)T = I. `gram` is the pooled X'WX, which only the leader has.

    A Gram matrix squares the condition number, so one total resolves only seven digits of it.
    The parties then total the Gram matrix of the whitened columns, and whiten again.
    """
    refiner = _Refiner(design, np.sqrt(l2) * _slopes(design), _COLLINEAR_CONDITION, drop_aliased)
    return (yield from _whiten(net, design, gram, refiner))


def standardise(net: Network, design: Design, gram: Array, l1: float, l2: float) -> Steps[Basis]:
    """Only centre and scale the columns, since the lasso needs each coefficient on its own axis."""

    def centre_and_scale() -> _Pass:
        transform = np.eye(len(gram))
        squares = np.diag(gram)
        if (ones := design.intercept) is not None:
            means = _slopes(design) * gram[ones] / gram[ones, ones]
            transform[ones] -= means
            squares = np.maximum(squares - means * gram[ones], _NOISE * squares)
        return _Pass(np.ones(len(gram)), transform / np.sqrt(np.where(squares, squares, 1)), True)

    basis = _basis(
        net,
        design,
        (yield from decide(net, _Pass, centre_and_scale)),
        np.sqrt(l2) * _slopes(design),
    )
    return replace(basis, l1=l1 * _slopes(design) * np.diag(basis.transform))


def _slopes(design: Design) -> Array:
    """1 for each column that a penalty applies to."""
    return np.asarray(np.arange(len(design.names)) != design.intercept, dtype=np.float64)


def whiten_despite_collinearity(net: Network, design: Design, gram: Array) -> Steps[Basis]:
    """The same with no l2, but a trace of a penalty that silences what is only rounding."""
    lengths = np.sqrt(np.diag(gram)) if net.leads else np.ones(len(design.names))
    trace = _ROUNDING * np.where(lengths > 0, lengths, 1)
    return (yield from _whiten(net, design, gram, _Refiner(design, trace, np.inf, False)))


def _whiten(net: Network, design: Design, gram: Array, refiner: "_Refiner") -> Steps[Basis]:
    rule = partial(refiner.first_pass, gram)
    while True:
        found = yield from decide(net, _Pass, rule)
        basis = _basis(net, design, found, refiner.penalised)
        if found.last:
            return basis
        share = Symmetric(weighted_gram(basis.columns, design.weights))
        del basis
        rule = partial(refiner.refine, (yield from total(net, {"gram": share}))["gram"], True)


def _basis(net: Network, design: Design, found: _Pass, penalised: Array) -> Basis:
    size = len(design.names)
    aliased = tuple(j for j in range(len(design.names)) if j in found.aliased)
    require_shape(net, found.scales, (size,))
    require_shape(net, found.transform, (size, size - len(aliased)))
    if found.null_space is not None:
        require_shape(net, found.null_space, (len(aliased), size))
    columns = careful_product(design.matrix, found.scales, found.transform)
    penalty = (penalised * found.scales)[:, None] * found.transform
    return Basis(found.scales, found.transform, columns, penalty, None, aliased, found.null_space)


class _Refiner:
    """The leader's computation of the transform, pass by pass."""

    def __init__(
        self, design: Design, penalised: Array, worst_condition: float, drop_aliased: bool
    ) -> None:
        self._worst_condition = worst_condition
        self._drop_aliased = drop_aliased
        self._names = design.names
        self._intercept = design.intercept
        self.penalised = penalised
        self._aliased: list[int] = []
        self._null_space = np.empty((0, len(penalised)))

    def first_pass(self, gram: Array) -> _Pass:
        lengths = np.sqrt(np.diag(gram) + self.penalised**2)
        self._scales = np.ldexp(1.0, -np.frexp(lengths)[1])
        self._gram = gram * self._scales * self._scales[:, None]
        # Squares this small lost bits in the fixed-point total, so look again.
        self._trusted = lengths[lengths > 0].min(initial=1) > 1e-20
        if not (lengths.all() or (self._drop_aliased and lengths.any())):
            raise InputError(
                f"Constant columns: {self._listed(lengths == 0)} is zero (or below 1e-30) in every "
                f"pooled row. Rescale it, or remove its term or its declared level. {_FIT_THE_REST}"
            )
        return self._start_without(np.eye(len(gram))[:, lengths == 0])

    def _start_without(self, null: Array) -> _Pass:
        aliased, combinations = find_aliased(null)
        self._aliased += aliased
        self._null_space = np.vstack([self._null_space, combinations * self._scales])
        self._transform = np.delete(np.eye(len(null)), self._aliased, axis=1)
        self._passes = 0
        return self.refine(self._transform.T @ self._gram @ self._transform, self._trusted)

    def refine(self, gram: Array, trusted: bool) -> _Pass:
        penalty = (self.penalised * self._scales)[:, None] * self._transform
        values, vectors = np.linalg.eigh(gram + penalty.T @ penalty)
        # The symmetric root varies smoothly with the data, so a resumed run finds the same basis.
        roots = np.sqrt(np.maximum(values, _NOISE * values[-1]))
        self._transform = self._transform @ (vectors / roots) @ vectors.T
        self._passes += 1
        settled = bool(trusted and values[0] > _WELL_CONDITIONED * values[-1])
        if self._passes > 1:
            # T stretches most along the combinations of columns that are nearest to zero.
            directions, stretch, _ = np.linalg.svd(self._transform, full_matrices=False)
            stuck = not settled and self._passes == _MOST_PASSES
            null = directions[:, stretch >= (stretch[0] if stuck else self._worst_condition)]
            if null.size and self._drop_aliased:
                return self._start_without(null)
            if null.size:
                raise self._collinear(np.linalg.norm(null, axis=1) > _INVOLVED)
        null_space = self._null_space if self._aliased else None
        return _Pass(self._scales, self._transform, settled, tuple(self._aliased), null_space)

    def _collinear(self, involved: Mask) -> InputError:
        if (ones := self._intercept) is not None:
            lengths = np.sqrt(np.diag(self._gram))
            constant = involved & (1 - np.abs(self._gram[ones] / lengths / lengths[ones]) < 1e-13)
            constant[ones] = False
            if constant.any():
                return InputError(
                    f"Constant columns: {self._listed(constant)} has one value in all pooled "
                    "rows, which makes it collinear with the intercept. Remove it from the model. "
                    + _FIT_THE_REST
                )
        return InputError(
            f"Collinear columns: in the pooled rows, one of {self._listed(involved)} is a linear "
            f"combination of the others. Remove one of them, or add an l2 penalty. {_FIT_THE_REST}"
        )

    def _listed(self, chosen: Mask) -> str:
        return listed([self._names[place] for place in np.flatnonzero(chosen)])


def find_aliased(null: Array) -> tuple[list[int], Array]:
    """As R does, give up the last column of each dependence. `null` has orthonormal columns.

    Returns those columns, and for each a row of the null space.
    """
    rows = null.T.copy()
    aliased = list[int]()
    for done in range(len(rows)):
        rest = rows[done:]
        last = int(np.flatnonzero(np.abs(rest).max(axis=0) > _INVOLVED * np.abs(rest).max())[-1])
        best = int(np.abs(rest[:, last]).argmax())
        rest[[0, best]] = rest[[best, 0]]
        rest[1:] -= np.outer(rest[1:, last] / rest[0, last], rest[0])
        aliased.append(last)
    rows[np.abs(rows) < _INVOLVED * np.abs(rows).max(axis=1, keepdims=True, initial=0)] = 0
    return aliased, rows
