"""What the floor and DISROPT compute: the demo's problem, on the demo's graph."""

from hushsum_core.models.sensor import SensorFusion, draw_sensor
from hushsum_core.network.graphs import named_graph

AGENTS = 6
GRAPH = named_graph("chords", AGENTS)


def sensor(place: int, dimension: int) -> SensorFusion:
    return draw_sensor(0, place, 3, dimension)


def step(objective: SensorFusion) -> float:
    """Small enough for every contender. It does not change what a round costs."""
    return (objective.usual_step or 0) / 4
