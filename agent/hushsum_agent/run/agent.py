"""One party's agent: the event loop's side, which ties session, worker and client together."""

import asyncio
import contextlib
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from hushsum_agent.owner.policy import Policy, check_study, policy_in
from hushsum_agent.run.attempt import Attempt, AttemptConfig
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.run.session import Session
from hushsum_agent.run.tasks import Task
from hushsum_agent.run.worker import Worker
from hushsum_agent.transport import Transport
from hushsum_agent.transport.client import CONNECTION_TROUBLE, CoordinatorClient, call_coordinator
from hushsum_agent.transport.routes import Routes
from hushsum_agent.transport.sockets import describe_trouble
from hushsum_core.errors import HushsumError, InputError, PartyError, listed
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER, Deadline
from hushsum_core.study import Study
from hushsum_keydist.identity import Identity

_REDIAL_SECONDS = 0.1
_DIAGNOSIS_SECONDS = 4.0
# The longest that a failing agent waits to tell the coordinator why.
_FAREWELL_SECONDS = 5.0
# A worker that takes longer to end is inside a slow gradient, and frees the port after it.
_WORKER_END_SECONDS = 1.0


@dataclass(frozen=True)
class Status:
    """An agent's progress, for its owner's display. `missing` may name the coordinator."""

    heartbeat: control.Heartbeat
    missing: tuple[str, ...]
    relative_error: float | None
    hold_up: str


def find_party(study: Study, identity: Identity) -> int:
    party = study.place_of(identity.public)
    if party is None:
        whose = "the coordinator's" if identity.public == study.coordinator.key else "different"
        raise InputError(
            f"This key is {whose}: it belongs to none of the study's parties "
            f"({listed(study.names, 20)}). Give your own key file, or put its public key in "
            "the study."
        )
    return party


def load_task(study: Study, party: int, task: Task, policy: Policy) -> bytes:
    policy = policy_in(study, policy)
    check_study(policy, study)
    return task.open(study, policy, study.names[party])


