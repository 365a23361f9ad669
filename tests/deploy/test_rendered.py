import json
import os
import subprocess
import tomllib

import pytest
import yaml

from hushsum_core.study.file import load_study, parse_study
from hushsum_deploy.placement import labels_for
from support.engines import (
    ROOT,
    compose_container,
    contained,
    kubernetes_container,
    manifests,
    needs_readable_source,
    needs_systemd,
    render,
    unit_command,
    validate,
    verify_units,
)
from support.namespaces import needs_namespaces
from support.sites import hosts_file, spread_study
from support.studies import HandStudy

AWKWARD = ("""-x "it's" $HOME $(id) `id` %n \\; É: #😀""", "North Clinic", "north_clinic", "北京")
TARGETS = ("slurm", "compose", "kubernetes", "systemd")


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.txt").write_text("0 -> 1\n1 -> 2\n---\n2 -> 北京\n3 -> 0\n")
    return HandStudy(tmp_path, AWKWARD, graph="ring.txt")


def broken_copy(file, right, wrong):
    assert right in file.read_text()
    copy = file.with_name(f"broken-{file.name}")
    copy.write_text(file.read_text().replace(right, wrong, 1))
    return copy


def test_compose_passes_its_schema_and_a_misspelt_key_does_not(study):
    alone = render("compose", study, "--only=北京").rename(study.folder / "alone") / "compose.yaml"
    whole = render("compose", study) / "compose.yaml"
    broken = broken_copy(whole, "cap_drop", "cap_dorp")
    options = ["--builtin-schema", "vendor.compose-spec", "--output-format", "json"]
    report = json.loads(validate("check_jsonschema", *options, whole, alone, broken).stdout)
    assert not report["parse_errors"]
    assert {error["filename"] for error in report["errors"]} == {str(broken)}


def test_kubernetes_passes_its_schema_and_a_misspelt_key_does_not(study):
    file = render("kubernetes", study, f"--only={AWKWARD[0]}") / "hushsum.yaml"
    done = validate("kubernetes_validate", "--strict", file)
    # It only warns of a kind that it does not know.
    assert done.returncode == 0 and done.stdout.count("INFO") == 4, done.stdout
    broken = broken_copy(file, "runAsNonRoot", "runAsNonroot")
    done = validate("kubernetes_validate", "--strict", broken)
    assert done.returncode != 0 and "runAsNonroot" in done.stdout


def test_kubernetes_objects_fit_together(study):
    """What the schema leaves out: the values of enumerations, and references."""
    objects = manifests(render("kubernetes", study))
    inner = objects["ConfigMap", "hushsum-study"]["data"]["study.toml"]
    shipped = parse_study(inner.replace("edges.txt", "ring.txt"), study.folder)
    pods = {n: o["spec"]["template"] for (kind, n), o in objects.items() if kind == "Job"}
    for member in (shipped.coordinator, *shipped.parties):
        name, service = member.address.host, objects["Service", member.address.host]["spec"]
        assert [n for n in pods if pods[n]["metadata"]["labels"] == service["selector"]] == [name]
        assert service["ports"] == [
            {"port": member.address.port, "targetPort": member.address.port}
        ]
        pod = pods[name]["spec"]
        assert (service["type"], pod["restartPolicy"]) == ("ClusterIP", "Never")
        assert pod["securityContext"]["runAsNonRoot"]
        assert set(pod["containers"][0]["resources"]["limits"]) == {"cpu", "memory"}
        assert [v["secret"]["secretName"] for v in pod["volumes"] if "secret" in v] == [
            f"{name}-key"
        ]
    assert not any(kind == "Secret" for kind, _ in objects)


@needs_systemd
def test_units_pass_systemd_and_a_misspelt_key_does_not(study):
    folder = render("systemd", study, "--user=analyst", """--flags=--missing ';' --missing ''""")
    units = [folder / f"hushsum-{label}.service" for label in ("coordinator", *labels_for(AWKWARD))]
    done = verify_units(*units)
    assert (done.returncode, done.stderr) == (0, "")
    assert verify_units(broken_copy(units[0], "Restart=", "Restrat=")).returncode != 0
    words = unit_command(units[1])
    assert f"--key={study.key(AWKWARD[0])}" in words
    assert words[-4:] == ["--missing", ";", "--missing", ""]


@pytest.mark.parametrize("target", TARGETS)
def test_no_file_holds_a_key_and_the_study_keeps_its_digest(study, target):
    folder = render(target, study, *["--only=北京"] * (target != "slurm"))
    written = "".join(file.read_text() for file in folder.rglob("*") if file.is_file())
    for key in study.folder.glob("*.key"):
        assert key.read_text().splitlines()[2] not in written
    if target == "kubernetes":
        for name, text in manifests(folder)["ConfigMap", "hushsum-study"]["data"].items():
            (folder / name).write_text(text)
    digest = load_study(study.path).digest
    (study.folder / "ring.txt").unlink()
    assert load_study(folder / "study.toml").digest == digest


def test_words_that_other_yaml_readers_would_convert_are_quoted(study):
    file = render("compose", study, "--flags=--allow-columns y --missing 1e3") / "compose.yaml"
    tokens = [token for token in yaml.scan(file.read_text()) if isinstance(token, yaml.ScalarToken)]
    assert {token.plain for token in tokens if token.value in ("y", "1e3")} == {False}


