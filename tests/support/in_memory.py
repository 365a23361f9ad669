"""The product's tasks on the in-memory driver, for cases too many to start processes for."""

from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.tasks import RegressionTask
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph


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


def estimate(tables, method, **model):
    tasks = [RegressionTask(table) for table in tables]
    return run_tasks(tasks, Model(**model), method=method)[0].estimates
