"""Files that release 2.0 wrote open whole. Their data is synthetic."""

import json
import shutil
import time

import msgspec
import numpy as np
import pandas as pd
import pytest

import hushsum
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.owner.site_file import load_site
from hushsum_core.models.model import Model
from hushsum_core.study.file import load_study
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker
from support.commands import hushsum_json
from support.public_data import ROOT
from support.reviews import loader
from support.stored import holds
from support.studies import pooled_fit

FROZEN = ROOT / "tests" / "fixtures" / "version2"
TABLES = {name: pd.read_csv(FROZEN / f"{name}.csv") for name in ("north", "south", "east")}
RESULTS = sorted((FROZEN / "results").glob("*.json"))


def opened(name):
    return hushsum.load_result(FROZEN / "results" / f"{name}.json")


def test_the_studies_keep_their_meaning_and_their_fingerprints():
    study, standing = (load_study(FROZEN / name) for name in ("study.toml", "standing.toml"))
    assert (study.fingerprint, standing.fingerprint) == ("3596c136a302", "ca18961e0595")
    assert (study.run.method, study.model.family, study.model.cluster) == ("sealed", "cox", "ward")
    assert [party.address for party in study.parties] == [None, None, ("2001:db8::3", 7401)]
    assert str(study.relay) == "wss://hub.example.org/study"
    assert standing.standing and not study.standing


def test_the_site_file_recodes_its_table_and_keeps_its_policy():
    sites = {**TABLES, "north": FROZEN / "site.toml"}
    expected = pooled_fit(TABLES.values(), "y ~ g + x")
    np.testing.assert_allclose(hushsum.fit(sites, "y ~ g + x").x, expected.params, rtol=1e-8)
    assert load_site(FROZEN / "site.toml", hushsum.ReadOptions(), {}).policy == hushsum.Policy(
        min_rows=10,
        min_count=3,
        allow_columns=["x", "age", "g", "y"],
        allow_methods=["sealed"],
        allow_settings=[],
        allow_analysts=["ana"],
        daily_runs=50,
        fingerprint="ca18961e0595",
    )


def test_the_ledger_and_the_requests_lose_nothing():
    ledger = FROZEN / "state" / "ledger.jsonl"
    last = {(entry := json.loads(line))["run"]: entry for line in ledger.read_text().splitlines()}
    found = json.loads(msgspec.json.encode(list(Ledger(ledger.parent).all_entries())))
    assert len(last) == 3 and holds(found, list(last.values()))
    listed = {r["id"]: r for r in hushsum_json("requests", "--state", ledger.parent)["requests"]}
    assert len(listed) == 3
    for path in (ledger.parent / "requests").iterdir():
        short_id, decision, _ = path.name.split(".")
        assert holds(listed[short_id], json.loads(path.read_bytes()) | {"state": decision})


def test_a_site_still_honours_its_owners_decisions_and_remembers_its_rows(tmp_path):
    study, ana = load_study(FROZEN / "standing.toml"), Identity.load(FROZEN / "ana.key")
    owner = load_site(FROZEN / "site.toml", hushsum.ReadOptions(), {})
    reviewer = Reviewer(study, 0, owner.policy, shutil.copytree(FROZEN / "state", tmp_path / "s"))

    load = loader(owner.data.path, owner.policy, owner.data)

    def runs(formula):
        asker = Asker(study, ana, Model(formula=formula), "sealed", int(time.time()))
        return reviewer.review(asker.request, load).recorder is not None

    assert runs("y ~ party()") and runs("y ~ age")
    # One row has no x, and the ledger has a run with that row.
    assert not runs("y ~ x + age")
    with pytest.raises(hushsum.InputError, match="denied"):
        runs("y ~ I(age * y)")


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.stem)
def test_a_result_opens_reports_and_loses_nothing(path, tmp_path):
    (result := hushsum.load_result(path)).save(tmp_path)
    assert holds(json.loads((tmp_path / "result.json").read_bytes()), json.loads(path.read_bytes()))
    assert repr(hushsum.load_result(tmp_path)) == repr(result)
    assert result.parties[0] in (tmp_path / "report.html").read_text("utf-8")


def test_the_results_keep_their_meaning():
    rows = pd.concat(TABLES.values(), ignore_index=True)
    assert opened("table1").columns["age"]["mean"] == pytest.approx(rows.age.mean())
    assert list(opened("curves").curves) == ["a", "b", "c"]
    assert opened("cox").n_events == rows.dropna().died.sum()
    assert list(opened("bounded").x) == [1.5, 0]
    expected = pooled_fit(TABLES.values(), "y ~ x + age").predict(rows)
    np.testing.assert_allclose(opened("aliased").predict(rows), expected, rtol=1e-8)
    # With an effect for each site, a site's fitted risks add up to its events.
    for name, table in TABLES.items():
        assert opened("spline").predict(table, party=name).sum() == pytest.approx(table.b.sum())
    intercept, slope = opened("glmm").x
    expected = rows.years * np.exp(intercept + slope * rows.x)
    np.testing.assert_allclose(opened("glmm").predict(rows), expected)
