"""Exactly-once, in-order delivery over a link that loses, repeats and reorders.

The sender keeps each record until the receiver has consumed it. The receiver acknowledges only
every half window. A sender that is idle probes ("I have sent n"), and resends just when the
answer shows a gap, so a slow receiver is never flooded. The window bounds both ends' memory.
"""

import struct
from collections import deque
from collections.abc import Callable
from itertools import islice

from hushsum_core.errors import peer_fault
from hushsum_core.limits import LINK_WINDOW_BYTES, LINK_WINDOW_MESSAGES, MAX_MESSAGE_BYTES
from hushsum_core.protocol import Buffer

# Probe number, messages sent.
PROBE_LAYOUT = struct.Struct("<QQ")
# Messages consumed, first message not held, then the probe that this answers (or zeros).
ACK_LAYOUT = struct.Struct("<QQQQ")


class ReliableSender:
    """The sending end. `seal` must number its records 0, 1, 2, ... `transmit` may be changed."""

    def __init__(
        self,
        peer: str,
        seal: Callable[[Buffer], Buffer],
        transmit: Callable[[Buffer], None],
        send_probe: Callable[[bytes], None],
    ) -> None:
        self.peer = peer
        self.full = False
        self.sent = self.bytes_sent = self.resent = self.unanswered_probes = 0
        self._seal = seal
        self.transmit = transmit
        self._send_probe = send_probe
        self._kept: deque[Buffer] = deque()
        self._consumed = self._arrived = 0
        self._message_limit = LINK_WINDOW_MESSAGES
        self._byte_limit = LINK_WINDOW_BYTES
        self._probes = self._probes_before_resend = 0

    def send(self, plaintext: Buffer) -> None:
        record = self._seal(plaintext)
        self._kept.append(record)
        self.sent += 1
        self.bytes_sent += len(record)
        self.transmit(record)
        if self.sent >= self._message_limit or self.bytes_sent >= self._byte_limit:
            self._update_full()

    def _update_full(self) -> None:
        self.full = self.sent >= self._message_limit or (
            self.bytes_sent >= self._byte_limit and len(self._kept) >= 2
        )

    @property
    def unconsumed(self) -> int:
        return len(self._kept)

    @property
    def in_doubt(self) -> bool:
        return self.full or self._arrived < self.sent

    @property
    def bytes_on_the_way(self) -> int:
        return sum(map(len, islice(self._kept, self._arrived - self._consumed, None)))

    def probe(self) -> None:
        """Ask how far the receiver has got, unless that is already known."""
        if self.in_doubt:
            self._probes += 1
            self.unanswered_probes += 1
            self._send_probe(PROBE_LAYOUT.pack(self._probes, self.sent))

    def on_ack(self, ack: Buffer, *, resend: bool = True) -> None:
        if len(ack) != ACK_LAYOUT.size:
            raise peer_fault(self.peer, "sent an acknowledgement of the wrong shape")
        consumed, first_missing, probe, sent_at_probe = ACK_LAYOUT.unpack(ack)
        if not consumed <= first_missing <= self.sent or sent_at_probe > self.sent:
            raise peer_fault(self.peer, "acknowledged a message that was never sent")
        self.unanswered_probes = 0
        self._arrived = max(self._arrived, first_missing)
        while self._consumed < consumed:
            self._byte_limit += len(self._kept.popleft())
            self._message_limit += 1
            self._consumed += 1
        self._update_full()
        # A probe from before the last resend cannot tell whether that resend arrived.
        if resend and probe > self._probes_before_resend and self._arrived < sent_at_probe:
            self._probes_before_resend = self._probes
            gap = (self._arrived - self._consumed, sent_at_probe - self._consumed)
            for record in list(islice(self._kept, *gap)):
                self.resent += 1
                self.transmit(record)


class ReliableReceiver:
    """The receiving end."""

    def __init__(self, peer: str, send_ack: Callable[[bytes], None]) -> None:
        self.peer = peer
        self.consumed = 0
        self._send_ack = send_ack
        self._held: dict[int, Buffer] = {}
        self._bytes_held = self._bytes_since_ack = self._acknowledged = 0

    def put(self, sequence: int, plaintext: Buffer) -> bool:
        """Hold an authenticated message. False for a repeat."""
        if sequence < self.consumed or sequence in self._held:
            return False
        self._bytes_held += len(plaintext)
        if (
            sequence >= self.consumed + LINK_WINDOW_MESSAGES
            or self._bytes_held > LINK_WINDOW_BYTES + 2 * MAX_MESSAGE_BYTES
        ):
            raise peer_fault(self.peer, "sent further ahead than the link's window allows")
        self._held[sequence] = plaintext
        return True

    def take(self) -> Buffer | None:
        """The next message in order, if it is here."""
        plaintext = self._held.pop(self.consumed, None)
        if plaintext is not None:
            self.consumed += 1
            self._bytes_held -= len(plaintext)
            self._bytes_since_ack += len(plaintext)
            if (
                self.consumed - self._acknowledged >= LINK_WINDOW_MESSAGES // 2
                or self._bytes_since_ack >= LINK_WINDOW_BYTES // 2
            ):
                self._acknowledge(0, 0)
        return plaintext

    def on_probe(self, probe: Buffer) -> None:
        if len(probe) != PROBE_LAYOUT.size:
            raise peer_fault(self.peer, "sent a probe of the wrong shape")
        self._acknowledge(*PROBE_LAYOUT.unpack(probe))

    def _acknowledge(self, probe: int, sent_at_probe: int) -> None:
        first_missing = self.consumed
        while first_missing in self._held:
            first_missing += 1
        self._acknowledged = self.consumed
        self._bytes_since_ack = 0
        self._send_ack(ACK_LAYOUT.pack(self.consumed, first_missing, probe, sent_at_probe))
