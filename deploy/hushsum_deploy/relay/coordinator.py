"""A coordinator that the members with no address can reach too."""

import socket
from collections.abc import Callable

from msgspec.structs import replace

from hushsum_agent.transport.routes import Routes
from hushsum_coordinator.metrics import Metrics
from hushsum_coordinator.pending import Pending
from hushsum_coordinator.server import run_coordinator
from hushsum_core.study import Study
from hushsum_core.study.members import Address
from hushsum_core.study.watched import Watched
from hushsum_keydist.identity import Identity


async def coordinate(
    file: Watched[Study],
    identity: Identity,
    listener: socket.socket,
    host: str,
    on_metrics: Callable[[Metrics], None],
    on_request: Callable[[Pending], None],
) -> None:
    """`listener` is bound to `host`. Calls through the relay are passed to it."""
    study = file.value
    routes = Routes(study, identity, study.coordinator)

    def hold_up(days: float | None) -> str:
        if routes.relayed and routes.trouble:
            return f"The coordinator cannot reach the relay {study.relay} ({routes.trouble})."
        if days is not None and days <= 0:
            return "The relay's certificate has expired, so nobody can connect anew."
        return "The coordinator's changed study file cannot be used." if file.outdated else ""

    def watch(metrics: Metrics) -> None:
        days = routes.certificate_days
        reason = "" if metrics.ended else hold_up(days)
        on_metrics(replace(metrics, hold_up=reason or metrics.hold_up, certificate_days=days))

    async with routes.running(Address(host, listener.getsockname()[1])):
        await run_coordinator(study, identity, listener, watch, None, file, on_request)
