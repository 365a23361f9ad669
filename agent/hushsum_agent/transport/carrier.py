"""Passing parcels on, for others and for oneself. No sockets."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import NamedTuple

from hushsum_core.limits import MAX_CARRIED_BYTES, MAX_CARRIED_PARCELS, MAX_TRAIL
from hushsum_core.network.graphs import Graph
from hushsum_core.network.parcels import Parcel, first_steps
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.watch import Watch
from hushsum_keydist.records import CARRIED_DATA, HEADER

_REMEMBERED_WAYS = 256
# No honest probe or acknowledgement is longer.
_LONGEST_SIGNAL = 256


class _Held(NamedTuple):
    packed: bytes
    after_ping: int


class Hop:
    """An out-edge, with the parcels that are not known to have crossed it."""

    def __init__(self, watch: Watch, transmit: Callable[[Buffer], None]) -> None:
        self.watch = watch
        self.held: OrderedDict[Hashable, _Held] = OrderedDict()
        self.held_bytes = 0
        self.latest_ping = 0
        self._transmit = transmit

    def take(self, parcel: Parcel) -> None:
        """When full, a silent edge forgets its oldest parcel, and a working one takes no more.

        The socket's queue is thus bounded as well. The sender repeats whatever is dropped.
        """
        packed = parcel.pack()
        key = _key(parcel)
        if key in self.held:
            self._forget(key)
        while self.held and (
            len(self.held) >= MAX_CARRIED_PARCELS
            or self.held_bytes + len(packed) > MAX_CARRIED_BYTES
        ):
            if not self.watch.silent:
                return
            self._forget(next(iter(self.held)))
        self.held[key] = _Held(packed, self.latest_ping)
        self.held_bytes += len(packed)
        if not self.watch.silent:
            self._transmit(packed)

    def answered(self, ping: int) -> None:
        """What went before that ping has crossed. After a silence, all that is held goes again."""
        for key, held in list(self.held.items()):
            if self.watch.silent:
                self._transmit(held.packed)
            elif held.after_ping >= ping:
                break
            self._forget(key)
        self.watch.answered()

    def _forget(self, key: Hashable) -> None:
        self.held_bytes -= len(self.held.pop(key).packed)


def _key(parcel: Parcel) -> Hashable:
    """A link's newer probe or acknowledgement takes the place of its older one."""
    kind, sender, _, _ = HEADER.unpack_from(parcel.record)
    if kind == CARRIED_DATA or len(parcel.record) > _LONGEST_SIGNAL:
        return object()
    return (kind, sender, parcel.addressee, parcel.silent)


class Carrier:
    """A parcel that meets a silent edge goes another way, and a copy waits for that edge.

    It thus arrives even if its path is never whole at one time.
    """

    def __init__(self, graph: Graph, me: int, hops: dict[int, Hop]) -> None:
        self._me = me
        self._hops = hops
        self._first_steps = lru_cache(_REMEMBERED_WAYS)(partial(first_steps, graph, me))

    def send(self, parcel: Parcel) -> None:
        while parcel.trail_length <= MAX_TRAIL:
            step = self._first_steps(parcel.silent).get(parcel.addressee)
            if step is None:
                return
            hop = self._hops[step]
            hop.take(parcel)
            if not hop.watch.silent:
                return
            parcel = parcel._replace(silent=(*parcel.silent, (self._me, step)))

    def pass_on(self, parcel: Parcel) -> None:
        carriers = (*parcel.carriers, self._me)
        self.send(Parcel(parcel.addressee, carriers, parcel.silent, parcel.record))
