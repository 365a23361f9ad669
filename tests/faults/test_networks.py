"""Loss, delay, resets and partitions between hosts, each a network namespace."""

import contextlib
import re
import shutil
import subprocess

import pytest

import hushsum
from faults.gated import STEP, Gated
from support.commands import wait_until
from support.namespaces import Hosts, needs_namespaces
from support.studies import NAMES

pytestmark = needs_namespaces
SEED = 11


@pytest.fixture
def hosts():
    with Hosts(("coordinator", *NAMES)) as made:
        yield made


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    objectives = {name: Gated(name, folder) for name in NAMES}
    return hushsum.solve(objectives, [0, 0], step=STEP, seed=SEED).x.tolist()


def filter_packets(hosts, name, rule):
    """On the way in, where the sender cannot tell that a packet is gone."""
    chain = f"chain in {{ type filter hook input priority 0; {rule}; }}"
    hosts.firewall(name, f"table inet faults {{\n{chain}\n}}")


def packets_caught(hosts, name):
    rules = subprocess.check_output([*hosts.prefix(name), "nft", "list", "ruleset"], text=True)
    return int(re.search(r"counter packets (\d+)", rules)[1])


def assert_same_bits_in_one_attempt(study, undisturbed):
    assert study.assert_done()["x"] == undisturbed
    assert "new attempt" not in study.running["coordinator"].stderr


def test_lost_packets_change_no_bit(gated, hosts, undisturbed):
    study = gated(hosts=hosts, seed=SEED)
    for name in NAMES:
        filter_packets(hosts, name, "iif eth0 numgen inc mod 70 == 5 counter drop")
    study.run_until_paused()
    study.go()
    assert_same_bits_in_one_attempt(study, undisturbed)
    assert all(packets_caught(hosts, name) for name in NAMES)


def test_reset_connections_change_no_bit(gated, hosts, undisturbed):
    study = gated(hosts=hosts, seed=SEED)
    study.run_until_paused()
    for name in ("east", "coordinator"):
        filter_packets(hosts, name, "meta l4proto tcp counter reject with tcp reset")
    study.go()
    for name in ("east", "coordinator"):
        wait_until(lambda name=name: packets_caught(hosts, name) >= 10, "connections are reset")
    for name in ("east", "coordinator"):
        hosts.firewall(name, "")
    assert_same_bits_in_one_attempt(study, undisturbed)


def cut_off(hosts, name):
    hosts.configure(hosts.switch, [f"link set {hosts.link[name]} nomaster"])


def test_a_partition_shorter_than_the_timeout_changes_no_bit(gated, hosts, undisturbed):
    study = gated(hosts=hosts, seed=SEED, timeout=16)
    study.run_until_paused()
    cut_off(hosts, "east")
    study.go()
    study.await_absence("east")
    hosts.configure(hosts.switch, [f"link set {hosts.link['east']} master bridge0"])
    assert_same_bits_in_one_attempt(study, undisturbed)


def test_a_longer_partition_ends_the_run_on_both_sides(gated, hosts):
    study = gated(hosts=hosts, timeout=2)
    study.run_until_paused()
    cut_off(hosts, "east")
    study.go()
    study.assert_failed(("north", "south", "coordinator"), "east stayed away")
    study.assert_failed(["east"], "The coordinator at", "stayed away")


def test_a_blocked_link_between_live_agents_is_named(gated, hosts):
    study = gated(hosts=hosts, timeout=2, graph="ring")
    study.run_until_paused()
    filter_packets(hosts, "east", f"ip saddr {hosts.ip['south']} drop")
    study.go()
    words = f"south cannot reach east at {study.addresses['east']}"
    study.assert_failed((*NAMES, "coordinator"), words, "from south to north, east.")


@contextlib.contextmanager
def delayed(hosts, name, milliseconds, folder):
    """Splice a wirefilter into the host's link, since not every kernel has netem."""
    taps = ["tuntap add mode tap name near", "tuntap add mode tap name far"]
    joints = [("near", "bridge1"), (hosts.link[name], "bridge1"), ("far", "bridge0")]
    bridge = ["link add bridge1 type bridge", "link set bridge1 up"]
    hosts.configure(
        hosts.switch, taps + bridge + [f"link set {end} master {to} up" for end, to in joints]
    )
    with contextlib.ExitStack() as stack:

        def start(*command):
            command = ["ip", "netns", "exec", hosts.switch, *command]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            # Each runs until its standard input closes.
            process = subprocess.Popen(command, stdin=subprocess.PIPE, cwd=folder, **quiet)
            stack.callback(stack.enter_context(process).kill)

        start("vde_switch", "--hub", "--tap", "near", "--sock", str(folder / "hub"))
        wait_until((folder / "hub" / "ctl").exists, "the hub listens")
        start("wirefilter", "-v", f"{folder / 'hub'}:tap://far", "-d", milliseconds)
        yield


@pytest.mark.skipif(not shutil.which("wirefilter"), reason="needs vde-switch and vde-wirefilter")
def test_delay_and_jitter_change_no_bit(gated, hosts, undisturbed, tmp_path_factory):
    study = gated(hosts=hosts, seed=SEED)
    with delayed(hosts, "east", "8+6", tmp_path_factory.mktemp("vde")):
        study.run_until_paused()
        study.go()
        assert_same_bits_in_one_attempt(study, undisturbed)
