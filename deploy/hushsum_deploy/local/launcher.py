"""The launcher of a local run. It holds no private key and opens no data."""

import contextlib
import logging
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from hushsum_core.errors import HushsumError, PartyError, error_for
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol.control import WENT_ON_WITHOUT
from hushsum_core.study import Study, check_names, load_graph
from hushsum_core.study.members import Member
from hushsum_core.study.plan import Plan
from hushsum_deploy.local.processes import Pipe, Processes
from hushsum_deploy.local.roles import ROLE_MODULES, CoordinatorRole, Keepsakes, Role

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
        self.parties = list(agents)
        self.graph, self._graph_file = load_graph(settings.graph, self.parties, Path())
        self._agents = agents
        self._analysts = tuple(analysts)
        roles = {name: role for name, role in agents.items() if isinstance(role, Role)}
        self.started = list(roles)
        # By party, for those that may be started again. Set them before the entry.
        self.keepsakes: dict[str, Keepsakes] = {}
        self._names = [*roles, "the coordinator"]
        self._roles = [*roles.values(), coordinator or CoordinatorRole()]
        self._modules = (*ROLE_MODULES, *modules)
        self._events: queue.SimpleQueue[tuple[int, str, Any]] = queue.SimpleQueue()
        self._heard: dict[str, dict[int, Any]] = {"ready": {}, "done": {}, "failed": {}}
        self._pipes: dict[int, Pipe] = {}
        self._readers: dict[int, threading.Thread] = {}
        self._obeyed = threading.Semaphore(0)
        self._absent: set[int] = set()
        self._error: HushsumError | None = None
        self._second_hand: tuple[HushsumError, float] | None = None

    def __enter__(self) -> Self:
        self._processes = [
            Processes(len(self._roles), self._modules, reuse_memory=bool(self._plan))
        ]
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

    def _introduce(self, index: int, pipe: Pipe) -> None:
        self._pipes[index] = pipe
        self._readers[index] = threading.Thread(target=self._read, args=(index, pipe), daemon=True)
        self._readers[index].start()
        keepsakes = self.keepsakes.get(self._names[index]) if index < len(self.started) else None
        self._send(index, (sys.path, self._model and self._model.dimension, keepsakes))
        self._send(index, self._roles[index])

    def _start(self) -> None:
        for index, pipe in enumerate(self._processes[0].pipes):
            self._introduce(index, pipe)
        ready = self._collect("ready", None).values()
        *pids, self.coordinator_pid = (pid for pid, _, _ in ready)
        self.pids: dict[str, int] = dict(zip(self._names, pids, strict=False))
        *started, coordinator = (
            Member(name, key, address)
            for name, (_, key, address) in zip(self._names, ready, strict=True)
        )
        for member in started:
            if member.name in self.keepsakes and member.address is not None:
                self.keepsakes[member.name].address = member.address
        members = iter(started)
        parties = tuple(
            a if isinstance(a, Member) else next(members) for a in self._agents.values()
        )
        self.study = Study(
            self._model,
            self._settings,
            coordinator,
            parties,
            self.graph,
            self._graph_file,
            version=1 if self._model or self._plan else 2,
            analysts=self._analysts,
            plan=self._plan,
        )
        for index in range(len(self._roles)):
            self._send(index, self.study)

    def _end(self) -> None:
        self._error = self._error or PartyError("The cluster was closed before it had a result.")
        for processes in self._processes:
            processes.end()
        for reader in self._readers.values():
            reader.join(_CAUSE_SECONDS)
        # A reader is still there only if an objective left a process of its own on the pipe.
        if not any(reader.is_alive() for reader in self._readers.values()):
            for processes in self._processes:
                processes.close_pipes()

    def _send(self, index: int, message: object) -> None:
        # If the process has died, its reader says so.
        with contextlib.suppress(BrokenPipeError):
            self._pipes[index].send(message)

    def _read(self, index: int, pipe: Pipe) -> None:
        try:
            while True:
                kind, content = pipe.receive()
                if kind == "obeyed":
                    self._obeyed.release()
                elif self._model or self._plan or kind not in ("log", "metrics"):
                    self._events.put((index, kind, content))
                elif kind == "log":
                    # Nobody waits on a standing study, so a queue would only grow.
                    _log.log(content[0], "%s", content[1])
        except Exception:
            self._events.put((index, "gone", None))

    def wait(self, timeout: float | None = None) -> list[Any]:
        """Each started agent's result, in order. Raises the run's error, or TimeoutError."""
        return list(self.results(timeout).values())

    def results(self, timeout: float | None = None) -> dict[str, Any]:
        """By party, without those that were killed or that the run went on without."""
        done = self._collect("done", timeout)
        results = {name: done[index] for index, name in enumerate(self.started) if index in done}
        if not results:
            raise PartyError("Every party that was started is gone. Restart one for the result.")
        return results

    def order(self, name: str, cut: frozenset[str]) -> None:
        """Returns once that party's process is cut off from just these, or has ended."""
        index = self.started.index(name)
        self._send(index, cut)
        while not self._obeyed.acquire(timeout=0.05) and self._readers[index].is_alive():
            pass

    @contextlib.contextmanager
    def expecting_the_end_of(self, name: str) -> Iterator[None]:
        index = self.started.index(name)
        self._absent.add(index)
        yield
        self._readers[index].join(_CAUSE_SECONDS)

    def start_again(self, name: str) -> None:
        """After its end, and unless it has delivered its result."""
        index = self.started.index(name)
        self.check()
        if index not in self._heard["done"]:
            self._absent.discard(index)
            del self._heard["ready"][index]
            self._processes.append(Processes(1, self._modules))
            self._introduce(index, self._processes[-1].pipes[0])
            self.pids[name], _, _ = self._collect("ready", None)[index]
            self._send(index, self.study)

    def check(self) -> None:
        """Raise the error of a process that has failed by now, if any."""
        while not self._events.empty():
            self._take(*self._events.get())
        with contextlib.suppress(TimeoutError):
            self._collect("done", 0)

    def _collect(self, kind: str, timeout: float | None) -> dict[int, Any]:
        deadline = None if timeout is None else time.monotonic() + timeout
        while self._awaited() - self._heard[kind].keys():
            if self._error is not None:
                raise self._error
            # Short waits, because a blocked `get` does not hear Ctrl-C on every system.
            with contextlib.suppress(queue.Empty):
                self._take(*self._events.get(timeout=0.1))
            if self._second_hand is not None and self._error is None:
                error, since = self._second_hand
                running = (
                    self._awaited() - self._heard["done"].keys() - self._heard["failed"].keys()
                )
                if not running or time.monotonic() > since + _CAUSE_SECONDS:
                    self._error = error
            if deadline is not None and time.monotonic() > deadline:
                raise TimeoutError(f"The run has not finished after {timeout:g} s.")
        return dict(sorted(self._heard[kind].items()))

    def _awaited(self) -> set[int]:
        """The processes from which a result must come. The first one says who is in the run."""
        awaited = set(range(len(self._roles))) - self._absent
        for result in self._heard["done"].values() if self._settings.drop_absent else ():
            if isinstance(result, PartyResult):
                members = {self.parties[member] for member in result.members}
                return awaited - {i for i, name in enumerate(self.started) if name not in members}
        return awaited

    def _may_be_dropped(self, index: int) -> bool:
        started = len(self._heard["ready"]) == len(self._roles)
        return self._settings.drop_absent and started and index < len(self.started)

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
            if self._may_be_dropped(index) and message.startswith(WENT_ON_WITHOUT):
                self._absent.add(index)
            elif not second_hand:
                self._error = error
            elif self._second_hand is None or index < len(self._roles) - 1:
                # An agent's account is fuller than the coordinator's.
                self._second_hand = (error, time.monotonic())
        elif kind == "gone" and (index in self._absent or self._may_be_dropped(index)):
            if index not in self._heard["failed"]:
                self._absent.add(index)
        elif kind == "gone" and not any(index in self._heard[end] for end in ("done", "failed")):
            self._error = PartyError(
                f"The process of {self._names[index]} ended without a word: it was killed, "
                "crashed or ran out of memory. Check the system's log, then run again."
            )
