"""A standing site's links, which stay open from one run to the next if they go through the relay.

Opening one takes many round trips. Each run still has fresh keys, so no earlier record opens.
"""

import contextlib
import threading
from collections.abc import AsyncIterator

from hushsum_agent.transport.dealer import Dealer
from hushsum_agent.transport.direct import DirectTransport, pending
from hushsum_agent.transport.routes import Routes
from hushsum_agent.transport.sockets import listen_address
from hushsum_core.protocol.timeouts import Timeouts
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member
from hushsum_keydist.identity import Identity


class KeptTransport(DirectTransport):
    """It closes once the site has released it and the agent that borrowed it has ended."""

    def __init__(self, listen: Address) -> None:
        super().__init__(listen, None)
        self.users = 1
        self._users_lock = threading.Lock()
        self._resting: dict[bytes, Dealer] = {}

    def lend(self) -> None:
        self.users += 1
        for socket in (self.router, *(dealer.socket for dealer in self._resting.values())):
            for _ in pending(socket):
                pass

    def _dial(self, peer: Member, ticket: bytes, timeouts: Timeouts) -> Dealer:
        if (dealer := self._resting.pop(peer.key, None)) is not None:
            if dealer.connected:
                dealer.ticket = ticket
                return dealer
            dealer.close()
        return super()._dial(peer, ticket, timeouts)

    def _disconnect(self) -> None:
        while self.dealers:
            _, dealer = self.dealers.popitem()
            self._resting[dealer.peer.key] = dealer

    def stop_accepting(self) -> None:
        """Between runs nobody answers a caller's ticket, so none gets in."""

    def release(self) -> None:
        super().stop_accepting()
        self.close()

    def close(self) -> None:
        with self._users_lock:
            self.users -= 1
            if self.users:
                return
        self._disconnect()
        for dealer in self._resting.values():
            dealer.close()
        super().close()


class SiteLinks:
    """A port that others can dial is open only during a run. A run that fails leaves nothing."""

    def __init__(self, study: Study, identity: Identity, me: Member, listen: str | None) -> None:
        self._study = study
        self._identity = identity
        self._me = me
        self._listen = listen
        self._open: tuple[KeptTransport, Routes] | None = None
        self._closing = contextlib.AsyncExitStack()

    @contextlib.asynccontextmanager
    async def for_run(self) -> AsyncIterator[tuple[KeptTransport, Routes]]:
        keep = False
        try:
            if self._open is None:
                transport = KeptTransport(listen_address(self._me.address, self._listen))
                self._closing.callback(transport.release)
                routes = Routes(self._study, self._identity, self._me)
                await self._closing.enter_async_context(routes.running(transport.address))
                self._open = transport, routes
            transport, routes = self._open
            transport.lend()
            yield transport, routes
            keep = self._me.address is None and self._listen is None and transport.users == 1
        finally:
            if not keep:
                await self.close()

    async def close(self) -> None:
        self._open = None
        await self._closing.aclose()
