"""A family, a method or a model's option is as easy to add as CONTRIBUTING.md says."""

import json
import os
import re
import shutil
import subprocess
import sys

import msgspec
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from hushsum import InputError
from hushsum._api.options import (
    ClusterOptions,
    DescribeOptions,
    FitOptions,
    RequestOptions,
    RunOptions,
    SolveOptions,
    split_options,
)
from hushsum_agent.run.tasks import TableTask
from hushsum_core.methods.settings import Settings
from hushsum_core.models import FAMILIES
from hushsum_core.models.glm.fit import Glm
from hushsum_core.models.model import Model
from hushsum_core.models.options import (
    CURVES,
    DESCRIPTION,
    OBJECTIVE,
    OF_PLANS,
    OPTIONS,
    REGRESSION,
    options_of,
)
from support.commands import ENVIRONMENT, hushsum, hushsum_json
from support.hospitals import hospitals
from support.in_memory import estimate, run_tasks
from support.public_data import ROOT
from support.studies import FORMULA, HandStudy, pooled_fit, synthetic_tables

QUASI_POISSON = """
from hushsum_core.models.glm.poisson import Poisson

class QuasiPoisson(Poisson):
    def dispersion(self, deviance, df_residual):
        return deviance / df_residual

FAMILY = QuasiPoisson()
"""
CLOGLOG = """
import numpy as np
from hushsum_core.models.glm.binomial import Binomial
from hushsum_core.models.glm.fit import Glm

class Trial(Binomial):
    ratio = None
    terms = Glm.terms

    def mean(self, eta):
        return -np.expm1(-np.exp(eta))

    def loss(self, eta, y):
        return (1 - y) * np.exp(eta) - y * np.log(self.mean(eta))

    def score(self, eta, y):
        return np.exp(eta) * (1 - y / self.mean(eta))

    def information(self, eta):
        return np.exp(2 * eta - np.exp(eta)) / self.mean(eta)

FAMILY = Trial()
"""
LOG_LINK = """
import numpy as np
from hushsum_core.models.glm.gaussian import Gaussian

class Trial(Gaussian):
    quadratic = False

    def mean(self, eta):
        return np.exp(eta)

    def loss(self, eta, y):
        return np.square(np.exp(eta) - y) / 2

    def score(self, eta, y):
        return (np.exp(eta) - y) * np.exp(eta)

    def information(self, eta):
        return np.exp(2 * eta)

FAMILY = Trial()
"""
# A linear model by maximum likelihood, which estimates the residual SD too.
EXTRA_PARAMETER = """
import numpy as np
from hushsum_core.methods.party import Solution
from hushsum_core.models.family import Family
from hushsum_core.models.estimates import estimates_of
from hushsum_core.models.outcomes import NUMBER
from hushsum_core.models.results import Estimates, Findings, Fit
from hushsum_core.network.totals import decide

class Trial(Family):
    outcome = NUMBER
    statistic = "z"
    ratio = "some ratio"

    def extra_parameters(self, layout):
        return ("sigma",)

    def mean(self, eta):
        return eta

    def start_shares(self, design):
        rows = np.column_stack([design.matrix, design.outcome])
        return {"gram": rows.T @ rows}

    def fit(self, party, problem):
        def estimate():
            gram, rows = problem.sums["gram"], problem.sums["rows"]
            slopes = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
            variance = (gram[-1, -1] - slopes @ gram[:-1, -1]) / rows
            covariance = np.eye(len(gram)) * variance / (2 * rows)
            covariance[:-1, :-1] = variance * np.linalg.inv(gram[:-1, :-1])
            deviance = float(rows * (1 + np.log(2 * np.pi * variance)))
            return estimates_of(
                problem, np.append(slopes, np.sqrt(variance)), covariance, findings=Findings(),
                deviance=deviance, aic=deviance + 2 * len(gram), df_model=len(gram),
            )

        found = yield from decide(party.net, Estimates, estimate)
        return Fit(Solution(np.zeros(1), True, 0, []), found)

FAMILY = Trial()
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


@pytest.fixture
def register(tmp_path, monkeypatch):
    """Makes a family of this source known as "trial", in this process."""

    def register(source):
        (tmp_path / "trial_family.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setitem(FAMILIES.modules, "trial", "trial_family")

    yield register
    sys.modules.pop("trial_family", None)


@pytest.mark.parametrize("offset", [None, "years"])
@pytest.mark.parametrize(
    ("source", "formula", "reference"),
    [
        (CLOGLOG, "b ~ x + age", sm.families.Binomial(sm.families.links.CLogLog())),
        (LOG_LINK, "w ~ x + age", sm.families.Gaussian(sm.families.links.Log())),
    ],
    ids=["cloglog", "log"],
)
def test_a_link_that_is_not_canonical_is_fitted_right(register, source, formula, reference, offset):
    register(source)
    tables = [table.assign(years=table.years / 4) for table in hospitals(3, (90, 120, 70))]
    model, run = split_options({"formula": formula, "family": "trial", "offset": offset})
    assert run.method == "sealed"
    fit = run_tasks(list(map(TableTask, tables)), model, method=run.method)[0]
    rows = pd.concat(tables, ignore_index=True)
    expected, null = (
        smf.glm(terms, rows, family=reference, offset=offset and rows[offset]).fit(
            tol=1e-12, tol_criterion="params"
        )
        for terms in (formula, formula[0] + " ~ 1")
    )
    np.testing.assert_allclose(fit.estimates.coefficients, expected.params, 1e-7)
    np.testing.assert_allclose(fit.estimates.std_errors, expected.bse, 1e-7)
    np.testing.assert_allclose(fit.estimates.deviance, expected.deviance, 1e-10)
    np.testing.assert_allclose(fit.estimates.findings.null_deviance, null.deviance, 1e-10)
    assert fit.solution.rounds < 30


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (CLOGLOG, {"method": "tracking"}, "tracking method cannot compute a Trial model. Use seal"),
        (CLOGLOG, {"method": "paper"}, "paper method cannot compute a Trial model"),
        (CLOGLOG, {"formula": "b ~ x + (1 | ward)"}, "no random intercept in a Trial model"),
        (CLOGLOG.replace("def loss", "def _"), {}, "`score` is not the slope of `loss`"),
        (CLOGLOG.replace("def information", "def _"), {}, "`information` is not the expected"),
        (CLOGLOG.replace("terms = Glm.terms", ""), {}, "`terms` differs"),
        (CLOGLOG.replace("ratio = None", ""), {}, "`ratio` is inherited"),
        (LOG_LINK.replace("def mean", "def _"), {}, "`score` is not zero at `mean`"),
        (LOG_LINK.replace("quadratic = False", ""), {}, "`quadratic` is set"),
        (EXTRA_PARAMETER, {"cluster": "ward"}, "no robust errors for a Trial model"),
        (EXTRA_PARAMETER, {"formula": "cbind(s, f) ~ x"}, "needs --family binomial"),
    ],
    ids=lambda value: "source" if "FAMILY" in value else None,
)
def test_what_a_family_cannot_do_is_refused_before_a_run(register, source, options, cause):
    register(source)
    with pytest.raises(InputError, match=cause):
        split_options({"formula": "b ~ x", "family": "trial"} | options)


@pytest.mark.parametrize(
    ("module", "family", "formula"),
    [
        ("cox.fit", "cox", "Surv(time, died) ~ x + strata(g)"),
        ("glm.binomial", "binomial", "cbind(s, f) ~ x"),
    ],
)
def test_a_family_works_under_any_name(register, module, family, formula):
    register(f"from hushsum_core.models.{module} import FAMILY")
    found = estimate(hospitals(1), formula=formula, family="trial")
    assert found == estimate(hospitals(1), formula=formula, family=family)


def test_an_extra_parameter_is_reported_and_stored_but_is_no_ratio(tmp_path):
    line = ('"FAMILY",', 'trial="hushsum_core.models.trial",')
    environment = extend(
        tmp_path, {"models/trial.py": EXTRA_PARAMETER}, {"models/__init__.py": line}
    )
    script = """
