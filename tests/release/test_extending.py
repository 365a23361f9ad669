"""A family, a method or a model's option is as easy to add as CONTRIBUTING.md says."""

import os
import re
import shutil

import msgspec
import numpy as np
import pytest

from hushsum._api.options import (
    ClusterOptions,
    DescribeOptions,
    FitOptions,
    RequestOptions,
    RunOptions,
    SolveOptions,
)
from hushsum_core.methods.settings import Settings
from hushsum_core.models.glm.fit import Glm
from hushsum_core.models.model import Model
from hushsum_core.models.options import (
    CURVES,
    DESCRIPTION,
    OBJECTIVE,
    OPTIONS,
    REGRESSION,
    options_of,
)
from support.commands import ENVIRONMENT, hushsum, hushsum_json
from support.public_data import ROOT
from support.studies import FORMULA, HandStudy, pooled_fit

QUASI_POISSON = """
from hushsum_core.models.glm.poisson import Poisson

class QuasiPoisson(Poisson):
    def dispersion(self, deviance, df_residual):
        return deviance / df_residual

FAMILY = QuasiPoisson()
"""
NEWTON = """
from hushsum_core.methods import Method
from hushsum_core.methods.sealed import sealed

METHOD = Method(run=sealed, leaks="It shows what Newton saw.")
"""


def extend(folder, new_files, additions):
    """The environment of a copy of the core package. Each addition is (after what, its text)."""
    package = shutil.copytree(ROOT / "core" / "hushsum_core", folder / "core" / "hushsum_core")
    for name, source in new_files.items():
        (package / name).write_text(source)
    for name, (after, text) in additions.items():
        (package / name).write_text((package / name).read_text().replace(after, after + text))
    paths = [str(package.parent), *filter(None, [ENVIRONMENT.get("PYTHONPATH")])]
    return ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(paths)}


@pytest.fixture
def extended(tmp_path):
    files = {"models/quasi.py": QUASI_POISSON, "methods/newton.py": NEWTON}
    lines = {
        "models/__init__.py": ('"FAMILY",', 'quasi="hushsum_core.models.quasi",'),
        "methods/__init__.py": ('"METHOD",', 'newton="hushsum_core.methods.newton",'),
    }
    return extend(tmp_path, files, lines)


def test_a_new_family_and_method_work_everywhere(extended, tmp_path):
    with HandStudy(tmp_path, family="poisson", method="newton") as study:
        files = [study.data(name) for name in study.names]
        flags = ["--formula", FORMULA, "--family", "quasi", "--method", "newton"]
        result = hushsum_json("fit", *files, *flags, "--out", tmp_path / "out", env=extended)
        expected = pooled_fit(study.tables.values(), family="poisson")
        errors = expected.bse * np.sqrt(expected.deviance / expected.df_resid)
        np.testing.assert_allclose(list(result["std_errors"].values()), errors, 1e-7)
        assert result["privacy"] == "It shows what Newton saw."
        usage = hushsum("fit", "--help", env=extended).stdout
        assert "quasi" in usage and "newton" in usage
        own = ["--key", study.key("north"), "--data", study.data("north")]
        assert "tracking,sealed,newton" in hushsum("check", study.path, *own, env=extended).stdout


def test_a_family_must_state_its_dispersion_and_tests():
    assert {"dispersion", "statistic", "accepts", "start"} <= Glm.__abstractmethods__


def test_the_typed_run_options_are_the_studys_keys():
    assert set(RunOptions.__annotations__) == set(Settings.__struct_fields__)


def test_the_table_of_options_agrees_with_the_models_fields():
    fields = {field.name: field for field in msgspec.structs.fields(Model)}
    assert {option.name for option in OPTIONS} == set(fields)
    for option in filter(lambda option: option.help, OPTIONS):
        assert option.default == fields[option.name].default, option.name
        assert fields[option.name].type in (option.holds, option.holds | None), option.name


@pytest.mark.parametrize(
    ("typed", "kinds", "given_otherwise"),
    [
        (FitOptions, [REGRESSION], {"formula"}),
        (RequestOptions, [REGRESSION], {"formula"}),
        (DescribeOptions, [DESCRIPTION, CURVES], {"describe", "features"}),
        (SolveOptions, [OBJECTIVE], {"dimension"}),
        (ClusterOptions, [REGRESSION, OBJECTIVE], {"formula", "dimension"}),
    ],
)
def test_the_typed_model_options_agree_with_the_table(typed, kinds, given_otherwise):
    keywords = typed.__annotations__.keys() - Settings.__struct_fields__
    assert keywords == options_of(*kinds).keys() - given_otherwise


def test_a_new_option_gets_its_flags_from_the_table(tmp_path):
    entry = 'ModelOption("cohort", (REGRESSION, CURVES), "NAME", "Whom to count."),'
    edits = {
        "models/options.py": ("OPTIONS = (", entry),
        "models/model.py": ("    by: str | None = None\n", "    cohort: str | None = None\n"),
    }
    environment = extend(tmp_path, {}, edits)
    for command in ("fit", "describe"):
        usage = hushsum(command, "--help", env=environment).stdout
        assert re.search(r"--cohort NAME +Whom to count", usage)
