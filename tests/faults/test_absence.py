"""Parties that stay away, stand still, are slow or raise."""

import signal
import sys

import pytest

from faults.gated import PRIVATE
from hushsum_core.protocol.timeouts import Timeouts
from support.studies import NAMES

TIMEOUT = 2
OTHERS = ("north", "east", "coordinator")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def test_a_dead_party_is_named_by_everyone_and_a_later_start_goes_on(gated):
    study = gated(timeout=TIMEOUT)
    study.run_until_paused()
    study.kill("south")
    study.assert_failed(OTHERS, "south stayed away for more than 2 s")
    for name in ("start", "paused"):
        (study.folder / name).unlink()
    study.run_until_paused(pause_at=2)
    study.go()
    study.assert_done()
    assert "Resuming from the checkpoint of round 50" in study.running["east"].stderr


def test_a_dead_coordinator_is_named_by_every_agent(gated):
    study = gated(timeout=TIMEOUT)
    study.run_until_paused()
    study.kill("coordinator")
    study.assert_failed(NAMES, f"The coordinator at {study.addresses['coordinator']} stayed away")


@posix
def test_a_frozen_party_is_named_although_its_connections_stay_open(gated):
    study = gated(timeout=TIMEOUT)
    study.run_until_paused()
    study.running["south"].process.send_signal(signal.SIGSTOP)
    study.assert_failed(OTHERS, "south stayed away")


@posix
def test_a_party_that_thaws_in_time_goes_on_in_the_same_attempt(gated):
    study = gated(timeout=12)
    study.run_until_paused()
    east = study.running["east"].process
    east.send_signal(signal.SIGSTOP)
    study.go()
    study.await_absence("east")
    east.send_signal(signal.SIGCONT)
    study.assert_done()
    assert "new attempt" not in study.running["coordinator"].stderr


def test_the_study_may_choose_to_go_on_without_a_party(gated):
    study = gated(timeout=TIMEOUT, drop_absent=True)
    study.run_until_paused()
    study.kill("south")
    result = study.assert_done(("north", "east"))
    assert "leaves out south" in result["said"]


def test_a_gradient_that_takes_longer_than_the_timeout_is_only_slow(gated):
    study = gated(timeout=TIMEOUT)
    study.run_until_paused(then="be slow", seconds=Timeouts(TIMEOUT, 3).patience + 1.5)
    study.assert_done()


def test_an_exception_stops_all_and_only_its_owner_sees_the_traceback(gated):
    study = gated()
    study.run_until_paused(then="raise")
    study.go()
    study.assert_failed(OTHERS, "south stopped the run", "raised an exception")
    south = study.running["south"]
    assert south.wait() == 4
    assert south.stderr.count("Traceback") == 1
    assert f"ValueError: {PRIVATE}" in south.stderr
    assert not any(PRIVATE in study.running[name].stderr for name in OTHERS)
