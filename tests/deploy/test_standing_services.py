"""A standing site as a service of each engine."""

import re

import pytest
import yaml

from support.commands import hushsum
from support.standing import StandingStudy


@pytest.fixture
def render(tmp_path):
    study = StandingStudy(tmp_path, relay="ws://hub.example.org:7402")

    def rendered(target, file):
        flags = ["--only=north", "--flags=--require-approval", "--out=out"]
        flags += ["--user=hushsum"] * (target == "systemd")
        done = hushsum("deploy", target, study.path, *flags, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return (tmp_path / "out" / file).read_text()

    return rendered


def test_systemd_starts_it_at_boot_and_keeps_its_state(render):
    unit = render("systemd", "hushsum-north.service")
    for words in (" serve ", "--state=/var/lib/hushsum/north", "StateDirectory=hushsum/north"):
        assert words in unit
    assert "Restart=always" in unit and "WantedBy=multi-user.target" in unit


def test_compose_restarts_it_and_publishes_no_port(render):
    (service,) = yaml.safe_load(render("compose", "compose.yaml"))["services"].values()
    assert service["command"][0] == "serve" and "--state=/result" in service["command"]
    assert service["restart"] == "always" and "ports" not in service
    assert [mount["target"] for mount in service["volumes"] if not mount["read_only"]] == [
        "/result"
    ]


def test_kubernetes_gets_a_deployment_with_a_claim(render):
    manifests = list(yaml.safe_load_all(render("kubernetes", "hushsum.yaml")))
    assert [each["kind"] for each in manifests] == [
        "ConfigMap",
        "PersistentVolumeClaim",
        "Deployment",
    ]
    (container,) = manifests[-1]["spec"]["template"]["spec"]["containers"]
    assert container["args"][0] == "serve" and "--require-approval" in container["args"]


@pytest.mark.parametrize("target", ["systemd", "kubernetes"])
def test_two_studies_have_their_own_services_and_one_state(tmp_path, target):
    found = []
    for folder in (tmp_path / "one", tmp_path / "other"):
        folder.mkdir()
        study = StandingStudy(folder, version=3)
        flags = ["--only=north", "--out=out", *["--user=hushsum"] * (target == "systemd")]
        done = hushsum("deploy", target, study.path, *flags, cwd=folder)
        assert done.returncode == 0, done.stderr
        if target == "systemd":
            (unit,) = folder.glob("out/*.service")
            found.append({unit.name, re.search("StateDirectory=(.*)", unit.read_text())[1]})
        else:
            manifests = yaml.safe_load_all((folder / "out" / "hushsum.yaml").read_text())
            found.append({each["metadata"]["name"] for each in manifests})
    assert found[0] & found[1] == {
        "hushsum/north" if target == "systemd" else "hushsum-north-result"
    }


@pytest.mark.parametrize("alone", [True, False])
def test_compose_mounts_the_folder_of_a_file_that_may_change_unless_it_holds_more(tmp_path, alone):
    study = StandingStudy(tmp_path, version=3)
    (site := tmp_path / ("policy" if alone else "") / "ours.toml").parent.mkdir(exist_ok=True)
    site.write_text("version = 1")
    flags = ["--only=north", "--data=north.csv", f"--flags=--site {site}", "--out=out"]
    done = hushsum("deploy", "compose", study.path, *flags, cwd=tmp_path)
    (service,) = yaml.safe_load((tmp_path / "out/compose.yaml").read_text())["services"].values()
    mounts = {mount["target"]: mount["source"] for mount in service["volumes"]}
    assert [file.name for file in (tmp_path / "out" / mounts["/study"]).iterdir()] == ["study.toml"]
    assert mounts.get("/site") == (str(site.parent) if alone else None)
    assert f"--site=/site/{'ours' if alone else 'site'}.toml" in service["command"]
    assert ("will not notice" in done.stderr) != alone
