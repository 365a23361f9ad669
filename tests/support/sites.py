"""A study whose members each have a network namespace, and firewalls for those hosts."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import psutil
import tomli_w

from support.namespaces import Hosts
from support.studies import HandStudy

PARTIES = ("north", "south", "east", "west")
PORT = 7400


@contextlib.contextmanager
def spread_study(folder, names=PARTIES, addresses=None, **options):
    """Yields the hosts and the study. The host "desk" is no member: launchers run there."""
    members = ("coordinator", *names)
    with Hosts((*members, "desk")) as hosts:
        dialled = {name: f"{hosts.ip[name]}:{PORT}" for name in members} | (addresses or {})
        with HandStudy(folder, names, addresses=dialled, **options) as study:
            yield hosts, study


def hosts_file(folder, addresses):
    """A prefix for commands, to follow `Hosts.prefix`, that gives them these host names alone."""
    names, resolver = folder / "hosts", folder / "nsswitch.conf"
    lines = [f"{address} {name}\n" for name, address in addresses.items()]
    names.write_text("127.0.0.1 localhost\n" + "".join(lines))
    resolver.write_text("passwd: files\ngroup: files\nhosts: files\n")
    script = 'mount --bind "$1" /etc/hosts && mount --bind "$2" /etc/nsswitch.conf && shift 2'
    return ["unshare", "--mount", "sh", "-c", f'{script} && exec "$@"', "sh", names, resolver]


def admit_only(sources, port=PORT):
    """A firewall that drops by default: new connections come from `sources` alone."""
    rules = "\n".join(
        f"{'ip6' if ':' in source else 'ip'} saddr {source} tcp dport {port} accept"
        for source in sources
    )
    return f"""table inet hushsum {{
        chain input {{
            type filter hook input priority 0; policy drop;
            ct state established,related accept
            meta l4proto ipv6-icmp accept
            {rules}
        }}
    }}"""


def processes_on(hosts, name):
    listed = subprocess.check_output(["ip", "netns", "pids", hosts.namespaces[name]], text=True)
    found = {}
    for pid in map(int, listed.split()):
        with contextlib.suppress(psutil.NoSuchProcess):
            found[pid] = psutil.Process(pid).cmdline()
    return found


def add_relay(study, url, dialling):
    """Make it a study of version 2 with this relay, in which `dialling` have no address."""
    study.contents |= {"version": 2, "relay": {"address": url}}
    entries = {"coordinator": study.contents["coordinator"], **study.contents["parties"]}
    for name in dialling:
        del entries[name]["address"]
    study.path.write_text(tomli_w.dumps(study.contents), encoding="utf-8")
    return study


def reaches(hosts, name, address):
    """Whether that host can connect to port 7401. A firewall that drops only stays silent."""
    dial = f"import socket; socket.create_connection(({address!r}, 7401), 0.5)"
    command = [*hosts.prefix(name), sys.executable, "-S", "-c", dial]
    return subprocess.run(command, capture_output=True).returncode == 0


def documented_firewall(admitted):
    """The rules of docs/deployment.md, for port 7401."""
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text(encoding="utf-8")
    return re.search(r"```nft\n(.*?)```", page, re.DOTALL)[1].replace("192.0.2.1", admitted)
