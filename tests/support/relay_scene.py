"""A relay in the test's own loop, and its members."""

import asyncio
import contextlib
import dataclasses

import pytest
from websockets.asyncio.client import connect

from hushsum_agent.transport.sockets import LOOPBACK, NotConnectedError, listen_on
from hushsum_agent.transport.tunnel import Tunnel
from hushsum_core.protocol import relay, wire
from hushsum_deploy.relay import server
from support.commands import PATIENCE
from support.keyed import roster


@dataclasses.dataclass
class Scene:
    url: str
    identities: list
    study: object
    # By party, the link that it dials through.
    links: dict = dataclasses.field(default_factory=dict)

    def tunnel(self, party):
        tunnel = Tunnel(self.url, self.identities[party])
        if party in self.links:
            tunnel._proxy = self.links[party].url
        return tunnel

    async def ask(self, make_request):
        """The relay's reply to a request made by hand from its nonce."""
        async with connect(self.url) as socket:
            challenge = wire.unpack(await socket.recv(), relay.Challenge)
            await socket.send(wire.pack(make_request(challenge.nonce)))
            return wire.unpack(await socket.recv(), relay.Reply)

    @contextlib.asynccontextmanager
    async def stream(self):
        """From party 0 to party 1, before which party 2 tries to take the call."""
        async with contextlib.AsyncExitStack() as stack:
            enter = stack.enter_async_context
            listening = await enter(self.tunnel(1).open())
            calling = asyncio.create_task(enter(self.tunnel(0).open(self.identities[1].public)))
            call = await listening.recv()
            with pytest.raises(NotConnectedError):
                await enter(self.tunnel(2).open(call=call))
            called = await enter(self.tunnel(1).open(call=call))
            yield await calling, called


@contextlib.asynccontextmanager
async def relaying(tls=None, **options):
    study, identities, _ = roster()
    with listen_on(LOOPBACK) as listener:
        scheme = "wss" if tls else "ws"
        url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
        study = dataclasses.replace(study, relay=url, version=2)
        serving = asyncio.create_task(server.run_relay(study, listener, tls, **options))
        try:
            async with asyncio.timeout(PATIENCE):
                yield Scene(url, identities, study)
        finally:
            serving.cancel()
            await asyncio.wait([serving])
