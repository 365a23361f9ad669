"""What totals, decisions and the tracking method's stages show the leader's coalition."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from hushsum._research.audit.reconstruct.rounds import (
    Difference,
    Rounds,
    differences,
    fit_hessian,
    s_of,
)
from hushsum._research.audit.view import View
from hushsum_core.arrays import Array, from_upper_half
from hushsum_core.network import ring
from hushsum_core.network.graphs import LEADER, Edge
from hushsum_core.protocol import envelope
from hushsum_keydist.handshake import AttemptKeys

Decision = dict[str, Any]

_MANTISSA_BITS = 52


def payloads(view: View, edge: Edge, kind: int) -> list[bytes]:
    """The audit's models are small, so no message is in fragments."""
    parts = (envelope.split(message) for message in view.readable[edge])
    return [bytes(part[2]) for part in parts if part is not None and part[0] == kind]


def decisions(view: View) -> list[Decision]:
    """The leader's structured decisions, in order, with their arrays."""

    def with_arrays(fields: Decision) -> Decision:
        for name, value in fields.items():
            if isinstance(value, list) and len(value) == 2 and isinstance(value[1], bytes):
                fields[name] = np.frombuffer(value[1], "<f8").reshape(value[0])
        return fields

    edge = (LEADER, view.public.graph.down_tree.children[LEADER][0])
    found = map(msgpack.unpackb, payloads(view, edge, envelope.DECISION))
    return [with_arrays(decision) for decision in found if isinstance(decision, dict)]


def honest_sums(view: View) -> list[ring.Limbs]:
    """Each total less the coalition's own shares, with every bit that the ring holds."""
    children = view.public.graph.up_tree.children[LEADER]
    partial = [payloads(view, (child, LEADER), envelope.PARTIAL_SUM) for child in children]
    allies = [notes for member, notes in view.members.items() if member != LEADER]
    sums = []
    for number, mask in enumerate(view.members[LEADER].masks):
        limbs = mask + sum(ring.from_bytes(sent[number]).astype(np.int64) for sent in partial)
        limbs -= sum(ally.shares[number] for ally in allies)
        sums.append(ring.carry(limbs)[:, :-1])
    return sums


def first_share(view: View, target: int) -> Array:
    """The target's first partial sum, less every mask that it shares with the coalition.

    That is its own share if no mask is left. The target must be a leaf of the totals' tree.
    """
    public = view.public
    edge = (target, public.graph.up_tree.parent[target])
    limbs = ring.from_bytes(payloads(view, edge, envelope.PARTIAL_SUM)[0]).astype(np.int64)
    for member, notes in view.members.items():
        AttemptKeys(
            me=member,
            names=public.names,
            transcript=public.transcript,
            shared_key=b"",
            pair_secrets={target: notes.pair_secrets[target]},
            pairwise=True,
        ).add_masks(limbs)
    return ring.decode(limbs)[:-1]


@dataclass(frozen=True)
class Pooled:
    """The honest parties' sums at one point, in the data's own coordinates."""

    point: Array
    gradient: Array
    hessian: Array
    exact_gradient: ring.Limbs


def whitening(view: View, dimension: int) -> Array:
    """L, with which a regression's coefficients are L times the method's point."""
    passes = [d["scales"][:, None] * d["transform"] for d in decisions(view) if "transform" in d]
    basis: Array = passes[-1] if passes else np.eye(dimension)
    return basis


def _start(view: View, dimension: int) -> Array:
    """A regression starts at the leader's first guess, and an objective at zero."""
    guesses = [decision["moments"] for decision in decisions(view) if "null" in decision]
    start: Array = guesses[0] @ whitening(view, dimension) if guesses else np.zeros(dimension)
    return start


def _point(decision: Decision, dimension: int) -> Array | None:
    """The point that a decision names. The checks of the data decide arrays of other shapes."""
    point: Array | None = decision.get("point", decision.get("values"))
    return point if point is not None and point.shape == (dimension,) else None


