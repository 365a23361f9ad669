"""A coordinator that the members with no address can reach too."""

import socket
from collections.abc import Callable

from msgspec.structs import replace

from hushsum_agent.transport.routes import Routes
from hushsum_coordinator.metrics import Metrics
from hushsum_coordinator.server import run_coordinator
from hushsum_core.study import Study
from hushsum_core.study.members import Address
from hushsum_keydist.identity import Identity


async def coordinate(
    study: Study,
    identity: Identity,
    listener: socket.socket,
    host: str,
    on_metrics: Callable[[Metrics], None],
) -> None:
    """`listener` is bound to `host`. Calls through the relay are passed to it."""
    routes = Routes(study, identity, study.coordinator)

    def watch(metrics: Metrics) -> None:
        if routes.relayed and routes.trouble and not metrics.ended:
            reason = f"The coordinator cannot reach the relay {study.relay} ({routes.trouble})."
            metrics = replace(metrics, hold_up=reason)
        on_metrics(metrics)

    async with routes.running(Address(host, listener.getsockname()[1])):
        await run_coordinator(study, identity, listener, watch)
