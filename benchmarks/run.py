"""Measure Hushsum beside its peers, and print the tables of docs/performance.md.

python benchmarks/run.py [SECTION ...] [--repeats N]
"""

import argparse
import os
import platform

from failing_links import failing_links
from latency import time_to_an_answer
from peer_r import beside_r
from plans import one_plan
from pooling import beside_scikit_learn, beside_scipy, many_rows, stroke_trial
from programs import memory_over_calls, warm_calls
from rates import rates, start_up, tracking_rate
from relayed import handshake, through_the_relay
from round_trips import round_trips
from scale import many_agents, many_unknowns
from simulated import simulated_growth

SECTIONS = {
    "files": beside_scikit_learn,
    "solve": beside_scipy,
    "stroke": stroke_trial,
    "plan": one_plan,
    "programs": warm_calls,
    "calls": memory_over_calls,
    "rates": rates,
    "tracking": tracking_rate,
    "start-up": start_up,
    "agents": many_agents,
    "unknowns": many_unknowns,
    "rows": many_rows,
    "r": beside_r,
    "latency": time_to_an_answer,
    "relay": through_the_relay,
    "round-trips": round_trips,
    "links": failing_links,
    "handshake": handshake,
    "simulated": simulated_growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    print(f"{os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}")
    print(f"Medians of {arguments.repeats} runs in turns, with the least and the most.")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name](arguments.repeats)


if __name__ == "__main__":
    main()
