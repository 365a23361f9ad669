"""A read-only HTTP server on a thread of its own: Tornado, with bounds on what a caller can cost.

They hold the number of connections and their rate, the size of a request, and time.
"""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import AsyncIterator, Callable
from types import TracebackType
from typing import Any, NamedTuple

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from tornado.log import app_log, gen_log
from tornado.web import Application, HTTPError, RequestHandler

from hushsum_core import limits

_ACCEPT_PAUSE = 0.005
_SEND_BUFFER_BYTES = 2**18
_TIMEOUT = 10.0
_CLOSING_SECONDS = 1.0
_THREAD_NAME = "live page"

_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Connection": "close",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

_log = logging.getLogger("hushsum")


def _is_from_another_server(record: logging.LogRecord) -> bool:
    return threading.current_thread().name != _THREAD_NAME


# Tornado logs malformed requests, some with a traceback, so any caller could fill the terminal.
# Its loggers stay on for the rest of the process, which may be a notebook's.
app_log.addFilter(_is_from_another_server)
gen_log.addFilter(_is_from_another_server)


class Response(NamedTuple):
    """An answer to a request. A body that is an iterator is streamed for as long as it lasts."""

    body: bytes | AsyncIterator[bytes]
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200


class _Caller(IOStream):
    """A connection, which is dropped if its request comes a few bytes at a time."""

    reads = 0
    streaming: "asyncio.Task[Any] | None" = None

    def read_from_fd(self, buf: bytearray | memoryview) -> int | None:
        self.reads += 1
        if self.reads > limits.MAX_PAGE_READS:
            return 0
        return super().read_from_fd(buf)


class _Handler(RequestHandler):
    """The answer to one request. Tornado refuses the methods that are not defined here."""

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def log_exception(
        self,
        typ: type[BaseException] | None,
        value: BaseException | None,
        tb: TracebackType | None,
    ) -> None:
        """A fault of the page itself is still told, though with nothing from the request."""
        if not isinstance(value, HTTPError):
            _log.warning(
                "The live page could not answer a request (%s). The run is not affected. "
                "Please report this as a bug.",
                type(value).__name__,
            )

    async def get(self) -> None:
        request = self.request
        caller = request.connection.stream  # type: ignore[union-attr]
        body, kind, status = self.settings["respond"](request.headers.get("Host", ""), request.path)
        self.set_status(status)
        self.set_header("Content-Type", kind)
        try:
            if isinstance(body, bytes):
                self.set_header("Content-Length", len(body))
                await self._send(body)
            elif request.method == "HEAD":
                await self._send(b"")
            else:
                caller.streaming = asyncio.current_task()
                async for piece in body:
                    await self._send(piece)
        except OSError:
            caller.close()

    head = get

    async def _send(self, content: bytes) -> None:
        self.write(content)
        await asyncio.wait_for(self.flush(), _TIMEOUT)


class Server:
    """The server's thread, on which `respond` gets each request's Host header and path.

    It sets `closing` when streams should send their last piece.
    """

    def __init__(
        self,
        listener: socket.socket,
        respond: Callable[[str, str], Response],
        closing: asyncio.Event,
    ) -> None:
        self._listener = listener
        self._closing = closing
        self._routes = Application([(".*", _Handler)], respond=respond, log_function=lambda _: None)
        self._callers: list[_Caller] = []
        self._loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self._run, name=_THREAD_NAME, daemon=True)
        listener.setblocking(False)
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(5 * _CLOSING_SECONDS)

    def _run(self) -> None:
        with self._listener, asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        http = HTTPServer(
            self._routes,
            no_keep_alive=True,
            max_header_size=limits.MAX_PAGE_REQUEST_BYTES,
            max_body_size=limits.MAX_PAGE_REQUEST_BYTES,
            idle_connection_timeout=_TIMEOUT,
            body_timeout=_TIMEOUT,
        )
        accepting = asyncio.create_task(self._accept(http))
        await self._closing.wait()
        accepting.cancel()
        streams = [caller.streaming for caller in self._callers if caller.streaming]
        if streams:
            await asyncio.wait(streams, timeout=_CLOSING_SECONDS)
        await http.close_all_connections()

    async def _accept(self, http: HTTPServer) -> None:
        while True:
            with contextlib.suppress(OSError):
                accepted, address = await self._loop.sock_accept(self._listener)
                accepted.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
                self._make_room()
                caller = _Caller(accepted, max_buffer_size=4 * limits.MAX_PAGE_REQUEST_BYTES)
                self._callers.append(caller)
                http.handle_stream(caller, address)
            await asyncio.sleep(_ACCEPT_PAUSE)

    def _make_room(self) -> None:
        """The oldest goes, so that idlers lock nobody out. Open pages go last."""
        self._callers = [caller for caller in self._callers if not caller.closed()]
        if len(self._callers) >= limits.MAX_PAGE_CALLERS:
            oldest = min(self._callers, key=lambda caller: caller.streaming is not None)
            oldest.close()
