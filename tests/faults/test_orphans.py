"""However a local run ends, none of its processes or ports is left."""

import contextlib
import signal
import sys

import psutil
import pytest

import hushsum
from faults.gated import Gated
from faults.gated_study import WITH_TESTS
from support.commands import Background, wait_until
from support.studies import HandStudy

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the forkserver forks only on Linux"
)

LAUNCHER = """
import pathlib, signal, sys
import hushsum
from faults.gated import Gated
from hushsum._cli import main
from hushsum_deploy.local import processes

# A shell leaves it ignored in a job that it starts in the background.
signal.signal(signal.SIGINT, signal.default_int_handler)
processes.CAN_FORK = {forking}
"""
COMMAND = LAUNCHER + "main()"
SOLVE = (
    LAUNCHER
    + """
here = pathlib.Path()
hushsum.solve([Gated("a", here), Gated("b", here, 5, sys.argv[1])], [0, 0])
"""
)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def listening(process):
    return {each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN}


@contextlib.contextmanager
def watching(family):
    """Fails unless all of them end. It then ends those that have not."""
    try:
        yield
        wait_until(lambda: all(map(is_gone, family)), "every process has ended")
    finally:
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


@pytest.fixture
def launch(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(script, *arguments, forking=True):
            command = [sys.executable, "-c", script.format(forking=forking), *arguments]
            launcher = Background(command, env=WITH_TESTS, cwd=tmp_path)
            stack.callback(launcher.end)
            return launcher

        yield start


@pytest.mark.parametrize("forking", [True, False], ids=["forked", "spawned"])
@pytest.mark.parametrize("blow", ["SIGINT", "SIGKILL"])
def test_an_interrupted_or_killed_demo_leaves_nothing(launch, blow, forking):
    launcher = launch(COMMAND, "demo", "--agents", 2, "--rounds", 10**9, forking=forking)
    launcher.wait_for("Running")
    family = psutil.Process(launcher.process.pid).children(recursive=True)
    assert len(family) == 3 + forking
    assert len(set().union(*map(listening, family))) == 3
    with watching(family):
        launcher.process.send_signal(getattr(signal, blow))
        if blow == "SIGINT":
            assert launcher.process.wait() == 130
            # Reaped already, so their ports are free when the prompt returns.
            assert not any(process.is_running() for process in family)
            launcher.wait()
            assert "Traceback" not in launcher.stderr


@pytest.mark.parametrize("objective", ["hold the GIL", "start a process"])
def test_no_objective_outlives_a_killed_launcher(launch, tmp_path, objective):
    launcher = launch(SOLVE, objective)
    wait_until((tmp_path / "paused").exists, "the objective pauses")
    family = psutil.Process(launcher.process.pid).children(recursive=True)
    assert len(family) == 4 + (objective == "start a process")
    with watching(family):
        launcher.process.kill()


@pytest.mark.parametrize("victim", ["forkserver", "agent"])
def test_a_killed_process_ends_a_local_run_with_an_error(tmp_path, victim):
    objectives = {"a": Gated("a", tmp_path), "b": Gated("b", tmp_path, 5, "hold the GIL")}
    with hushsum.local_cluster(objectives, start=[0, 0]) as cluster:
        wait_until((tmp_path / "paused").exists, "the objective pauses")
        agent = psutil.Process(cluster.pids["a"])
        family = [agent.parent(), *agent.parent().children()]
        (family[0] if victim == "forkserver" else agent).kill()
        with pytest.raises(hushsum.PartyError, match="ended without a word"):
            cluster.result()
    with watching(family):
        pass


def test_a_run_without_forking_gives_the_same_bits(monkeypatch, tmp_path):
    objectives = [Gated(name, tmp_path) for name in "ab"]
    forked = hushsum.solve(objectives, [0, 0], seed=1)
    monkeypatch.setattr("hushsum_deploy.local.processes.CAN_FORK", False)
    assert hushsum.solve(objectives, [0, 0], seed=1).x.tobytes() == forked.x.tobytes()


def test_ctrl_c_ends_an_agent_and_a_coordinator_cleanly(launch, tmp_path):
    study = HandStudy(tmp_path)
    hub = launch(COMMAND, "coordinator", study.path, "--key", "coordinator.key")
    agent = launch(COMMAND, "agent", study.path, "--key", "north.key", "--data", "north.csv")
    agent.wait_for("Waiting for south, east")
    for each in (agent, hub):
        each.process.send_signal(signal.SIGINT)
        assert each.wait() == 130
        assert each.stderr.endswith("Interrupted.\n")
