"""Cutting links in a test's processes, with no firewall and so without root.

A cut link drops every record in both directions, and tells neither end.
"""

from collections.abc import Callable
from typing import cast

from hushsum_agent.run import attempt
from hushsum_agent.transport import Transport
from hushsum_agent.transport.links import Links
from hushsum_core.network.graphs import Graph
from hushsum_core.network.parcels import PARCEL, read_parcel
from hushsum_core.protocol import Buffer
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import HEADER, OVERHEAD


class CuttableLinks(Links):
    """One end is enough, so the other may be an agent of the user's own."""

    # The parties from which this process is cut off.
    cut: frozenset[str] = frozenset()

    def __init__(
        self, keys: AttemptKeys, graph: Graph, transport: Transport, clock: Callable[[], float]
    ) -> None:
        self._transport = transport
        self.reply = transport.reply
        super().__init__(keys, graph, cast(Transport, self), clock)

    def transmitter(self, receiver: int) -> Callable[[Buffer], None]:
        transmit = self._transport.transmitter(receiver)
        name = self._names[receiver]
        return lambda record: None if name in self.cut else transmit(record)

    def receive(self, route: bytes, record: Buffer) -> bool:
        if self.cut and self._last_sender(record) in self.cut:
            return False
        return super().receive(route, record)

    def receive_ack(self, receiver: int, record: Buffer) -> bool:
        return self._names[receiver] not in self.cut and super().receive_ack(receiver, record)

    def _last_sender(self, record: Buffer) -> str | None:
        if record[0] == PARCEL and (parcel := read_parcel(record, len(self._names))):
            if parcel.carriers:
                return self._names[parcel.carriers[-1]]
            record = parcel.record
        sender = HEADER.unpack_from(record)[1] if len(record) >= OVERHEAD else len(self._names)
        return self._names[sender] if sender < len(self._names) else None


def cut_off_from(names: frozenset[str]) -> None:
    """It holds for the whole process, whichever role makes the attempts. Call it before any."""
    CuttableLinks.cut = names
    vars(attempt)["Links"] = CuttableLinks
