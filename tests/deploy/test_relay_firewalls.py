"""Four hospitals that accept no connection, and reach the outside only through a web proxy."""

import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from support.commands import HUSHSUM, Background, hushsum
from support.namespaces import Hosts, needs_namespaces
from support.public_data import DATA, needs_public_data
from support.relays import behind, certify, start_proxy
from support.studies import pooled_fit

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
TERMS = "age + sex + C(cp) + thalach + exang + oldpeak"
FIREWALL = """table inet site {{
    chain in {{ type filter hook input priority 0; policy drop;
        iif lo accept; ct state established accept; }}
    chain out {{ type filter hook output priority 0; policy drop;
        oif lo accept; ip daddr {proxy} tcp dport 3128 accept; }}
}}"""


class Commands(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def start(self, command, **options):
        started = Background(command, cwd=self._folder, **options)
        self.callback(started.end)
        return started


def data_of(name):
    return DATA / "heart" / f"processed.{name}.data"


def write_study(folder, relay, method):
    keys = {
        name: hushsum("keygen", folder / f"{name}.key").stdout.strip()
        for name in ("hub", *HOSPITALS)
    }
    flags = ["--formula", f"I(num > 0) ~ {TERMS}", "--family", "binomial", "--relay", relay]
    flags += ["--coordinator", keys["hub"], *(f"--party={name}={keys[name]}" for name in HOSPITALS)]
    done = hushsum("init", folder / "study.toml", "--method", method, *flags)
    assert done.returncode == 0, done.stderr


@needs_namespaces
@needs_public_data
@pytest.mark.parametrize(("method", "delay"), [("sealed", 0.02), ("tracking", 0.005)])
def test_the_heart_model_outlives_a_relay_restart_and_idle_cuts(tmp_path, method, delay):
    with Hosts(("relay", "proxy", "hub", *HOSPITALS)) as hosts, Commands(tmp_path) as commands:
        for name in ("hub", *HOSPITALS):
            hosts.firewall(name, FIREWALL.format(proxy=hosts.ip["proxy"]))
        write_study(tmp_path, f"wss://{hosts.ip['relay']}", method)
        authority, certificate = certify(tmp_path, hosts.ip["relay"])
        address = f"{hosts.ip['proxy']}:3128"
        environment = behind(f"http://site:p%40ss@{address}", SSL_CERT_FILE=authority)

        def start(host, *words):
            return commands.start([*hosts.prefix(host), *HUSHSUM, *words], env=environment)

        def join(name):
            files = ["--key", f"{name}.key", "--data", data_of(name), "--state", name]
            return start(name, "agent", "study.toml", *files, "--columns", COLUMNS, "--json")

        # The delay makes the run last, so that the restart falls within it.
        habits = ["--login", "site:p@ss", "--idle", 2, "--delay", delay]
        proxy = start_proxy(commands, address, *habits, prefix=hosts.prefix("proxy"))
        relay = start("relay", "relay", "study.toml", *certificate)
        relay.wait_for("Relaying")
        dial = f"import socket; socket.create_connection(('{hosts.ip['relay']}', 443), 0.2)"
        direct = subprocess.run(
            [*hosts.prefix("va"), sys.executable, "-c", dial], capture_output=True
        )
        assert direct.returncode == 1

        hub = start("hub", "coordinator", "study.toml", "--key", "hub.key")
        agents = [join(name) for name in HOSPITALS[1:]]
        proxy.wait_for("Cut an idle connection.")
        agents.append(join(HOSPITALS[0]))
        hub.wait_for("Running")
        relay.process.kill()
        relay.wait()
        start("relay", "relay", "study.toml", "--verbose", *certificate).wait_for("va is connected")
        results = [agent.json() for agent in agents]
        assert hub.wait() == 0, hub.stderr

    tables = [
        pd.read_csv(data_of(name), names=COLUMNS.split(","), na_values="?") for name in HOSPITALS
    ]
    tables = [table.assign(ill=(table.num > 0) * 1, cp=table.cp.astype(int)) for table in tables]
    expected = pooled_fit(tables, f"ill ~ {TERMS}", "binomial")
    for result in results:
        assert result["method"] == method
        found = pd.Series(result["coefficients"])[expected.params.index]
        np.testing.assert_allclose(found, expected.params, 1e-7)
