"""The computing thread: it loads the data, then runs attempts over the links.

It is apart from the event loop, so signs of life go out during a slow gradient. That also lets
it block in `receive`, which is faster than any callback.

A program has a thread of its own, which uses the links itself during a call, since handing each
call over would take longer than a round. Whichever thread holds the baton may use them.
"""

import queue
import threading
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from hushsum_agent.run.attempt import Attempt, AttemptConfig
from hushsum_agent.run.program import Stopped
from hushsum_agent.run.tasks import Task
from hushsum_agent.transport import Peers, Transport
from hushsum_core.errors import HushsumError, InputError
from hushsum_core.methods.calls import MissedCalls
from hushsum_core.methods.party import Party
from hushsum_core.models.results import PartyResult
from hushsum_core.network import Steps, T
from hushsum_core.network.totals import JointError
from hushsum_core.protocol import control
from hushsum_core.protocol.timeouts import PROBE_AFTER, Timeouts
from hushsum_core.study.members import Member

_STOP = "stop"
_QUIT = "quit"
_HAND_OVER = "hand over"
# The worker looks after the links once a program has made no call for this long.
_PAUSE_SECONDS = 0.01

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
        self._waited = 0.0
        self._baton = threading.Lock()
        self._calls = 0
        self._calling = False
        self._in_program = False
        self._failure: BaseException | None = None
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
        between_calls = self._in_program and not self._calling
        return attempt.heartbeat(computing=between_calls or not self._idle)

    def relative_error(self) -> float | None:
        latest = [] if (attempt := self._attempt) is None else attempt.party.history[-1:]
        return latest[0][1] if latest else None

    def _main(self) -> None:
        try:
            # Overflow is found by looking at the numbers, not by warnings.
            with np.errstate(all="ignore"):
                self._listener.load()
                self._loading = False
                if self._task.has_program:
                    self._attend_program()
                while (attempt := self._await_attempt()) is not None:
                    self._finish(attempt)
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
            self._start(self._attempt)
        elif command != _HAND_OVER:
            self._attempt = None
            self._quitting = command == _QUIT
            self._transport.connect({} if isinstance(command, str) else command, self._timeouts)

    def _start(self, attempt: Attempt) -> None:
        receive = self._transport.receive
        links = attempt.links

        def fetch() -> bool:
            """The common case. All else is `_await_news`'s."""
            if (news := receive(links)) is None:
                self._waited = self._timeouts.tick
                return False
            return news

        attempt.net.fetch = fetch
        self._idle = False
        self._transport.start(links)

    def _await_attempt(self) -> Attempt | None:
        """None if it is time to quit."""
        # A command whose wake-up call was swallowed must not wait for the next silence.
        while not self._quitting and (self._attempt is None or not self._commands.empty()):
            self._obey(self._commands.get())
        return self._attempt

    def _finish(self, attempt: Attempt) -> None:
        """Make the task's last call, and stay until the attempt is stopped."""
        while not attempt.advance():
            if not self._await_news(attempt):
                return
        if attempt.result is not None:
            self._listener.finished(attempt.config, attempt.result)
        while self._await_news(attempt):
            pass

    def _attend_program(self) -> None:
        """Answer pings and carry others' records whenever the program is between calls."""
        self._in_program = True
        threading.Thread(target=self._run_program, name="hushsum-program", daemon=True).start()
        while self._in_program:
            calls = self._calls
            time.sleep(_PAUSE_SECONDS)
            if not self._calling and calls == self._calls:
                with self._baton:
                    self._serve_between_calls()
        if self._failure is not None:
            raise self._failure
        self._idle = False

    def _serve_between_calls(self) -> None:
        try:
            while self._in_program and not (self._calling or self._quitting):
                if self._attempt is None:
                    self._obey(self._commands.get())
                else:
                    self._await_news(self._attempt)
        except BaseException as error:
            self._failure = error
        if self._quitting or self._failure is not None:
            self._in_program = False

    def _run_program(self) -> None:
        try:
            self._task.run_program(self._perform)
        except Stopped:
            pass
        except BaseException as error:
            self._failure = self._failure or error
        self._in_program = False
        self._interrupt(_HAND_OVER)

    def _perform(self, call: Callable[[Party], Steps[T]]) -> T:
        """From the program's thread. After any error but a joint one, the links are out of step."""
        if self._calling:
            raise InputError(
                "A call was made during another. Make them one at a time, and none from an "
                "objective or a callback.",
                public="it made a call during another",
            )
        self._calling = True
        if not self._baton.acquire(blocking=False):
            self._interrupt(_HAND_OVER)
            self._baton.acquire()
        try:
            self._idle = False
            with np.errstate(all="ignore"):
                while self._in_program and (attempt := self._await_attempt()) is not None:
                    steps = call(attempt.party)
                    next(steps)
                    while self._await_news(attempt):
                        next(steps)
        except StopIteration as finished:
            answer: T = finished.value
            return answer
        except (JointError, MissedCalls):
            raise
        except BaseException as error:
            self._failure = self._task.blame(error)
            self._in_program = False
        finally:
            self._calls += 1
            self._calling = False
            self._baton.release()
        raise Stopped

    def _await_news(self, attempt: Attempt) -> bool:
        """Serve commands, acknowledgements and probes until there is news. False if stopped."""
        links = attempt.links
        stuck_at = time.monotonic() + PROBE_AFTER - self._waited
        self._waited = 0.0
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
