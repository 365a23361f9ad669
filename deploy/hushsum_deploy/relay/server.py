"""The relay's process. It joins two members' WebSockets, and copies bytes that it cannot read.

Each stream has a WebSocket of its own at both ends. So TCP's own flow control holds back a fast
sender, and the relay keeps only a few chunks for each stream.
"""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from hushsum_agent.transport.liveness import (
    WatchedConnection,
    close_when_delivered,
    discard_the_rest,
)
from hushsum_agent.transport.sockets import allow_open_files
from hushsum_core import limits
from hushsum_core.protocol import relay, wire
from hushsum_core.protocol.control import PROTOCOL_VERSION
from hushsum_core.study import Study
from hushsum_deploy.relay.entrance import Entrance
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.identity import verify

_GREETING_SECONDS = 10.0
# How long a member that is called may be between two connections.
_ABSENCE_SECONDS = 2.0
_LISTENING = b""
_BACKLOG = 1024
_TICK = 0.25
# A caller that makes way keeps its file for a few turns of the loop, so few may come in each turn.
_ACCEPTS_PER_TURN = 16

_log = logging.getLogger("hushsum")
# Its log would hold a traceback for every stranger.
_library_log = logging.getLogger("hushsum.relay.websockets")
_library_log.disabled = True


class Relay:
    """The members' connections, by who dialled and for whom, and the calls not yet answered."""

    def __init__(self, study: Study) -> None:
        self._url = study.relay or ""
        self._streams: dict[tuple[bytes, bytes], list[ServerConnection]] = defaultdict(list)
        self._calls: dict[bytes, tuple[bytes, asyncio.Future[ServerConnection]]] = {}
        self._in_advance: dict[bytes, ServerConnection] = {}
        self._strangers: dict[ServerConnection, None] = {}
        self._signed_in: dict[ServerConnection, bytes] = {}
        self.adopt(study)

    def adopt(self, study: Study) -> None:
        """Admit this study's members from now on, and cut off all others."""
        self._names = {each.key: each.name for each in (study.coordinator, *study.callers)}
        self._most_streams = limits.MAX_STREAMS
        if study.standing:
            # One key may have a site, its run and several analyses at once.
            self._most_streams += limits.MAX_ANALYST_CONNECTIONS
        # At the start of a run, both ends of every edge dial at once.
        self.most_strangers = limits.SPARE_CALLERS + 2 * (len(study.graph.edges) + len(self._names))
        # For callers in TLS, for those that have yet to sign in, and for the members' own streams.
        allow_open_files(4 * self.most_strangers)
        for caller, key in self._signed_in.items():
            if key not in self._names:
                caller.transport.abort()

    def arrive(self, caller: ServerConnection) -> None:
        """The oldest makes way, so idle strangers can neither use up memory nor lock anyone out."""
        if len(self._strangers) >= self.most_strangers:
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.transport.abort()
        self._strangers[caller] = None
        caller.connection_lost_waiter.add_done_callback(lambda _: self._strangers.pop(caller, None))

    async def attend(self, caller: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed, TimeoutError, wire.MalformedError):
            async with asyncio.timeout(_GREETING_SECONDS):
                request = await self._authenticate(caller)
            if request is None:
                await caller.send(wire.pack(relay.Reply(admitted=False, connected=False)))
            elif request.call == relay.NEXT_CALL:
                await self._await_next_call(caller, request)
            elif request.call:
                await self._answer(caller, request)
            elif request.to:
                with self._counted(caller, request):
                    await self._call(caller, request)
            else:
                with self._counted(caller, request):
                    await self._listen(caller, request)

    async def _authenticate(self, caller: ServerConnection) -> relay.SignIn | None:
        nonce = os.urandom(16)
        await caller.send(wire.pack(relay.Challenge(PROTOCOL_VERSION, nonce)))
        request = wire.unpack(await caller.recv(decode=False), relay.SignIn)
        if request.key not in self._names or (request.to and request.to not in self._names):
            return None
        try:
            verify(request.key, request.signature, "relay", *request.claims(self._url, nonce))
        except ForgeryError:
            return None
        self._strangers.pop(caller, None)
        self._signed_in[caller] = request.key
        caller.connection_lost_waiter.add_done_callback(lambda _: self._signed_in.pop(caller))
        return request

    @contextlib.contextmanager
    def _counted(self, caller: ServerConnection, request: relay.SignIn) -> Iterator[None]:
        """The oldest stream makes way, which bounds what one member can cost."""
        streams = self._streams[request.key, request.to]
        if len(streams) >= self._most_streams:
            streams.pop(0).transport.abort()
        streams.append(caller)
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):
                streams.remove(caller)

    async def _listen(self, caller: ServerConnection, request: relay.SignIn) -> None:
        _log.info("%s is connected.", self._names[request.key])
        await caller.send(wire.pack(relay.Reply(admitted=True, connected=True)))
        waiting = [call for call, (to, _) in self._calls.items() if to == request.key]
        for call in waiting:
            await caller.send(call)
        await discard_the_rest(caller)

    async def _call(self, caller: ServerConnection, request: relay.SignIn) -> None:
        call = os.urandom(16)
        listeners = self._streams[request.to, _LISTENING]
        answer: asyncio.Future[ServerConnection] = asyncio.get_running_loop().create_future()
        self._calls[call] = (request.to, answer)
        either: list[asyncio.Future[Any]] = [answer, caller.connection_lost_waiter]
        try:
            if (ready := self._in_advance.pop(request.to, None)) is not None:
                answer.set_result(ready)
            elif listeners:
                # An older listener may be what is left of a connection that died in silence.
                broadcast(listeners[-1:], call)
            for seconds in (_ABSENCE_SECONDS, relay.ANSWER_SECONDS - _ABSENCE_SECONDS):
                await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
                if not listeners:
                    break
        finally:
            self._calls.pop(call, None)
        reply = wire.pack(relay.Reply(admitted=True, connected=answer.done()))
        if answer.done():
            called = answer.result()
            broadcast([caller, called], reply)
            await asyncio.gather(_copy(caller, called), _copy(called, caller))
        else:
            broadcast([caller], reply)

    async def _await_next_call(self, called: ServerConnection, request: relay.SignIn) -> None:
        if (older := self._in_advance.pop(request.key, None)) is not None:
            older.transport.abort()
        waiting = (each for to, each in self._calls.values() if to == request.key)
        if (answer := next((each for each in waiting if not each.done()), None)) is not None:
            answer.set_result(called)
        else:
            self._in_advance[request.key] = called
        await called.wait_closed()
        if self._in_advance.get(request.key) is called:
            del self._in_advance[request.key]

    async def _answer(self, called: ServerConnection, request: relay.SignIn) -> None:
        to, answer = self._calls.get(request.call, (None, None))
        if answer is not None and to == request.key and not answer.done():
            answer.set_result(called)
            await called.wait_closed()
        else:
            await called.send(wire.pack(relay.Reply(admitted=True, connected=False)))


