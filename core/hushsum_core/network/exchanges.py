"""The rounds of a hand-written algorithm: one array along each active edge."""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Collection, Mapping

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import peer_fault
from hushsum_core.network import Steps
from hushsum_core.network.calls import Call
from hushsum_core.network.peers import Network
from hushsum_core.protocol import envelope

EXCHANGE = "exchange"


def pack_array(array: Array) -> bytes:
    """The number of axes, their lengths, then the values. No array at all is no bytes."""
    return struct.pack(f"<B{array.ndim}I", array.ndim, *array.shape) + array.tobytes()


def _unpack_array(payload: bytearray, sender: str) -> Array:
    try:
        shape = struct.unpack_from(f"<{payload[0]}I", payload, 1)
        values = payload[1 + 4 * len(shape) :]
        if len(values) == 8 * math.prod(shape):
            return np.ndarray(shape, "<f8", values)
    except (struct.error, ValueError):
        pass
    raise peer_fault(sender, "sent an array of the wrong shape")


class Exchanges:
    """It keeps what a receiver may not have yet, since a new attempt begins with empty links."""

    def __init__(self) -> None:
        self._kept: dict[str, deque[tuple[int, bytes]]] = defaultdict(deque)

    @property
    def used(self) -> bool:
        return any(self._kept.values())

    def play(
        self,
        net: Network,
        number: int,
        payloads: Mapping[str, bytes],
        receivers: Collection[int],
        senders: Collection[int],
    ) -> Steps[dict[str, Array]]:
        names = net.names
        for receiver in receivers:
            payload = payloads.get(names[receiver], b"")
            kept = self._kept[names[receiver]]
            if kept and kept[-1][0] == number:
                kept.pop()
            kept.append((number, payload))
            yield from net.send(receiver, envelope.ARRAY, 0, payload)
            # The receiver may also have taken one in a round that it has not finished.
            while len(kept) > net.out_links[receiver].unconsumed + 1:
                kept.popleft()
        came = {}
        for sender in senders:
            _, arrived = yield from net.receive(sender, envelope.ARRAY)
            if arrived:
                came[names[sender]] = _unpack_array(arrived, names[sender])
        return came

    def repeat(self, net: Network, completed: Mapping[str, int]) -> Steps[None]:
        """Send again the rounds that this party has completed and a receiver has not."""
        behind = {other: completed[net.names[other]] for other in net.out_links}
        kept = {other: dict(self._kept[net.names[other]]) for other in behind}
        for number in range(min(behind.values()) + 1, completed[net.names[net.me]] + 1):
            net.begin_call(Call(number, EXCHANGE))
            for other in behind:
                if behind[other] < number:
                    yield from net.send(other, envelope.ARRAY, 0, kept[other].get(number, b""))
