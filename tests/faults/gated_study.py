"""A study of real processes that stands still in mid-run until the test lets it go."""

import json
import os
import sys
from pathlib import Path

import numpy as np

from faults.gated import MIDWAY, STEP, optimum
from support.commands import ENVIRONMENT, wait_until
from support.studies import NAMES, HandStudy

WITH_TESTS = ENVIRONMENT | {
    "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
}


class GatedStudy(HandStudy):
    """`running` has each name's latest process. South's objective is the one that pauses."""

    def __init__(self, folder, hosts=None, addresses=None, names=NAMES, **run):
        if hosts:
            addresses = {name: f"{ip}:7400" for name, ip in hosts.ip.items()}
        super().__init__(
            folder, names, addresses=addresses, model={"dimension": 2}, step=STEP, **run
        )
        self._hosts, self.running, self.hub_flags = hosts, {}, ()

    def launch(self, name, **options):
        prefix = self._hosts.prefix(name) if self._hosts else ()
        if name == "coordinator":
            self.running[name] = self.coordinator("--verbose", *self.hub_flags, prefix=prefix)
        else:
            self.running[name] = self.party(name, prefix, **options)
        return self.running[name]

    def party(self, name, prefix=(), **options):
        command = [*prefix, sys.executable, "-m", "faults.gated", name, json.dumps(options)]
        return self.start(command, env=WITH_TESTS)

    def run_until_paused(self, **south):
        """No clock runs until every process has its imports, however slow the machine is."""
        for name in self.names:
            self.launch(name, **({"pause_at": MIDWAY} | south if name == "south" else {}))
        for name in self.names:
            self.running[name].wait_for("Imported.")
        self.launch("coordinator").wait_for("Waiting for")
        (self.folder / "start").touch()
        paused, agent = self.folder / "paused", self.running["south"]
        wait_until(lambda: paused.exists() or agent.process.poll() is not None, "south pauses")
        assert paused.exists(), agent.stderr
        self.running["coordinator"].wait_for("Running")
        self._mark = self.running["coordinator"].stderr.index("Running")

    def go(self):
        (self.folder / "go").touch()

    def await_absence(self, name):
        """Until the coordinator misses a party that it has seen in the run."""
        log = self.running["coordinator"]
        wait_until(lambda: f"Waiting for {name}" in log.stderr[self._mark :], f"{name} is missed")

    def kill(self, *names):
        for name in names:
            self.running[name].process.kill()
            self.running[name].wait()

    def checkpoint(self, name):
        (path,) = (self.folder / name).glob("*.checkpoint")
        return path

    def assert_done(self, names=None):
        names = names or self.names
        results = [self.running[name].json() for name in names]
        assert self.running["coordinator"].wait() == 0, self.running["coordinator"].stderr
        for name, result in zip(names, results, strict=True):
            assert (result["x"], result["parties"]) == (results[0]["x"], list(names))
            assert not list((self.folder / name).glob("*.checkpoint*"))
        np.testing.assert_allclose(results[0]["x"], optimum(names), 1e-9)
        return results[0]

    def assert_failed(self, names, *words):
        for name in names:
            process = self.running[name]
            assert process.wait() == 4, process.stderr
            last_words = process.stderr.splitlines()[-1]
            assert all(word in last_words for word in words), process.stderr
            assert "Traceback" not in process.stderr
