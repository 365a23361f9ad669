"""Exactly-once delivery, and its bounds, on a link that does as it likes."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushsum_core.errors import PartyError
from hushsum_core.limits import LINK_WINDOW_BYTES, LINK_WINDOW_MESSAGES
from hushsum_core.protocol.delivery import ACK_LAYOUT, ReliableReceiver, ReliableSender


class Link:
    """`flying` holds the deliveries that are under way. A record is its own number."""

    def __init__(self):
        self.flying, self.taken = [], []
        self.in_link = ReliableReceiver(
            "north", lambda ack: self.flying.append((self.out_link.on_ack, ack))
        )
        self.out_link = ReliableSender(
            "south",
            bytes,
            lambda record: self.flying.append((self._arrive, record)),
            lambda probe: self.flying.append((self.in_link.on_probe, probe)),
        )

    def _arrive(self, record):
        self.in_link.put(int.from_bytes(record[:4]), record)

    def send(self, count, size=4):
        for _ in range(count):
            if not self.out_link.full:
                self.out_link.send(self.out_link.sent.to_bytes(4).ljust(size))

    def take(self, count):
        while count and (record := self.in_link.take()) is not None:
            self.taken.append(int.from_bytes(record[:4]))
            count -= 1

    def deliver(self, count):
        for _ in range(min(count, len(self.flying))):
            receive, record = self.flying.pop(0)
            receive(record)

    def lose(self, count):
        del self.flying[:count]

    def repeat(self, count):
        self.flying += self.flying[:count]

    def reorder(self, count):
        self.flying[:count] = self.flying[:count][::-1]

    def probe(self, _=None):
        self.out_link.probe()


ACTIONS = ["send", "take", "deliver", "lose", "repeat", "reorder", "probe"]


@given(st.lists(st.tuples(st.sampled_from(ACTIONS), st.integers(1, 300)), min_size=20, max_size=60))
def test_every_message_arrives_once_and_in_order(steps):
    link = Link()
    for action, count in steps:
        getattr(link, action)(count)
        assert link.out_link.sent - len(link.taken) <= LINK_WINDOW_MESSAGES
    for _ in range(3):
        link.probe()
        while link.flying:
            link.deliver(1000)
        link.take(1000)
    assert link.taken == list(range(link.out_link.sent))
    assert not link.out_link.full


@pytest.mark.parametrize(
    ("size", "most"),
    [(4, LINK_WINDOW_MESSAGES), (LINK_WINDOW_BYTES // 8, 8), (LINK_WINDOW_BYTES, 2)],
)
def test_a_receiver_that_takes_nothing_holds_its_sender_back_and_gets_no_resends(size, most):
    link = Link()
    for _ in range(3):
        link.send(1000, size)
        link.probe()
        while link.flying:
            link.deliver(1000)
    assert (link.out_link.sent, link.out_link.resent) == (most, 0)


def test_a_member_that_ignores_the_window_or_invents_acknowledgements_is_named():
    link = Link()
    with pytest.raises(PartyError, match="north sent further ahead"):
        link.in_link.put(LINK_WINDOW_MESSAGES, b"early")
    large = bytes(2**23)
    with pytest.raises(PartyError, match="north sent further ahead"):
        for sequence in range(1, 100):
            link.in_link.put(sequence, large)
    with pytest.raises(PartyError, match="south acknowledged a message that was never sent"):
        link.out_link.on_ack(ACK_LAYOUT.pack(1, 1, 0, 0))
