"""The launcher of a local run. It holds no private key and opens no data."""

import contextlib
import logging
import queue
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from hushsum_core.errors import HushsumError, PartyError, error_for
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.study import Study, check_names, load_graph
from hushsum_core.study.members import Member
from hushsum_core.study.plan import Plan
from hushsum_deploy.local.processes import Processes
from hushsum_deploy.local.roles import ROLE_MODULES, CoordinatorRole, Role

# How long to wait for a failure's first-hand account once a second-hand one has come.
_CAUSE_SECONDS = 3.0

_log = logging.getLogger("hushsum")


class LocalRun:
    """A study's processes on this machine, which are running on entry and gone on exit.

    They use throwaway identities, and the same handshake and links as across machines.
    A party given as a `Member` is not started: the caller runs that agent itself.
    `modules` are imported once for all agents. `on_metrics` is called from within `wait`.
    The `model` may be a plan. With none it is a standing study, which runs until the exit.
    """

    def __init__(
        self,
        model: Model | Plan | None,
        settings: Settings,
        agents: Mapping[str, Role | Member],
        *,
        modules: Sequence[str] = (),
        coordinator: Role | None = None,
        analysts: Sequence[Member] = (),
        on_metrics: Callable[[Any], None] = lambda metrics: None,
    ) -> None:
        check_names(list(agents), [analyst.name for analyst in analysts])
        self._model = model if isinstance(model, Model) else None
        self._plan = model if isinstance(model, Plan) else None
        self._settings = settings
        self._on_metrics = on_metrics
        self._graph = load_graph(settings.graph, list(agents), Path())
        self._agents = agents
        self._analysts = tuple(analysts)
        roles = {name: role for name, role in agents.items() if isinstance(role, Role)}
        self._names = [*roles, "the coordinator"]
        self._roles = [*roles.values(), coordinator or CoordinatorRole()]
        self._modules = (*ROLE_MODULES, *modules)
        self._events: queue.SimpleQueue[tuple[int, str, Any]] = queue.SimpleQueue()
        self._heard: dict[str, dict[int, Any]] = {"ready": {}, "done": {}, "failed": {}}
        self._readers: list[threading.Thread] = []
        self._error: HushsumError | None = None
        self._second_hand: tuple[HushsumError, float] | None = None

    def __enter__(self) -> Self:
        self._processes = Processes(len(self._roles), self._modules)
        try:
            self._start()
        except BaseException:
            self._end()
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._end()

    def _start(self) -> None:
        for index, role in enumerate(self._roles):
            self._readers.append(threading.Thread(target=self._read, args=(index,), daemon=True))
            self._readers[-1].start()
            self._send(index, (sys.path, self._model and self._model.dimension))
            self._send(index, role)
        ready = self._collect("ready", None)
        *pids, self.coordinator_pid = (pid for pid, _, _ in ready)
        self.pids: dict[str, int] = dict(zip(self._names, pids, strict=False))
        *started, coordinator = (
            Member(name, key, address)
            for name, (_, key, address) in zip(self._names, ready, strict=True)
        )
        members = iter(started)
        parties = tuple(
            a if isinstance(a, Member) else next(members) for a in self._agents.values()
        )
        self.study = Study(
            self._model,
            self._settings,
            coordinator,
            parties,
            *self._graph,
            version=1 if self._model or self._plan else 2,
            analysts=self._analysts,
            plan=self._plan,
        )
        for index in range(len(self._roles)):
            self._send(index, self.study)

    def _end(self) -> None:
        self._error = self._error or PartyError("The cluster was closed before it had a result.")
        self._processes.end()
        for reader in self._readers:
            reader.join(_CAUSE_SECONDS)
        # A reader is still there only if an objective left a process of its own on the pipe.
        if not any(reader.is_alive() for reader in self._readers):
            self._processes.close_pipes()

    def _send(self, index: int, message: object) -> None:
        # If the process has died, its reader says so.
        with contextlib.suppress(BrokenPipeError):
            self._processes.pipes[index].send(message)

    def _read(self, index: int) -> None:
        try:
            while True:
                kind, content = self._processes.pipes[index].receive()
                if self._model or self._plan or kind not in ("log", "metrics"):
                    self._events.put((index, kind, content))
                elif kind == "log":
                    # Nobody waits on a standing study, so a queue would only grow.
                    _log.log(content[0], "%s", content[1])
        except Exception:
            self._events.put((index, "gone", None))

    def wait(self, timeout: float | None = None) -> list[Any]:
        """Each started agent's result, in order. Raises the run's error, or TimeoutError."""
        return self._collect("done", timeout)[:-1]

    def check(self) -> None:
        """Raise the error of a process that has failed by now, if any."""
        with contextlib.suppress(TimeoutError):
            while not self._events.empty():
                self._collect("done", 0)

    def _collect(self, kind: str, timeout: float | None) -> list[Any]:
        deadline = None if timeout is None else time.monotonic() + timeout
        while len(self._heard[kind]) < len(self._roles):
            if self._error is not None:
                raise self._error
            # Short waits, because a blocked `get` does not hear Ctrl-C on every system.
            with contextlib.suppress(queue.Empty):
                self._take(*self._events.get(timeout=0.1))
            if self._second_hand is not None and self._error is None:
                error, since = self._second_hand
                ended = len(self._heard["done"]) + len(self._heard["failed"])
                if ended == len(self._roles) or time.monotonic() > since + _CAUSE_SECONDS:
                    self._error = error
            if deadline is not None and time.monotonic() > deadline:
                raise TimeoutError(f"The run has not finished after {timeout:g} s.")
        return [self._heard[kind][index] for index in range(len(self._roles))]

    def _take(self, index: int, kind: str, content: Any) -> None:
        if kind in self._heard:
            self._heard[kind][index] = content
        if kind == "metrics":
            self._on_metrics(content)
        elif kind == "log":
            # The coordinator's warnings only repeat what the agents tell first hand.
            coordinator = index == len(self._roles) - 1
            _log.log(logging.INFO if coordinator else content[0], "%s", content[1])
        elif kind == "failed":
            exit_code, message, second_hand = content
            error = error_for(exit_code, message)
            if not second_hand:
                self._error = error
            elif self._second_hand is None or index < len(self._roles) - 1:
                # An agent's account is fuller than the coordinator's.
                self._second_hand = (error, time.monotonic())
        elif kind == "gone" and not any(index in self._heard[end] for end in ("done", "failed")):
            self._error = PartyError(
                f"The process of {self._names[index]} ended without a word: it was killed, "
                "crashed or ran out of memory. Check the system's log, then run again."
            )
