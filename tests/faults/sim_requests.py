"""One seeded schedule of requests and faults in a standing study, and what must hold after it.

The queue, the analysts, the review with its ledger, and the runs are the real ones.
"""

import json
import random
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

from faults.sim_hosts import BEAT, SimAgent, SimCoordinator
from faults.sim_schedules import FAST_DISK, no_secret_used_twice
from faults.sim_world import Wire, World
from hushsum import HushsumError, InputError, Policy
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.run.analyst import AnalystSession
from hushsum_agent.run.site import _turned_down
from hushsum_coordinator.requests import RequestQueue
from hushsum_core.models.model import Model
from hushsum_core.models.results import PartyResult
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.wire import pack, unpack
from hushsum_keydist.channel import Caller
from hushsum_keydist.requests import Asker, Outcome, seal_answer, verified
from support.keyed import standing_roster
from support.reviews import loader
from support.studies import pooled_fit, synthetic_tables

TABLES = list(synthetic_tables().values())
POLICY = Policy(min_count=3, allow_columns=["y", "a", "b"])
CRAFTED, FORBIDDEN = "y ~ I(a * (b > 50))", "y ~ secret"
FORMULAS = ("y ~ a", "y ~ a + b", "y ~ b", CRAFTED, FORBIDDEN)
FAULTS = ("reset", "partition", "restart_site", "restart_coordinator", "interrupt", "replay")


class SimQueue(SimCoordinator):
    def __init__(self, world, study, identity):
        self._world, self._identity = world, identity
        self.coordinator, self.alive, self._wires = RequestQueue(study, world.now), True, []
        world.coordinator = self
        self._tick()

    def accept(self, greeting):
        reply, wire = super().accept(greeting)
        wire._read = lambda data: unpack(data, control.Join | standing.Upward)
        return reply, wire


class SimRunAgent(SimAgent):
    """Its site carries its talk with the coordinator, which is why it is its own `wire`."""

    def __init__(self, send, world, study, *rest):
        self.send = lambda message: send(standing.InRun(study.request, pack(message)))
        super().__init__(world, study, *rest)

    def _call(self):
        self.wire = self
        self._session.connected(self.send)

    def close(self):
        pass


class SimCaller:
    """It stays connected for its `talker`, as `stay_connected` does."""

    def __init__(self, trial, place, identity, talker):
        self.trial, self.world, self.place, self.identity = trial, trial.world, place, identity
        self.talker, self.alive, self.wire, self.error = talker, True, None, None
        self._process, self._heard_at = self.world.rng.randbytes(16), self.world.now
        self._call()
        self._beat()

    def _call(self):
        world, study, hub = self.world, self.trial.study, self.world.coordinator
        if not hub.alive or self.place in world.cut_off:
            self._lost()
            return
        caller = Caller(study, self.identity, study.callers[self.place].name)
        reply, theirs = hub.accept(caller.greeting)
        self.wire = wire = Wire(world, self.place, caller.finish(reply), standing.read_downward)
        wire.other, theirs.other, self._heard_at = theirs, wire, world.now
        wire.on_message, wire.on_close = self._hear, self._lost
        self.talker.connected(wire.send, self._process)

    def _lost(self):
        if self.alive:
            self.wire = None
            self._guard(self.talker.disconnected, "somewhere")
            self.world.after(0.5, self, self._call)

    def _hear(self, message):
        self._heard_at = self.world.now
        self._guard(self.talker.receive, message)

    def _beat(self):
        if self.wire and self.world.now > self._heard_at + self.trial.study.timeouts.reconnect:
            self.wire.close()
        self._guard(self.talker.beat, self.world.now)
        self.world.after(BEAT, self, self._beat)

    def _guard(self, action, *arguments):
        try:
            action(*arguments)
        except HushsumError as error:
            self.error = error
        if self.error or self.talker.done:
            self.kill()

    def kill(self):
        self.alive = False
        if self.wire is not None:
            self.wire.close()


class SimSite:
    """What `StandingSite` does, without its event loop. Its owner approves after a while."""

    done = False

    def __init__(self, trial, party):
        self._trial, self._party, self._identity = trial, party, trial.identities[party]
        (state := trial.folder / str(party)).mkdir(exist_ok=True)
        self._reviewer = Reviewer(trial.study, party, POLICY, state)
        self._request = self._agent = self._send = None

    def connected(self, send, process):
        self._send = send
        send(control.Join(process, self._trial.study.field_digests, role="site"))

    def disconnected(self, trouble):
        self._send = None
        self.put_down()

    def put_down(self):
        if self._agent is not None:
            self._agent.kill()
        self._request = self._agent = None

    def beat(self, now):
        approvals = self._reviewer.approvals
        for request in approvals.waiting():
            if self._trial.world.rng.random() < 0.3:
                approvals.decide(request, "approved")
        if self._agent is not None and (ending := self._agent.ending) is not None:
            if isinstance(ending, PartyResult):
                outcome = Outcome(result=json.dumps(ending.fit.estimates.coefficients).encode())
            else:
                outcome = Outcome(ending.exit_code, ending.public)
            sealed = seal_answer(self._identity, self._request, outcome)
            self._send(standing.Answer(self._request.id, outcome.exit_code, sealed))
            self._agent = None
        if self._send is not None:
            self._send(standing.Ping(tuple(approvals.waiting())))

    def receive(self, message):
        match message:
            case standing.Ask():
                self.put_down()
                self._review(verified(self._trial.study, message))
            case standing.Progress(request) if self._request and request != self._request.id:
                self.put_down()
            case standing.Start(request) if self._request and request == self._request.id:
                self._start(self._trial)
            case standing.InRun(request, packed) if self._agent and request == self._request.id:
                if self._agent.alive:
                    self._agent._hear(control.read_to_agent(packed))

    def _review(self, request):
        load = loader(TABLES[self._party], POLICY, tasks=(tasks := []))
        try:
            self._recorder = self._reviewer.review(request, load).recorder
        except InputError as error:
            self._send(_turned_down(request.id, error))
            return
        (self._task,) = tasks
        self._request = request if self._recorder else None
        self._send(standing.Verdict(request.id, "ready" if self._recorder else "waiting"))

    def _start(self, trial):
        request = self._request
        assert (self._party, request.id) not in trial.started, "a request runs twice"
        trial.started.add((self._party, request.id))
        if request.plan.steps[""].formula == CRAFTED:
            assert self._reviewer.approvals.find(request.short_id)[0] == "approved", "not approved"
        self._recorder.start()
        study, folder = request.study_in(trial.study), Path(tempfile.mkdtemp(dir=trial.folder))
        parts = (trial.world, study, self._identity, self._party, self._task, folder)
        self._agent = SimRunAgent(self._send, *parts)


