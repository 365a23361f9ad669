"""Folders that cannot be written, before the run and during it."""

import asyncio
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from hushsum import load_result, run_agent
from support.commands import ENVIRONMENT, HUSHSUM, hushsum
from support.studies import HandStudy

UNSHARE = ["unshare", "--mount", "--propagation", "private"]


@pytest.fixture
def small_disk(tmp_path):
    """Gives the prefix of a command that has a disk of its own at `disk`."""
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"]).returncode:
        pytest.skip("a small disk needs root and a mount namespace")
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o "$0" small disk && exec "$@"'
    return lambda options: [*UNSHARE, "sh", "-c", script, options]


@pytest.mark.parametrize(
    ("options", "reason"), [("size=4k", "No space left"), ("ro", "Read-only file system")]
)
def test_a_full_or_read_only_out_is_refused_before_the_run(tmp_path, small_disk, options, reason):
    forever = ("--rounds", 10**12)
    done = hushsum("demo", *forever, "--out", "disk", prefix=small_disk(options), cwd=tmp_path)
    assert done.returncode == 2
    assert reason in done.stderr and "--out" in done.stderr


async def test_a_disk_that_fills_during_the_run_costs_no_result(tmp_path, small_disk):
    with HandStudy(tmp_path) as study:
        agent = ["agent", study.path, "--key", "north.key", "--data", "north.csv"]
        north = study.start(
            [*small_disk("size=256k"), *HUSHSUM, *agent, "--json", "--out", "disk"],
            env=ENVIRONMENT | {"TMPDIR": str(tmp_path)},
        )
        north.wait_for("Waiting for the coordinator")
        filler = Path(f"/proc/{north.process.pid}/cwd/disk/filler")
        with pytest.raises(OSError, match="No space left"):
            filler.write_bytes(os.urandom(2**19))
        coordinator = study.coordinator()
        await asyncio.gather(
            *(run_agent(study.path, study.key(n), data=study.data(n)) for n in study.names[1:])
        )
        assert (coordinator.wait(), north.wait()) == (0, 2)
        assert north.stderr.count("Cannot write the checkpoint") == 1
        printed, (fallback,) = json.loads(north.stdout), tmp_path.glob("hushsum-result-*")
        study.assert_pooled(printed)
        assert "No space left" in north.stderr and str(fallback) in north.stderr
        assert load_result(fallback).coefficients == printed["coefficients"]