async def _copy(source: ServerConnection, target: ServerConnection) -> None:
    """The other direction goes on until it has delivered what it holds."""
    with contextlib.suppress(ConnectionClosed):
        async for chunk in source:
            # With the target gone, reading goes on, or the source's answers would not be heard.
            with contextlib.suppress(ConnectionClosed):
                await target.send(chunk)
    await close_when_delivered(target)


async def run_relay(
    study: Study,
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    on_tick: Callable[[Relay], None] = lambda hub: None,
) -> None:
    """Serve on a selector loop until cancelled. It keeps no state, so it may be restarted."""
    hub = Relay(study)
    # Callers inherit it. Without it, a small message can wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    entrance = Entrance(listener, hub.most_strangers)

    class Caller(WatchedConnection, ServerConnection):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            super().connection_made(transport)
            entrance.forget(transport.get_extra_info("socket").fileno())
            hub.arrive(self)

    with listener, entrance:
        server = await serve(
            hub.attend,
            sock=entrance,
            ssl=tls,
            backlog=_ACCEPTS_PER_TURN,
            create_connection=Caller,
            open_timeout=_GREETING_SECONDS,
            close_timeout=_ABSENCE_SECONDS,
            logger=_library_log,
            **relay.WEBSOCKET_OPTIONS,
        )
        # asyncio has one number for the accepts in a turn and for the system's queue.
        entrance.listen(_BACKLOG)
        async with server:
            while True:
                await asyncio.sleep(_TICK)
                on_tick(hub)