class RequestTrial:
    """Each fault is a method."""

    def __init__(self, world, folder):
        self.world, self.folder, self.rng = world, folder, world.rng
        self.study, self.identities, self._hub, self._ana = standing_roster(timeout=60.0)
        self.sites, self.analysts, self.started, self._asks = {}, [], set(), []
        self._start_coordinator()
        for party in range(len(TABLES)):
            self._start_site(party)
        self._unasked = self.rng.randint(2, 4)
        for _ in range(self._unasked):
            world.after(self.rng.random() * 3, None, self._ask, self.rng.choice(FORMULAS))
        self.alive = True
        self._watch()

    def _watch(self):
        if self._unasked or any(analyst.alive for _, analyst in self.analysts):
            self.world.after(BEAT, None, self._watch)
            return
        self.alive = False
        self.world.coordinator.kill()
        for site in self.sites.values():
            site.kill()
            site.talker.put_down()

    def _start_coordinator(self):
        SimQueue(self.world, self.study, self._hub)

    def _start_site(self, party):
        self.sites[party] = SimCaller(self, party, self.identities[party], SimSite(self, party))

    def _ask(self, formula):
        def sign():
            asker = Asker(self.study, self._ana, Model(formula=formula), "sealed", int(time.time()))
            self._asks.append(asker)
            return asker

        self._unasked -= 1
        session = AnalystSession(self.study, sign, lambda *shown: None, self.world.now, 120)
        self.analysts.append((formula, SimCaller(self, len(TABLES), self._ana, session)))

    def reset(self):
        caller = self.rng.choice([*self.sites.values(), *(each for _, each in self.analysts)])
        if caller.wire is not None:
            caller.wire.drop()
            self.world.after(self.rng.random(), None, caller.wire.other.drop)

    def partition(self):
        self.world.cut_off.add(place := self.rng.randrange(len(self.study.callers)))
        self.world.after(self.rng.uniform(0, 15), None, self.world.cut_off.discard, place)

    def restart_site(self):
        site = self.sites[party := self.rng.randrange(len(TABLES))]
        if site.alive:
            # As when the machine loses power: the coordinator sees only silence.
            if site.wire is not None and self.rng.random() < 0.3:
                site.wire.drop()
            site.kill()
            site.talker.put_down()
            self.world.after(self.rng.random() * 3, self, self._start_site, party)

    def restart_coordinator(self):
        if self.world.coordinator.alive:
            self.world.coordinator.kill()
            self.world.after(self.rng.random() * 3, self, self._start_coordinator)

    def interrupt(self):
        if self.analysts:
            self.analysts.pop(self.rng.randrange(len(self.analysts)))[1].kill()

    def replay(self):
        """As a coordinator could: an earlier request is put in the queue again."""
        if self._asks:
            old = self.rng.choice(self._asks)
            session = AnalystSession(
                self.study, lambda: old, lambda *shown: None, self.world.now, 120
            )
            self.analysts.append((None, SimCaller(self, len(TABLES), self._ana, session)))


@cache
def expected(formula):
    return pooled_fit(TABLES, formula).params.to_numpy()


def run_requests(seed):
    """Raises AssertionError if anything is amiss. Returns counts of what happened."""
    rng = random.Random(seed)
    world = World(rng, loss=rng.choice((0, 0.02)), stragglers=rng.choice((0, 0.05)))

    def strike(fault):
        if trial.alive:
            world.counts[fault] += 1
            getattr(trial, fault)()

    for fault in rng.choices(FAULTS, k=rng.randint(1, 5)):
        world.triggers[rng.choice(("control", "data")), rng.randint(1, 100)].append(
            partial(strike, fault)
        )
    with tempfile.TemporaryDirectory(dir=FAST_DISK) as folder, no_secret_used_twice():
        trial = RequestTrial(world, Path(folder))
        with np.errstate(all="ignore"):
            world.run()
    for formula, analyst in trial.analysts:
        if formula == FORBIDDEN:
            assert "refuses a column" in str(analyst.error), analyst.error
            world.counts["refusals"] += 1
        elif formula is not None:
            assert analyst.error is None, f"no result: {analyst.error}"
            found = json.loads(analyst.talker.result)
            assert np.allclose(found, expected(formula), 1e-8, 0), "a wrong answer"
            world.counts["answers"] += 1
    return world.counts
