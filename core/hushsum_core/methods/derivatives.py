"""Totals of loss, gradient and curvature at one common point."""

import math
from dataclasses import replace

import msgspec
import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.methods.accuracy import Tolerances
from hushsum_core.methods.evaluation import Evaluation
from hushsum_core.methods.lanczos import Lanczos
from hushsum_core.methods.nonsmooth import face_of
from hushsum_core.methods.objectives import Objective
from hushsum_core.methods.precision import DOUBLE, SINGLE
from hushsum_core.methods.quadratic import Quadratic
from hushsum_core.methods.singularity import flattest_point, is_flat
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import (
    Shares,
    Symmetric,
    Totals,
    announce,
    decide,
    decide_array,
    narrow_total,
    require_shape,
    total,
)

_KRYLOV_FLOATS = 2**25
# In the scaled unknowns a product is of about unit size, so this leaves room on both sides.
_PRODUCT_UNIT = 2.0**-36


class _Probes(msgspec.Struct):
    """Where the leader wants more gradients: to test its model, and a doubtful curvature."""

    beyond: Array | None
    flattest: Array | None
    float32: bool


def evaluate(
    net: Network, objective: Objective, point: Array, way: Array | float = 0.0
) -> Steps[Evaluation]:
    """`way` is, at the leader, the furthest that each unknown has been from its start."""
    objective.require_unchanged()
    found = yield from (_with_hessian if objective.dense else _with_products)(net, objective, point)
    if objective.well_scaled:
        return found
    tolerances = found.model and Tolerances(
        found, np.maximum(way, np.abs(point - objective.start())), objective.aim
    )

    def choose_probes() -> _Probes:
        return _Probes(
            tolerances.probe() if tolerances else None,
            flattest_point(found, objective.precision),
            objective.precision is SINGLE,
        )

    probes = yield from decide(net, _Probes, choose_probes)
    objective.precision = SINGLE if probes.float32 else DOUBLE
    beyond = yield from _gradient_at(net, objective, probes.beyond)
    far = yield from _gradient_at(net, objective, probes.flattest)
    if found.model is not None and probes.flattest is not None and far is not None:
        found.model.singular = is_flat(found, probes.flattest, far, objective.precision)
    return replace(found, accuracy=tolerances.accuracy(beyond) if tolerances else None)


def _gradient_at(net: Network, objective: Objective, probe: Array | None) -> Steps[Array | None]:
    if probe is None:
        return None
    require_shape(net, probe, (objective.dimension,))
    try:
        gradient = objective.gradient(probe)
    except (ArithmeticError, ValueError):
        # A probe may leave the function's domain.
        gradient = probe * np.nan
    return (yield from total(net, {"gradient": gradient}, strict=False))["gradient"]


def _total_with_precision(net: Network, objective: Objective, shares: Shares) -> Steps[Totals]:
    """Of users' own objectives, the leader also learns how many compute in float32."""
    if objective.well_scaled:
        return (yield from total(net, shares, strict=False))
    is_single = objective.own_precision is SINGLE
    sums = yield from total(net, {**shares, "float32": float(is_single)}, strict=False)
    if net.leads and sums["float32"] > 0.5:
        objective.precision = SINGLE
    return sums


def _with_hessian(net: Network, objective: Objective, point: Array) -> Steps[Evaluation]:
    loss, gradient = objective.value_and_gradient(point)
    finite = np.isfinite(loss) and np.isfinite(gradient).all()
    hessian = objective.hessian(point) if finite else np.zeros((len(point), len(point)))
    shares: Shares = {"loss": loss, "gradient": gradient, "hessian": Symmetric(hessian)}
    sums = yield from _total_with_precision(net, objective, shares)
    if not (net.leads and np.isfinite(sums["loss"])):
        return Evaluation(point, sums["gradient"])
    loss, gradient, face = face_of(
        objective.nonsmooth, point, float(sums["loss"]), sums["gradient"]
    )
    hessian = sums["hessian"]
    if face is not None:
        held = np.where(face.free, 0, np.where(np.diag(hessian), np.abs(np.diag(hessian)), 1))
        hessian = hessian * face.free * face.free[:, None] + np.diag(held)
    model = Quadratic(loss, gradient, hessian, well_scaled=objective.well_scaled)
    return Evaluation(point, sums["gradient"], model, face)


def scaled_gradient(
    net: Network, objective: Objective, point: Array
) -> Steps[tuple[float, Array, Array]]:
    """The leader gets the loss and the gradient. All get scales that even out the curvature."""
    loss, gradient = objective.value_and_gradient(point)
    finite = np.isfinite(loss) and np.isfinite(gradient).all()
    diagonal = objective.diagonal(point) if finite else gradient
    shares: Shares = {"loss": loss, "gradient": gradient, "diagonal": diagonal}
    sums = yield from _total_with_precision(net, objective, shares)

    def scales() -> Array:
        known = sums["diagonal"] > 0
        usual = np.median(sums["diagonal"][known]) if known.any() else 1.0
        return np.asarray(1 / np.sqrt(np.where(known, sums["diagonal"], usual)))

    found = yield from announce(net, point.shape, scales)
    return float(sums["loss"]) if net.leads else math.nan, sums["gradient"], found


def _with_products(net: Network, objective: Objective, point: Array) -> Steps[Evaluation]:
    """Lanczos from the total gradient: each step is one total of Hessian-vector products."""
    loss, smooth, scales = yield from scaled_gradient(net, objective, point)
    room = np.empty((int(np.clip(_KRYLOV_FLOATS // len(point), 8, 100)), len(point)))
    face = None
    pull = free = np.ones(len(point))
    if net.leads:
        loss, pull, face = face_of(objective.nonsmooth, point, loss, smooth)
        free = free if face is None else free * face.free
        # What no float could improve on must not drown out the rest.
        finest = objective.precision.spacing(point) / 2
        pull = np.where(np.abs(pull) * scales**2 <= finest, 0, pull) * scales
    lanczos = Lanczos(room, pull, free)
    product = None
    while (vector := (yield from decide_array(net, point.shape, lanczos.next_vector))) is not None:
        lanczos.add(vector)
        product = product or objective.hessian_product(point)
        multiples = np.rint(product(vector * scales) * (scales / _PRODUCT_UNIT))
        image = yield from narrow_total(net, "hessian_product", multiples)
        if net.leads:
            lanczos.absorb(image * (free * _PRODUCT_UNIT))
    model = lanczos.model(loss) if net.leads else None
    return Evaluation(point, smooth, model, face, lanczos.basis, scales)
