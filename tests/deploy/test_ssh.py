import asyncio
import json
import os
import shlex
import signal
import subprocess
from dataclasses import replace

import msgspec
import pytest

from hushsum_core.errors import ConvergenceError
from hushsum_core.study.file import bundle, load_study
from hushsum_deploy.placement import Choices, plan_placements
from hushsum_deploy.ssh import protocol
from hushsum_deploy.ssh.launcher import run_over_ssh
from support.commands import ENVIRONMENT, HUSHSUM, PATIENCE, wait_until
from support.namespaces import needs_namespaces
from support.sites import add_relay, processes_on, spread_study
from support.sshd import Logins, needs_sshd
from support.studies import HandStudy

AWKWARD = ("-o north", "it's $(touch x) `touch x`", 'É "100%";', "west")
PAIR = ("north", "south")
# Longer than any test, so that nothing here ends by the study's own timeout.
FOR_EVER = 3600
# Stands in for a party that is slow to start, and so keeps the others waiting.
SLOW = "sh -c 'cat > /dev/null'"


def launch(hosts, study, logins, *options):
    command = ["deploy", "ssh", study.path, f"--ssh={logins.client}", *options]
    return study.start([*hosts.prefix("desk"), *HUSHSUM, *command])


def needs_hosts(test):
    return needs_namespaces(needs_sshd(test))


@needs_hosts
def test_a_fit_over_sshd_with_awkward_names_and_an_edge_list(tmp_path):
    (tmp_path / "ring.txt").write_text("0 -> 1\n1 -> 2\n2 -> west\nwest -> 0\n")
    with spread_study(tmp_path, AWKWARD, family="binomial", graph="ring.txt") as (hosts, study):
        logins = Logins(hosts, study)
        home = logins.homes["west"]
        study.tables["west"].to_csv(home / "own table", index=False, header=False)
        own = ["--data=west=~/own table", "--flags=west=--columns y,a,b"]
        launcher = launch(hosts, study, logins, *own, "--json", "--out=collected")
        result = launcher.json()

        study.assert_pooled(result)
        assert result["traffic"]["counted"] == list(AWKWARD)
        assert all(f"{name} | Saved in" in launcher.stderr for name in AWKWARD)
        copies = list(tmp_path.rglob("result.json"))
        assert len(copies) == 5 and tmp_path / "collected" / "result.json" in copies
        for copy in copies:
            assert json.loads(copy.read_text())["coefficients"] == result["coefficients"]
        assert load_study(next(home.rglob("study.toml"))).digest == load_study(study.path).digest
        assert not list(tmp_path.rglob("x"))
        wait_until(lambda: not logins.left_running(), "nothing is left")


@needs_hosts
def test_members_with_no_address_meet_at_a_relay_that_was_started_apart(tmp_path):
    with spread_study(tmp_path, PAIR) as (hosts, study):
        add_relay(study, f"ws://{hosts.ip['desk']}:7402", PAIR)
        study.start([*hosts.prefix("desk"), *HUSHSUM, "relay", study.path])
        options = [f"--host={name}={hosts.ip[name]}" for name in PAIR]
        options += ["--flags=--min-parties 2", "--json"]
        study.assert_pooled(launch(hosts, study, Logins(hosts, study), *options).json())


@needs_hosts
def test_many_members_on_one_sshd_stay_below_its_max_startups(tmp_path):
    with spread_study(tmp_path, PAIR) as (hosts, study):
        client = [*hosts.prefix("desk"), *shlex.split(Logins(hosts, study).client)]
        loaded = load_study(study.path)
        answers = (protocol.STARTED.decode(), protocol.RESULT.decode() + "{}")
        north = replace(
            plan_placements(loaded, Choices())[1], command=("printf", r"%s\n", *answers)
        )
        members = [replace(north, name=f"party{place}") for place in range(30)]
        assert len(asyncio.run(run_over_ssh(loaded, members, client, print))) == 30


