"""What each local process does. A role is described in the launcher and played in the child."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hushsum_agent.owner.policy import RISKS, Policy
from hushsum_agent.run.tasks import Task
from hushsum_agent.transport.sockets import LOOPBACK, listen_on, run_loop
from hushsum_core.methods import METHODS
from hushsum_core.study import Study
from hushsum_core.study.members import Address

if TYPE_CHECKING:
    from hushsum_agent.run.agent import Agent
    from hushsum_coordinator.coordinator import Planner
    from hushsum_keydist.identity import Identity

# What the roles import late, so that the launcher does not pay for ZeroMQ and cryptography.
ROLE_MODULES = (
    "hushsum_agent.run.agent",
    "hushsum_agent.transport.direct",
    "hushsum_coordinator.server",
    "numpy.random",
)
# One user owns all the data of a local run, and has chosen its method.
OWN_RUN = Policy(min_parties=2, allow_methods=tuple(METHODS), allow_settings=tuple(RISKS))


@dataclass
class Keepsakes:
    """What outlives a party's process: a folder, its address and the parties it is cut off from."""

    folder: Path
    address: Address = LOOPBACK
    cut: frozenset[str] = frozenset()


class Role(ABC):
    keepsakes: Keepsakes | None = None

    @abstractmethod
    def bind(self, dimension: int | None) -> Address: ...

    @abstractmethod
    def play(self, study: Study, identity: "Identity", report: Callable[[object], None]) -> object:
        """Take part in the run. `report` sends progress to the launcher."""

    @property
    def was_told(self) -> bool:
        """Whether the error that `play` raised only repeats another process's."""
        return True


@dataclass
class AgentRole(Role):
    task: Task
    _agent: "Agent | None" = None

    def bind(self, dimension: int | None) -> Address:
        from hushsum_agent.transport.direct import DirectTransport

        listen = LOOPBACK if self.keepsakes is None else self.keepsakes.address
        self.transport = DirectTransport(listen, dimension)
        return self.transport.address

    def make_agent(self, study: Study, identity: "Identity") -> "Agent":
        from hushsum_agent.run.agent import Agent, find_party
        from hushsum_agent.run.checkpoint import Checkpoint

        checkpoint = None
        if self.keepsakes is not None:
            checkpoint = Checkpoint(self.keepsakes.folder, study, find_party(study, identity))
        return Agent(
            study, identity, self.task, self.transport, policy=OWN_RUN, checkpoint=checkpoint
        )

    def play(self, study: Study, identity: "Identity", report: Callable[[object], None]) -> object:
        self._agent = self.make_agent(study, identity)
        return run_loop(self._agent.run())

    @property
    def was_told(self) -> bool:
        return self._agent is not None and self._agent.told


@dataclass
class CoordinatorRole(Role):
    planner: "Planner | None" = None

    def bind(self, dimension: int | None) -> Address:

        self._listener = listen_on(LOOPBACK)
        return Address(*self._listener.getsockname())

    def play(self, study: Study, identity: "Identity", report: Callable[[object], None]) -> object:
        from hushsum_coordinator.server import run_coordinator

        return run_loop(run_coordinator(study, identity, self._listener, report, self.planner))
