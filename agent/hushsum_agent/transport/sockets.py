"""Plain sockets: listening, resolving names, explaining failures, and the loop to run them on."""

import asyncio
import errno
import os
import re
import socket
from collections.abc import Coroutine
from typing import Any, TypeVar

from hushsum_core.errors import InputError
from hushsum_core.study.members import Address, parse_address

T = TypeVar("T")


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


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """On a selector loop, because the usual one on Windows cannot watch ZeroMQ's descriptors."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def listen_address(dialled: Address, given: str | None) -> Address:
    """By default every interface, since the dialled host may be a NAT's. Loopback stays private."""
    if given is not None:
        return parse_address(given, "--listen", to_bind=True)
    if dialled.host == "localhost":
        return Address("127.0.0.1", dialled.port)
    private = dialled.host == "::1" or re.fullmatch(r"127(\.[0-9]+){3}", dialled.host)
    return dialled if private else Address("", dialled.port)


def cannot_listen(address: Address, code: int | None, flag: str = "--listen") -> InputError:
    reason = os.strerror(code) if code and code > 0 else "the host name is unknown"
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


def describe_trouble(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError):
        known = error.errno is not None and error.errno > 0
        return (os.strerror(error.errno or 0) if known else error.strerror or "no route").lower()
    return "the connection closed" if isinstance(error, EOFError) else "not a Hushsum answer"
