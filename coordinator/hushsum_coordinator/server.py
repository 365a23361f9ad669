"""The coordinator's process: plain TCP connections around the coordinator.

ZeroMQ is not used here because it buffers a multipart message without limit before anyone can
look at it, and this port must talk to callers before it knows who they are.
"""

import asyncio
import contextlib
import socket
import time
from collections import deque
from collections.abc import Callable

from hushsum_coordinator.coordinator import Coordinator, Planner
from hushsum_coordinator.metrics import Metrics, measure
from hushsum_coordinator.pending import Pending
from hushsum_coordinator.requests import RequestQueue
from hushsum_core import limits
from hushsum_core.errors import InputError, error_for
from hushsum_core.limits import MAX_CONTROL_BYTES
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.wire import MalformedError
from hushsum_core.study import Study
from hushsum_core.study.watched import Watched
from hushsum_keydist.channel import GREETING, Channel, answer
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.identity import Identity

_TICK = 0.2
_RATE_TICKS = 10
_GREETING_SECONDS = 30.0


class _Connection:
    def __init__(self, writer: asyncio.StreamWriter, channel: Channel) -> None:
        self._writer = writer
        self._channel = channel

    def send(self, message: control.Message) -> None:
        if self._writer.transport.get_write_buffer_size() > 4 * MAX_CONTROL_BYTES:
            self.close()
        elif not self._writer.is_closing():
            self._writer.write(self._channel.frame(message))

    def close(self) -> None:
        self._writer.transport.abort()


class _Server:
    def __init__(self, coordinator: Coordinator | RequestQueue, identity: Identity) -> None:
        self._coordinator = coordinator
        self._identity = identity
        self.over = asyncio.Event()
        self.callers: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._unauthenticated: dict[asyncio.StreamWriter, None] = {}

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The oldest makes way, so idle strangers can neither use up memory nor lock anyone out.
        if len(self._unauthenticated) >= limits.SPARE_CALLERS + len(
            self._coordinator.study.callers
        ):
            oldest = next(iter(self._unauthenticated))
            del self._unauthenticated[oldest]
            oldest.transport.abort()
        self._unauthenticated[writer] = None
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.callers[writer] = asyncio.create_task(self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        coordinator = self._coordinator
        try:
            async with asyncio.timeout(_GREETING_SECONDS):
                greeting = await reader.readexactly(GREETING.size)
                met = answer(coordinator.study, self._identity, greeting)
                writer.write(met.reply)
                if met.channel is None or met.party is None:
                    coordinator.refuse(met.party, met.objection)
                    return
                caller = coordinator.study.callers[met.party]
                join = control.read_to_coordinator(
                    await met.channel.read(reader.readexactly, limits.MAX_JOIN_BYTES)
                )
            # The study may have changed since the greeting.
            place = coordinator.study.caller_with(caller.key)
            if place is None or not isinstance(join, control.Join):
                return
            connection = _Connection(writer, met.channel)
            if coordinator.join(place, connection, join, time.monotonic()):
                self._unauthenticated.pop(writer, None)
                await self._listen(caller.name, place, connection, reader, met.channel)
        except (OSError, EOFError, ForgeryError, MalformedError):
            coordinator.refuse(None, "")
        finally:
            self._unauthenticated.pop(writer, None)
            del self.callers[writer]
            writer.close()

    async def _listen(
        self,
        name: str,
        party: int,
        connection: _Connection,
        reader: asyncio.StreamReader,
        channel: Channel,
    ) -> None:
        host = self._coordinator
        try:
            while True:
                data = await channel.read(reader.readexactly, MAX_CONTROL_BYTES)
                now = time.monotonic()
                if isinstance(host, RequestQueue):
                    host.receive(party, connection, standing.read_upward(data), now)
                else:
                    host.receive(party, connection, control.read_to_coordinator(data), now)
        except MalformedError:
            host.fail(f"{name} sent a control message of the wrong shape.", time.monotonic())
        except (OSError, EOFError):
            pass
        finally:
            host.leave(party, connection)
            if self._coordinator.over:
                self.over.set()


def require_coordinator_key(study: Study, identity: Identity) -> None:
    if identity.public != study.coordinator.key:
        raise InputError(
            "This key is different from the one under [coordinator] in the study. Give the "
            "coordinator's own key file, or correct the study."
        )


async def run_coordinator(
    study: Study,
    identity: Identity,
    listener: socket.socket,
    on_metrics: Callable[[Metrics], None] = lambda metrics: None,
    planner: Planner | None = None,
    file: Watched[Study] | None = None,
    on_request: Callable[[Pending], None] = lambda pending: None,
) -> Metrics:
    """Coordinate one run to its end, or a standing study until cancelled.

    `on_metrics` is called a few times a second, and last. A standing study follows its `file`.
    """
    require_coordinator_key(study, identity)
    began = time.monotonic()
    coordinator = (
        RequestQueue(study, began, on_request)
        if study.standing
        else Coordinator(study, began, planner)
    )
    server = _Server(coordinator, identity)
    recent: deque[Metrics] = deque(maxlen=_RATE_TICKS)
    accepting = await asyncio.start_server(server.accept, sock=listener, backlog=1024)
    try:
        while True:
            if isinstance(coordinator, RequestQueue) and file is not None:
                _follow(file, coordinator)
            coordinator.tick(time.monotonic())
            recent.append(measure(coordinator, time.monotonic() - began, next(iter(recent), None)))
            on_metrics(recent[-1])
            if coordinator.over:
                break
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(server.over.wait(), _TICK)
    finally:
        accepting.close()
        tasks = list(server.callers.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    assert isinstance(coordinator, Coordinator)
    _raise_failure(coordinator)
    return recent[-1]


def _follow(file: Watched[Study], queue: RequestQueue) -> None:
    def place(study: Study) -> object:
        return study.standing, study.coordinator.key, study.coordinator.address, study.relay

    def check(study: Study) -> None:
        if place(study) != place(queue.study):
            raise InputError("Restart the coordinator for a new [coordinator], [relay] or [model].")

    if file.refresh(check):
        queue.adopt(file.value)


def _raise_failure(coordinator: Coordinator) -> None:
    if coordinator.ending is not None and coordinator.ending.exit_code:
        raise error_for(coordinator.ending.exit_code, coordinator.ending.reason)
    if coordinator.attempt is not None and (
        exit_code := max(coordinator.attempt.exit_codes.values())
    ):
        raise error_for(exit_code, "The parties got no result. Each of them has been told why.")
