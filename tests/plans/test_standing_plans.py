"""Plans in a study of version 3, with real sites."""

import json
import signal

import numpy as np
import pandas as pd
import pytest
import tomli_w

import hushsum
from support import commands
from support.commands import HUSHSUM
from support.patients import HONEST, patients, prying, with_steps
from support.standing import StandingStudy
from support.studies import NAMES, pooled_fit

TABLES = patients()
WOMEN = pd.concat(TABLES.values()).query("age >= 18 and day <= 1000 and sex == 'F'")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    names = (*NAMES, "away")
    with StandingStudy(tmp_path_factory.mktemp("plans"), names=names, version=3) as study:
        for name, table in TABLES.items():
            table.assign(rare=(table.index == 0) * (name == "south") * 1).to_csv(
                study.data(name), index=False
            )
        study.coordinator()
        for site in [study.serve(name) for name in NAMES]:
            site.wait_for("Ready for requests")
        yield study


def plan_for(title, **steps):
    """The fourth site never comes up."""
    return with_steps(HONEST, **steps) | {"title": title, "sites": list(NAMES)}


def ask(study, plan, *flags):
    (path := study.folder / "plan.toml").write_text(tomli_w.dumps(plan))
    words = ["run", path, "--study", study.path, "--key", study.key("ana"), "--json", *flags]
    return study.start([*HUSHSUM, *words])


def run(study, plan, **options):
    with hushsum.connect(study.path, study.key("ana")) as sites:
        return sites.run_plan(plan, **options)


def summed(study):
    return [run for run in study.ledger("north") if run.totals]


def test_one_decision_each_gives_the_plan_and_asking_again_sums_nothing(study):
    plan = plan_for(
        "Once",
        matrix={"formula": "lab ~ age", "covariance": True},
        guarded={"formula": "lab ~ rare"},
        faulty={"formula": "lab ~ log(1 - rare)"},
    )
    asking = ask(study, plan, "--timeout", "1")
    assert asking.wait() == 4 and "by north, south, east. A plan always needs" in asking.stderr
    for name in NAMES:
        study.decide(name, "approved")
    assert not summed(study)

    result = run(study, plan)
    np.testing.assert_allclose(result["women"].x, pooled_fit([WOMEN], "lab ~ age").params, 1e-8)
    assert result["matrix"].covariance.shape == (2, 2)
    with pytest.raises(hushsum.InputError, match="covariance = true"):
        _ = result["women"].covariance
    assert {name: str(error)[:35] for name, error in result.errors.items()} == {
        "guarded": "A guard refuses the model: rare set",
        "faulty": "A party cannot run this model on it",
    }
    ledger = {entry.step: entry for entry in summed(study)}
    assert ledger["guarded"].status == "refused" and "loss" not in ledger["guarded"].totals
    assert "life_table" in ledger["curves"].totals and "life_table" not in ledger["main"].totals

    again = ask(study, plan)
    assert again.wait() == 2 and "this is the result of" in again.stderr
    assert json.loads(again.stdout)["steps"]["main"]["coefficients"] == result["main"].coefficients
    assert len(summed(study)) == len(ledger)

    study.decide("south", "denied", "Not without the board.", title="Once")
    with pytest.raises(hushsum.InputError, match="south: its owner has denied it: Not without the"):
        run(study, plan)


def test_a_run_goes_on_without_its_analyst_and_other_data_is_not_the_stored_result(study):
    plan = plan_for("Unattended")
    asking = ask(study, plan)
    for name in NAMES[:2]:
        study.decide(name, "approved")
    asking.wait_for("by east")
    asking.process.send_signal(signal.SIGSTOP)
    study.decide("east", "approved")

    def status():
        return next(run.status for run in study.ledger("east") if run.plan == "Unattended")

    commands.wait_until(lambda: status() in ("started", "converged"), "the run starts")
    asking.process.kill()
    commands.wait_until(lambda: status() == "converged", "the run ends")
    first = run(study, plan)["women"].x
    steps = [entry.step for entry in summed(study) if entry.plan == "Unattended"]
    assert sorted(steps) == ["", *sorted(plan["steps"])]

    original = study.data("east").read_bytes()
    table = pd.read_csv(study.data("east"))
    table.assign(lab=table.lab + 100).to_csv(study.data("east"), index=False)
    asking = ask(study, plan)
    assert study.decide("east", "approved").id.endswith("-2")
    assert asking.json()["steps"]["women"]["coefficients"]["Intercept"] > first[0] + 30
    study.data("east").write_bytes(original)


def test_a_mistake_is_found_before_anyone_is_asked(study):
    before = len(study.ledger("north"))
    plan = plan_for("Slip", slip={"formula": "lab ~ agee"})
    with pytest.raises(hushsum.InputError, match=r"\[steps.slip\].*'agee'. Did you mean 'age'"):
        run(study, plan)
    assert len(study.ledger("north")) == before


def test_the_sheet_is_one_page_on_which_a_strangers_words_stay_text(study, tmp_path):
    title = "<script>alert(1)</script>"
    plan = plan_for(title, **{"<b>x": prying()["numbers"]}) | {"purpose": "\x1b[2J\n  Look"}
    with pytest.raises(hushsum.PartyError, match="approval of request"):
        run(study, plan, timeout=0.5)
    study.await_waiting("north")
    page = tmp_path / "sheet.html"
    shown = commands.hushsum("requests", "--state", study.folder / "north", "--html", page).stdout
    html = page.read_text()
    assert "<script>" not in html and "<b>" not in html and "\x1b" not in html + shown
    for text in (shown, html):
        assert text.index("Look closely") < text.index("pid is cut") < text.index("Columns that")
    for name in NAMES:
        study.decide(name, "denied")


def test_version_3_gives_a_single_request_only_to_the_trusted_and_without_x_x(tmp_path):
    with StandingStudy(tmp_path, version=3) as study:
        study.open(**{name: ["--trust-analysts", "ana"] for name in NAMES})
        study.running["north"].wait_for("Plain models of ana run without your approval")
        fit = study.fit("y ~ a")
        np.testing.assert_allclose(fit.x, pooled_fit(study.tables.values(), "y ~ a").params, 1e-8)
        with pytest.raises(hushsum.InputError, match="no covariance matrix"):
            _ = fit.covariance
        with pytest.raises(hushsum.PartyError, match="nothing runs without approval"):
            study.fit("y ~ a", "bo", timeout=2)
