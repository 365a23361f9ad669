"""A family or a method is one new file and one line, as CONTRIBUTING.md says."""

import os
import shutil

import numpy as np
import pytest

from hushsum._api.options import ClusterOptions, DescribeOptions, RunOptions
from hushsum_core.methods.settings import Settings
from hushsum_core.models.glm.fit import Glm
from hushsum_core.models.model import Model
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


@pytest.fixture
def extended(tmp_path):
    """The environment of a copy of the core package that has both."""
    package = shutil.copytree(ROOT / "core" / "hushsum_core", tmp_path / "core" / "hushsum_core")
    for folder, name, source, after in (
        ("models", "quasi", QUASI_POISSON, '"FAMILY",'),
        ("methods", "newton", NEWTON, '"METHOD",'),
    ):
        (package / folder / f"{name}.py").write_text(source)
        listing = package / folder / "__init__.py"
        line = f'{name}="hushsum_core.{folder}.{name}",'
        listing.write_text(listing.read_text().replace(after, after + line))
    paths = [str(package.parent), *filter(None, [ENVIRONMENT.get("PYTHONPATH")])]
    return ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(paths)}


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


def test_the_typed_options_are_the_studys_keys():
    assert set(RunOptions.__annotations__) == set(Settings.__struct_fields__)
    keys = {*Settings.__struct_fields__, *Model.__struct_fields__} - {"formula", "dimension"}
    assert {*ClusterOptions.__annotations__, *DescribeOptions.__annotations__} ^ keys == {
        "describe",
        "formula",
    }
