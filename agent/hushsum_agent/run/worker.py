"""The computing thread: it loads the data, then runs attempts over the links.

It is apart from the event loop, so signs of life go out during a slow gradient. That also lets
it block in `receive`, which is faster than any callback.
"""

import queue
import threading
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from hushsum_agent.run.attempt import Attempt, AttemptConfig
from hushsum_agent.run.tasks import Task
from hushsum_agent.transport import Peers, Transport
from hushsum_core.errors import HushsumError
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control
from hushsum_core.protocol.timeouts import PROBE_AFTER, Timeouts
from hushsum_core.study.members import Member

_STOP = "stop"
_QUIT = "quit"

Command = Peers | AttemptConfig | control.Window | str


class Listener(Protocol):
    """The agent, as the computing thread calls it."""

    def load(self) -> None: ...

    def want_window(self, config: AttemptConfig, traffic: int, index: int) -> None: ...

    def finished(self, config: AttemptConfig, result: PartyResult | HushsumError) -> None: ...

    def crashed(self, error: BaseException) -> None: ...


class Worker:
    """The `Engine` of a real agent."""

    def __init__(
        self,
        transport: Transport,
        route: Callable[[Member], Member],
        task: Task,
        timeouts: Timeouts,
        listener: Listener,
        make_attempt: Callable[..., Attempt],
    ) -> None:
        self._transport = transport
        self._task = task
        self._timeouts = timeouts
        self._listener = listener
        self._route = route
        self._make_attempt = make_attempt
        self._commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._attempt: Attempt | None = None
        self._loading = True
        self._idle = False
        self._quitting = False
        # A daemon, so that an objective that never returns cannot keep the process alive.
        self.thread = threading.Thread(target=self._main, name="hushsum-worker", daemon=True)

    def dial(self, peers: Peers) -> None:
        routed = {place: (self._route(peer), ticket) for place, (peer, ticket) in peers.items()}
        self._commands.put(routed)

    def start(self, config: AttemptConfig) -> None:
        self._commands.put(config)

    def put_window(self, window: control.Window) -> None:
        self._interrupt(window)

    def stop(self) -> None:
        self._interrupt(_STOP)

    def quit(self) -> None:
        self._interrupt(_QUIT)

    def _interrupt(self, command: Command) -> None:
        self._commands.put(command)
        self._transport.wake()

    def heartbeat(self) -> control.Heartbeat:
        if (attempt := self._attempt) is None:
            return control.Heartbeat("loading" if self._loading else "joining")
        return attempt.heartbeat(computing=not self._idle)

    def relative_error(self) -> float | None:
        latest = [] if (attempt := self._attempt) is None else attempt.party.history[-1:]
        return latest[0][1] if latest else None

    def _main(self) -> None:
        try:
            # Overflow is found by looking at the numbers, not by warnings.
            with np.errstate(all="ignore"):
                self._listener.load()
                self._loading = False
                while not self._quitting:
                    self._obey(self._commands.get())
                    if self._attempt is not None:
                        self._drive(self._attempt)
        except BaseException as error:
            self._listener.crashed(error)
            # The event loop still uses the transport while it tells the others.
            while not self._quitting:
                self._quitting = self._commands.get() == _QUIT
        finally:
            self._transport.close()

    def _obey(self, command: Command) -> None:
        if isinstance(command, control.Window):
            if self._attempt is not None:
                self._attempt.net.schedule.put(command.traffic, command.index, command.bits)
        elif isinstance(command, AttemptConfig):

            def want_window(traffic: int, index: int) -> None:
                self._listener.want_window(command, traffic, index)

            parts = (command, self._task, self._transport, want_window, time.perf_counter)
            self._attempt = self._make_attempt(*parts)
        else:
            self._attempt = None
            self._quitting = command == _QUIT
            self._transport.connect({} if isinstance(command, str) else command, self._timeouts)

    def _drive(self, attempt: Attempt) -> None:
        """Run until the attempt is stopped."""
        receive = self._transport.receive
        links = attempt.links
        waited = 0.0

        def fetch() -> bool:
            """The common case. All else is `_await_news`'s."""
            nonlocal waited
            if (news := receive(links)) is None:
                waited = self._timeouts.tick
                return False
            return news

        attempt.net.fetch = fetch
        self._idle = False
        self._transport.start(links)
        # A command whose wake-up call was swallowed meanwhile must not wait for the next silence.
        if not self._commands.empty() and not self._await_news(attempt, 0.0):
            return
        while not attempt.advance():
            if not self._await_news(attempt, waited):
                return
            waited = 0.0
        if attempt.result is not None:
            self._listener.finished(attempt.config, attempt.result)
        while self._await_news(attempt, 0.0):
            pass

    def _await_news(self, attempt: Attempt, waited: float) -> bool:
        """Serve commands, acknowledgements and probes until there is news. False if stopped."""
        links = attempt.links
        stuck_at = time.monotonic() + PROBE_AFTER - waited
        news = False
        while True:
            while not self._commands.empty():
                self._obey(self._commands.get())
                if self._attempt is not attempt:
                    return False
                news = True
            if news:
                self._idle = False
                return True
            wait = stuck_at - time.monotonic()
            if wait <= 0:
                self._idle = True
            if wait <= 0 or links.troubled:
                wait = links.until_due()
            news = self._transport.poll(links, wait) if wait > 0 else self._transport.probe(links)
