"""What `--http` serves, and to whom: the page at /, its updates at /events, and /metrics."""

import asyncio
import contextlib
import ipaddress
import json
import re
import threading
import time
from collections.abc import AsyncIterator, Callable
from http import HTTPStatus

from hushsum._web.live.exports import CONTENT_TYPE, render_prometheus
from hushsum._web.live.page import render_live_page, render_state
from hushsum._web.live.server import Response, Server
from hushsum_agent.transport.sockets import listen_on
from hushsum_coordinator.metrics import Metrics
from hushsum_core.study.members import Address, parse_address

_UPDATE_SECONDS = 0.5
# Rendering shares the interpreter with the coordinator, so it rests this many times as long.
_REST = 10
_HOST_HEADER = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::[0-9]*)?")


def page_address(text: str) -> Address:
    """No host means loopback here, unlike in `--listen`. Every interface takes a `*`."""
    address = parse_address(text, "--http", to_bind=True)
    return address if address.host or "*" in text else Address("127.0.0.1", address.port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def names_this_machine(header: str, given_host: str) -> bool:
    """Whether a Host header may be served on loopback.

    Any web site can point its own name at 127.0.0.1 and so read the page through a visitor's
    browser, but then the header holds that name. The port is free, for the sake of tunnels.
    """
    form = _HOST_HEADER.fullmatch(header.strip().lower())
    if form is None:
        return False
    host = form[1] or form[2]
    return is_loopback(host) or host == given_host.lower()


class _View:
    """One rendering of the metrics, which every caller shares."""

    def __init__(self, render: Callable[[Metrics | None], bytes]) -> None:
        self._render = render
        self._content: bytes | None = None
        self._shown: Metrics | None = None
        self._rests_until = 0.0

    def of(self, metrics: Metrics | None) -> bytes:
        due = metrics is not self._shown and time.monotonic() >= self._rests_until
        if self._content is None or due:
            began = time.thread_time()
            self._content = self._render(metrics)
            self._shown = metrics
            self._rests_until = time.monotonic() + _REST * (time.thread_time() - began)
        return self._content


def _event(name: str, content: str) -> bytes:
    return f"event: {name}\ndata: {json.dumps(content)}\n\n".encode()


class LivePage:
    """The live page, served until `close`. `opened` is set once a browser follows it.

    `private` says that only this machine can reach it.
    """

    def __init__(self, address: Address) -> None:
        listener = listen_on(address, "--http")
        bound_host, port = listener.getsockname()[:2]
        self.private = is_loopback(bound_host)
        self._given_host = address.host
        everywhere = bound_host in ("0.0.0.0", "::")
        self.url = f"http://{Address('localhost' if everywhere else address.host, port)}/"
        self.opened = threading.Event()
        self._metrics: Metrics | None = None
        self._page = _View(lambda metrics: render_live_page(metrics).encode())
        self._state = _View(lambda metrics: _event("state", render_state(metrics, False)))
        self._last = _View(lambda metrics: _event("last", render_state(metrics, True)))
        self._prometheus = _View(render_prometheus)
        self._closing = asyncio.Event()
        self._server = Server(listener, self._respond, self._closing)

    def show(self, metrics: Metrics) -> None:
        """This is all that the coordinator's own thread does for the page, so it never waits."""
        self._metrics = metrics

    def close(self) -> None:
        """Open pages get the last state first."""
        self._server.close()

    def _respond(self, host: str, path: str) -> Response:
        if self.private and not names_this_machine(host, self._given_host):
            return Response(f"Open this page as {self.url}\n".encode(), status=HTTPStatus.FORBIDDEN)
        match path:
            case "/":
                return Response(self._page.of(self._metrics), "text/html; charset=utf-8")
            case "/events":
                return Response(self._events(), "text/event-stream")
            case "/metrics":
                return Response(self._prometheus.of(self._metrics), CONTENT_TYPE)
        return Response(b"There are two pages: / and /metrics\n", status=HTTPStatus.NOT_FOUND)

    async def _events(self) -> AsyncIterator[bytes]:
        sent = b""
        while not self._closing.is_set():
            state = self._state.of(self._metrics)
            yield _event("same", "") if state is sent else state
            sent = state
            self.opened.set()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _UPDATE_SECONDS)
        yield self._last.of(self._metrics)
