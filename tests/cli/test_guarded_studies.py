"""Owners in control, between real agents: consent, refusals, the site file and the ledger."""

import json
import os
import re
from datetime import UTC, datetime

import numpy as np
import pytest
import tomli_w

import hushsum
from hushsum_core.study.file import format_study, load_study, parse_study
from support.commands import hushsum as run
from support.studies import HandStudy, synthetic_tables


def clinics(folder, formula, version=2, l2=0.0, **settings):
    """South's fourth row is the one person of 97, with id 2003."""
    study = HandStudy(folder, model={"formula": formula, "l2": l2}, version=version, **settings)
    for place, (name, table) in enumerate(study.tables.items()):
        table["id"] = 1000 * (place + 1) + table.index
        table["age"] = np.where(table.id == 2003, 97, 30 + table.index % 20)
        table["hiv"], table["own"] = table.index % 2, table.a.where(table.id >= 3000)
        table["name"] = [f"Person{max(number, 1000 * place + 1001)}" for number in table.id]
        table.to_csv(study.data(name), index=False)
    return study


def start(study, name, *flags):
    return study.agent(name, "--state", study.folder / name, *flags)


def ledger(study, name):
    lines = (study.folder / name / "ledger.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


@pytest.mark.parametrize(
    ("formula", "flags", "owner", "words"),
    [
        ("y ~ I((age == 97) & (hiv == 1))", ["--min-rows", 50], "south", "counts guard"),
        ("I(b * (age > 95)) ~ 1", ["--allow-columns", "b,age"], "south", "counts guard"),
        ("y ~ own", ["--min-parties", 3], "east", "parties guard"),
    ],
)
def test_a_pooled_guard_ends_everyone_with_exit_2(formula, flags, owner, words, tmp_path):
    with clinics(tmp_path, formula) as study:
        coordinator = study.coordinator()
        agents = {name: start(study, name, *flags) for name in study.names}
        assert [process.wait() for process in (coordinator, *agents.values())] == [2] * 4
        errors = {name: json.loads(agent.stdout)["error"] for name, agent in agents.items()}
        assert words in errors.pop(owner)
        (told,) = set(errors.values())
        assert told.startswith("A guard refuses") and owner not in told
        last = ledger(study, owner)[-1]
        assert last["status"] == "refused" and "gram" not in last["totals"]


@pytest.mark.parametrize(
    ("formula", "settings", "flags", "told"),
    [
        ("y ~ . - own", {"version": 1}, [], "it cannot run this model"),
        ("y ~ C(id*1000 + age*10 + hiv)", {"l2": 1.0}, [], "is like an identifier"),
        ("y ~ log(1 - (id == 2003) * hiv)", {"version": 1}, ["--allow-columns", "y,a"], "a column"),
        ("y ~ a", {"seed": 1, "link_keys": "shared"}, [], "the study's seed and link_keys"),
        ("y ~ a", {"version": 1, "drop_absent": True}, ["--min-count", 3], "study's drop_absent"),
    ],
)
def test_what_one_site_can_judge_is_refused_before_it_joins(
    formula, settings, flags, told, tmp_path
):
    with clinics(tmp_path, formula, **settings) as study:
        coordinator = study.coordinator()
        coordinator.wait_for("Waiting")
        south = start(study, "south", *flags)
        assert south.wait() == 2
        coordinator.wait_for(told)
        (entry,) = ledger(study, "south")
        assert entry["totals"] == [] and "Person" not in coordinator.stderr + json.dumps(entry)


def test_version_1_warns_and_still_runs(tmp_path):
    with clinics(tmp_path, "y ~ I(age > 95)", version=1, seed=1) as study:
        study.coordinator()
        north, south, _ = (start(study, name) for name in study.names)
        result = south.json()
        assert sum(result["coefficients"].values()) == pytest.approx(study.tables["south"].y[3])
        assert "I(age > 95) sets too few rows apart" in result["warnings"][0]
        assert re.search("Warning: .*`seed` lets.*--min-count 3", south.stderr)
        assert north.json()["warnings"] == [] and "not plain" in north.stderr


def test_a_local_fit_warns_in_its_result():
    tables = [
        table.assign(r=table.index == place - 2)
        for place, table in enumerate(synthetic_tables().values())
    ]
    assert "r sets too few rows apart" in hushsum.fit(tables, "y ~ r").warnings[0]


def test_an_owner_sees_the_run_pins_it_and_has_a_record(tmp_path):
    with HandStudy(tmp_path, version=2, drop_absent=True) as study:
        fingerprint, site = load_study(study.path).fingerprint, tmp_path / "site.toml"
        study.tables["north"].rename(columns={"a": "Dosis"}).to_csv(
            study.data("north"), index=False
        )
        contents = {
            "version": 1,
            "data": {"path": "north.csv", "column": {"Dosis": {"name": "a"}}},
            "policy": {"fingerprint": "0" * 12, "allow_settings": ["drop_absent"]},
        }
        site.write_text(tomli_w.dumps(contents))
        own = [study.path, "--key", study.key("north"), "--site", site]
        other = run("check", *own)
        assert other.returncode == 2 and f"fingerprint is {fingerprint}, not 0" in other.stdout
        site.write_text(site.read_text().replace("0" * 12, fingerprint))

        began = datetime.now(UTC).replace(microsecond=0)
        checked = run("check", *own)
        study.coordinator()
        for name in ("south", "east"):
            start(study, name, "--allow-settings", "drop_absent")
        north = run("agent", *own, "--json", "--out", tmp_path / "north")
        for line in (
            f"fingerprint: {fingerprint}",
            "model: formula = y ~ a + b",
            "other parties: south, east",
            "method: sealed. Other parties could learn",
            "risky settings: `drop_absent` lets",
            "columns read: y, a, b",
            "60 rows to use",
            "level names sent: none",
            "guards: they refuse",
        ):
            assert line in checked.stdout and line in north.stderr, line
        study.assert_pooled(result := json.loads(north.stdout))
        assert result["fingerprint"] == fingerprint
        assert began <= datetime.fromisoformat(result["date"]) <= datetime.now(UTC)
        report = (tmp_path / "north" / "report.html").read_text(encoding="utf-8")
        assert fingerprint in report and result["date"] in report

        first, last = ledger(study, "north")
        assert (first["status"], first["totals"], first["run"]) == ("started", [], last["run"])
        assert (last["status"], last["fingerprint"]) == ("converged", fingerprint)
        assert (last["columns"], last["rows_used"]) == (["y", "a", "b"], 60)
        assert {"counts", "gram", "hessian", "deviance"} < set(last["totals"])
        mode = (tmp_path / "north" / "ledger.jsonl").stat().st_mode
        assert os.name != "posix" or mode & 0o777 == 0o600


async def test_run_agent_takes_a_site_file(tmp_path):
    with clinics(tmp_path, "y ~ C(age)", version=1) as study:
        (site := tmp_path / "site.toml").write_text('version = 1\n[data]\npath = "south.csv"\n')
        study.coordinator()
        others = [start(study, name) for name in ("north", "east")]
        with pytest.raises(hushsum.InputError, match=r"Your levels guard.* have 97,"):
            await hushsum.run_agent(study.path, study.key("south"), site=site)
        assert all(other.wait() == 2 and "97" not in other.stdout for other in others)


@pytest.mark.parametrize(
    ("model", "run_table", "method"),
    [
        (None, {}, "sealed"),
        ({"dimension": 2}, {}, "tracking"),
        (None, {"method": "tracking"}, "tracking"),
    ],
)
def test_version_2_has_its_own_default_and_fingerprint(model, run_table, method, tmp_path):
    contents = HandStudy(tmp_path, model=model, **run_table).contents
    old, new = (parse_study(tomli_w.dumps(contents | {"version": n}), tmp_path) for n in (1, 2))
    assert (old.run.method, new.run.method) == ("tracking", method)
    assert "version" in old.differences(new.field_digests)
    assert parse_study(format_study(new), tmp_path) == new
