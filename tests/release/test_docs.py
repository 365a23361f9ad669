"""The docs' commands run, their links lead somewhere, and the references are complete."""

import itertools
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig

import pyreadstat
import pytest

import hushsum
from hushsum._results.plan import PlanRecord
from hushsum._results.record import Record
from hushsum_agent.owner import guards
from hushsum_agent.owner.ledger import Entry
from hushsum_agent.owner.site_file import load_site
from hushsum_agent.run.tasks import ObjectiveTask, SensorTask, TableTask
from hushsum_core.methods import METHODS
from hushsum_core.methods.objectives import DENSE_DIMENSION
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.study.plan import load_plan
from support.commands import ENVIRONMENT
from support.hospitals import hospitals
from support.in_memory import run_plan_in_memory, run_tasks
from support.public_data import ROOT
from support.studies import synthetic_tables
from support.surface import commands, flags_of, surface

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/sensors.md"])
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
        assert "Intercept" in output or "Last position" in output or "assert" in code
    assert (tmp_path / "paper" / "report.html").exists() == ("sensors" not in page)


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


@pytest.mark.parametrize("page", ["cli.md", "python.md", "faults.md"])
def test_the_generated_reference_is_up_to_date(page):
    text = text_of(f"docs/{page}")
    assert "<!-- generated" in text
    assert runpy.run_path(ROOT / "docs/generate.py")["generated"](text) == text, "run `make docs`"


def test_the_references_name_everything():
    for key in (*Model.__struct_fields__, *Settings.__struct_fields__):
        assert f"`{key}`" in text_of("docs/study.md"), key
    for key in Record.__struct_fields__:
        assert f"`{key}`" in text_of("docs/cli.md"), key
    for name in re.findall(r"^python (?:\w+\.)?(\w+)$", "\n".join(surface()), re.MULTILINE):
        assert re.search(rf"`(await )?{name}\b", text_of("docs/python.md")), name
    text = "".join(text_of(f"docs/{page}.md") for page in ("cli", "data", "policy"))
    for name, command in commands().items():
        for flag in flags_of(command):
            in_policy = f"`{flag[2:].replace('-', '_')}`" in text_of("docs/policy.md")
            assert flag in text or in_policy or not flag.startswith("--"), (name, flag)


def test_the_security_page_lists_exactly_the_totals_that_the_code_opens(tmp_path):
    opened = set()
    for family, method in itertools.product(("gaussian", "binomial", "poisson"), METHODS):
        tables = synthetic_tables(family="binomial").values()
        model = Model(formula="y ~ scale(a)", family=family)
        run_tasks([TableTask(table) for table in tables], model, opened.update, method=method)
    for model in (
        Model(formula="Surv(time, died) ~ ns(x, df=2)", family="cox", cluster="ward"),
        Model(formula="b ~ I(g == 'a') + offset(w)", family="binomial", l1=1.0),
        Model(formula="k ~ x + (1 | ward)", family="poisson"),
        Model(formula="y ~ x + (1 | ward)"),
        Model(formula="k ~ x", family="negbin"),
        Model(formula="Surv(time, died) ~ g", times=(5.0,)),
        Model(describe=True, by="g", weights="w"),
        Model(describe=True, features=(), cohort=(("Some", "x > 0"),)),
    ):
        run_tasks(list(map(TableTask, hospitals(0))), model, opened.update, method="sealed")
    labels = {"b": {0: "No", 1: "Yes"}}
    path = tmp_path / "labelled.sav"
    pyreadstat.write_sav(hospitals(0)[0][["b", "x"]] * 1.0, path, variable_value_labels=labels)
    run_tasks([TableTask(path) for _ in range(3)], Model(formula="b ~ x"), opened.update)
    steps = {"small": {"formula": "y ~ 1"}, "large": {"formula": "y ~ x", "compare": "small"}}
    run_plan_in_memory({"title": "T", "steps": steps}, hospitals(0)[:3], opened.update)
    alone = [TableTask(hospitals(0)[0][:rows]) for rows in (60, 0, 0)]
    run_tasks(alone, Model(formula="b ~ x", family="binomial"), opened.update, method="sealed")
    sensors = [SensorTask(0, place, 3) for place in range(3)]
    run_tasks(sensors, Model(dimension=DENSE_DIMENSION + 1), opened.update, method="sealed")
    own = [ObjectiveTask(lambda x: (x @ x, 2 * x)) for _ in range(3)]
    run_tasks(own, Model(dimension=2), opened.update, method="sealed")
    table = text_of("docs/security.md").partition("## The totals")[2].partition("\n## ")[0]
    cells = (line.split("|")[2] for line in table.splitlines() if line.startswith("|"))
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) - set(METHODS) == opened


def test_the_policy_page_names_every_key_and_its_site_file_loads(tmp_path):
    page = text_of("docs/policy.md")
    for key in (*vars(hushsum.Policy()), *guards._GUARDS):
        assert f"`{key}`" in page, key
    for key in Entry.__struct_fields__:
        assert f"`{key}`" in Entry.__doc__, key
    (path := tmp_path / "site.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert load_site(path, hushsum.ReadOptions(), {}).data.column["Geschlecht"].name == "sex"


def test_the_plan_on_its_page_loads_and_the_page_names_every_key_of_its_result(tmp_path):
    page = text_of("docs/plans.md")
    (path := tmp_path / "plan.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert list(load_plan(path).steps) == ["table1", "survival"]
    for key in PlanRecord.__struct_fields__:
        assert f"`{key}`" in page, key
