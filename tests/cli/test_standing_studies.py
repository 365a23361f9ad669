"""Standing studies as their users meet them: `serve`, `fit --study`, `requests` and `connect`."""

import asyncio
import json
import signal
import socket
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pandas as pd
import pytest
import tomli_w

import hushsum
from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.server import run_coordinator
from hushsum_core.limits import MAX_CONTROL_BYTES
from hushsum_core.study.file import load_study
from hushsum_keydist.identity import Identity
from support import commands
from support.relays import start_proxy
from support.standing import StandingStudy
from support.studies import FORMULA, NAMES, free_address, pooled_fit, synthetic_tables

CRAFTED = "y ~ a + I(a * (b > 50))"
ANONYMOUS = "^A party cannot run this model on its data. Its owner has been told why"


def assert_pooled(result, tables, formula=FORMULA, family="gaussian"):
    expected = pooled_fit(tables.values(), formula, family)
    np.testing.assert_allclose(result.x, expected.params, 1e-8)
    np.testing.assert_allclose(list(result.std_errors.values()), expected.bse, 1e-7)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with StandingStudy(tmp_path_factory.mktemp("standing")) as study:
        study.page = free_address()
        for name, table in study.tables.items():
            table.assign(secret=1.5, rare=(table.index == 0) * (name == "south") * 1).to_csv(
                study.data(name), index=False
            )
        east = ["--allow-columns", "y,a,b,rare", "--allow-analysts", "ana,north"]
        yield study.open("--http", study.page, east=east)


@pytest.fixture
def study(tmp_path):
    with StandingStudy(tmp_path) as made:
        yield made


def test_one_command_gives_the_pooled_fit_and_each_site_keeps_a_copy(shared, tmp_path):
    result = shared.ask(FORMULA, "--out", tmp_path).json()
    shared.assert_pooled(result)
    assert result["method"] == "sealed" and (tmp_path / "report.html").exists()
    for name in NAMES:
        run = shared.requests(name)["ledger"][-1]
        assert (run["asked_by"], run["status"]) == ("ana", "converged")
        copy = hushsum.load_result(shared.folder / name / "results" / run["run"][:16])
        assert copy.coefficients == result["coefficients"]


async def test_connect_works_where_an_event_loop_is_running(shared):
    assert asyncio.get_running_loop()
    result = shared.fit("I(y > 0) ~ a", family="binomial", method="tracking")
    tables = {name: table.assign(y=(table.y > 0) * 1) for name, table in shared.tables.items()}
    assert_pooled(result, tables, "y ~ a", "binomial")
    assert result.method == "tracking" and len(result.predict(tables["north"])) == 60


def test_analysts_take_turns_and_a_party_may_ask(shared):
    asked = [("y ~ a", "ana"), ("y ~ b", "north"), (FORMULA, "ana"), ("y ~ a", "north")]
    with ThreadPoolExecutor(4) as pool:
        for (formula, _), result in zip(
            asked, pool.map(lambda x: shared.fit(*x), asked), strict=True
        ):
            assert_pooled(result, shared.tables, formula)


def test_the_overview_has_only_the_columns_that_owners_allow(shared):
    with hushsum.connect(shared.path, shared.key("ana")) as sites:
        overview = sites.overview()
    assert overview.up.all() and "secret" in overview["columns"]["north"]
    assert overview["columns"]["east"] == ("y", "a", "b", "rare")
    for member in ("ana", "north"):
        done = commands.hushsum("check", shared.path, "--key", shared.key(member))
        assert "east: up, and offers y, a, b, rare" in done.stdout


@pytest.mark.parametrize("engine", ["systemd", "compose"])
def test_a_service_says_where_its_ledger_is_and_what_it_lacks(shared, engine, tmp_path):
    words = ("deploy", engine, shared.path, "--only=north", "--data", shared.data("north"))
    words += ("--user=hushsum",) * (engine == "systemd")
    said = commands.hushsum(*words, cwd=tmp_path).stderr
    assert "Move any earlier one" in said and "north.key, which is not there" in said
    assert "north.csv" not in said
    refused = commands.hushsum(*words, "--flags=--state north", cwd=tmp_path)
    assert refused.returncode == 2 and "cannot hold --state" in refused.stderr


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ secret", {}, "^Refused at east: its policy refuses a column that the model uses.$"),
        (FORMULA, {"analyst": "bo"}, "^Refused at east: its policy refuses this analyst.$"),
        (FORMULA, {"method": "paper"}, "north, south, east: its policy refuses the paper method"),
        ("y ~ rare", {}, "^A guard refuses the model: rare sets too few rows apart"),
        ("y ~ log(a)", {}, ANONYMOUS),
        # Only south has a row that these cannot take.
        ("y ~ rare", {"levels": {"rare": [0, 2]}}, ANONYMOUS),
        ("I(rare * 2) ~ a", {"family": "binomial"}, ANONYMOUS),
        ("y ~ I(rare * 1e200):I(rare * 1e201)", {}, ANONYMOUS),
        ("y ~ a + I(2 * a)", {}, "^Collinear columns"),
        ("y ~ a ** b", {}, "on terms takes 1 to 8"),
        ("y ~ aa", {}, "north, south: it offers no column 'aa'. Did you mean 'a'"),
        (FORMULA, {"rounds": 1}, "sets `rounds` for every request"),
        (FORMULA, {"analyst": "coordinator"}, "none of the study's analysts"),
    ],
)
def test_a_refusal_names_its_cause_and_the_sites_go_on(shared, formula, options, words):
    with pytest.raises(hushsum.InputError, match=words):
        shared.fit(formula, **options)
    assert_pooled(shared.fit(FORMULA), shared.tables)


