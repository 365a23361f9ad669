"""A local run that a test can disturb: it cuts and mends links, and kills and restarts parties."""

import contextlib
import os
import signal
from collections.abc import Iterable
from pathlib import Path

from hushsum_core.errors import InputError, did_you_mean
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import Keepsakes


class Disturbances:
    """Make it before the run starts. Each party then keeps its key and checkpoint in `folder`."""

    def __init__(self, run: LocalRun, folder: Path, cut: Iterable[tuple[str, str]]) -> None:
        self._run = run
        for index, name in enumerate(run.started):
            run.keepsakes[name] = Keepsakes(folder / f"party{index}")
        for pair in cut:
            if isinstance(pair, str) or len(pair) != 2:
                raise InputError('Give `cut` as a list of pairs, such as [("north", "south")].')
            self._note(*pair, cut=True)

    def set_link(self, a: str, b: str, *, cut: bool) -> None:
        for name in self._note(a, b, cut=cut):
            self._run.order(name, self._run.keepsakes[name].cut)

    def _note(self, a: str, b: str, *, cut: bool) -> list[str]:
        """Returns the ends that this launcher runs."""
        run = self._run
        ends = {self._place(a), self._place(b)}
        if not any({start, end} == ends for start, end in run.graph.edges):
            raise InputError(f"The graph has no edge between {a} and {b}. Name two neighbours.")
        ours = {name: other for name, other in ((a, b), (b, a)) if name in run.started}
        if not ours:
            raise InputError(f"Both {a} and {b} are agents of your own. Let the cluster run one.")
        for name, other in ours.items():
            kept = run.keepsakes[name]
            kept.cut = kept.cut | {other} if cut else kept.cut - {other}
        return list(ours)

    def kill(self, name: str) -> None:
        self._place(name)
        if name not in self._run.started:
            raise InputError(f"{name} is an agent of your own, so stop and start it yourself.")
        with self._run.expecting_the_end_of(name), contextlib.suppress(OSError):
            # Nobody reaps it before the cluster ends, so the id is still its own.
            os.kill(self._run.pids[name], getattr(signal, "SIGKILL", signal.SIGTERM))

    def restart(self, name: str) -> None:
        self.kill(name)
        self._run.start_again(name)

    def _place(self, name: str) -> int:
        parties = self._run.parties
        if name not in parties:
            raise InputError(f"There is no party {name!r}. {did_you_mean(str(name), parties)}")
        return parties.index(name)
