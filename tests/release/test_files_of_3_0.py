"""Files that release 3.0 wrote open whole. Their data is synthetic."""

import json
import shutil
import time
import tomllib

import msgspec
import numpy as np
import pytest

import hushsum
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.owner.site_file import load_site
from hushsum_core.study.file import load_study
from hushsum_core.study.plan import plan_of
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker
from support.commands import hushsum_json
from support.public_data import ROOT
from support.reviews import loader
from support.stored import holds

FROZEN = ROOT / "tests" / "fixtures" / "version3"


def test_the_study_keeps_its_meaning_and_its_fingerprint():
    study = load_study(FROZEN / "study.toml")
    assert (study.version, study.fingerprint, study.standing) == (3, "363210020bfd", True)
    assert study.parties[0].contact == "Ward 4, extension 12"


def test_the_plan_and_the_site_file_give_the_stored_result_again():
    sites = {"north": "site.toml", "south": "south.csv", "east": "east.csv"}
    now = hushsum.run_plan(FROZEN / "plan.toml", {name: FROZEN / sites[name] for name in sites})
    then = hushsum.load_result(FROZEN / "result.json")
    assert now.cohort == then.cohort and list(now.steps) == list(then.steps)
    for step in ("propensity", "weighted", "subgroups", "readmissions", "symptoms"):
        np.testing.assert_allclose(now[step].x, then[step].x, rtol=1e-6)


@pytest.mark.parametrize("stored", ["result.json", "state/results/cfcb4bcb64fbb2df/result.json"])
def test_a_plans_result_opens_reports_and_loses_nothing(stored, tmp_path):
    (result := hushsum.load_result(FROZEN / stored)).save(tmp_path)
    saved = json.loads((tmp_path / "result.json").read_bytes())
    assert holds(saved, json.loads((FROZEN / stored).read_bytes()))
    assert result.title in (tmp_path / "report.html").read_text("utf-8")


def test_the_ledger_and_the_requests_lose_nothing():
    ledger = FROZEN / "state" / "ledger.jsonl"
    entries = map(json.loads, ledger.read_text().splitlines())
    last = {(entry["run"], entry["step"]): entry for entry in entries}
    found = json.loads(msgspec.json.encode(list(Ledger(ledger.parent).all_entries())))
    assert holds({(entry["run"], entry["step"]): entry for entry in found}, last)
    listed = {r["id"]: r for r in hushsum_json("requests", "--state", ledger.parent)["requests"]}
    assert len(listed) == 3
    for path in (ledger.parent / "requests").glob("*.json"):
        short_id, decision, _ = path.name.split(".")
        assert holds(listed[short_id], json.loads(path.read_bytes()) | {"state": decision})


def test_a_site_still_honours_its_owners_decisions(tmp_path):
    study, ana = load_study(FROZEN / "study.toml"), Identity.load(FROZEN / "ana.key")
    owner = load_site(FROZEN / "site.toml", hushsum.ReadOptions(), {})
    reviewer = Reviewer(study, 0, owner.policy, shutil.copytree(FROZEN / "state", tmp_path / "s"))

    def review(name):
        plan = plan_of(tomllib.loads((FROZEN / name).read_text()))
        request = Asker(study, ana, plan, "sealed", int(time.time())).request
        return reviewer.review(request, loader(owner.data.path, owner.policy, owner.data))

    assert review("plan.toml").recorder is not None
    with pytest.raises(hushsum.InputError, match="denied 2a43c9ba") as refusal:
        review("denied.toml")
    assert refusal.value.public.endswith("Ages are not part of our agreement.")
