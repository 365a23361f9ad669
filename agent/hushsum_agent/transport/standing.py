"""A site's or an analyst's connection to a standing study's coordinator."""

import asyncio
import os
from collections.abc import Callable
from typing import Protocol

from hushsum_agent.transport.client import CONNECTION_TROUBLE, call_coordinator
from hushsum_agent.transport.routes import Routes
from hushsum_agent.transport.sockets import describe_trouble
from hushsum_core.errors import NotAdmittedError
from hushsum_core.protocol import control, standing
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_keydist.identity import Identity

Send = Callable[[control.Message], None]

_REDIAL_SECONDS = 0.5


class Talker(Protocol):
    """One side of `protocol.standing`. It ends the talk by raising, or by setting `done`."""

    done: bool

    def connected(self, send: Send, process: bytes) -> None: ...

    def receive(self, message: standing.Downward) -> None: ...

    def disconnected(self, trouble: str) -> None: ...

    def not_admitted(self, error: NotAdmittedError) -> None: ...

    def beat(self, now: float) -> None: ...


async def stay_connected(
    study: Study, identity: Identity, me: Member, talker: Talker
) -> float | None:
    """Returns the days that the relay's certificate has left, if it has shown one."""
    routes = Routes(study, identity, me)
    timeouts = study.timeouts
    process = os.urandom(16)

    async def talk() -> None:
        while not talker.done:
            try:
                async with call_coordinator(
                    study, identity, me.name, routes, timeouts.reconnect
                ) as client:
                    talker.connected(client.send, process)
                    while not talker.done:
                        talker.receive(
                            await client.receive(timeouts.reconnect, standing.read_downward)
                        )
            except CONNECTION_TROUBLE as error:
                talker.disconnected(
                    f"{routes.where(study.coordinator)} ({describe_trouble(error)})"
                )
                await asyncio.sleep(_REDIAL_SECONDS)
            except NotAdmittedError as error:
                talker.not_admitted(error)
                await asyncio.sleep(2 * _REDIAL_SECONDS)

    async with routes.running(None):
        talking = asyncio.create_task(talk())
        try:
            while not (await asyncio.wait([talking], timeout=timeouts.heartbeat))[0]:
                talker.beat(asyncio.get_running_loop().time())
                if talker.done:
                    break
            else:
                talking.result()
        finally:
            talking.cancel()
            await asyncio.wait([talking])
    return routes.certificate_days
