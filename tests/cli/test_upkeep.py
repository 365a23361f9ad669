"""A consortium's ordinary life, with real processes that each have their own copy of the study."""

import json
import re
import shutil
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hushsum
from hushsum_agent.owner.approvals import Approvals
from hushsum_core.study.editing import change_members
from hushsum_core.study.file import load_study
from hushsum_core.study.members import format_public_key
from hushsum_keydist.identity import Identity
from support import commands
from support.commands import HUSHSUM, wait_until
from support.relays import certify
from support.standing import StandingStudy
from support.studies import FORMULA, free_address, pooled_fit, synthetic_tables

FOUNDERS = ("north", "south", "east", "west")
EVERYONE = ("relay", "coordinator", *FOUNDERS, "ana")
SITE_FILE = 'version = 1\n[policy]\nallow_analysts = ["ana", "bo"]\n'


class Consortium(StandingStudy):
    def __init__(self, folder):
        address = free_address()
        super().__init__(folder, names=FOUNDERS, relay=f"wss://{address}", timeout=100)
        self.path.write_text(self.path.read_text().replace("version = 2", "version = 3"))
        self.host = address.partition(":")[0]
        self.authority, self.tls = certify(folder, self.host, days_left=5)
        self.env = commands.ENVIRONMENT | {"SSL_CERT_FILE": str(self.authority)}
        self.tables = synthetic_tables((*FOUNDERS, "harbour"))
        for name in (*EVERYONE, "bo"):
            shutil.copy(self.path, self.copy(name))

    def copy(self, name):
        return self.folder / f"{name}.toml"

    def launch(self, name, command, *flags):
        key = [] if name == "relay" else ["--key", self.key(name)]
        words = [*HUSHSUM, command, self.copy(name), *key, *flags]
        self.running[name] = self.start(words, env=self.env)
        return self.running[name]

    def site(self, name):
        self.tables[name].to_csv(self.data(name), index=False)
        (site_file := self.folder / f"{name}-site.toml").write_text(SITE_FILE)
        files = ["--data", self.data(name), "--state", self.folder / name, "--site", site_file]
        return self.launch(name, "serve", *files)

    def new_key(self, name):
        self.key(name).unlink(missing_ok=True)
        (identity := Identity()).save(self.key(name))
        return f"{name}={format_public_key(identity.public)}"

    def change(self, machines, remove=(), parties=(), keys=(), contacts=()):
        for name in machines:
            change_members(self.copy(name), remove, parties, (), keys, contacts)

    def ask(self, analyst, title, sites=None, timeout=None):
        plan = {"version": 1, "title": title, "steps": {"main": {"formula": FORMULA}}}
        with hushsum.connect(self.copy(analyst), self.key(analyst)) as connected:
            return connected.run_plan(plan | ({"sites": sites} if sites else {}), timeout=timeout)

    def approve(self, pool, analyst, title, sites, named=True):
        """The result, and the first site's sheet."""
        asking = pool.submit(self.ask, analyst, title, sites if named else None)
        wait_until(lambda: asking.done() or self.is_put_to(sites), "the owners are asked")
        assert not asking.done(), asking.result()
        sheets = [self.decide(name, "approved").sheet for name in sites]
        return asking.result(), json.dumps(sheets[0])

    def is_put_to(self, sites):
        return all(Approvals(self.folder / name).waiting() for name in sites)

    def assert_right(self, result, sites):
        expected = pooled_fit(self.tables[name] for name in sites)
        np.testing.assert_allclose(result["main"].table["estimate"], expected.params, 1e-8)
        np.testing.assert_allclose(result["main"].table["std_error"], expected.bse, 1e-7)

    def await_health(self, analyst, **ready):
        def reported():
            with hushsum.connect(self.copy(analyst), self.key(analyst)) as sites:
                found = dict(sites.overview()["ready"])
            return found == dict.fromkeys(found, True) | ready

        wait_until(reported, "the sites' health is known")

    def check(self):
        words = ["check", self.copy("ana"), "--key", self.key("ana"), "--strict"]
        return commands.hushsum(*words, env=self.env)


@pytest.fixture
def study(tmp_path, monkeypatch):
    with Consortium(tmp_path) as study:
        monkeypatch.setenv("SSL_CERT_FILE", str(study.authority))
        monkeypatch.setenv("no_proxy", "*")
        yield study


@pytest.fixture
def pool():
    pool = ThreadPoolExecutor(1)
    yield pool
    pool.shutdown(wait=False)