@pytest.mark.parametrize("target", ["compose", pytest.param("systemd", marks=needs_systemd)])
@pytest.mark.parametrize(("code", "starts"), [(0, 1), (2, 1), (3, 1), (4, 1), (137, 5)])
def test_a_crash_is_restarted_and_nothing_else(study, target, code, starts):
    if target == "compose":
        command = compose_container(render(target, study), "hushsum-coordinator", None).command
    else:
        folder = render(target, study, f"--command={study.folder}/hushsum")
        command = unit_command(unit := folder / "hushsum-coordinator.service")
        # systemd's own limit would count manual starts.
        assert {"StartLimitIntervalSec=0", "Restart=on-abnormal"} <= set(unit.read_text().split())
    (study.folder / "hushsum").write_text(f'#!/bin/sh\necho "$1"; exit {code}\n')
    (study.folder / "hushsum").chmod(0o755)
    path = {"PATH": f"{study.folder}:{os.defpath}"}
    done = subprocess.run(command, env=path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (code, ["coordinator"] * starts)


@pytest.mark.parametrize(
    ("target", "option", "message"),
    [
        ("compose", "--flags=--min-row 5", "No such option"),
        ("compose", "--flags=--min-rows many", "Invalid value"),
        ("compose", "--flags=coordinator=--min-rows 5", "--flags for coordinator"),
        ("compose", "--flags=--out elsewhere", "cannot hold --out"),
        ("compose", "--flags=--listen 80", "Leave --listen out"),
        ("compose", "--only=nobody", "not in the study"),
        ("kubernetes", "--data=/srv/{name}.csv", "inside its volume"),
        ("systemd", "--command=hushsum", "a full path"),
        ("systemd", "--user=a\nExecStartPre=x", "not the name of an account"),
        ("slurm", "--host=10.0.0.1", "not the name of a Slurm node"),
    ],
)
def test_what_would_not_work_is_refused_before_anything_is_written(study, target, option, message):
    assert message in render(target, study, option, code=2)
    assert not (study.folder / target).exists()


def test_rendering_replaces_only_its_own_files(study):
    render("compose", study), render("compose", study)
    original = study.path.read_text()
    assert "is not from `hushsum deploy`" in render("compose", study, "--out=.", code=2)
    assert study.path.read_text() == original and not (study.folder / "compose.yaml").exists()


def test_the_image_is_built_from_the_packages_and_nothing_else():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    needed = {"pyproject.toml", "README.md", *build["targets"]["wheel"]["packages"]}
    steps = [line.split() for line in (ROOT / "deploy" / "Dockerfile").read_text().splitlines()]
    copies = [step[1:-1] for step in steps if step[:1] == ["COPY"] and "--from" not in step[1]]
    assert {source for sources in copies for source in sources} == needed
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules and {rule[1:] for rule in rules if rule.startswith("!")} == needed


@needs_namespaces
@needs_systemd
@needs_readable_source
def test_one_fit_from_the_commands_in_the_three_kinds_of_file(tmp_path, monkeypatch):
    """Containers run as non-root users on a read-only root, and dial each other's service names."""
    monkeypatch.chdir(tmp_path)
    names, consent = (AWKWARD[0], f"{AWKWARD[0]}."), "--flags=--min-parties 2"
    with spread_study(tmp_path, names) as (hosts, study):
        labels = dict(
            zip(("coordinator", *names), ("coordinator", *labels_for(names)), strict=True)
        )
        service = {name: f"hushsum-{label}" for name, label in labels.items()}
        named = hosts_file(tmp_path, {service[name]: hosts.ip[name] for name in labels})
        compose, kubernetes = (render(t, study, consent) for t in ("compose", "kubernetes"))
        storage = provide_secrets(kubernetes, tmp_path / "storage")
        (storage / f"{service[names[1]]}-data").mkdir()
        study.data(names[1]).rename(storage / f"{service[names[1]]}-data" / f"{names[1]}.csv")
        for owned in (study.key(names[0]), compose / "results" / labels[names[0]]):
            os.chown(owned, 4321, 4321)
        containers = {
            names[0]: compose_container(compose, service[names[0]], "4321:4321"),
            names[1]: kubernetes_container(kubernetes, service[names[1]], storage),
        }
        commands = {n: contained(c, tmp_path / f"root-{labels[n]}") for n, c in containers.items()}
        study.path = compose / "study.toml"
        unit = render("systemd", study, "--only=coordinator") / "hushsum-coordinator.service"
        commands["coordinator"] = [
            w.replace("=/var/lib/", f"={tmp_path}/") for w in unit_command(unit)
        ]

        started = [study.start([*hosts.prefix(n), *named, *words]) for n, words in commands.items()]
        for process in started:
            assert process.wait() == 0, [each.stderr for each in started]
            assert "Anyone on this machine" not in process.stderr
        results = list(tmp_path.rglob("result.json"))
        assert len(results) == 2
        for result in results:
            study.assert_pooled(json.loads(result.read_text()))


def provide_secrets(folder, storage):
    """Run secrets.sh with a kubectl that makes a folder of each Secret."""
    storage.mkdir()
    kubectl = (
        'kubectl() { file=${5#--from-file=}; mkdir "$4"; cat "${file#*=}" > "$4/${file%=*}"; }'
    )
    subprocess.run(
        ["sh", "-c", f'{kubectl}; . "$0"', folder / "secrets.sh"], cwd=storage, check=True
    )
    return storage
