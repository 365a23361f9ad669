"""Simulated processes: the real session, coordinator, attempts and checkpoints, with no sockets."""

from functools import partial

from faults.sim_world import Wire
from hushsum_agent.run.attempt import Attempt
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_agent.run.session import Session
from hushsum_coordinator.coordinator import Coordinator
from hushsum_core.errors import HushsumError, PartyError
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control
from hushsum_core.protocol.timeouts import PROBE_AFTER, Deadline
from hushsum_deploy.local.roles import OWN_RUN
from hushsum_keydist.channel import Caller, answer

BEAT = 1.0


class SimCoordinator:
    def __init__(self, world, study, identity):
        self._world, self._identity = world, identity
        self.coordinator, self.alive, self._wires = Coordinator(study, world.now), True, []
        world.coordinator = self
        self._tick()

    def _tick(self):
        self.coordinator.tick(self._world.now)
        if self.coordinator.over:
            self.kill()
        self._world.after(BEAT, self, self._tick)

    def accept(self, greeting):
        met = answer(self.coordinator.study, self._identity, greeting)
        wire = Wire(self._world, met.party, met.channel, control.read_to_coordinator)
        wire.on_message = partial(self._receive, met.party, wire)
        wire.on_close = partial(self.coordinator.leave, met.party, wire)
        self._wires.append(wire)
        return met.reply, wire

    def _receive(self, party, wire, message):
        if not isinstance(message, control.Join):
            self.coordinator.receive(party, wire, message, self._world.now)
        elif not self.coordinator.join(party, wire, message, self._world.now):
            wire.close()

    def kill(self):
        self.alive = False
        for wire in self._wires:
            wire.close()


class SimAgent:
    """It is its session's engine and its attempt's transport. `ending` is what `run` would give."""

    def __init__(self, world, study, identity, party, task, folder):
        self._world, self._study, self._identity = world, study, identity
        self._party, self._task, self._timeouts = party, task, study.timeouts
        self._checkpoint = Checkpoint(folder, study, party)
        self._session = Session(study, identity, party, OWN_RUN, self._checkpoint, self)
        self._silence, self._heard_at = Deadline(self._timeouts.patience, world.now), world.now
        self.alive, self.ending, self.wire = True, None, None
        self._attempt, self._moved = None, False
        # Reading the data takes a while.
        self._busy_until = world.now + world.rng.random() * world.rng.choice((0, 2))
        world.agents[party] = self
        self._compute(self._load)
        self._call()
        self._beat()
        self._probe()

    def kill(self):
        self.alive = False
        if self.wire is not None:
            self.wire.close()

    def _guard(self, action, *arguments):
        try:
            action(*arguments)
        except HushsumError as error:
            if self.wire is not None and not self._session.ended:
                self.wire.send(control.Failed(error.public))
            self._exit(error)
        else:
            if self._session.ended:
                self._exit(None)

    def _exit(self, error):
        self.kill()
        try:
            self.ending = self._session.conclude(error)
            self._checkpoint.discard()
        except HushsumError as failure:
            self.ending = failure

    # The event loop's side.

    def _call(self):
        world, self.wire = self._world, None
        hub = world.coordinator
        if hub is None or not hub.alive or self._party in world.cut_off:
            world.after(0.5, self, self._call)
            return
        caller = Caller(self._study, self._identity, self._study.names[self._party])
        reply, theirs = hub.accept(caller.greeting)
        self.wire = wire = Wire(world, self._party, caller.finish(reply), control.read_to_agent)
        wire.other, theirs.other, self._heard_at = theirs, wire, world.now
        wire.on_message, wire.on_close = self._hear, partial(world.after, 0.1, self, self._call)
        self._session.connected(wire.send)

    def _hear(self, message):
        self._heard_at = self._world.now
        self._silence.reset(self._world.now)
        if not isinstance(message, control.AlreadyConnected):
            self._guard(self._session.receive, message)

    def _beat(self):
        if self._silence.expired(self._world.now):
            self._exit(PartyError("The coordinator stayed away."))
        elif self.wire is not None:
            if self._world.now > self._heard_at + self._timeouts.reconnect:
                self.wire.close()
            attempt = self._attempt
            self.wire.send(
                attempt.heartbeat(computing=False) if attempt else control.Heartbeat("joining")
            )
        self._world.after(BEAT, self, self._beat)

    # The computing thread's side, which lags behind the session.

    def _compute(self, action, *arguments):
        self._busy_until = max(self._busy_until, self._world.now + self._world.latency())
        self._world.at(self._busy_until, self, self._guard, action, *arguments)

    def _post(self, action, *arguments):
        self._world.after(self._world.latency(), self, self._guard, action, *arguments)

    def _load(self):
        self._checkpoint.open(self._task.open(self._study, OWN_RUN, ""))
        self._post(self._session.loaded)

    def dial(self, calls):
        self.stop()

    def stop(self):
        self._compute(setattr, self, "_attempt", None)

    def start(self, config):
        self._compute(self._start, config)

    def put_window(self, window):
        self._compute(self._put_window, window)

    def _start(self, config):
        self._members = config.members
        self._world.counts["resumed"] += config.resume is not None
        want = partial(self._post, self._session.want_window, config)
        self._attempt = Attempt(config, self._task, self, want, lambda: self._world.now)
        for receiver in self._attempt.links.out_links:
            self.transmitter(receiver)(self._attempt.links.challenge(receiver))
        self._advance()

    def _put_window(self, window):
        if self._attempt is not None:
            self._attempt.net.schedule.put(window.traffic, window.index, window.bits)
            self._advance()

    def _advance(self):
        attempt, self._moved = self._attempt, True
        if attempt.result is None and attempt.advance():
            if isinstance(attempt.result, PartyResult):
                self._checkpoint.keep_result(attempt.result)
            self._post(self._session.finished, attempt.config, attempt.result)

    def _probe(self):
        if self._attempt is not None and (self._attempt.links.troubled or not self._moved):
            self._attempt.links.probe()
        self._moved = False
        self._world.after(PROBE_AFTER, self, self._probe)

    def transmitter(self, receiver):
        carry, party = self._world.carry, self._party
        return partial(carry, party, self._members[receiver], "on_record", (party, receiver))

    def reply(self, route, record):
        self._world.carry(self._party, route[0], "on_ack", route[1], record)

    def on_record(self, route, record):
        if self._attempt is not None and self._attempt.links.receive(route, record):
            self._world.happened("data")
            self._guard(self._advance)

    def on_ack(self, receiver, record):
        links = self._attempt and self._attempt.links
        if links and receiver in links.out_links and links.receive_ack(receiver, record):
            self._guard(self._advance)