def evaluations(view: View, dimension: int) -> list[Pooled]:
    """Every total of loss, gradient and Hessian."""
    named = (_point(decision, dimension) for decision in decisions(view))
    points = [_start(view, dimension), *(point for point in named if point is not None)]
    totals = zip(view.members[LEADER].names, honest_sums(view), strict=True)
    exact = [limbs for names, limbs in totals if "hessian" in names]
    basis = whitening(view, dimension)
    slope = slice(1, 1 + dimension)
    back = np.linalg.inv(basis)
    found = []
    for point, limbs in zip(points, exact, strict=False):
        sums = ring.decode(limbs)
        hessian = back.T @ from_upper_half(sums[slope.stop :], dimension) @ back
        found.append(Pooled(basis @ point, sums[slope] @ back, hessian, limbs[:, slope]))
    return found


def smallest_addends(exact: ring.Limbs) -> Array:
    """For each exact sum of floats, about the size of the smallest of them.

    A float in [2^e, 2^(e+1)) has no bit below 2^(e-52). So the lowest set bit of the sum is
    within a few places of the smallest addend's last one.
    """
    lowest = (exact != 0).argmax(axis=0)
    columns = np.arange(exact.shape[1])
    limbs = exact[lowest, columns]
    bits = np.zeros_like(exact)
    bits[lowest, columns] = limbs & -limbs
    sizes: Array = ring.decode(bits) * 2.0 ** (_MANTISSA_BITS + 0.5)
    return sizes


def tracked_differences(view: View, target: int, dimension: int) -> list[Difference]:
    """A stage works on u, where the point is base + P u. Every party is told base and P."""
    rounds = Rounds(view)
    basis = whitening(view, dimension)
    base = trial = _start(view, dimension)
    first = 0
    found = []
    for decision in decisions(view):
        if (point := _point(decision, dimension)) is not None:
            trial = point
        if decision.get("whitener") is None:
            continue
        base = trial if decision["adopted"] else base
        origin = basis @ base
        directions = basis @ decision["whitener"]
        back = np.linalg.inv(directions)
        span = range(first, first + decision["rounds"])
        # Rounding in the gradient itself does not shrink with the moves.
        floor = np.finfo(np.float64).eps * np.linalg.norm(np.linalg.solve(directions, origin))
        for seen in differences(rounds, target, decision["step"], span):
            before, after = (origin + directions @ u for u in (seen.before, seen.after))
            noise = float((seen.noise + floor) * np.linalg.norm(back, 2))
            found.append(Difference(before, after, seen.change @ back, noise))
        first = span.stop
    return found


def hessian_near(found: list[Difference], point: Array) -> Array:
    """For a cost that is not quadratic: a difference counts for less, the further off it is."""

    def discounted(seen: Difference) -> Difference:
        reach = np.linalg.norm([seen.before - point, seen.after - point])
        bend = float(reach * np.linalg.norm(seen.change))
        return dataclasses.replace(seen, noise=seen.noise + bend)

    return fit_hessian([discounted(seen) for seen in found])


def first_gradient(view: View, target: int) -> Array:
    """The target's first s, with its weight and the whitening undone.

    Under Algorithm 1 that would be its gradient at the start.
    """
    rounds = Rounds(view)
    heard = (rounds.per_weight(target, k) for k in range(rounds.count))
    first = s_of(next(state for state in heard if state is not None))
    whitener = next(d["whitener"] for d in decisions(view) if "whitener" in d)
    return np.asarray(np.linalg.solve(whitener.T, first))


def apportion(total: Array, own: Array, pooled: Array) -> Array:
    """One party's likeliest part of a total of X'y, from its own X'X and the pooled one.

    If y = X b + noise with one unknown b, that is own pooled^-1 total. It is exact if the honest
    parties' rows are linearly independent, for then only one y has this total.
    """
    part: Array = own @ np.linalg.lstsq(pooled, total)[0]
    return part