@needs_hosts
def test_one_owners_refusal_stops_everyone_and_is_the_exit_code(tmp_path):
    with spread_study(tmp_path, PAIR, timeout=FOR_EVER) as (hosts, study):
        logins = Logins(hosts, study)
        launcher = launch(hosts, study, logins, "--flags=north=--min-parties 2", "--json")
        assert launcher.wait() == 2
        assert json.loads(launcher.stdout)["error"].startswith("south failed: Your policy refuses")
        wait_until(lambda: not logins.left_running(), "nothing is left")


@needs_hosts
@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        ("launcher", signal.SIGINT, 130),
        ("launcher", signal.SIGKILL, -signal.SIGKILL),
        ("connection", signal.SIGKILL, 4),
    ],
)
def test_nothing_outlives_the_launcher_or_a_connection(tmp_path, victim, number, code):
    with spread_study(tmp_path, PAIR, timeout=FOR_EVER) as (hosts, study):
        logins = Logins(hosts, study)
        launcher = launch(hosts, study, logins, *(f"--command={name}={SLOW}" for name in PAIR))
        launcher.wait_for("coordinator | Waiting for north, south")
        assert any("remote" in words for words in logins.left_running())
        pid = launcher.process.pid
        if victim == "connection":
            clients = processes_on(hosts, "desk")
            (pid,) = (pid for pid, words in clients.items() if hosts.ip["coordinator"] in words)
        os.kill(pid, number)
        assert launcher.wait() == code
        assert ("lost its connection" in launcher.stderr) == (victim == "connection")
        wait_until(lambda: not logins.left_running(), "nothing is left")


@needs_hosts
@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--host=south=stranger@{host}", "cannot be reached by ssh (stranger@"),
        ("--command=south=not-installed", "Install Hushsum there, or give --command"),
    ],
)
def test_a_host_that_wants_a_password_or_lacks_hushsum_is_named(tmp_path, option, message):
    with spread_study(tmp_path, PAIR, timeout=FOR_EVER) as (hosts, study):
        logins = Logins(hosts, study)
        launcher = launch(hosts, study, logins, f"--command={SLOW}", option)
        assert launcher.wait() == 4
        error = launcher.stderr.splitlines()[-1]
        assert error.startswith("Error: south on ") and message in error


@pytest.mark.skipif(os.name != "posix", reason="the far end needs POSIX")
def test_the_far_end_stops_when_the_network_only_falls_silent(tmp_path):
    study = HandStudy(tmp_path, timeout=FOR_EVER)
    arguments = ("coordinator", "there/study.toml", "--key=coordinator.key")
    order = protocol.Order(protocol.VERSION, "there", bundle(load_study(study.path)), arguments, 1)
    command = [*HUSHSUM, *protocol.REMOTE_ARGUMENTS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, **pipes) as far_end:
        far_end.stdin.write(msgspec.json.encode(order) + b"\n")
        far_end.stdin.flush()
        # 4 if a busy machine made it too slow to stop in good order.
        assert far_end.wait(PATIENCE) in (130, 4)
        assert protocol.STARTED in far_end.stdout.read()


@pytest.mark.skipif(os.name != "posix", reason="the launcher needs POSIX")
def test_the_root_cause_decides_even_if_it_exits_last(tmp_path, monkeypatch):
    """The stand-in for ssh lets south fail only when the others have."""
    monkeypatch.setattr("hushsum_deploy.ssh.launcher._VERDICT_SECONDS", 0.1)
    client = tmp_path / "client.sh"
    client.write_text(
        'read -r order; case "$order" in\n'
        '*south.key*) cat > /dev/null; echo "Error: It diverged." >&2; exit 3;;\n'
        '*) echo "Error: south stopped the run." >&2; exit 4;;\nesac\n'
    )
    study = load_study(HandStudy(tmp_path).path)
    with pytest.raises(ConvergenceError, match="south failed: It diverged"):
        asyncio.run(
            run_over_ssh(study, plan_placements(study, Choices()), ["sh", str(client)], print)
        )
