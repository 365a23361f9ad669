"""Links that fail between hosts, each a network namespace, while the other links carry them."""

import json
import random
import subprocess
import sys

import pytest

import hushsum
from faults.gated import STEP, Gated
from faults.sim_problems import two_way_ring
from support.commands import PATIENCE, wait_until
from support.namespaces import Hosts, needs_namespaces
from support.studies import NAMES

pytestmark = needs_namespaces
SIX = (*NAMES, "west", "upper", "lower")
RING = list(zip(SIX, (*SIX[1:], SIX[0]), strict=True))


@pytest.fixture
def hosts():
    with Hosts(("coordinator", *SIX)) as made:
        yield made


def undisturbed(folder, **run):
    objectives = {name: Gated(name, folder) for name in SIX}
    return hushsum.solve(objectives, [0, 0], step=STEP, **run).x.tolist()


def fetch(hosts, path):
    """From the coordinator's own loopback, once the metrics have caught up with its log."""
    script = (
        "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080);"
        f"c.request('GET', '/{path}'); print(c.getresponse().read().decode())"
    )
    command, texts = [*hosts.prefix("coordinator"), sys.executable, "-c", script], [""]

    def shows_the_link():
        texts.append(subprocess.check_output(command, text=True))
        return "south to east" in texts[-1] or 'receiver="east"' in texts[-1]

    wait_until(shows_the_link, "the link is shown")
    return texts[-1]


def test_a_complete_graph_goes_on_with_a_link_that_was_never_up(gated, hosts, tmp_path):
    run = {"graph": "complete", "seed": 11}
    study = gated(hosts=hosts, names=SIX, **run)
    study.hub_flags = ("--http", "8080", "--out", "metrics")
    hosts.cut(("south", "east"))
    study.run_until_paused()
    study.running["coordinator"].wait_for("from south to east is down")
    page, metrics = (fetch(hosts, path) for path in ("", "metrics"))
    assert '<path class="down"' in page and "south to east" in page
    assert 'hushsum_link_down{receiver="east",sender="south",through="north"} 1.0' in metrics
    study.go()
    result = study.assert_done()
    assert result["x"] == undisturbed(tmp_path, **run)
    assert "south to east (through north" in result["said"]
    for log in ("coordinator", "south"):
        assert "from south to east is down, and goes through north" in study.running[log].stderr
    log = (tmp_path / "metrics" / "metrics.jsonl").read_text().splitlines()
    carried = {"sender": "south", "receiver": "east", "carriers": ["north"], "down": True}
    assert carried in json.loads(log[-1])["detours"]
    assert not any("cannot reach" in line for line in log)


def test_a_ring_goes_on_with_a_link_cut_in_mid_run(gated, hosts, tmp_path):
    run = {"graph": two_way_ring(6), "seed": 11}
    study = gated(hosts=hosts, names=SIX, **run)
    study.run_until_paused()
    hosts.cut(("east", "west"))
    study.go()
    result = study.assert_done()
    assert result["x"] == undisturbed(tmp_path, **run)
    assert "east to west (through south, north, lower, upper)" in result["said"]


def test_a_ring_goes_on_while_another_link_is_down_every_second(gated, hosts, tmp_path):
    run = {"graph": two_way_ring(6), "seed": 11, "rounds": 1500}
    study = gated(hosts=hosts, names=SIX, **run)
    study.run_until_paused()
    hub, rng = study.running["coordinator"], random.Random(1)
    for _ in range(PATIENCE):
        hosts.cut(rng.choice(RING))
        study.go()
        try:
            hub.process.wait(1)
            break
        except subprocess.TimeoutExpired:
            continue
    assert hub.process.poll() == 0
    assert study.assert_done()["x"] == undisturbed(tmp_path, **run)
    assert "is down, and goes through" in hub.stderr and "new attempt" not in hub.stderr


def test_the_relay_stands_in_for_a_link_and_for_the_way_to_the_coordinator(gated):
    with Hosts(("coordinator", *NAMES, "relay")) as hosts:
        study = gated(hosts=hosts, graph="ring", relay=f"ws://{hosts.ip['relay']}:7402", timeout=8)
        study.relay(prefix=hosts.prefix("relay"))
        hosts.cut(("north", "south"), ("east", "coordinator"))
        study.run_until_paused()
        hub = study.running["coordinator"]
        hub.wait_for("from north to south is down, and goes through the relay")
        # The second cut holds the run up until the first link has returned.
        hosts.cut(("east", "north"), ("east", "coordinator"))
        study.go()
        wait_until(lambda: "from north to south is back" in hub.stderr, "the link is used again")
        assert "north to south (through the relay)" in study.assert_done()["said"]
