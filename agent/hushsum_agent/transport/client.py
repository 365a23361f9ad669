"""The agent's connection to the coordinator."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from hushsum_agent.transport.routes import Routes
from hushsum_core.errors import peer_fault
from hushsum_core.limits import MAX_CONTROL_BYTES
from hushsum_core.protocol import Buffer, control
from hushsum_core.protocol.wire import MalformedError
from hushsum_core.study import Study
from hushsum_keydist.channel import REPLY, Caller, Channel
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.identity import Identity

T = TypeVar("T")

# What ends one connection without ending the run.
CONNECTION_TROUBLE = (OSError, EOFError, ForgeryError)


@dataclass
class CoordinatorClient:
    send: Callable[[control.Message], None]
    next_plaintext: Callable[[], Awaitable[Buffer]]

    @classmethod
    def over(
        cls, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, channel: Channel
    ) -> "CoordinatorClient":
        def send(message: control.Message) -> None:
            if not writer.is_closing():
                writer.write(channel.frame(message))

        return cls(send, partial(channel.read, reader.readexactly, MAX_CONTROL_BYTES))

    async def receive(self, patience: float, read: Callable[[Buffer], T]) -> T:
        async with asyncio.timeout(patience):
            plaintext = await self.next_plaintext()
        try:
            return read(plaintext)
        except MalformedError:
            raise peer_fault("The coordinator", "sent a message of the wrong shape") from None


@contextlib.asynccontextmanager
async def call_coordinator(
    study: Study, identity: Identity, name: str, routes: Routes, patience: float
) -> AsyncIterator[CoordinatorClient]:
    caller = Caller(study, identity, name)
    reader, writer = await routes.open(study.coordinator, patience, caller.greeting)
    try:
        async with asyncio.timeout(patience):
            reply = await reader.readexactly(REPLY.size)
        yield CoordinatorClient.over(reader, writer, caller.finish(reply))
    finally:
        writer.transport.abort()
