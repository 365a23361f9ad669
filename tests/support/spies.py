"""Real agent and coordinator processes that also hand back what passed through them."""

import asyncio
from dataclasses import dataclass, field

from msgspec.structs import replace

from hushsum_agent.run.agent import Agent
from hushsum_agent.run.attempt import Attempt
from hushsum_agent.run.tasks import SensorTask
from hushsum_agent.transport.direct import DirectTransport
from hushsum_coordinator.attempt import AttemptState
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.protocol import control
from hushsum_core.study.members import parse_address
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import OWN_RUN, AgentRole, CoordinatorRole
from hushsum_keydist.derive import EphemeralKey

DATA_SEED = 7


@dataclass
class Log:
    iterates: list = field(default_factory=list)
    plaintexts: list = field(default_factory=list)
    records: list = field(default_factory=list)
    secrets: list = field(default_factory=list)
    result: object = None


class SpiedAgent(AgentRole):
    """Others dial `front` if it is set, and the agent listens at `back`."""

    front = back = None

    def bind(self, dimension):
        if self.front is None:
            return super().bind(dimension)
        self.transport = DirectTransport(parse_address(self.back, "back"), dimension)
        return parse_address(self.front, "front")

    def make_agent(self, study, identity):
        return Agent(
            study, identity, self.task, self.transport, policy=OWN_RUN, make_attempt=self.spy
        )

    def spy(self, config, task, transport, *rest):
        keys, log = config.keys, self.log
        attempt = Attempt(config, task, self, *rest)
        attempt.party.observe = lambda _, x: log.iterates.append(x)
        log.secrets += [keys._shared_key, *keys._pair_secrets.values()]
        for receiver, out_link in attempt.links.out_links.items():
            log.secrets.append(keys.link(keys.me, receiver)[0])

            def send(plaintext, receiver=receiver, send=out_link.send):
                log.plaintexts.append((receiver, bytes(plaintext)))
                send(plaintext)

            out_link.send = send
        return attempt

    def transmitter(self, receiver):
        return lambda record: self.transmit(receiver, bytes(record))

    def transmit(self, receiver, record):
        self.log.records.append(record)
        self.transport.transmitter(receiver)(record)

    def reply(self, route, record):
        self.transport.reply(route, record)

    def play(self, study, identity, report):
        self.log = Log()
        self.log.result = super().play(study, identity, report)
        return self.log


class MeddledAgent(SpiedAgent):
    """On a hostile network: each record arrives changed, then true, then again, and elsewhere."""

    def transmit(self, receiver, record):
        for version in (record[:-20] + bytes([record[-20] ^ 1]) + record[-19:], record, record):
            super().transmit(receiver, version)
        for other in self.transport.dealers.keys() - {receiver}:
            super().transmit(other, record)


class SpiedCoordinator(CoordinatorRole):
    def play(self, study, identity, report):
        read = control.read_to_coordinator

        def report_and_read(data):
            report(bytes(data))
            return read(data)

        control.read_to_coordinator = report_and_read
        return super().play(study, identity, lambda metrics: None)


class KeySwappingCoordinator(CoordinatorRole):
    """It gives everyone else its own key in place of party 1's."""

    def play(self, study, identity, report):
        def begin(attempt):
            true = list(attempt.hellos.values())
            false = [true[0], replace(true[1], ephemeral_key=EphemeralKey().public), *true[2:]]
            for party in attempt.members:
                attempt._tell(party, control.Begin(tuple(true if party == 1 else false)))

        AttemptState.begin = begin
        return super().play(study, identity, report)


def sensors(count=6, kind=SpiedAgent):
    return {f"s{place}": kind(SensorTask(DATA_SEED, place, 3)) for place in range(count)}


async def run_processes(agents, coordinator=None, on_metrics=lambda metrics: None, **run):
    """The study and each agent's log."""

    def block():
        parts = (Model(dimension=2), Settings(**({"graph": "chords"} | run)), agents)
        with LocalRun(*parts, coordinator=coordinator, on_metrics=on_metrics) as local:
            return local.study, local.wait(120)

    return await asyncio.to_thread(block)
