"""What parties do along the graph's trees: exact private sums, unions and decisions."""

import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from hushsum_core.arrays import Array, from_upper_half, upper_half
from hushsum_core.errors import HushsumError, InputError, error_for, peer_fault, printable
from hushsum_core.network import Steps, T, ring
from hushsum_core.network.graphs import LEADER
from hushsum_core.network.peers import Network
from hushsum_core.protocol import Buffer, envelope, wire

# Long vectors go in pieces, so that the sixfold size of ring elements costs little memory.
_PIECE = 2**10


class JointError(Exception):
    """The leader's decision that the run cannot succeed. Every party raises the same one."""

    def __init__(self, error: HushsumError) -> None:
        self.error = error


class Symmetric(NamedTuple):
    """A symmetric matrix as a share, of which only the upper half travels."""

    matrix: Array


# One party's addends, and their sums, by name.
Shares = Mapping[str, float | Array | Symmetric]
Totals = dict[str, Array]


class _Failure(msgspec.Struct):
    exit_code: int
    message: str


class _Vector(msgspec.Struct):
    values: Array


def total(net: Network, shares: Shares, *, strict: bool = True) -> Steps[Totals]:
    """One secure sum of numbers, vectors and symmetric matrices, each correctly rounded.

    The leader gets every sum under its name and in its shape. The others get empty arrays.
    """
    flat = [
        upper_half(s.matrix) if isinstance(s, Symmetric) else np.ravel(s) for s in shares.values()
    ]
    net.totals += 1
    net.on_total(tuple(shares))
    sums = yield from _secure_sum(net, np.concatenate(flat, dtype=np.float64), strict)
    if not net.leads:
        return dict.fromkeys(shares, sums)
    totals, start = {}, 0
    for (name, share), addend in zip(shares.items(), flat, strict=True):
        values, start = sums[start : start + len(addend)], start + len(addend)
        if isinstance(share, Symmetric):
            totals[name] = from_upper_half(values, len(share.matrix))
        else:
            totals[name] = values.reshape(np.shape(share))
    return totals


def _secure_sum(net: Network, share: Array, strict: bool) -> Steps[Array]:
    """Each party masks its share and adds its children's partial sums, so all that travels is
    uniformly random until the leader adds the last share.

    A share that is NaN or too large for the ring is an error. If not `strict`, it makes the
    whole total NaN instead. That party then sends noise, for zeros would reveal the sum of the
    others; a final check element, zero in every true share, tells the leader.
    """
    invalid = not ring.fits(share)
    if invalid and strict:
        raise InputError(
            f"A value to be summed is NaN or beyond {ring.LARGEST:.0e}. Rescale the data, or "
            "check that the objective is finite at the starting point.",
            public="it has a value that is NaN or too large to be summed",
        )
    tree, length = net.graph.up_tree, len(share) + 1
    sums = np.empty(length if net.leads else 0)
    for start in range(0, length, _PIECE):
        count = min(_PIECE, length - start)
        if invalid:
            limbs = ring.from_bytes(os.urandom(count * ring.ELEMENT_BYTES)).astype(np.int64)
        else:
            piece = share[start : start + count]
            limbs = ring.encode(piece if len(piece) == count else np.append(piece, 0.0))
        net.add_masks(limbs)
        for child in tree.children[net.me]:
            _, payload = yield from net.receive(child, envelope.PARTIAL_SUM)
            if len(payload) != count * ring.ELEMENT_BYTES:
                raise peer_fault(net.names[child], "sent a partial sum of the wrong shape")
            limbs += ring.from_bytes(payload)
        if net.leads:
            sums[start : start + count] = ring.decode(limbs)
        else:
            parent = [tree.parent[net.me]]
            yield from net.send_when_active(parent, envelope.PARTIAL_SUM, ring.to_bytes(limbs))
    if net.leads and sums[-1] != 0:
        sums[:] = np.nan
    return sums[:-1]


def gather(net: Network, value: T, merge: Callable[[T, T], T]) -> Steps[T]:
    """Merge values up the tree, unmasked: each party sees its subtree's. The leader gets all."""
    tree = net.graph.up_tree
    for child in tree.children[net.me]:
        _, payload = yield from net.receive(child, envelope.GATHERED)
        value = merge(value, _unpack(net, child, payload, type(value)))
    if not net.leads:
        yield from net.send_when_active([tree.parent[net.me]], envelope.GATHERED, wire.pack(value))
    return value


def decide(net: Network, kind: type[T], rule: Callable[[], T]) -> Steps[T]:
    """The leader alone calls `rule`, and all get its answer, bit for bit, or its error.

    Parties that each computed it could disagree, since BLAS libraries differ in the last bit.
    """
    tree = net.graph.down_tree
    source = tree.parent.get(net.me, LEADER)
    payload: Buffer
    if net.leads:
        try:
            label, payload = envelope.DECISION, wire.pack(rule())
        except HushsumError as error:
            label, payload = envelope.FAILURE, wire.pack(_Failure(error.exit_code, str(error)))
    else:
        label, payload = yield from net.receive(source, envelope.DECISION, envelope.FAILURE)
    # Unpack before passing it on, so that a fault is blamed on its source.
    if label == envelope.FAILURE:
        failure = _unpack(net, source, payload, _Failure)
        yield from net.send_when_active(tree.children[net.me], label, payload)
        raise JointError(error_for(failure.exit_code, printable(failure.message, 4000)))
    decision = _unpack(net, source, payload, kind)
    yield from net.send_when_active(tree.children[net.me], label, payload)
    return decision


def decide_array(
    net: Network, shape: tuple[int, ...], rule: Callable[[], Array | None]
) -> Steps[Array | None]:
    """`decide` for one array of a known shape, or for None."""

    def wrapped() -> _Vector:
        values = rule()
        return _Vector(np.empty(0) if values is None else values)

    values = (yield from decide(net, _Vector, wrapped)).values
    if values.size == 0:
        return None
    require_shape(net, values, shape)
    return values


def require_shape(net: Network, values: Array, shape: tuple[int, ...]) -> None:
    """Check an array that came in a decision."""
    if values.shape != shape:
        source = net.graph.down_tree.parent.get(net.me, LEADER)
        raise peer_fault(net.names[source], "sent a decision of the wrong shape")


def _unpack(net: Network, sender: int, payload: Buffer, kind: type[T]) -> T:
    try:
        return wire.unpack(payload, kind)
    except wire.MalformedError:
        raise peer_fault(net.names[sender], "sent a NaN or a message of the wrong shape") from None
