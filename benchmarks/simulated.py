"""How rounds and traffic grow with the parties. Simulated: one process, with no encryption."""

import numpy as np

from hushsum_core.methods import minimise
from hushsum_core.methods.in_memory import MemoryDriver
from hushsum_core.methods.settings import Settings
from hushsum_core.models.sensor import draw_sensor, pooled_optimum
from hushsum_core.network.graphs import named_graph
from hushsum_keydist.records import OVERHEAD
from measuring import heading, row


def simulated_growth(repeats: int) -> None:
    """Counts depend on the seed alone, so each case runs once."""
    heading("Method", "Agents", "Rounds", "Rounds of totals", "Messages", "kB per agent", "Error")
    for method in ("tracking", "sealed"):
        for size in (10, 100, 1000):
            settings = Settings(method=method, seed=0)
            driver = MemoryDriver(settings, settings.schedule(named_graph("exponential", size), 0))
            sensors = [draw_sensor(0, place, 3, 2) for place in range(size)]
            solution = driver.run(list(map(minimise, driver.parties, sensors)))[0]
            optimum = pooled_optimum(sensors)
            row(
                f"`{method}`",
                f"{size:,}",
                solution.rounds,
                max(party.net.total_round for party in driver.parties),
                f"{driver.messages:,}",
                f"{(driver.bytes + OVERHEAD * driver.messages) / size / 1e3:,.1f}",
                f"{np.linalg.norm(solution.point - optimum) / np.linalg.norm(optimum):.0e}",
            )
