"""Whom the relay admits, and what one caller can cost it."""

import asyncio
import contextlib
import dataclasses
import os
from socket import socketpair
from urllib.parse import urlsplit

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from hushsum_agent.transport import tunnel
from hushsum_agent.transport.sockets import LOOPBACK
from hushsum_agent.transport.tunnel import Tunnel
from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.protocol import relay
from hushsum_core.protocol.control import PROTOCOL_VERSION
from hushsum_deploy.relay import server
from hushsum_deploy.relay.tls import load_certificate
from hushsum_keydist.identity import Identity
from support.commands import PATIENCE
from support.relay_scene import relaying
from support.relays import certify
from support.slow_link import SlowLink


@pytest.fixture(params=["ws", "wss"])
def tls(request, tmp_path, monkeypatch):
    if request.param == "ws":
        return None
    authority, (_, chain, _, key) = certify(tmp_path, "127.0.0.1")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority))
    return load_certificate(chain, key)


async def test_a_call_reaches_only_the_member_that_was_called():
    async with relaying() as scene, scene.stream() as (caller, called):
        await caller.send(b"there")
        await called.send(b"back")
        assert (await called.recv(), await caller.recv()) == (b"there", b"back")


async def test_a_stranger_can_neither_call_nor_be_called():
    async with relaying() as scene:
        for caller, to in ((Tunnel(scene.url, Identity()), b""), (scene.tunnel(0), bytes(32))):
            with pytest.raises(InputError, match="has other keys or another address"):
                async with caller.open(to):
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
        with pytest.raises(InputError, match=f"version 99, and .* version {PROTOCOL_VERSION}"):
            async with scene.tunnel(0).open():
                pass


async def test_a_member_follows_no_redirect():
    def redirect(connection, request):
        response = connection.respond(302, "")
        response.headers["Location"] = scene.url
        return response

    async with relaying() as scene, serve(None, *LOOPBACK, process_request=redirect) as other:
        member = Tunnel(f"ws://127.0.0.1:{other.sockets[0].getsockname()[1]}", Identity())
        with pytest.raises(OSError, match="HTTP 302"):
            async with member.open():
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


async def test_idle_strangers_make_way_and_lock_nobody_out(monkeypatch, tls):
    monkeypatch.setattr(limits, "SPARE_CALLERS", 0)
    monkeypatch.setattr(server, "_GREETING_SECONDS", 10 * PATIENCE)
    async with relaying(tls) as scene, scene.tunnel(0).open() as member:
        address = urlsplit(scene.url).netloc.split(":")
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


@pytest.fixture
def hurried(monkeypatch):
    """Every limit on a connection's silence and its closing, at a hundredth."""
    # The timeout is websockets' default, unless the options set another.
    options = {"ping_timeout": 20} | relay.WEBSOCKET_OPTIONS
    for name in ("ping_interval", "ping_timeout"):
        if options[name] is not None:
            monkeypatch.setitem(relay.WEBSOCKET_OPTIONS, name, options[name] / 100)
    monkeypatch.setattr(tunnel, "_CLOSE_SECONDS", 0.02)
    monkeypatch.setattr(server, "_ABSENCE_SECONDS", 0.02)


@contextlib.asynccontextmanager
async def spliced(socket):
    """The reader and writer of a program whose stream goes over this WebSocket."""
    near, far = [await asyncio.open_connection(sock=end) for end in socketpair()]
    carrying = asyncio.create_task(tunnel.splice(socket, far))
    with contextlib.closing(near[1]):
        yield near
    await carrying


@pytest.mark.parametrize("slow_end", ["sender", "receiver"])
async def test_a_slow_stream_arrives_whole(hurried, tls, slow_end):
    # The link takes over twice as long for it as a ping may go unanswered.
    content = os.urandom(50 * SlowLink.PIECE_BYTES)
    async with relaying(tls) as scene, SlowLink(scene.url) as link:
        scene.links[0 if slow_end == "sender" else 1] = link
        async with scene.stream() as (caller, called), spliced(called) as (reader, _):
            async with spliced(caller) as (_, writer):
                writer.write(content)
            assert await reader.read() == content


async def test_a_stream_that_its_receiver_holds_back_is_kept(hurried, tls):
    chunks = [os.urandom(relay.CHUNK_BYTES) for _ in range(4 * relay.QUEUED_CHUNKS)]
    async with relaying(tls) as scene, scene.stream() as (caller, called):
        sending = asyncio.gather(*map(caller.send, chunks))
        # A connection that goes dead later is given up first.
        async with SlowLink(scene.url) as link:
            scene.links[2] = link
            for _ in range(2):
                async with scene.tunnel(2).open() as other:
                    link.fall_silent()
                    await other.wait_closed()
        assert [await called.recv() for _ in chunks] == chunks
        await sending
        await called.send(b"still there")
        assert await caller.recv() == b"still there"


@pytest.mark.parametrize("sending", [False, True], ids=["idle", "sending"])
async def test_both_ends_notice_a_link_that_falls_silent(hurried, tls, sending):
    async with relaying(tls) as scene, SlowLink(scene.url) as link:
        scene.links[0] = link
        async with scene.stream() as (cut_off, other):
            link.fall_silent()
            if sending:
                await asyncio.gather(send_until_closed(cut_off), send_until_closed(other))
            await cut_off.wait_closed()
            await other.wait_closed()
            assert cut_off.close_code == CloseCode.ABNORMAL_CLOSURE
            assert other.close_code == CloseCode.NORMAL_CLOSURE


async def send_until_closed(socket):
    with contextlib.suppress(ConnectionClosed):
        while True:
            await socket.send(bytes(relay.CHUNK_BYTES))
            await asyncio.sleep(0)


async def test_a_member_that_is_removed_is_cut_off_at_once():
    relays = asyncio.Queue()
    async with relaying(on_tick=relays.put_nowait) as scene, scene.stream() as (_, called):
        (await relays.get()).adopt(
            dataclasses.replace(scene.study, parties=scene.study.parties[1:])
        )
        await called.wait_closed()
        with pytest.raises(InputError, match="has other keys"):
            async with scene.tunnel(0).open():
                pass


async def test_a_call_that_is_answered_in_advance_reaches_only_that_member():
    async with relaying() as scene, contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        answers = [
            asyncio.create_task(enter(scene.tunnel(party).open(call=relay.NEXT_CALL)))
            for party in (1, 2)
        ]
        caller = await enter(scene.tunnel(0).open(scene.identities[1].public))
        await caller.send(b"there")
        assert await (await answers[0]).recv() == b"there" and not answers[1].done()
        answers[1].cancel()


async def test_an_expired_certificate_is_named_as_such(tmp_path, monkeypatch):
    authority, (_, chain, _, key) = certify(tmp_path, "127.0.0.1", days_left=-1)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority))
    async with relaying(load_certificate(chain, key)) as scene:
        with pytest.raises(OSError, match="the certificate has expired; ask"):
            async with scene.tunnel(0).open():
                pass


async def test_http_426_names_what_squid_needs():
    def decline(connection, request):
        return connection.respond(426, "")

    async with serve(None, "127.0.0.1", 0, process_request=decline) as web:
        url = f"ws://127.0.0.1:{web.sockets[0].getsockname()[1]}"
        with pytest.raises(OSError, match="http_upgrade_request_protocols websocket allow all"):
            async with Tunnel(url, Identity()).open():
                pass
