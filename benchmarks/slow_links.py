"""Local processes behind relays that delay every byte, in each direction."""

import asyncio
import contextlib
import threading
from concurrent.futures import Future

from hushsum_core.study.members import Address
from hushsum_deploy.local.roles import AgentRole, CoordinatorRole

DELAY = 0.020


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    with contextlib.suppress(OSError):
        while data := await reader.read(2**16):
            loop.call_later(DELAY, writer.write, data)
    loop.call_later(DELAY, writer.close)


def delay_calls_to(address: Address) -> Address:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Loopback connects at once, where TCP would take a round trip.
        await asyncio.sleep(2 * DELAY)
        with contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(*address)
            await asyncio.gather(_pump(reader, far_writer), _pump(far_reader, writer))

    async def serve() -> None:
        server = await asyncio.start_server(relay, "127.0.0.1", 0)
        front.set_result(Address(*server.sockets[0].getsockname()))
        await server.serve_forever()

    front: Future[Address] = Future()
    threading.Thread(target=asyncio.run, args=(serve(),), daemon=True).start()
    return front.result()


class FarAgent(AgentRole):
    def bind(self, dimension: int | None) -> Address:
        return delay_calls_to(super().bind(dimension))


class FarCoordinator(CoordinatorRole):
    def bind(self, dimension: int | None) -> Address:
        return delay_calls_to(super().bind(dimension))
