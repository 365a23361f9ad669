"""A run that stands still says who cannot reach whom and why, long before its timeout."""

import contextlib
import json
import socket
import threading
import urllib.request

import psutil
import pytest

from support.commands import hushsum, wait_until
from support.namespaces import Hosts, needs_namespaces
from support.sites import hosts_file
from support.studies import NAMES, HandStudy, free_address

# No test lasts so long, so none of these messages comes from a timeout.
TIMEOUT = 600


def page_at(address):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}/") as answer:
        return answer.read().decode()


def test_a_refused_link_is_named_in_every_log_and_on_the_page(tmp_path):
    with HandStudy(tmp_path, timeout=TIMEOUT, graph="ring") as study:
        hub = study.coordinator("--http", page := free_address(), "--out", "metrics")
        agents = [study.agent(name) for name in NAMES[:2]]
        lost = study.agent("east", "--listen", free_address())
        words = f"south cannot reach east at {study.addresses['east']} (connection refused)"
        for process in (hub, lost, *agents):
            process.wait_for(words)
        assert words in page_at(page)

        lost.process.kill()
        for agent in (*agents, study.agent("east")):
            study.assert_pooled(agent.json())
        assert hub.wait() == 0 and "The run has resumed." in hub.stderr
    lines = map(json.loads, (tmp_path / "metrics" / "metrics.jsonl").read_text().splitlines())
    assert f"{words}." in [line["hold_up"] for line in lines]


@needs_namespaces
@pytest.mark.parametrize(
    ("host", "cause"), [("mistyped.invalid", "the host name is unknown"), (None, "no answer")]
)
def test_an_unknown_name_and_a_silent_firewall_are_told_apart(tmp_path, host, cause):
    with Hosts(("coordinator", *NAMES)) as hosts:
        addresses = {name: f"{ip}:7400" for name, ip in hosts.ip.items()}
        addresses["east"] = f"{host or hosts.ip['east']}:7400"
        drop = "chain in { type filter hook input priority 0; tcp dport 7400 drop; }"
        hosts.firewall("east", f"table inet site {{ {drop}\n}}")
        with HandStudy(tmp_path, addresses=addresses, timeout=TIMEOUT, graph="ring") as study:
            names = hosts_file(tmp_path, {})
            hub = study.coordinator(prefix=hosts.prefix("coordinator"))
            agents = [study.agent(name, prefix=[*hosts.prefix(name), *names]) for name in NAMES]
            hub.wait_for(f"south cannot reach east at {addresses['east']} ({cause})")

            hosts.firewall("east", "")
            hosts_file(tmp_path, {"mistyped.invalid": hosts.ip["east"]})
            hub.wait_for("The run has resumed.")
            study.assert_pooled(agents[0].json())


@needs_namespaces
def test_check_is_content_with_a_name_that_has_an_unreachable_ipv6_address(tmp_path):
    with Hosts(["all"]) as hosts:
        addresses = {name: f"both:{7400 + i}" for i, name in enumerate(("coordinator", *NAMES))}
        names = hosts_file(tmp_path, {"both": f"fd00::1 both\n{hosts.ip['all']}"})
        prefix = [*hosts.prefix("all"), *map(str, names)]
        with HandStudy(tmp_path, addresses=addresses) as study:
            study.coordinator(prefix=prefix).wait_for("Waiting for")
            done = hushsum("check", study.path, "--key", study.key("north"), prefix=prefix)
    assert done.returncode == 0, done.stdout
    assert "the coordinator: reached" in done.stdout and "waiting  south" in done.stdout


def test_a_slow_party_is_named(gated):
    study = gated(timeout=TIMEOUT)
    study.run_until_paused()
    study.running["coordinator"].wait_for("The run waits for the computation at south.")
    study.go()
    study.assert_done()


def test_a_refusal_by_policy_does_not_read_as_an_absence(tmp_path):
    with HandStudy(tmp_path, timeout=12) as study:
        # An agent that refuses does not wait for the coordinator to come up.
        hub = study.coordinator()
        hub.wait_for("Waiting for")
        agents = [study.agent(name, "--min-rows", 1000 if name == "east" else 5) for name in NAMES]
        assert agents[2].wait() == 2 and hub.wait() != 0
    last_words = hub.stderr.splitlines()[-1]
    assert "east" in last_words and "policy" in last_words
    assert "stayed away" not in last_words and "when it is back" not in last_words


GREETING = b"\xff" + bytes(8) + b"\x7f\3\0" + b"PLAIN".ljust(20, b"\0") + b"\1" + bytes(31)
WELCOME, READY = b"\4\x08\7WELCOME", b"\4\x1c\5READY\x0bSocket-Type\0\0\0\6ROUTER"
FLOOD_BYTES = 300e6


class Impostor:
    """A listener with no key, which answers each caller with one endless multipart message."""

    def __init__(self, listener):
        self.sent = self.calls = 0
        threading.Thread(target=self._serve, args=(listener,), daemon=True).start()

    def _serve(self, listener):
        frames = (b"\3" + (1000).to_bytes(8) + bytes(1000)) * 1000
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as caller, contextlib.suppress(OSError):
                    for answer, awaited in ((GREETING, b"HELLO"), (WELCOME, b"INITIATE")):
                        caller.sendall(answer)
                        heard = b""
                        while awaited not in heard and (more := caller.recv(4096)):
                            heard += more
                    caller.sendall(READY)
                    self.calls += awaited in heard
                    while awaited in heard and self.sent < FLOOD_BYTES:
                        caller.sendall(frames)
                        self.sent += len(frames)


def test_a_keyless_listener_cannot_fill_the_diallers_memory(tmp_path):
    with HandStudy(tmp_path, timeout=TIMEOUT, graph="ring") as study:
        host, port = study.addresses["east"].split(":")
        hub, south = study.coordinator(), study.agent("south")
        study.agent("north")
        south.wait_for("Waiting for east")
        south.wait_for("takes part in this run")
        before = (watched := psutil.Process(south.process.pid)).memory_info().rss
        with socket.create_server((host, int(port))) as listener:
            impostor = Impostor(listener)
            study.agent("east", "--listen", free_address())
            peaks = []
            wait_until(
                lambda: peaks.append(watched.memory_info().rss) or impostor.calls >= 2,
                "the impostor has been called again",
            )
            hub.wait_for("it takes connections, but nothing comes back")
            listener.shutdown(socket.SHUT_RDWR)
        assert impostor.sent and max(peaks) - before < FLOOD_BYTES / 4
        assert south.process.poll() is None
