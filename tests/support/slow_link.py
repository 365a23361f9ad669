"""A slow link to the relay, in the shape of a web proxy in the test's own loop."""

import asyncio
import contextlib
from urllib.parse import urlsplit


class SlowLink:
    """It carries one piece in each direction in each step, until it falls silent."""

    PIECE_BYTES = 2**14
    STEP_SECONDS = 0.01

    def __init__(self, relay_url):
        self._relay = urlsplit(relay_url)
        self._writers = []
        self._copying = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._attend, "127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *error):
        self._server.close()
        self.fall_silent()
        for writer in self._writers:
            writer.transport.abort()

    def fall_silent(self):
        """The present connections stay open, and carry nothing more."""
        for task in self._copying:
            task.cancel()

    async def _attend(self, reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._relay.port)
        writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
        self._writers += [writer, far_writer]
        self._copying.append(asyncio.create_task(self._copy(reader, far_writer)))
        self._copying.append(asyncio.create_task(self._copy(far_reader, writer)))

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError):
            while piece := await reader.read(self.PIECE_BYTES):
                writer.write(piece)
                await writer.drain()
                await asyncio.sleep(self.STEP_SECONDS)
        writer.close()