def test_only_its_own_owner_hears_whose_value_was_at_fault(shared):
    with pytest.raises(hushsum.InputError, match=ANONYMOUS):
        shared.fit("y ~ rare", levels={"rare": [0, 7]})
    shared.running["south"].wait_for("is not among the model's levels of rare ('0', '7')")


def test_serve_says_what_unattended_models_risk(shared):
    shared.running["north"].wait_for("an analyst who pries can rebuild your columns")


def test_the_live_page_lists_requests_as_text(shared):
    with pytest.raises(hushsum.InputError):
        shared.fit("y ~ `<b>`")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def page():
        with direct.open(f"http://{shared.page}/") as answer:
            return (text := answer.read().decode()) * ("&lt;b&gt;" in text and ">refused<" in text)

    assert "`<b>`" not in commands.wait_until(page, "the page lists the request")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["agent", "study.toml", "--key=north.key", "--data=north.csv"], "hushsum serve"),
        (["deploy", "ssh", "study.toml"], "a standing study stays up"),
        (["fit", "--study=study.toml", "--formula=y ~ a"], "both --study and --key"),
        (["fit", "--study=study.toml", "--key=ana.key", "--missing=9"], "Each site decides"),
        (["serve", "study.toml", "--key=north.key", "--data=none.csv", "--state=s"], "none.csv"),
        (["requests", "--state=none"], "There is no folder"),
        (["requests", "--state=north", "--approve=../x"], "There is no request"),
    ],
)
def test_a_slip_is_named(shared, words, complaint):
    done = commands.hushsum(*words, cwd=shared.folder)
    assert done.returncode == 2 and complaint in done.stderr


def test_a_crafted_model_waits_for_every_owner_once(study):
    study.open()
    with pytest.raises(hushsum.PartyError, match=r"approval of request \w+ by north, south, east"):
        study.fit(CRAFTED, timeout=3)
    assert [run["status"] for run in study.requests("north")["ledger"]] == ["waiting"]
    shown = commands.hushsum("requests", "--state", study.folder / "north").stdout
    assert "of ana" in shown and "not plain, because of I(a * (b > 50))" in shown

    study.requests("north", "--approve", request := study.await_waiting("north"))
    asking = study.ask(CRAFTED)
    asking.wait_for(f"Waiting for approval of request {request} by south, east")
    for name in NAMES[1:]:
        study.requests(name, "--approve", request)
    expected = pooled_fit(study.tables.values(), CRAFTED).params
    np.testing.assert_allclose(list(asking.json()["coefficients"].values()), expected, 1e-8)
    assert_pooled(study.fit(CRAFTED), study.tables, CRAFTED)

    asking = study.ask(CRAFTED, analyst="bo")
    study.requests("south", "--deny", study.await_waiting("south"))
    assert asking.wait() == 2 and "Refused at south: its owner has denied it" in asking.stderr


def test_a_file_that_lost_a_row_is_noticed_across_a_restart(study):
    study.open().fit(FORMULA)
    study.kill("south")
    study.tables["south"] = study.tables["south"].iloc[1:]
    study.tables["south"].to_csv(study.data("south"), index=False)
    asking = study.ask(FORMULA)
    asking.wait_for("Waiting for south")
    study.serve("south")
    request = study.await_waiting("south")
    (listed,) = study.requests("south", "--approve", request)["requests"]
    assert "differ by only 1" in listed["reasons"]["rows"]
    study.assert_pooled(asking.json())
    assert "differ" not in asking.stderr

    study.tables["east"] = synthetic_tables(rows=80, seed=1)["east"].assign(new=1)
    study.tables["east"].to_csv(study.data("east"), index=False)
    study.running["east"].wait_for("The data file has changed")
    assert_pooled(study.fit(FORMULA), study.tables)
    with hushsum.connect(study.path, study.key("ana")) as sites:
        assert "new" in sites.overview()["columns"]["east"]


