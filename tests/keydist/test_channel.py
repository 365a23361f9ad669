"""The coordinator's channel: who can open it, and what ends it."""

import asyncio

import pytest

from hushsum_keydist.channel import GREETING, LENGTH, REPLY, Caller, answer
from hushsum_keydist.derive import EphemeralKey, ForgeryError, digest
from support.keyed import roster


class Call:
    """A call from party1 that the coordinator has answered."""

    def __init__(self):
        self.study, self.identities, self.hub = roster()
        self.caller = self.dial()
        self.met = answer(self.study, self.hub, self.caller.greeting)

    def dial(self):
        return Caller(self.study, self.identities[1], "party1")

    def ends(self):
        return self.caller.finish(self.met.reply), self.met.channel


def with_field(layout, packed, index, value):
    fields = list(layout.unpack(packed))
    fields[index] = value
    return layout.pack(*fields)


def test_a_greeting_needs_its_senders_signature_on_the_fresh_key():
    call = Call()
    for index, value in ((3, call.identities[0].public), (4, EphemeralKey().public), (5, b"")):
        with pytest.raises(ForgeryError):
            answer(call.study, call.hub, with_field(GREETING, call.caller.greeting, index, value))


def test_a_reply_needs_the_coordinators_signature_on_every_field():
    call = Call()
    for index, value in ((1, 99), (2, False), (4, EphemeralKey().public), (5, b"")):
        with pytest.raises(ForgeryError):
            call.caller.finish(with_field(REPLY, call.met.reply, index, value))


def test_a_reply_to_an_earlier_greeting_is_refused():
    call = Call()
    with pytest.raises(ForgeryError):
        call.dial().finish(call.met.reply)


def test_another_protocols_messages_are_refused_even_if_signed():
    call = Call()
    with pytest.raises(ForgeryError):
        answer(call.study, call.hub, with_field(GREETING, call.caller.greeting, 0, b"OTHER"))
    body = with_field(REPLY, call.met.reply, 0, b"OTHER")[:-64]
    with pytest.raises(ForgeryError):
        call.caller.finish(
            body + call.hub.sign("reply", digest("channel", call.caller.greeting, body))
        )


def test_a_frame_cannot_be_sent_back_to_its_sender():
    for end in Call().ends():
        with pytest.raises(ForgeryError):
            end.open(end.frame("hello")[LENGTH.size :])


def test_a_frame_cannot_be_left_out():
    agent, coordinator = Call().ends()
    first, second = (agent.frame(number)[LENGTH.size :] for number in (1, 2))
    with pytest.raises(ForgeryError):
        coordinator.open(second)
    assert [coordinator.open(first), coordinator.open(second)] == [b"\1", b"\2"]


async def test_a_frame_over_the_limit_is_refused_before_it_is_read():
    agent, coordinator = Call().ends()
    first, second, stream = agent.frame(1), agent.frame(2), asyncio.StreamReader()
    stream.feed_data(first + second)
    stream.feed_eof()
    size = len(first) - LENGTH.size
    assert await coordinator.read(stream.readexactly, size) == b"\1"
    with pytest.raises(ForgeryError):
        await coordinator.read(stream.readexactly, size - 1)
    assert await stream.read() == second[LENGTH.size :]
