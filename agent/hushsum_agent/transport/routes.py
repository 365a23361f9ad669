"""How one member reaches the others: directly if that can be done, and else by the relay."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Coroutine
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hushsum_agent.transport.sockets import (
    LOOPBACK,
    AddressWithFallback,
    NotConnectedError,
    Stream,
    TunnelAddress,
    describe_trouble,
    dial,
    listen_on,
)
from hushsum_core.errors import HushsumError
from hushsum_core.protocol.relay import NEXT_CALL
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member
from hushsum_keydist.identity import Identity

if TYPE_CHECKING:
    from websockets.asyncio.client import ClientConnection

    from hushsum_agent.transport.tunnel import Tunnel

_RETRY_SECONDS = 0.5
_DAY_SECONDS = 86_400


class Routes:
    """One member's connections. `trouble` says why it cannot listen at the relay, if it cannot.

    The relay carries plain TCP streams, so ZeroMQ and the coordinator's channel run end to end.
    """

    def __init__(self, study: Study, identity: Identity, me: Member) -> None:
        self._study = study
        self._me = me
        self.trouble = ""
        self._tasks: set[asyncio.Task[None]] = set()
        self._entrances: dict[bytes, socket.socket] = {}
        others = study.callers if me == study.coordinator else study.members
        self.relayed = any(study.relayed(me, other) for other in others)
        if study.relay is not None:
            from hushsum_agent.transport import tunnel

            self._tunnel: Tunnel = tunnel.Tunnel(study.relay, identity)
            self._splice = tunnel.splice

    @property
    def certificate_days(self) -> float | None:
        """Until the certificate expires that the relay has shown last, if it has shown one."""
        expires = None if self._study.relay is None else self._tunnel.certificate_expires
        return None if expires is None else (expires - time.time()) / _DAY_SECONDS

    def where(self, peer: Member) -> str:
        return self._study.route(self._me, peer)

    @contextlib.asynccontextmanager
    async def running(self, local: Address | None) -> AsyncIterator[None]:
        """Within the block, calls that come through the relay are passed to the `local` port."""
        if self._study.relay is not None and local is not None:
            everywhere = {"": LOOPBACK.host, "0.0.0.0": LOOPBACK.host, "::": "::1"}
            local = Address(everywhere.get(local.host, local.host), local.port)
            self._spawn(self._listen(local))
            if self._study.standing and self._me == self._study.coordinator:
                self._spawn(self._answer_in_advance(local))
        try:
            yield
        finally:
            while self._tasks:
                for task in self._tasks:
                    task.cancel()
                await asyncio.wait(self._tasks)
            for entrance in self._entrances.values():
                entrance.close()

    async def open(self, peer: Member, seconds: float, first: bytes) -> Stream:
        """A stream to the peer's port that begins with `first`, or OSError.

        The relay has its own limit on time.
        """
        try:
            return await self._open_as_planned(peer, seconds, first)
        except OSError:
            if self._has_fallback(peer):
                with contextlib.suppress(OSError, HushsumError):
                    return await self._open_relayed(peer, first)
            raise

    def _has_fallback(self, peer: Member) -> bool:
        return self._study.relay is not None and not self._study.relayed(self._me, peer)

    async def _open_as_planned(self, peer: Member, seconds: float, first: bytes = b"") -> Stream:
        if peer.address is not None and not self._study.relayed(self._me, peer):
            reader, writer = await dial(peer.address, seconds)
            writer.write(first)
            return reader, writer
        return await self._open_relayed(peer, first)

    async def _open_relayed(self, peer: Member, first: bytes) -> Stream:
        async with contextlib.AsyncExitStack() as stack:
            opened = await stack.enter_async_context(self._tunnel.open(peer.key, first=first))
            ours, theirs = [await asyncio.open_connection(sock=end) for end in socket.socketpair()]
            self._spawn(self._splice_held(stack.pop_all(), opened, theirs))
        return ours

    async def _splice_held(
        self, held: contextlib.AsyncExitStack, opened: "ClientConnection", stream: Stream
    ) -> None:
        async with held:
            await self._splice(opened, stream)

    async def try_to_reach(self, peer: Member, seconds: float) -> None:
        _, writer = await self._open_as_planned(peer, seconds)
        writer.close()

    async def try_the_relay(self) -> None:
        """By answering a call that nobody made. Listening would take a running agent's calls."""
        with contextlib.suppress(NotConnectedError):
            async with self._tunnel.open(call=b"none"):
                pass

    def for_zeromq(self, peer: Member) -> Member:
        """The peer with an address that ZeroMQ can dial: its own, a tunnel's, or both."""
        if self._study.relay is None:
            return peer
        if peer.key not in self._entrances:
            self._entrances[peer.key] = listen_on(LOOPBACK)
            self._spawn(self._accept(peer, self._entrances[peer.key]))
        tunnel = TunnelAddress(*self._entrances[peer.key].getsockname())
        if peer.address is None or not self._has_fallback(peer):
            return replace(peer, address=tunnel)
        both = AddressWithFallback(*peer.address)
        both.tunnel = tunnel
        return replace(peer, address=both)

    async def _accept(self, peer: Member, entrance: socket.socket) -> None:
        entrance.setblocking(False)
        while True:
            accepted, _ = await asyncio.get_running_loop().sock_accept(entrance)
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._spawn(self._carry(await asyncio.open_connection(sock=accepted), to=peer.key))

    async def _listen(self, local: Address) -> None:
        async def answer(call: bytes) -> None:
            with contextlib.suppress(OSError):
                await self._carry(await asyncio.open_connection(*local), call=call)

        while True:
            try:
                async with self._tunnel.open() as listening:
                    self.trouble = ""
                    async for call in self._tunnel.calls(listening):
                        self._spawn(answer(call))
            except (OSError, HushsumError) as error:
                self.trouble = describe_trouble(error) if isinstance(error, OSError) else str(error)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _answer_in_advance(self, local: Address) -> None:
        while True:
            try:
                async with contextlib.AsyncExitStack() as stack:
                    opened = await stack.enter_async_context(self._tunnel.open(call=NEXT_CALL))
                    stream = await asyncio.open_connection(*local)
                    self._spawn(self._splice_held(stack.pop_all(), opened, stream))
            except (OSError, HushsumError):
                await asyncio.sleep(4 * _RETRY_SECONDS)

    async def _carry(self, stream: Stream, **request: bytes) -> None:
        with contextlib.closing(stream[1]):
            try:
                async with self._tunnel.open(**request) as opened:
                    await self._splice(opened, stream)
            except (OSError, HushsumError):
                # ZeroMQ dials again once this closes. The agent reports a link that stays down.
                await asyncio.sleep(_RETRY_SECONDS)

    def _spawn(self, job: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._tasks.discard)
