"""Plain sockets: listening, resolving names, explaining failures, and the loop to run them on."""

import asyncio
import contextlib
import errno
import os
import re
import socket
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

from hushsum_core.errors import InputError
from hushsum_core.study.members import Address, parse_address

T = TypeVar("T")
Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]

LOOPBACK = Address("127.0.0.1", 0)
_NEXT_ADDRESS_SECONDS = 0.25
# On Windows, `os.strerror` knows no error of a socket.
_FIRST_WINSOCK_CODE = 10_000


class TunnelAddress(Address):
    """This agent's own loopback port for a peer, whose key the relay checks."""


class AddressWithFallback(Address):
    """A peer's own address, and the `tunnel` to it that is the last resort."""

    tunnel: TunnelAddress


class NotConnectedError(ConnectionRefusedError):
    """The relay is there, but the member that was called is not."""


def listen_on(address: Address, flag: str = "--listen") -> socket.socket:
    """An empty host means every interface, with IPv6 too where the system has it."""
    try:
        if not address.host and socket.has_dualstack_ipv6():
            return socket.create_server(
                ("", address.port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024
            )
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family, backlog=1024)
    except OSError as error:
        raise cannot_listen(address, error.errno, flag) from None


def allow_open_files(wanted: int) -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard % 2**63), hard))


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """On a selector loop, because the usual one on Windows cannot watch ZeroMQ's descriptors."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def listen_address(dialled: Address | None, given: str | None) -> Address:
    """By default every interface, since the dialled host may be a NAT's. Loopback stays private."""
    if given is not None:
        return parse_address(given, "--listen", to_bind=True)
    if dialled is None:
        return LOOPBACK
    if dialled.host == "localhost":
        return Address("127.0.0.1", dialled.port)
    private = dialled.host == "::1" or re.fullmatch(r"127(\.[0-9]+){3}", dialled.host)
    return dialled if private else Address("", dialled.port)


def cannot_listen(address: Address, code: int | None, flag: str = "--listen") -> InputError:
    reason = _reason(code) if code and code > 0 else "the host name is unknown"
    advice = f"Give an address of this machine with {flag}."
    if code == errno.EADDRINUSE:
        reason = f"port {address.port} is already in use"
        advice = "Stop the process that holds it, which may be an earlier run, or change the port."
    where = str(address) if address.host else f"port {address.port}"
    return InputError(f"Cannot listen on {where}: {reason}. {advice}", public="it cannot listen")


def resolve(address: Address) -> list[Address]:
    """Numeric addresses, IPv4 first. ZeroMQ would try only one, and binds to no host name."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    hosts = dict.fromkeys(str(entry[4][0]) for entry in found)
    return [Address(host, address.port) for host in sorted(hosts, key=lambda host: ":" in host)]


async def dial(address: Address, seconds: float) -> Stream:
    """The first of a name's addresses to answer. If none does, a refusal outranks other errors.

    It shows that the host is there, even though its other address has no route.
    """
    errors: list[OSError] = []
    tries: list[asyncio.Task[Stream]] = []

    async def try_one(candidate: Address, delay: float) -> Stream:
        await asyncio.sleep(delay)
        return await asyncio.open_connection(*candidate)

    try:
        async with asyncio.timeout(seconds):
            for place, candidate in enumerate(await asyncio.to_thread(resolve, address)):
                tries.append(asyncio.create_task(try_one(candidate, place * _NEXT_ADDRESS_SECONDS)))
            for attempt in asyncio.as_completed(tries):
                try:
                    return await attempt
                except OSError as error:
                    errors.append(error)
    except TimeoutError as error:
        errors.append(error)
    finally:
        for task in tries:
            task.cancel()
    raise min(errors, key=lambda error: not isinstance(error, ConnectionRefusedError))


def _reason(code: int) -> str:
    if sys.platform == "win32" and code >= _FIRST_WINSOCK_CODE:
        import ctypes

        return ctypes.FormatError(code).rstrip(".")
    return os.strerror(code)


def describe_trouble(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror):
        return "the host name is unknown"
    if isinstance(error, OSError):
        return _reason(error.errno).lower() if error.errno else error.strerror or "no route"
    return "the connection closed" if isinstance(error, EOFError) else "not a Hushsum answer"