def test_sites_outlive_the_coordinator_the_relay_and_an_interrupted_analyst(tmp_path):
    with StandingStudy(tmp_path, relay=f"ws://{free_address()}") as study:
        relay = study.relay()
        study.open()
        asking = study.ask(CRAFTED)
        asking.wait_for("Waiting for approval")
        asking.process.send_signal(signal.SIGINT)
        assert asking.wait() == 130

        for victim, restart in (
            (study.running["coordinator"], study.coordinator),
            (relay, study.relay),
        ):
            ledger = study.folder / "north" / "ledger.jsonl"
            before = ledger.read_text().count('"started"')
            asking = study.ask(FORMULA, "--method", "tracking")
            commands.wait_until(
                lambda ledger=ledger, before=before: ledger.read_text().count('"started"') > before,
                "the run starts",
            )
            victim.process.kill()
            victim.wait()
            restart()
            study.assert_pooled(asking.json())


def test_with_no_way_to_write_the_ledger_nothing_runs(study):
    (study.folder / "east").mkdir()
    (ledger := study.folder / "east" / "ledger.jsonl").symlink_to("no such folder/ledger")
    with pytest.raises(hushsum.InputError, match="at east: it cannot write its ledger"):
        study.open().fit(FORMULA)
    assert [run["totals"] for run in study.requests("north")["ledger"]] == [[]]
    ledger.unlink()
    assert_pooled(study.fit(FORMULA), study.tables)


def test_local_cluster_starts_a_standing_study():
    tables = synthetic_tables()
    with hushsum.local_cluster(tables, standing=True) as cluster:
        with hushsum.connect(cluster.study, cluster.keys["analyst"]) as sites:
            assert_pooled(sites.fit(FORMULA), tables)
        lines = (cluster.states["north"] / "ledger.jsonl").read_text().splitlines()
        assert json.loads(lines[-1])["asked_by"] == "analyst"
    with (
        pytest.raises(hushsum.InputError, match=r"none\.csv"),
        hushsum.local_cluster(tables | {"west": "none.csv"}, standing=True),
    ):
        pass


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"run": {"drop_absent": True}}, "Leave `drop_absent` out"),
        ({"model": {"target": "y"}}, "Analysts choose the models"),
        ({"version": 1}, "There is no .model."),
    ],
)
def test_a_study_that_cannot_stand_is_refused(study, changes, words):
    study.path.write_text(tomli_w.dumps(study.contents | changes))
    with pytest.raises(hushsum.InputError, match=words):
        study.fit(FORMULA)


def test_a_result_that_is_longer_than_any_message_arrives():
    levels = [f"{number:03}".ljust(200, "長") for number in range(150)]
    table = pd.DataFrame({"group": np.arange(600) % 50, "word": levels[0]})
    with (
        hushsum.local_cluster(dict.fromkeys(NAMES, table), standing=True) as cluster,
        hushsum.connect(cluster.study, cluster.keys["analyst"]) as sites,
    ):
        result = sites.describe(["word"], by="group", levels={"word": levels})
    assert len(msgspec.json.encode(result.groups)) > MAX_CONTROL_BYTES
    assert result.groups["49"]["columns"]["word"]["levels"][levels[0]] == 36


async def test_a_coordinator_that_renews_gets_no_second_run(study, monkeypatch):
    def renew_instead(self, ending, now):
        if ending.exit_code:
            end(self, ending, now)
        else:
            self._abandon_attempt()

    end = Coordinator._end
    monkeypatch.setattr(Coordinator, "_end", renew_instead)
    loaded = load_study(study.path)
    listener = socket.create_server(loaded.coordinator.address)
    hub = asyncio.create_task(
        run_coordinator(loaded, Identity.load(study.key("coordinator")), listener)
    )
    for name in NAMES:
        study.serve(name)
    assert_pooled(await asyncio.to_thread(study.fit, FORMULA), study.tables)
    hub.cancel()
    (run,) = study.requests("north")["ledger"]
    assert run["attempts"] == 1
    assert any("one request twice" in site.stderr for site in study.running.values())


def test_a_proxy_that_takes_no_new_connection_is_named_until_it_is_mended(tmp_path):
    with StandingStudy(tmp_path, relay=f"ws://{free_address()}") as study:
        address = free_address()
        proxy = start_proxy(study, address)
        study.relay()
        study.coordinator()
        behind = {"south": ["env", f"https_proxy={address}", "no_proxy=", "NO_PROXY="]}
        for site in [study.serve(name, prefix=behind.get(name, ())) for name in NAMES]:
            site.wait_for("Ready for requests")
        proxy.process.send_signal(signal.SIGUSR1)
        proxy.wait_for("Resets new connections: True")
        asking = study.ask(FORMULA)
        asking.wait_for("Waiting for the network: south cannot reach north through the relay")
        proxy.process.send_signal(signal.SIGUSR1)
        study.assert_pooled(asking.json())