import json, hushsum
hushsum.fit(["north.csv", "south.csv", "east.csv"], "y ~ a + b", family="trial").save("out")
result = hushsum.load_result("out")
print(json.dumps([dict(result.coefficients), list(result.ratios.index)]))
"""
    tables = synthetic_tables()
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path)
    estimates, ratios = json.loads(printed)
    expected = pooled_fit(tables.values())
    sigma = np.sqrt(expected.deviance / expected.nobs)
    assert estimates == pytest.approx({**expected.params, "sigma": sigma})
    assert ratios == ["a", "b"]


def test_no_family_loads_scipy_to_say_what_it_can_do():
    script = "import sys, hushsum_core.models as m; dict(m.FAMILIES); print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_a_family_must_state_its_dispersion_and_tests():
    assert {"dispersion", "statistic", "outcome", "start"} <= Glm.__abstractmethods__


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
    # These two are a party's own, and no part of a study.
    keywords -= {"tol", "callback"}
    assert keywords == options_of(*kinds).keys() - given_otherwise - set(OF_PLANS)


def test_a_new_option_gets_its_flags_from_the_table(tmp_path):
    entry = 'ModelOption("whom", (REGRESSION, CURVES), "NAME", "Whom to count."),'
    edits = {
        "models/options.py": ("OPTIONS = (", entry),
        "models/model.py": ("    by: str | None = None\n", "    whom: str | None = None\n"),
    }
    environment = extend(tmp_path, {}, edits)
    for command in ("fit", "describe"):
        usage = hushsum(command, "--help", env=environment).stdout
        assert re.search(r"--whom NAME +Whom to count", usage)
