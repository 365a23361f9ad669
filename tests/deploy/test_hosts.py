"""The by-hand commands, with each member on a host of its own."""

import errno
import signal
import subprocess
import sys

import psutil

from support.commands import hushsum, wait_until
from support.namespaces import Hosts, needs_namespaces
from support.sites import (
    PARTIES,
    PORT,
    admit_only,
    documented_firewall,
    hosts_file,
    reaches,
    spread_study,
)
from support.studies import HandStudy

pytestmark = needs_namespaces

# Prints the hosts that answer, which a closed port does too. A blocked one only stays silent.
PROBE = f"""
import select, socket, sys
calls = dict()
for host in sys.argv[1:]:
    call = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    call.setblocking(False)
    if call.connect_ex((host, {PORT})) != {errno.ENETUNREACH}:
        calls[call] = host
first, *others = calls
answered = select.select([], [first], [], 100)[1] + select.select([], others, [], 0.3)[1]
print(*(calls[call] for call in answered))
"""


def test_a_fit_through_firewalls_with_names_ipv6_and_a_forwarded_port(tmp_path):
    """A ring of north -> south (a name) -> east (IPv6) -> west (behind NAT) -> north."""
    addresses = {"coordinator": f"hub.test:{PORT}", "south": f"south.test:{PORT}"}
    addresses |= {"east": f"[fd77::4]:{PORT}", "west": f"gateway.test:{PORT}"}
    with spread_study(tmp_path, addresses=addresses, graph="ring") as (hosts, study):
        ip, six = hosts.ip, {"coordinator": "fd77::1", "south": "fd77::3", "east": "fd77::4"}
        for name, address in six.items():
            hosts.configure(hosts.namespaces[name], [f"addr add {address}/64 dev eth0 nodad"])
        hide_behind(hosts, "west", "desk", admitted=ip["east"], inner_port=9000)
        names = {"hub.test": ip["coordinator"], "south.test": ip["south"]}
        named = hosts_file(tmp_path, names | {"gateway.test": ip["desk"]})
        senders = {"north": ip["desk"], "south": ip["north"], "east": six["south"]}
        for name, sender in senders.items():
            hosts.firewall(name, admit_only([sender]))

        dialled = {"north": ip["north"], "south": ip["south"], "east": six["east"]}
        dialled["west"] = ip["desk"]
        for name, receiver in zip(PARTIES, (*PARTIES[1:], PARTIES[0]), strict=True):
            others = [dialled[other] for other in PARTIES if other not in (name, receiver)]
            assert answering(hosts, name, [dialled[receiver], *others]) == [dialled[receiver]]

        on = {name: [*hosts.prefix(name), *named] for name in hosts.ip}
        agents = [study.agent(name, prefix=on[name]) for name in PARTIES[:3]]
        agents.append(study.agent("west", "--listen", "192.168.77.2:9000", prefix=on["west"]))
        coordinator = study.coordinator(prefix=on["coordinator"])
        for agent in agents:
            study.assert_pooled(agent.json())
        assert coordinator.wait() == 0


def test_check_names_the_peer_that_a_firewall_blocks(tmp_path):
    with spread_study(tmp_path, PARTIES[:3]) as (hosts, study):
        hosts.firewall("east", admit_only([hosts.ip["south"]]))
        done = hushsum(
            "check", study.path, "--key", study.key("north"), prefix=hosts.prefix("north")
        )
        problems = [line for line in done.stdout.splitlines() if line.startswith("PROBLEM")]
        assert done.returncode == 4
        assert len(problems) == 1
        assert f"east: cannot be reached at {study.addresses['east']}" in problems[0]


def test_the_documented_firewall_covers_a_port_that_is_forwarded_as_docker_does():
    with Hosts(("south", "north", "stranger", "container")) as hosts:
        south = hosts.ip["south"]
        hide_behind(hosts, "container", "south", "10.77.0.0/24", inner_port=9000, port=7401)
        serve = "import socket, sys; s = socket.create_server(('', 9000)); sys.stdin.read()"
        command = [*hosts.prefix("container"), sys.executable, "-S", "-c", serve]
        with subprocess.Popen(command, stdin=subprocess.PIPE):
            wait_until(lambda: reaches(hosts, "stranger", south), "the port is forwarded")
            nft, rules = ["nft", "-f", "-"], documented_firewall(hosts.ip["north"])
            subprocess.run([*hosts.prefix("south"), *nft], input=rules, text=True, check=True)
            wait_until(lambda: reaches(hosts, "north", south), "the admitted host connects")
            assert not reaches(hosts, "stranger", south)


def test_an_agent_that_is_the_first_process_of_its_host_ends_on_sigterm(tmp_path):
    with HandStudy(tmp_path) as study:
        agent = study.agent("north", prefix=["unshare", "--pid", "--fork", "--kill-child"])
        agent.wait_for("coordinator")
        (first,) = psutil.Process(agent.process.pid).children()
        first.terminate()
        assert agent.wait() == 128 + signal.SIGTERM


def answering(hosts, name, targets):
    """The first target is expected to answer, and the others get a while longer."""
    command = [*hosts.prefix(name), sys.executable, "-S", "-c", PROBE, *targets]
    return subprocess.check_output(command, text=True).split()


def hide_behind(hosts, name, gateway, admitted, inner_port, port=PORT):
    """Move a host to a private network, whose gateway forwards one port for one sender."""
    inner, outer = hosts.namespaces[name], hosts.namespaces[gateway]
    link = f"link add inside type veth peer name eth1 netns {inner}"
    hosts.configure(outer, [link, "addr add 192.168.77.1/24 dev inside", "link set inside up"])
    lines = ["link delete eth0", "addr add 192.168.77.2/24 dev eth1", "link set eth1 up"]
    hosts.configure(inner, [*lines, "route add default via 192.168.77.1"])
    forward = "echo 1 > /proc/sys/net/ipv4/ip_forward"
    subprocess.run([*hosts.prefix(gateway), "sh", "-c", forward], check=True)
    hosts.firewall(
        gateway,
        f"""table ip gateway {{
            chain arriving {{
                type nat hook prerouting priority -100;
                iif eth0 ip saddr {admitted} tcp dport {port} dnat to 192.168.77.2:{inner_port}
            }}
            chain leaving {{ type nat hook postrouting priority 100; oif eth0 masquerade; }}
            chain input {{ type filter hook input priority 0; policy drop; }}
        }}""",
    )
