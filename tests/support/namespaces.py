"""Hosts of their own, as Linux network namespaces on one private bridge."""

import os
import secrets
import shutil
import subprocess

import pytest

needs_namespaces = pytest.mark.skipif(
    not (
        hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("ip") and shutil.which("nft")
    ),
    reason="network namespaces need root, iproute2 and nftables",
)


class Hosts:
    """A context manager. The bridge is in a namespace too, so nothing touches the real network."""

    def __init__(self, names):
        tag = f"hs{secrets.token_hex(4)}"
        self.switch = f"{tag}-switch"
        self.namespaces = {name: f"{tag}-{place}" for place, name in enumerate(names)}
        self.ip = {name: f"10.77.0.{place + 1}" for place, name in enumerate(names)}
        # The bridge's end of each host's link.
        self.link = {name: f"port{place}" for place, name in enumerate(names)}

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _build(self):
        for namespace in (self.switch, *self.namespaces.values()):
            subprocess.run(["ip", "netns", "add", namespace], check=True)
        switch = ["link add bridge0 type bridge", "link set bridge0 up"]
        for name, namespace in self.namespaces.items():
            switch.append(f"link add {self.link[name]} type veth peer name eth0 netns {namespace}")
            switch.append(f"link set {self.link[name]} master bridge0 up")
        self.configure(self.switch, switch)
        for name, namespace in self.namespaces.items():
            address = f"addr add {self.ip[name]}/24 dev eth0"
            self.configure(namespace, ["link set lo up", address, "link set eth0 up"])

    @staticmethod
    def configure(namespace, lines):
        command = ["ip", "-n", namespace, "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True)

    def prefix(self, name):
        """Put this before a command to run it on that host."""
        return ["ip", "netns", "exec", self.namespaces[name]]

    def firewall(self, name, rules):
        """Replace that host's nftables rules."""
        command = [*self.prefix(name), "nft", "-f", "-"]
        subprocess.run(command, input=f"flush ruleset\n{rules}\n", text=True, check=True)

    def cut(self, *pairs):
        """Drop all packets between just these pairs, on the bridge, where neither host can tell."""
        ways = [way for a, b in pairs for way in ((a, b), (b, a))]
        rules = "".join(f"iifname {self.link[a]} oifname {self.link[b]} drop\n" for a, b in ways)
        chain = f"chain cuts {{ type filter hook forward priority 0;\n{rules}}}"
        command = ["ip", "netns", "exec", self.switch, "nft", "-f", "-"]
        ruleset = f"flush ruleset\ntable bridge faults {{\n{chain}\n}}\n"
        subprocess.run(command, input=ruleset, text=True, check=True)

    def __exit__(self, *error):
        for namespace in (self.switch, *self.namespaces.values()):
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)
