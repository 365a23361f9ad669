"""With the small requirements alone, sensors work, and all else says what it lacks."""

import json
import re
import shutil
import subprocess
import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from support.commands import ENVIRONMENT, PATIENCE, Background
from support.public_data import ROOT
from support.studies import free_address

LINES = (ROOT / "requirements-small.txt").read_text().splitlines()
SMALL = [line for line in LINES if not line.startswith("#")]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SENSOR = """
import asyncio, sys, hushsum
centre = float(sys.argv[2])
def objective(x):
    return ((x - centre) ** 2).sum(), 2 * (x - centre)
print(asyncio.run(hushsum.run_agent("study.toml", sys.argv[1], objective=objective)).x[0])
"""


def link_with_dependencies(line, folder):
    requirement = Requirement(line)
    if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
        return
    installed = distribution(requirement.name)
    for top in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
        if not (folder / top).exists():
            (folder / top).symlink_to(installed.locate_file(top))
    for dependency in installed.requires or []:
        link_with_dependencies(dependency, folder)


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    home = tmp_path_factory.mktemp("small")
    venv.create(home, symlinks=True)
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    for line in SMALL:
        link_with_dependencies(line, Path(paths["purelib"]))
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    sources = "\n".join(str((ROOT / package).parent) for package in packages)
    Path(paths["purelib"], "sources.pth").write_text(sources)
    return shutil.which("python", path=paths["scripts"])


@pytest.fixture
def hushsum(python, tmp_path):
    def run(*arguments):
        options = {"cwd": tmp_path, "env": ENVIRONMENT, "timeout": PATIENCE, "text": True}
        return subprocess.run([python, "-m", "hushsum", *arguments], capture_output=True, **options)

    return run


def test_the_small_requirements_are_some_of_the_whole():
    assert set(SMALL) < set(PROJECT["project"]["dependencies"])


def test_a_coordinator_and_agents_with_their_own_objectives_run(python, hushsum, tmp_path):
    centres = {"a": 1, "b": 2, "c": 6}
    members = []
    for name in ("hub", *centres):
        key = hushsum("keygen", f"{name}.key").stdout.split()[-1]
        flag = ["--coordinator", key] if name == "hub" else ["--party", f"{name}={key}"]
        members += [flag[0], f"{flag[1]}@{free_address()}"]
    assert hushsum("init", "--formula", "y ~ x", *members).returncode == 0
    study = tmp_path / "study.toml"
    model = [line for line in study.read_text().splitlines() if not line.startswith("family")]
    study.write_text("\n".join(model).replace('formula = "y ~ x"', "dimension = 1"))

    hub = ["-m", "hushsum", "coordinator", "study.toml", "--key", "hub.key", "--out", "metrics"]
    commands = [hub, *(["-c", SENSOR, f"{name}.key", centre] for name, centre in centres.items())]
    running = [Background([python, *command], cwd=tmp_path) for command in commands]
    try:
        assert [each.wait() for each in running] == [0] * 4, [each.stderr for each in running]
        assert [float(each.stdout) for each in running[1:]] == pytest.approx([3] * 3)
    finally:
        for each in running:
            each.end()


def test_the_demo_keeps_its_result_without_a_report(hushsum, tmp_path):
    done = hushsum("demo", "--json", "--out", "out")
    assert json.loads(done.stdout)["max_error"] < 1e-8
    assert "no report.html, because markupsafe is not installed" in done.stderr
    assert (tmp_path / "out" / "result.json").exists()


@pytest.mark.parametrize(
    ("command", "missing"),
    [
        ("fit a.csv b.csv --formula y~a", "formulaic, pandas, pyarrow, scipy"),
        ("agent study.toml --key a.key --data a.csv", "formulaic, pandas, pyarrow, scipy"),
        ("demo --http 0", "jinja2|markupsafe|tornado"),
    ],
)
def test_what_needs_more_names_it(hushsum, command, missing):
    done = hushsum(*command.split())
    assert done.returncode == 2
    assert re.match(f"Error: This needs ({missing}), which .* lacks", done.stderr), done.stderr