class Agent:
    """One party's process. It closes `transport`. `told` says that a failure is second-hand.

    A standing site lends it `routes` that are running, and a `client` that is connected.
    """

    def __init__(
        self,
        study: Study,
        identity: Identity,
        task: Task,
        transport: Transport,
        *,
        policy: Policy,
        checkpoint: Checkpoint | None = None,
        on_status: Callable[[Status], None] = lambda status: None,
        on_loaded: Callable[[], None] = lambda: None,
        make_attempt: Callable[..., Attempt] = Attempt,
        routes: Routes | None = None,
        client: CoordinatorClient | None = None,
    ) -> None:
        self._study = study
        self._identity = identity
        self._task = task
        self._transport = transport
        self._policy = policy
        # A program's state is its own, and the others tell it where to go on.
        self._checkpoint = checkpoint = None if task.has_program else checkpoint
        self._on_status = on_status
        self._on_loaded = on_loaded
        self._party = find_party(study, identity)
        self._timeouts = study.timeouts
        self._name = study.names[self._party]
        self._routes = routes or Routes(study, identity, study.parties[self._party])
        self._routing = (
            contextlib.nullcontext() if routes else self._routes.running(transport.address)
        )
        self._lent_client = client
        self._causes: dict[int, str] = {}
        self._worker = Worker(
            transport, self._routes.for_zeromq, task, self._timeouts, self, make_attempt
        )
        self._session = Session(
            study, identity, self._party, policy, checkpoint, self._worker, program=task.has_program
        )
        task.detours = self._session.detours
        self._client: CoordinatorClient | None = None
        self._trouble = ""
        self._duplicate_refusals = self._rejected = 0

    @property
    def told(self) -> bool:
        return self._session.ended

    async def run(self) -> PartyResult:
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[HushsumError] = self._loop.create_future()
        self._silence = Deadline(self._timeouts.patience, time.monotonic())
        self._worker.thread.start()
        failure = None
        try:
            with self._transport.authenticating(self._session.admits):
                async with self._routing:
                    await self._take_part()
        except HushsumError as error:
            failure = error
        finally:
            await self._shut_down()
        result = self._session.conclude(failure)
        usage = replace(result.usage, refused=result.usage.refused + self._rejected)
        return replace(result, usage=usage, detours=self._session.detours.all)

    async def _take_part(self) -> None:
        jobs = [asyncio.create_task(job) for job in (self._call(), self._beat(), self._diagnose())]
        try:
            waits: list[asyncio.Future[Any]] = [*jobs, self._failure]
            done, _ = await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            if self._failure in done:
                await asyncio.wait(jobs[:1], timeout=_FAREWELL_SECONDS)
                raise self._failure.result()
            done.pop().result()
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)

    async def _shut_down(self) -> None:
        self._failure.cancel()
        self._worker.quit()
        self._transport.stop_accepting()
        await asyncio.to_thread(self._worker.thread.join, _WORKER_END_SECONDS)

    async def stopped(self) -> None:
        """After `run`: until even a slow gradient has ended, and the port is free."""
        await asyncio.to_thread(self._worker.thread.join)

    async def _call(self) -> None:
        """Stay connected to the coordinator until the run has ended."""
        while not self._session.ended:
            try:
                async with self._connect() as client:
                    if await self._converse(client):
                        return
            except CONNECTION_TROUBLE as error:
                self._client = None
                self._trouble = describe_trouble(error)
                if self._failure.done():
                    return
                if self._routes.relayed:
                    # A proxy's keeper would not thank us for ten calls a second.
                    await asyncio.sleep(4 * _REDIAL_SECONDS)
            finally:
                self._client = None
            await asyncio.sleep(_REDIAL_SECONDS)

    def _connect(self) -> contextlib.AbstractAsyncContextManager[CoordinatorClient]:
        if self._lent_client is not None:
            return contextlib.nullcontext(self._lent_client)
        patience = self._timeouts.reconnect
        return call_coordinator(self._study, self._identity, self._name, self._routes, patience)

    async def _converse(self, client: CoordinatorClient) -> bool:
        """True when there is nothing more to say; False to call again."""
        session = self._session
        self._client = client
        session.connected(client.send)
        if self._failure.done():
            self._report_failure()
        while not session.ended:
            message = await client.receive(self._timeouts.reconnect, control.read_to_agent)
            self._silence.reset(time.monotonic())
            if isinstance(message, control.AlreadyConnected):
                self._note_duplicate()
                return False
            self._duplicate_refusals = 0
            if self._failure.done() and isinstance(message, control.End):
                return True
            self._guard(session.receive, message)
        return True

    def _note_duplicate(self) -> None:
        """A dead process with this key is replaced after a short silence. A live one is not."""
        self._duplicate_refusals += 1
        if self._duplicate_refusals * _REDIAL_SECONDS > TAKEOVER_AFTER + 1:
            raise InputError(
                f"Another process with {self._name}'s key is already taking part. Stop that one "
                "first, if it is left from an earlier run."
            )

    async def _beat(self) -> None:
        where = self._routes.where(self._study.coordinator)
        while not self._silence.expired(time.monotonic()):
            heartbeat = self._send_heartbeat()
            missing = self._session.missing
            if self._client is None:
                cause = f" ({self._trouble})" if self._trouble else ""
                missing = (f"the coordinator {where}{cause}",)
            error = self._worker.relative_error()
            hold_up = self._session.hold_up
            self._on_status(Status(heartbeat, missing, error, hold_up))
            await asyncio.sleep(self._timeouts.heartbeat)
        raise PartyError(
            f"The coordinator {where} stayed away for more than {self._timeouts.timeout:g} s "
            f"({self._trouble or 'no answer'}). Check that it runs and can be reached, then start "
            "this agent again."
        )

    async def _diagnose(self) -> None:
        """ZeroMQ never says why it cannot connect, so dial the silent receivers by hand."""

        async def cause(receiver: int) -> str:
            try:
                await self._routes.try_to_reach(self._study.parties[receiver], _DIAGNOSIS_SECONDS)
            except OSError as error:
                return describe_trouble(error)[:300]
            return "it takes connections, but nothing comes back"

        while True:
            silent = [
                r for r in self._worker.heartbeat().unanswered if r in self._session.to_diagnose
            ]
            self._causes = dict(zip(silent, await asyncio.gather(*map(cause, silent)), strict=True))
            await asyncio.sleep(_DIAGNOSIS_SECONDS / 2 if silent else self._timeouts.heartbeat)

    def _send_heartbeat(self) -> control.Heartbeat:
        heartbeat = self._worker.heartbeat()
        self._rejected = self._transport.count_rejected()
        heartbeat = replace(
            heartbeat,
            refused=heartbeat.refused + self._rejected,
            causes=tuple(self._causes.items()),
        )
        if self._client is not None and not self._failure.done():
            self._client.send(heartbeat)
        return heartbeat

    def _guard(self, action: Callable[..., object], *arguments: object) -> None:
        """Run a step of the session on the event loop. Its error becomes the run's."""
        if not self._failure.done():
            try:
                action(*arguments)
            except HushsumError as error:
                self._failure.set_result(error)
                self._report_failure()

    def _report_failure(self) -> None:
        if self._client is not None and not self._session.ended:
            error = self._failure.result()
            self._client.send(control.Failed(error.public, isinstance(error, InputError)))

    def _post(self, action: Callable[..., object], *arguments: object) -> None:
        # The loop is closed if a slow gradient has outlived the run.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._guard, action, *arguments)

    # The worker's `Listener`, called from the computing thread.

    def load(self) -> None:
        fingerprint = load_task(self._study, self._party, self._task, self._policy)
        if self._checkpoint is not None:
            self._checkpoint.open(fingerprint)
        self._on_loaded()
        self._post(self._session.loaded)

    def want_window(self, config: AttemptConfig, traffic: int, index: int) -> None:
        self._post(self._session.want_window, config, traffic, index)

    def finished(self, config: AttemptConfig, result: PartyResult | HushsumError) -> None:
        if self._checkpoint is not None and isinstance(result, PartyResult):
            self._checkpoint.keep_result(result)
        # The coordinator takes no more heartbeats once every party is done.
        self._post(self._send_heartbeat)
        self._post(self._session.finished, config, result)

    def crashed(self, error: BaseException) -> None:
        def fail() -> None:
            if isinstance(error, HushsumError):
                raise error
            trace = "".join(traceback.format_exception(error)).rstrip()
            raise PartyError(
                f"The computation at {self._name} raised an exception:\n{trace}",
                public="its computation raised an exception, whose traceback is in its own log",
            ) from error

        self._post(fail)
