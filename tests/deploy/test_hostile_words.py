"""Whoever wrote the study gets to choose no folder, command or privilege."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from hushsum_core.errors import InputError
from hushsum_core.study.file import bundle
from hushsum_deploy.placement import Choices, plan_placements
from hushsum_deploy.render.compose import render_compose
from hushsum_deploy.render.kubernetes import render_kubernetes
from hushsum_deploy.render.slurm import render_slurm
from hushsum_deploy.render.systemd import render_systemd
from hushsum_deploy.ssh.host import RemoteHost
from hushsum_deploy.ssh.launcher import _order
from support.commands import hushsum
from support.keyed import roster

FOLDER = Path("/srv/two words")
WORDS = "a b;$HOME"


def planned(name="north", **choices):
    """A study whose last party has this name, and every member's placement."""
    study, _, _ = roster(2)
    study = replace(study, parties=(study.parties[0], replace(study.parties[1], name=name)))
    return study, plan_placements(study, Choices(**choices))


@pytest.mark.parametrize("name", [".", "..", "~", "~nobody"])
def test_a_name_cannot_stand_for_another_folder(name):
    with pytest.raises(InputError, match="another folder"):
        planned(name, data=["{name}/table.csv"])


def test_a_host_is_one_word():
    with pytest.raises(InputError, match="cannot be the host"):
        _ = planned("a b", host=["{name}"])[1][-1].host


def test_an_orders_files_stay_in_the_runs_own_folder():
    study, members = planned("../../x", key=["k"], data=["d"])
    order = _order(study, members[-1], bundle(study))
    assert order.folder == f"hushsum-{study.digest.hex()[:12]}/x"
    assert list(order.files) == ["study.toml"]


def test_ssh_gets_no_option_from_a_host_and_forwards_nothing_and_never_prompts():
    study, members = planned(command=[shlex.quote(WORDS)])
    connection = RemoteHost(members[-1], _order(study, members[-1], {}), ["ssh"], print)
    *options, separator, host, remote = connection._command()
    assert (separator, host) == ("--", "127.0.0.1")
    assert shlex.split(remote) == [WORDS, "deploy", "remote"]
    assert {"-a", "-x", "-oBatchMode=yes"} <= set(options)


def compose_service(name):
    rendering = render_compose(*planned(name), FOLDER, "image")
    return list(yaml.safe_load(rendering.files["compose.yaml"])["services"].values())[-1]


def test_compose_puts_no_variable_into_a_name():
    service = compose_service("$HOME")
    assert "--data=/data/$$HOME.csv" in service["command"]
    data = service["volumes"][-2]
    assert Path(data["source"]).name == Path(data["target"]).name == "$$HOME.csv"


def test_a_compose_container_has_no_privileges_and_writes_only_its_results():
    service = compose_service("north")
    assert [mount["target"] for mount in service["volumes"] if not mount["read_only"]] == [
        "/result"
    ]
    assert service["read_only"] and service["cap_drop"] == ["ALL"]
    assert service["security_opt"] == ["no-new-privileges:true"]


def test_a_pod_has_no_privileges_and_cannot_change_its_data():
    manifests = render_kubernetes(*planned(), FOLDER, "image").files["hushsum.yaml"]
    pod = list(yaml.safe_load_all(manifests))[-1]["spec"]["template"]["spec"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    assert pod["automountServiceAccountToken"] is False
    assert pod["containers"][0]["securityContext"]["allowPrivilegeEscalation"] is False
    assert volumes["key"]["secret"]["defaultMode"] == 0o440
    assert volumes["data"]["persistentVolumeClaim"]["readOnly"]


def test_a_pods_data_cannot_lie_above_its_volume():
    with pytest.raises(InputError, match="inside its volume"):
        render_kubernetes(*planned(data=["../key/private.key"]), FOLDER, "image")


def test_the_secrets_script_takes_a_keys_path_as_one_word():
    script = render_kubernetes(*planned(WORDS), FOLDER, "image").files["secrets.sh"]
    assert script.endswith(f" < '{Path.cwd()}/{WORDS}.key'\n")


def test_the_sbatch_script_takes_each_path_as_one_word():
    choices = {"data": [WORDS], "command": ["hushsum"]}
    rendering = render_slurm(*planned(**choices), FOLDER, Choices(**choices))
    words = shlex.split(rendering.files["hushsum.sbatch"], comments=True)
    assert {f"--data={WORDS}", str(FOLDER / "study.toml")} <= set(words)


def test_the_advice_can_be_pasted_into_a_shell():
    study, members = planned(command=["/bin/hushsum"])
    for rendering, file in (
        (render_compose(study, members, FOLDER, "image"), "run.sh"),
        (render_kubernetes(study, members, FOLDER, "image"), "secrets.sh"),
        (render_slurm(study, members, FOLDER, Choices()), "hushsum.sbatch"),
        (render_systemd(study, members, FOLDER, "analyst"), "hushsum-north.service"),
    ):
        assert str(FOLDER / file) in shlex.split(rendering.advice, comments=True)


def unit(name="north", command="/bin/hushsum"):
    study, members = planned(name, command=[shlex.quote(command)])
    return render_systemd(study, members, FOLDER, "analyst").files[
        f"hushsum-{members[-1].label}.service"
    ]


def test_a_unit_gains_no_privileges_and_keeps_its_results_to_itself():
    assert {"NoNewPrivileges=yes", "StateDirectoryMode=0700"} <= set(unit().splitlines())


def test_a_quote_in_a_programs_path_stays_text():
    assert ' "/bin/a\\x22b" agent ' in unit(command='/bin/a"b')


@pytest.mark.parametrize(("folder", "name"), [("run", "../../outside"), ("../outside", "a")])
def test_the_far_end_writes_only_below_its_own_folder(folder, name, tmp_path):
    (home := tmp_path / "home").mkdir()
    order = json.dumps({"version": 1, "folder": folder, "files": {name: ""}}) + "\n"
    done = hushsum("deploy", "remote", cwd=home, stdin=None, input=order)
    assert done.returncode == 2 and "leads out of" in done.stderr
    assert not (tmp_path / "outside").exists()
