"""The product's tasks on the in-memory driver, for cases too many to start processes for."""

import numpy as np

from hushsum import InputError, ReadOptions
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.plan_task import PlanTask
from hushsum_agent.run.tasks import TableTask
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from hushsum_core.network.totals import JointError
from hushsum_core.study.plan import plan_of
from support.keyed import standing_roster
from support.studies import pooled_fit

GUARDED = Policy(min_count=3)


def driver_for(size, tap=None, **run):
    settings = Settings(**({"seed": 1} | run))
    graph = named_graph(settings.graph, size)
    return MemoryDriver(settings, settings.schedule(graph, settings.seed), tap)


def run_tasks(tasks, model, on_total=lambda names: None, **run):
    """Each party's fit."""
    driver = driver_for(len(tasks), **run)
    for place, task in enumerate(tasks):
        driver.parties[place].net.on_total = on_total
        task.load(model, Policy(), f"party{place}")
    return driver.run([task.run(party) for task, party in zip(tasks, driver.parties, strict=True)])


def run_plan_in_memory(plan, tables, on_total=lambda names: None):
    """The first party's results, by step. `plan` has the tables of its file."""
    study = standing_roster(len(tables))[0].running(plan_of({"version": 1} | plan), "sealed")
    driver, programs = driver_for(len(tables), method="sealed"), []
    for table, name, party in zip(tables, study.names, driver.parties, strict=True):
        party.net.on_total = on_total
        (task := PlanTask(table)).open(study, Policy(min_count=1), name)
        programs.append(task.run(party))
    return driver.run(programs)[0].steps


def estimate(tables, method="sealed", **model):
    tasks = [TableTask(table) for table in tables]
    return run_tasks(tasks, Model(**model), method=method)[0].estimates


class Run:
    """Each party's fit or error, the names of the totals that each added to, and all messages."""

    def __init__(self, tables, formula, policy=GUARDED, read=None, **model):
        self.messages, self.totals = [], [[] for _ in tables]
        policies = policy if isinstance(policy, list) else [policy] * len(tables)
        driver = driver_for(len(tables), lambda *sent: self.messages.append(sent), method="sealed")
        programs = []
        for place, (table, party) in enumerate(zip(tables, driver.parties, strict=True)):
            task = TableTask(table, read or ReadOptions())
            task.load(Model(formula=formula, **model), policies[place], f"s{place}")
            party.net.on_total = self.totals[place].extend
            programs.append(self._to_the_end(task.run(party)))
        self.ends, self.count = driver.run(programs), driver.parties[0].net.totals

    @staticmethod
    def _to_the_end(program):
        try:
            return (yield from program)
        except JointError as joint:
            return joint.error

    def refusal(self):
        assert all(isinstance(end, InputError) for end in self.ends), self.ends
        (public,) = {end.public for end in self.ends}
        return public

    def assert_pooled(self, tables, formula):
        expected = pooled_fit(tables, formula).params
        np.testing.assert_allclose(self.ends[0].estimates.coefficients, expected, 1e-8)
