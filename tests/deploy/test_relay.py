"""Whom the relay admits, and what one caller can cost it."""

import asyncio
import contextlib
import dataclasses

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from hushsum_agent.transport.sockets import LOOPBACK, NotConnectedError, listen_on
from hushsum_agent.transport.tunnel import Tunnel
from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.protocol import relay, wire
from hushsum_deploy.relay import server
from hushsum_keydist.identity import Identity
from support.commands import PATIENCE
from support.keyed import roster


@dataclasses.dataclass
class Scene:
    url: str
    identities: list

    def tunnel(self, party):
        return Tunnel(self.url, self.identities[party])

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
async def relaying():
    study, identities, _ = roster()
    with listen_on(LOOPBACK) as listener:
        url = f"ws://127.0.0.1:{listener.getsockname()[1]}"
        study = dataclasses.replace(study, relay=url, version=2)
        serving = asyncio.create_task(server.run_relay(study, listener, None))
        try:
            async with asyncio.timeout(PATIENCE):
                yield Scene(url, identities)
        finally:
            serving.cancel()
            await asyncio.wait([serving])


async def test_a_call_reaches_only_the_member_that_was_called():
    async with relaying() as scene, scene.stream() as (caller, called):
        await caller.send(b"there")
        await called.send(b"back")
        assert (await called.recv(), await caller.recv()) == (b"there", b"back")


async def test_a_stranger_can_neither_call_nor_be_called():
    async with relaying() as scene:
        for tunnel, to in ((Tunnel(scene.url, Identity()), b""), (scene.tunnel(0), bytes(32))):
            with pytest.raises(InputError, match="has other keys or another address"):
                async with tunnel.open(to):
                    pass


@pytest.mark.parametrize("changed", [None, "signer", "url", "nonce", "to", "call"])
async def test_a_request_is_good_only_as_it_was_signed(changed):
    async with relaying() as scene:

        def request(nonce):
            true = {"signer": scene.identities[0], "url": scene.url, "nonce": nonce}
            false = {"signer": scene.identities[1], "url": "ws://other", "nonce": bytes(16)}
            true |= {"to": b"", "call": b""}
            false |= {"to": scene.identities[1].public, "call": b"other"}
            signer, url, nonce, to, call = (
                (false if name == changed else true)[name] for name in true
            )
            claims = relay.SignIn(b"", to, call, b"").claims(url, nonce)
            return relay.SignIn(true["signer"].public, b"", b"", signer.sign("relay", *claims))

        assert (await scene.ask(request)).admitted is (changed is None)


async def test_each_caller_gets_a_nonce_of_its_own():
    async with relaying() as scene, connect(scene.url) as one, connect(scene.url) as two:
        assert await one.recv() != await two.recv()


async def test_both_protocol_versions_are_named(monkeypatch):
    monkeypatch.setattr(server, "PROTOCOL_VERSION", 99)
    async with relaying() as scene:
        with pytest.raises(InputError, match="version 99, and this Hushsum speaks version 2"):
            async with scene.tunnel(0).open():
                pass


async def test_a_member_follows_no_redirect():
    def redirect(connection, request):
        response = connection.respond(302, "")
        response.headers["Location"] = scene.url
        return response

    async with relaying() as scene, serve(None, *LOOPBACK, process_request=redirect) as other:
        tunnel = Tunnel(f"ws://127.0.0.1:{other.sockets[0].getsockname()[1]}", Identity())
        with pytest.raises(OSError, match="HTTP 302"):
            async with tunnel.open():
                pass


async def test_a_members_oldest_stream_makes_way():
    async with relaying() as scene, contextlib.AsyncExitStack() as stack:
        oldest, *others = [
            await stack.enter_async_context(scene.tunnel(0).open())
            for _ in range(limits.MAX_STREAMS + 1)
        ]
        await oldest.wait_closed()
        for socket in others:
            await (await socket.ping())


async def test_idle_strangers_make_way_and_lock_nobody_out(monkeypatch):
    monkeypatch.setattr(limits, "SPARE_CALLERS", 0)
    monkeypatch.setattr(server, "_GREETING_SECONDS", 10 * PATIENCE)
    async with relaying() as scene, scene.tunnel(0).open() as member:
        address = scene.url.removeprefix("ws://").split(":")
        strangers = [await asyncio.open_connection(*address) for _ in range(30)]
        with contextlib.suppress(ConnectionResetError):
            assert await strangers[0][0].read() == b""
        await (await member.ping())
        async with scene.stream():
            for _, writer in strangers:
                writer.close()


async def test_a_stranger_that_never_asks_is_sent_away(monkeypatch):
    monkeypatch.setattr(server, "_GREETING_SECONDS", 1)
    async with relaying() as scene, connect(scene.url) as stranger:
        await stranger.wait_closed()
        assert stranger.close_code == 1000


async def test_too_long_a_message_ends_the_stream():
    async with relaying() as scene, scene.stream() as (caller, _):
        await caller.send(bytes(relay.CHUNK_BYTES + 1))
        with pytest.raises(ConnectionClosed, match="message too big"):
            await caller.recv()


async def test_a_member_takes_no_longer_a_message_from_the_relay(monkeypatch):
    async def flood(source, target):
        await target.send(bytes(relay.CHUNK_BYTES + 1))

    monkeypatch.setattr(server, "_copy", flood)
    async with relaying() as scene, scene.stream() as (caller, _):
        with pytest.raises(ConnectionClosed, match="message too big"):
            await caller.recv()


async def test_a_receiver_that_does_not_read_holds_back_the_sender():
    async with relaying() as scene, scene.stream() as (caller, _):
        with pytest.raises(TimeoutError):
            # 256 MB, which is many times what the system's own buffers hold.
            for _ in range(2**28 // relay.CHUNK_BYTES):
                await asyncio.wait_for(caller.send(bytes(relay.CHUNK_BYTES)), 1)
