"""What parties do along the graph's trees: exact private sums, unions and decisions."""

import os
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from hushsum_core.arrays import Array, Mask, from_upper_half, upper_half
from hushsum_core.errors import HushsumError, InputError, error_for, peer_fault, printable
from hushsum_core.network import Steps, T, ring
from hushsum_core.network.graphs import LEADER
from hushsum_core.network.peers import Network
from hushsum_core.protocol import Buffer, envelope, wire

# Long vectors go in pieces, so that the size of ring elements costs little memory.
_PIECE_BYTES = envelope.FRAGMENT_BYTES
FAULT_AT_A_PARTY = (
    "A party cannot run this model on its data. Its owner has been told why, so ask the owners."
)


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


def total(
    net: Network,
    shares: Shares,
    *,
    strict: bool = True,
    withheld: Collection[str] = (),
    within: ring.Ring = ring.WIDE,
) -> Steps[Totals]:
    """One secure sum of numbers, vectors and symmetric matrices, exact to the shares' last bits.

    The leader gets every sum under its name and in its shape. The others get empty arrays.

    In place of the shares that are `withheld`, this party sends noise, which spoils those sums:
    zeros would reveal the sum of the others. It does the same with all its shares if one is NaN
    or too large for the ring, unless that is an error because it is `strict`. A final check
    element, zero in every true share, then tells the leader, who gets NaN throughout.
    """
    flat = {
        name: upper_half(share.matrix)
        if isinstance(share, Symmetric)
        else np.asarray(share).ravel()
        for name, share in shares.items()
    }
    values = np.concatenate([*flat.values(), [0.0]], dtype=np.float64)
    noise = np.zeros(len(values), np.bool_)
    if withheld:
        noise[:-1] = np.repeat([name in withheld for name in flat], [*map(len, flat.values())])
        values[noise] = 0.0
    fits = ring.fits(values, within)
    if strict and not fits:
        net.note_fault(
            InputError(
                f"A value to be summed is NaN or beyond {within.largest:.0e}. Rescale the data, or "
                "check that the objective is finite at the starting point.",
                public="it has a value that is NaN or too large to be summed",
            )
        )
    if not fits or net.fault is not None:
        values[:] = 0.0
        noise[:] = True
    net.totals += 1
    net.on_total(tuple(name for name in shares if name not in withheld))
    sums = yield from _secure_sum(net, values, noise, within)
    if not net.leads:
        return dict.fromkeys(shares, sums)
    if sums[-1] != 0:
        sums[:] = np.nan
        net.spoilt |= strict and net.anonymous
    totals = {}
    for name, share in shares.items():
        part = sums[: len(flat[name])]
        sums = sums[len(flat[name]) :]
        if isinstance(share, Symmetric):
            totals[name] = from_upper_half(part, len(share.matrix))
        else:
            totals[name] = part.reshape(np.shape(share))
    return totals


def narrow_total(net: Network, name: str, multiples: Array) -> Steps[Array]:
    """A total at a sixth of the size, for whole `multiples` of a unit that all parties know.

    It is NaN if any is beyond 2^52.
    """
    return (yield from total(net, {name: multiples}, strict=False, within=ring.NARROW))[name]


def _secure_sum(net: Network, values: Array, noise: Mask, within: ring.Ring) -> Steps[Array]:
    """Each party masks its values and adds its children's partial sums, so all that travels is
    uniformly random until the leader adds the last share."""
    tree = net.graph.up_tree
    sums = np.empty(len(values) if net.leads else 0)
    size = _PIECE_BYTES // within.element_bytes
    for start in range(0, len(values), size):
        piece = slice(start, start + size)
        limbs = ring.share(values[piece], within, net.dither)
        if count := int(np.count_nonzero(noise[piece])):
            limbs[:, noise[piece]] = ring.from_bytes(
                os.urandom(count * within.element_bytes), within.limbs
            )
        net.add_masks(limbs)
        for child in tree.children[net.me]:
            _, payload = yield from net.receive(child, envelope.PARTIAL_SUM)
            if len(payload) != limbs.shape[1] * within.element_bytes:
                raise peer_fault(net.names[child], "sent a partial sum of the wrong shape")
            limbs += ring.from_bytes(payload, within.limbs)
        if net.leads:
            sums[piece] = ring.decode(limbs)
        else:
            parent = [tree.parent[net.me]]
            yield from net.send_when_active(parent, envelope.PARTIAL_SUM, ring.to_bytes(limbs))
    return sums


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
            if net.spoilt:
                raise InputError(FAULT_AT_A_PARTY)
            label = envelope.DECISION
            payload = wire.pack(rule())
        except HushsumError as error:
            label = envelope.FAILURE
            payload = wire.pack(_Failure(error.exit_code, str(error)))
    else:
        label, payload = yield from net.receive(source, envelope.DECISION, envelope.FAILURE)
    # Unpack before passing it on, so that a fault is blamed on its source.
    if label == envelope.FAILURE:
        failure = _unpack(net, source, payload, _Failure)
        yield from net.send_when_active(tree.children[net.me], label, payload)
        raise _joint_error(net, failure)
    decision = _unpack(net, source, payload, kind)
    yield from net.send_when_active(tree.children[net.me], label, payload)
    return decision


def _joint_error(net: Network, failure: _Failure) -> JointError:
    """The party whose fault it was tells its own owner more, and others the same as everyone."""
    error = error_for(failure.exit_code, printable(failure.message, 4000))
    if net.fault is not None:
        net.fault.public = error.public
        error = net.fault
    net.fault = None
    net.spoilt = False
    return JointError(error)


def announce(net: Network, shape: tuple[int, ...], rule: Callable[[], Array]) -> Steps[Array]:
    """`decide` for one array of a known shape."""
    values = (yield from decide(net, _Vector, lambda: _Vector(rule()))).values
    require_shape(net, values, shape)
    return values


def decide_array(
    net: Network, shape: tuple[int, ...], rule: Callable[[], Array | None]
) -> Steps[Array | None]:
    """The same for an array that is not empty, or for None."""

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