def test_a_consortium_lives_through_a_year(study, pool):
    running = study.running
    study.launch("relay", "relay", *study.tls).wait_for("Relaying")
    study.launch("coordinator", "coordinator", "--out", "hub", "--http", "127.0.0.1:0")
    for site in [study.site(name) for name in FOUNDERS]:
        site.wait_for("Ready for requests")
    trio = ["south", "east", "west"]
    study.assert_right(study.approve(pool, "ana", "First", FOUNDERS, named=False)[0], FOUNDERS)
    result, sheet = study.approve(pool, "bo", "Bo's", trio)
    study.assert_right(result, trio)
    assert "The sites differ by north" in sheet

    # A site joins. It may start before anyone knows it, and the others' work goes on meanwhile.
    entry = study.new_key("harbour")
    shutil.copy(study.path, study.copy("harbour"))
    added = commands.hushsum("member", study.copy("harbour"), "--add-party", entry)
    assert added.returncode == 0, added.stderr
    study.site("harbour").wait_for("Waiting to be admitted")
    study.change(["relay", "coordinator", "north", "south", "east"], parties=[entry])
    running["harbour"].wait_for("Ready for requests")
    study.assert_right(study.ask("ana", "First"), FOUNDERS)
    study.change(["ana"], parties=[entry], contacts=["north=Ward 4, extension 12"])
    with pytest.raises(hushsum.InputError, match=r"Refused at west: .* is for harbour"):
        study.ask("ana", "First")
    study.change(["west"], parties=[entry])
    five = [*FOUNDERS, "harbour"]
    result, sheet = study.approve(pool, "ana", "First", five, named=False)
    study.assert_right(result, five)
    assert "differ by harbour" in sheet

    # An analyst leaves. One site's word is enough to keep even a stored result from them.
    study.assert_right(study.ask("bo", "Bo's", trio), trio)
    with pytest.raises(hushsum.PartyError, match="approval"):
        study.ask("bo", "Left behind", trio, timeout=0.1)
    wait_until(lambda: study.is_put_to(trio), "the request waits")
    study.change(["east"], remove=["bo"])
    with pytest.raises(hushsum.InputError, match=r"Refused at east: .* not from a member"):
        study.ask("bo", "Bo's", trio)
    study.change([name for name in (*EVERYONE, "harbour") if name != "east"], remove=["bo"])
    running["relay"].wait_for(load_study(study.copy("relay")).fingerprint)
    with pytest.raises(hushsum.InputError, match="has other keys"):
        study.ask("bo", "Bo's", trio)
    wait_until(lambda: not any(study.is_put_to([name]) for name in trio), "it is withdrawn")

    # West loses its key, and the first site goes away.
    others = ["south", "east", "harbour"]
    study.assert_right(study.approve(pool, "ana", "Without West", others)[0], others)
    study.kill("west")
    study.kill("north")
    entry = study.new_key("west")
    study.change([name for name in (*EVERYONE, "harbour") if name != "north"], keys=[entry])
    study.site("west").wait_for("Ready for requests")
    study.assert_right(study.approve(pool, "ana", "Without North", trio)[0], trio)
    with pytest.raises(hushsum.PartyError, match=r"north \(Ward 4, extension 12\)"):
        study.ask("ana", "First", timeout=0.1)

    # An approval has outlived all that, even where the result must be computed again.
    shutil.rmtree(study.folder / "south" / "results")
    study.assert_right(study.ask("ana", "Without West", others), others)

    # A broken study changes nothing, and a tightened site file holds from the next request.
    good = study.copy("south").read_text()
    study.copy("south").write_text(good + "[[[")
    running["south"].wait_for("its last good version still holds")
    study.assert_right(study.ask("ana", "Without West", others), others)
    study.copy("south").write_text(good)
    (study.folder / "south-site.toml").write_text(SITE_FILE + 'allow_columns = ["y", "a"]')
    (study.folder / "east-site.toml").write_text(SITE_FILE.replace('"ana", ', ""))
    with pytest.raises(
        hushsum.InputError, match="Refused at east: its policy refuses this analyst"
    ):
        study.ask("ana", "Without West", others)

    # Monitoring sees what is amiss, and the relay takes a renewed certificate.
    study.data("harbour").unlink()
    study.await_health("ana", north=False, harbour=False)
    url = re.search(r"Live page: (\S+)", running["coordinator"].stderr)[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url.rstrip("/") + "/metrics") as page:
        metrics = page.read().decode()
    assert 'hushsum_site_ready{party="south"} 1.0' in metrics
    assert 'hushsum_site_ready{party="north"} 0.0' in metrics
    assert "hushsum_certificate_days 4.9" in metrics
    certify(study.folder, study.host, days_left=90)
    running["relay"].wait_for("The certificate has changed")
    checked = study.check()
    assert checked.returncode == 4
    for words in (
        "PROBLEM  north (Ward 4, extension 12): not up",
        "PROBLEM  harbour: up, but not ready: its table cannot be read",
        "ok       south: up, and offers y, a; 1 request(s) wait for its owner",
        "ok       the relay's certificate: 89 day(s) left",
    ):
        assert words in checked.stdout, checked.stdout

    lines = map(json.loads, (study.folder / "hub" / "requests.jsonl").read_text().splitlines())
    asked = [(line["asked_by"], line["plan"]["title"]) for line in lines if "plan" in line]
    assert asked[:2] == [("ana", "First"), ("bo", "Bo's")]
    for name, service in running.items():
        assert (service.process.poll() is None) == (name != "north"), service.stderr
        assert re.search(r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ ", service.stderr, re.MULTILINE)
        assert "Traceback" not in service.stderr
