"""What an agent reads from the coordinator's connection."""

import asyncio

import pytest

from hushsum_agent.transport.client import CoordinatorClient
from hushsum_core.errors import PartyError
from hushsum_core.limits import MAX_CONTROL_BYTES
from hushsum_core.protocol.control import read_to_agent
from hushsum_keydist.channel import LENGTH, Channel
from hushsum_keydist.derive import ForgeryError
from support.commands import PATIENCE


def end(*, at_coordinator):
    return Channel(bytes(32), b"", at_coordinator=at_coordinator)


async def receive(data):
    reader = asyncio.StreamReader()
    reader.feed_data(data)
    reader.feed_eof()
    return await CoordinatorClient.over(reader, None, end(at_coordinator=False)).receive(
        PATIENCE, read_to_agent
    )


async def test_an_outsize_frame_is_refused_by_its_length():
    with pytest.raises(ForgeryError):
        await receive(LENGTH.pack(MAX_CONTROL_BYTES + 1))


async def test_a_message_of_the_wrong_shape_is_blamed_on_the_coordinator():
    with pytest.raises(PartyError, match="The coordinator sent a message of the wrong shape"):
        await receive(end(at_coordinator=True).frame("noise"))
