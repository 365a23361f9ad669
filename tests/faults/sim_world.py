"""Simulated time, a lossy network and control connections that can be reset."""

import heapq
from collections import Counter, defaultdict
from itertools import count

from hushsum_core.protocol import control

# Far beyond any schedule's honest length, in simulated seconds.
HORIZON = 20_000


class World:
    """Faults are tied to the n-th event of a kind, so that they land in short phases too."""

    def __init__(self, rng, *, loss=0.0, repeats=0.0, stragglers=0.0):
        self.rng, self.now = rng, 0.0
        self.loss, self.repeats, self.stragglers = loss, repeats, stragglers
        self.counts, self.triggers = Counter(), defaultdict(list)
        self.agents, self.coordinator, self.cut_off = {}, None, set()
        # The edges that are out of order, each with a count of the faults that hold it down.
        self.broken = Counter()
        self._events, self._order = [], count()

    def after(self, delay, owner, action, *arguments):
        """The action is void if its owner has died by then."""
        self.at(self.now + delay, owner, action, *arguments)

    def at(self, time, owner, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), owner, action, arguments))

    def run(self):
        while self._events:
            self.now, _, owner, action, arguments = heapq.heappop(self._events)
            assert self.now < HORIZON, "the run hangs"
            if owner is None or owner.alive:
                action(*arguments)

    def latency(self):
        slow = self.rng.random() < self.stragglers
        return self.rng.random() * (0.6 if slow else 0.004)

    def happened(self, kind):
        self.counts[kind] += 1
        for fault in self.triggers.pop((kind, self.counts[kind]), ()):
            self.after(self.rng.random() * 0.003, None, fault)

    def carry(self, sender, receiver, port, *arguments):
        """A link record, which reaches whichever process has the receiver's address by then."""
        if sender in self.cut_off or receiver in self.cut_off or self.rng.random() < self.loss:
            return
        # An acknowledgement comes back on the edge's own connection.
        if self.broken[(sender, receiver) if port == "on_record" else (receiver, sender)]:
            return
        for _ in range(1 + (self.rng.random() < self.repeats)):
            self.after(self.latency(), None, self._arrive, receiver, port, arguments)

    def _arrive(self, receiver, port, arguments):
        if (agent := self.agents.get(receiver)) is not None and agent.alive:
            getattr(agent, port)(*arguments)


class Wire:
    """One end of a control connection: reliable and in order until it is closed."""

    def __init__(self, world, party, channel, read):
        self._world, self._party, self._channel, self._read = world, party, channel, read
        self.alive, self._clear_at = True, 0.0
        self.other = self.on_message = self.on_close = None

    def send(self, message):
        if self.alive:
            self._in_turn(self.other._receive, self._channel.frame(message))

    def close(self):
        """What this end has sent still arrives. What is on its way here is lost."""
        if self.alive:
            self._in_turn(self.other.drop)
            self.drop()

    def drop(self):
        if self.alive:
            self.alive = False
            self._world.after(0, None, self.on_close)

    def _in_turn(self, action, *arguments):
        world = self._world
        if self._party in world.cut_off:
            # Nothing may follow a gap, so this direction stays silent from now on.
            self._clear_at = None
        if self._clear_at is not None:
            self._clear_at = max(self._clear_at, world.now + world.latency())
            world.at(self._clear_at, self.other, action, *arguments)

    def _receive(self, frame):
        message = self._read(self._channel.open(frame[4:]))
        if not isinstance(
            message, control.Heartbeat | control.Membership | control.AlreadyConnected
        ):
            self._world.happened("control")
        self.on_message(message)
