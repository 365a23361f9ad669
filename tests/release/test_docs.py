"""The docs' commands run, their links lead somewhere, and the references are complete."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

import hushsum
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from support.commands import ENVIRONMENT
from support.public_data import ROOT
from support.surface import commands, flags_of

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_shown_commands_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text_of(page), re.DOTALL)
    # `make test` is what runs this test, and `make demo` has its own.
    blocks = [(language, code) for language, code in blocks if not code.startswith("make")]
    assert len(blocks) >= 2
    for language, code in blocks:
        command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        options = {"cwd": tmp_path, "env": ENVIRONMENT | {"PATH": path}, "text": True}
        output = subprocess.check_output(command, **options)
        assert "Intercept" in output or "assert" in code
    assert (tmp_path / "fit" / "report.html").exists()


@pytest.mark.skipif(not (ROOT / ".venv/has-product").exists(), reason="needs `make demo` first")
def test_make_demo():
    output = subprocess.check_output(["make", "demo"], cwd=ROOT, text=True)
    assert float(re.search(r"pooled optimum: (\S+)", output)[1]) < 1e-8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    folders = "hushsum|deploy|agent|coordinator|keydist|core|tests|benchmarks|examples"
    for path in re.findall(rf"`((?:{folders})/[\w/.]*)`", text_of(page)):
        assert (ROOT / path).exists(), path


def test_the_references_name_everything():
    for key in (*Model.__struct_fields__, *Settings.__struct_fields__):
        assert f"`{key}`" in text_of("docs/study.md")
    for name in hushsum.__all__:
        assert re.search(rf"`(await )?{name}\b", text_of("docs/python.md")), name
    own_pages = {"deploy": "deployment", "audit": "security", "reproduce": "paper"}
    for name, command in commands().items():
        text = text_of("docs/cli.md") + text_of(f"docs/{own_pages.get(name.split()[0], 'cli')}.md")
        for flag in flags_of(command):
            assert flag in text or not flag.startswith("--"), (name, flag)
