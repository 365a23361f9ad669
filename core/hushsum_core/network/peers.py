"""One party's place in the graph, as its method sees it: links, schedule and masks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hushsum_core.errors import InputError, peer_fault
from hushsum_core.limits import MAX_MESSAGE_BYTES, require_within
from hushsum_core.network import Steps
from hushsum_core.network.calls import NO_CALL, Call, mismatch
from hushsum_core.network.graphs import LEADER, Graph
from hushsum_core.network.ring import Limbs
from hushsum_core.network.schedule import TOTALS, WINDOW_ROUNDS, LocalSchedule
from hushsum_core.protocol import Buffer, envelope

# No honest schedule within the limits keeps an edge idle, or a sender ahead, for this long.
_LONGEST_WAIT_ROUNDS = 2**26


class Sender(Protocol):
    full: bool

    @property
    def unconsumed(self) -> int:
        """At least the number of messages that the receiver has yet to take."""

    def send(self, plaintext: Buffer) -> None:
        """Deliver exactly once and in order. The caller may then reuse the buffer."""


class Receiver(Protocol):
    def take(self) -> Buffer | None: ...


@dataclass
class Network:
    """One party's links and schedule. `add_masks` adds masks that cancel over all parties.

    `on_total` hears the names of each total's parts before this party adds to it.
    `dither` is the source of the noise below each share's last bit.
    If `anonymous`, a `fault` in this party's values spoils its next total, and then ends the
    computation at the next decision. Nobody learns whose it was. The leader notes it in `spoilt`.
    `total_round` is this party's logical clock in the totals' schedule.
    `waiting_for` is the party that it last had to wait for. A driver that can block sets `fetch`
    to bring in one more message, which spares yielding through every generator above.
    In a program, every payload begins with the label of the `call` that it belongs to.
    """

    me: int
    names: Sequence[str]
    graph: Graph
    out_links: Mapping[int, Sender]
    in_links: Mapping[int, Receiver]
    schedule: LocalSchedule
    add_masks: Callable[[Limbs], None]
    on_total: Callable[[tuple[str, ...]], None] = lambda names: None
    anonymous: bool = False
    fault: InputError | None = None
    spoilt: bool = False
    total_round: int = 0
    totals: int = 0
    waiting_for: int | None = None
    fetch: Callable[[], bool] = lambda: False
    dither: "np.random.Generator" = field(default_factory=lambda: np.random.default_rng())
    call: Call = NO_CALL
    _label: bytes = b""

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def leads(self) -> bool:
        return self.me == LEADER

    def begin_call(self, call: Call) -> None:
        self.call = call
        self._label = call.label()

    def note_fault(self, fault: InputError) -> None:
        if not self.anonymous:
            raise fault
        self.fault = self.fault or fault

    def await_room(self, receiver: int) -> Steps[None]:
        while self.out_links[receiver].full:
            self.waiting_for = receiver
            yield

    def await_message(self, sender: int) -> Steps[Buffer]:
        while (message := self.in_links[sender].take()) is None:
            self.waiting_for = sender
            if not self.fetch():
                yield
        return message

    def send_when_active(self, receivers: Sequence[int], kind: int, payload: Buffer) -> Steps[None]:
        """Send to each receiver in the first round of the totals' schedule that has its edge."""
        require_within(
            len(payload), MAX_MESSAGE_BYTES, "bytes in one message", "Use a smaller model."
        )
        pending = sorted((self.graph.receivers[self.me].index(other), other) for other in receivers)
        began = self.total_round
        while pending:
            index, row = divmod(self.total_round, WINDOW_ROUNDS)
            active = (yield from self.schedule.window(TOTALS, index))[row].tolist()
            for column, receiver in pending:
                if active[column]:
                    yield from self.send(receiver, kind, self.total_round, payload)
            if pending := [edge for edge in pending if not active[edge[0]]]:
                self.total_round += 1
            if self.total_round - began > _LONGEST_WAIT_ROUNDS:
                raise peer_fault("The coordinator", "never activates an edge of the graph")

    def send(self, receiver: int, kind: int, round_number: int, payload: Buffer) -> Steps[None]:
        out_link = self.out_links[receiver]
        if self._label:
            payload = self._label + payload
        for start in range(0, len(payload), envelope.FRAGMENT_BYTES):
            part = payload[start : start + envelope.FRAGMENT_BYTES]
            label = kind if start + len(part) == len(payload) else envelope.FRAGMENT
            if out_link.full:
                yield from self.await_room(receiver)
            out_link.send(envelope.head(label, round_number, len(part)) + part)

    def receive(self, sender: int, *kinds: int) -> Steps[tuple[int, bytearray]]:
        """The next message from `sender` that is no exchange: its kind and payload."""
        kind = envelope.FRAGMENT
        payload = bytearray()
        while kind == envelope.FRAGMENT:
            parts = envelope.split((yield from self.await_message(sender)))
            if parts is None or not parts[2]:
                raise peer_fault(self.names[sender], "sent a message of the wrong shape")
            kind, round_number, part = parts
            payload += part
            if len(payload) > MAX_MESSAGE_BYTES:
                raise peer_fault(self.names[sender], "sent a message over the size limit")
            if round_number > self.total_round + _LONGEST_WAIT_ROUNDS:
                raise peer_fault(self.names[sender], "sent a round that is far ahead")
        if not payload.startswith(self._label):
            raise mismatch(self.names[self.me], self.call, self.names[sender], payload)
        if kind not in kinds:
            raise peer_fault(self.names[sender], "sent a message of the wrong shape")
        del payload[: len(self._label)]
        self.total_round = max(self.total_round, round_number + 1)
        return kind, payload
