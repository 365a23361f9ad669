"""A standing study whose every member is far from the relay, in round trips to the relay.

A count is the time beyond that of the same request with no delay, divided by one round trip.
Opening a TCP connection counts as one.
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import hushsum
import slow_links
from hushsum_agent.owner.approvals import Approvals
from hushsum_core.study.members import format_public_key, parse_address
from hushsum_core.study.template import write_study
from hushsum_keydist.identity import Identity
from measuring import heading, row
from relayed import free_address, next_line, started
from scale import write_sites

# Long, so that the noise of the machine counts for little.
_ROUND_TRIP = 0.2
_STEPS = 3


def _start(stack: contextlib.ExitStack, folder: Path, files: list[Path]) -> None:
    keys = {}
    for name in ("hub", "ana", *(file.stem for file in files)):
        (identity := Identity()).save(folder / f"{name}.key")
        keys[name] = format_public_key(identity.public)
    listen = free_address()
    url = f"ws://{slow_links.delay_calls_to(parse_address(listen, 'The relay'))}"
    parties = [f"{file.stem}={keys[file.stem]}" for file in files]
    analysts = [f"ana={keys['ana']}"]
    write_study(folder / "study.toml", None, None, parties, keys["hub"], url, analysts, 3)

    def start(command: str, *flags: object, ready: str) -> None:
        words = ("-m", "hushsum", command, "study.toml", *flags)
        process = stack.enter_context(started(folder, *words))
        said = ""
        while ready not in said:
            said += (line := next_line(process))
            assert line, said

    start("relay", "--listen", listen, ready="Relaying")
    start("coordinator", "--key", "hub.key", ready="Waiting")
    for file in files:
        flags = ("--key", f"{file.stem}.key", "--data", file, "--state", f"{file.stem}-state")
        start("serve", *flags, "--trust-analysts", "ana", ready="Ready")


def _seconds(request: Callable[[], object], round_trip: float, states: list[Path]) -> float:
    # Or the sites would answer with the result that they have stored.
    for result in (file for state in states for file in state.glob("results/*/result.json")):
        result.unlink()
    slow_links.DELAY = round_trip / 2
    began = time.perf_counter()
    request()
    return time.perf_counter() - began


def round_trips(repeats: int) -> None:
    os.environ["no_proxy"] = "*"
    slow_links.DELAY = 0.0
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        files = write_sites(folder, 4, 2000, 8)
        states = [folder / f"{file.stem}-state" for file in files]
        _start(stack, folder, files)
        sites = stack.enter_context(hushsum.connect(folder / "study.toml", folder / "ana.key"))
        features = [name for name in sites.overview()["columns"].iloc[0] if name != "y"]
        step = {"formula": f"y ~ {' + '.join(features)}", "family": "binomial"}

        def approved_plan(steps: int) -> Callable[[], object]:
            plan = {"version": 1, "title": "Far", "steps": {f"s{n}": step for n in range(steps)}}
            with contextlib.suppress(hushsum.PartyError):
                sites.run_plan(plan, timeout=3)
            for approvals in map(Approvals, states):
                approvals.decide(*approvals.waiting(), "approved")
            return partial(sites.run_plan, plan)

        def count(request: Callable[[], object]) -> float:
            near, far = (
                min(_seconds(request, round_trip, states) for _ in range(repeats))
                for round_trip in (0.0, _ROUND_TRIP)
            )
            return (far - near) / _ROUND_TRIP

        fit = partial(sites.fit, step["formula"], family="binomial")
        first = _seconds(fit, _ROUND_TRIP, states) - _seconds(fit, 0.0, states)
        later = count(fit)
        slow_links.DELAY = 0.0
        one, several = map(count, [approved_plan(1), approved_plan(_STEPS)])
    further = (several - one) / (_STEPS - 1)
    heading("Four sites", "Round trips")
    row("A logistic fit", f"{later:.0f}")
    row("The same as the sites' first request", f"{first / _ROUND_TRIP:.0f}")
    row("The same as a plan", f"{one:.0f}")
    row("Each further step of a plan", f"{further:.0f}")
