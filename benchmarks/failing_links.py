"""Six agents in network namespaces, with links that fail and without. It needs root."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from measuring import HERE, Reading, heading, in_turns, median, row, spread

RATE = "rounds_per_s"
ROUNDS = 5000
SIX = ("north", "south", "east", "west", "upper", "lower")
Pair = tuple[str, str]


def under(cuts: Iterable[Sequence[Pair]], graph: str, rounds: int) -> Reading:
    """Each second, the next of `cuts` takes the place of the last."""
    from faults.gated_study import GatedStudy
    from support.namespaces import Hosts

    run = {"graph": graph, "rounds": rounds, "edge_prob": 1.0}
    with (
        tempfile.TemporaryDirectory() as folder,
        Hosts(("coordinator", *SIX)) as hosts,
        GatedStudy(Path(folder), hosts, names=SIX, **run) as study,
    ):
        for name in SIX:
            study.launch(name)
        for name in SIX:
            study.running[name].wait_for("Imported.")
        hub = study.launch("coordinator")
        hub.wait_for("Waiting for")
        for pairs in itertools.cycle(cuts):
            hosts.cut(*pairs)
            (study.folder / "start").touch()
            with contextlib.suppress(subprocess.TimeoutExpired):
                hub.process.wait(1)
                break
        reading: Reading = study.assert_done()
    return reading


def failing_links(repeats: int) -> None:
    sys.path.append(str(HERE.parent / "tests"))
    from faults.sim_problems import two_way_ring
    from support.namespaces import needs_namespaces

    if needs_namespaces.args[0]:
        print(f"Not run: {needs_namespaces.kwargs['reason']}.")
        return
    in_turn = [[pair] for pair in zip(SIX, (*SIX[1:], SIX[0]), strict=True)]
    heading("Network", "Rounds per second", "Without faults", "Ratio")
    for label, graph, cuts in (
        ("Complete graph, one link never up", "complete", in_turn[:1]),
        ("Two-way ring, the next link down each second", two_way_ring(6), in_turn),
    ):
        trials = {
            "faulty": partial(under, cuts, graph, ROUNDS),
            "sound": partial(under, [[]], graph, ROUNDS),
        }
        faulty, sound = in_turns(trials, repeats).values()
        ratio = median(faulty, RATE) / median(sound, RATE)
        row(label, spread(faulty, RATE), spread(sound, RATE), f"{ratio:.2f}")
