"""Whatever a release made public stays, and nothing becomes public by accident."""

import subprocess
import sys

import pytest

import hushsum
from support.commands import ENVIRONMENT
from support.commands import hushsum as run
from support.public_data import ROOT
from support.surface import commands, flags_of, surface

RELEASED = (ROOT / "tests" / "fixtures" / "surface.txt").read_text().splitlines()


def test_nothing_released_is_gone():
    assert set(RELEASED) - set(surface()) == set()


def test_anything_new_is_pinned():
    assert set(surface()) - set(RELEASED) == set(), "add these lines to tests/fixtures/surface.txt"


@pytest.mark.parametrize("name", commands())
def test_each_command_has_an_example_and_the_common_flags(name):
    command = commands()[name]
    assert f"hushsum {name}" in command.help.partition("Example:")[2]
    assert {"--verbose", "--quiet"} <= set(flags_of(command))
    assert all(parameter.help for parameter in command.params)


def test_version():
    assert run("--version").stdout == f"hushsum {hushsum.__version__}\n"


@pytest.mark.parametrize(
    ("words", "offered"), [("hushsum rep", "reproduce"), ("hushsum fit --method se", "sealed")]
)
def test_shell_completion(words, offered):
    asking = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    done = run(env=ENVIRONMENT | asking | {"_HUSHSUM_COMPLETE": "complete_bash"})
    assert done.stdout.split() == [offered]


def test_the_command_starts_without_the_heavy_libraries():
    heavy = {"numpy", "pandas", "scipy", "matplotlib", "zmq", "cryptography", "msgspec"}
    script = f"import sys, hushsum._cli.app; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
