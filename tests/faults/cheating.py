"""A roster member whose keys are right, and whose messages are not."""

import struct
from dataclasses import dataclass

from hushsum_agent.run.agent import Agent
from hushsum_agent.run.attempt import Attempt
from hushsum_core.protocol import envelope
from hushsum_core.protocol.envelope import DECISION, EXCHANGE, PARTIAL_SUM
from hushsum_deploy.local.roles import OWN_RUN, AgentRole

NAN = struct.pack("<d", float("nan"))

# The kind of message, and what becomes of its round and payload.
CHEATS = {
    "short exchange": (EXCHANGE, lambda number, payload: (number, payload[:-8])),
    "NaN in an exchange": (EXCHANGE, lambda number, payload: (number, NAN + payload[8:])),
    "far exchange": (EXCHANGE, lambda number, payload: (number + 10**9, payload)),
    "short sum": (PARTIAL_SUM, lambda number, payload: (number, payload[:-48])),
    "far sum": (PARTIAL_SUM, lambda number, payload: (2**63, payload)),
    "garbled decision": (DECISION, lambda number, payload: (number, payload[:-1])),
}


@dataclass
class Cheat(AgentRole):
    how: str = ""

    def make_agent(self, study, identity):
        return Agent(
            study,
            identity,
            self.task,
            self.transport,
            policy=OWN_RUN,
            make_attempt=self._make_attempt,
        )

    def _make_attempt(self, *parts):
        attempt = Attempt(*parts)
        for out_link in attempt.links.out_links.values():
            out_link.send = self._spoiling(out_link.send)
        return attempt

    def _spoiling(self, send):
        target, spoil = CHEATS[self.how]

        def spoilt_send(message):
            kind, number, payload = envelope.split(bytes(message))
            if kind == target:
                number, payload = spoil(number, bytes(payload))
            send(envelope.head(kind, number, len(payload)) + payload)

        return spoilt_send
