"""A member's side of the relay: byte streams to and from other members, over WebSockets."""

import asyncio
import contextlib
import functools
import logging
import os
import ssl
from collections.abc import AsyncIterator
from http import HTTPStatus

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import (
    ConnectionClosed,
    InvalidProxy,
    InvalidProxyStatus,
    InvalidStatus,
    ProxyError,
    WebSocketException,
)

from hushsum_agent.transport.liveness import (
    WatchedConnection,
    close_when_delivered,
    discard_the_rest,
)
from hushsum_agent.transport.proxies import proxy_for
from hushsum_agent.transport.sockets import NotConnectedError, Stream, describe_trouble
from hushsum_core.errors import InputError, NotAdmittedError
from hushsum_core.protocol import relay, wire
from hushsum_core.protocol.control import PROTOCOL_VERSION
from hushsum_keydist.identity import Identity

_OPEN_SECONDS = 6.0
_CLOSE_SECONDS = 2.0
# An answer in advance is renewed this often, which also shows the relay's present certificate.
_ADVANCE_SECONDS = 60.0
_X509_CERTIFICATE_EXPIRED = 10
_WEBSOCKET_ADVICE = (
    "; a proxy on the way does not pass WebSockets on, and Squid with ssl-bump needs "
    "`http_upgrade_request_protocols websocket allow all`"
)

# Its log could hold the proxy's password, and says nothing that our errors do not.
_library_log = logging.getLogger("hushsum.tunnel.websockets")
_library_log.disabled = True


class _Connection(WatchedConnection, ClientConnection):
    def connection_lost(self, exc: Exception | None) -> None:
        # Behind a proxy, a failed TLS handshake loses a connection that was never made.
        if hasattr(self, "transport"):
            super().connection_lost(exc)


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Follow none, or the relay could send a member to a host inside its own network."""
        return exc


class Tunnel:
    """One member's way to the relay. It raises OSError for whatever may pass by itself."""

    def __init__(self, url: str, identity: Identity) -> None:
        self._url = url
        self._identity = identity
        self._proxy = proxy_for(url)
        self._tls = _trusting(os.environ.get("SSL_CERT_FILE")) if url.startswith("wss") else None
        self.certificate_expires: float | None = None

    @contextlib.asynccontextmanager
    async def open(
        self, to: bytes = b"", call: bytes = b"", first: bytes = b""
    ) -> AsyncIterator[ClientConnection]:
        """A WebSocket that the relay has admitted for this `relay.SignIn`.

        The stream's `first` bytes go ahead of the relay's reply, which saves a round trip.
        """
        socket = await self._connect()
        if certificate := socket.transport.get_extra_info("peercert"):
            self.certificate_expires = ssl.cert_time_to_seconds(certificate["notAfter"])
        patience = _ADVANCE_SECONDS if call == relay.NEXT_CALL else relay.ANSWER_SECONDS
        try:
            try:
                async with asyncio.timeout(_OPEN_SECONDS + patience):
                    await self._request(socket, to, call, first)
            except (ConnectionClosed, wire.MalformedError):
                raise OSError(None, "the relay closed the connection") from None
            yield socket
        finally:
            socket.transport.abort()

    @staticmethod
    async def calls(listening: ClientConnection) -> AsyncIterator[bytes]:
        with contextlib.suppress(ConnectionClosed):
            while True:
                yield await listening.recv(decode=False)

    async def _connect(self) -> ClientConnection:
        try:
            return await _Connect(
                self._url,
                proxy=self._proxy,
                ssl=self._tls,
                create_connection=_Connection,
                open_timeout=_OPEN_SECONDS,
                close_timeout=_CLOSE_SECONDS,
                logger=_library_log,
                **relay.WEBSOCKET_OPTIONS,
            )
        except (OSError, EOFError, WebSocketException, ImportError, ValueError) as error:
            unusable = isinstance(error, InvalidProxy | ImportError | ValueError)
            # A certificate that is not trusted is both a ValueError and an OSError.
            if unusable and not isinstance(error, OSError):
                # Never echoed: it may hold a password.
                raise InputError(
                    "The proxy in https_proxy cannot be used. Write it as http://HOST:PORT or as "
                    "http://USER:PASSWORD@HOST:PORT, with any special characters percent-encoded."
                ) from None
            not_started = isinstance(error, ConnectionRefusedError) and not self._proxy
            kind = ConnectionRefusedError if not_started else OSError
            raise kind(None, self._explain(error)) from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, InvalidProxyStatus):
            status = error.response.status_code
            answer = f"the proxy answered HTTP {status}"
            if status in (401, 407):
                return f"{answer}; it wants a valid user and password in https_proxy"
            return answer
        if isinstance(error, ssl.SSLCertVerificationError):
            if error.verify_code == _X509_CERTIFICATE_EXPIRED:
                return "the certificate has expired; ask the hub's keeper to renew it"
            return (
                f"the certificate is not trusted: {error.verify_message.rstrip('.')}; name a "
                "private authority's file in SSL_CERT_FILE"
            )
        if isinstance(error, InvalidStatus):
            status = error.response.status_code
            advice = _WEBSOCKET_ADVICE if status == HTTPStatus.UPGRADE_REQUIRED else ""
            return f"its address answered HTTP {status}, not as a relay{advice}"
        if isinstance(error, ProxyError):
            return "the proxy gave no valid answer"
        if isinstance(error, ssl.SSLError | WebSocketException):
            return "its address did not answer as a relay"
        who = "the proxy" if self._proxy else "the relay"
        return f"{who}: {describe_trouble(error)}"

    async def _request(
        self, socket: ClientConnection, to: bytes, call: bytes, first: bytes
    ) -> None:
        challenge = wire.unpack(await socket.recv(decode=False), relay.Challenge)
        if challenge.version != PROTOCOL_VERSION:
            raise NotAdmittedError(
                f"The relay {self._url} speaks protocol version {challenge.version}, and this "
                f"Hushsum speaks version {PROTOCOL_VERSION}. Install the same Hushsum on both.",
                public="the relay speaks another protocol version",
            )
        claims = relay.SignIn(b"", to, call, b"").claims(self._url, challenge.nonce)
        signature = self._identity.sign("relay", *claims)
        await socket.send(wire.pack(relay.SignIn(self._identity.public, to, call, signature)))
        if first:
            # The relay may have refused already, and its reply says so.
            with contextlib.suppress(ConnectionClosed):
                await socket.send(first)
        reply = wire.unpack(await socket.recv(decode=False), relay.Reply)
        if not reply.admitted:
            raise NotAdmittedError(
                f"The relay {self._url} has other keys or another address in its study file. Ask "
                "whoever runs it to compare the two study files.",
                public="the relay has another study",
            )
        if not reply.connected:
            raise NotConnectedError(None, "it is not connected to the relay")


@functools.lru_cache(1)
def _trusting(authorities: str | None) -> ssl.SSLContext:
    """Loading the certificates takes longer than a small fit, so a site does it once."""
    return ssl.create_default_context()


async def splice(socket: ClientConnection, stream: Stream) -> None:
    """Copy both ways. When one side ends, what it has sent still reaches the other."""
    reader, writer = stream

    async def outward() -> None:
        with contextlib.suppress(OSError, ConnectionClosed):
            while chunk := await reader.read(relay.CHUNK_BYTES):
                await socket.send(chunk)
        await close_when_delivered(socket)

    async def inward() -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ConnectionClosed):
            while True:
                writer.write(await socket.recv(decode=False))
                await writer.drain()
        await discard_the_rest(socket)

    await asyncio.gather(outward(), inward())
