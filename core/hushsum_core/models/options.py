"""Each option of a model: the kinds of model that read it, its flag, and its label in a report.

`Model` has a field for each. This table stands apart so that `--help` need not load msgspec.
"""

from collections.abc import Collection
from typing import NamedTuple

from hushsum_core.models import COVARIANCES, DEFAULT_FAMILY, FAMILIES

REGRESSION = "a regression"
OBJECTIVE = "a custom objective"
DESCRIPTION = "a description"
CURVES = "survival curves"

# The options that only a plan can set.
OF_PLANS = ("covariance", "variables", "cohort", "contrasts", "compare")

Names = tuple[str, ...]
Numbers = tuple[float, ...]


class ModelOption(NamedTuple):
    """With `help`, it is a flag of the commands for its `kinds`. With a `label`, reports show it.

    An option whose help differs by the kind of model has an entry for each.
    """

    name: str
    kinds: tuple[str, ...]
    metavar: str | None = None
    help: str | None = None
    label: str | None = None
    holds: type = str
    default: object = None
    choices: Collection[str] = ()


OPTIONS = (
    ModelOption("target", (REGRESSION,), "COL", "The outcome column.", label="Target"),
    ModelOption(
        "features",
        (REGRESSION,),
        "A,B,...",
        "The predictors.  [default: all other columns]",
        label="Features",
        holds=Names,
    ),
    ModelOption(
        "formula", (REGRESSION,), "F", "The model, as in 'y ~ log(x) + C(group)'.", label="Formula"
    ),
    ModelOption(
        "family",
        (REGRESSION,),
        "NAME",
        f"One of {', '.join(FAMILIES)}.",
        label="Family",
        default=DEFAULT_FAMILY,
        choices=FAMILIES,
    ),
    ModelOption(
        "l1",
        (REGRESSION, OBJECTIVE),
        "X",
        "A lasso penalty on all but the intercept.",
        label="l1 penalty",
        holds=float,
        default=0.0,
    ),
    ModelOption(
        "l2",
        (REGRESSION,),
        "X",
        "A ridge penalty on all but the intercept.",
        label="l2 penalty",
        holds=float,
        default=0.0,
    ),
    ModelOption(
        "offset",
        (REGRESSION,),
        "COL",
        "A column to add as it is. For exposure, write offset(log(t)).",
        label="Offset",
    ),
    ModelOption(
        "weights",
        (REGRESSION, DESCRIPTION, CURVES),
        "COL",
        "A column of row weights.",
        label="Weights",
    ),
    ModelOption("cov", (REGRESSION,), "|".join(COVARIANCES), "Robust standard errors."),
    ModelOption(
        "cluster",
        (REGRESSION,),
        "COL",
        "Cluster the errors by a column, or by party().",
        label="Clusters",
    ),
    ModelOption(
        "drop_aliased",
        (REGRESSION,),
        help="Fit the rest if some columns are not estimable.",
        holds=bool,
        default=False,
    ),
    ModelOption("describe", (DESCRIPTION,)),
    ModelOption(
        "features",
        (DESCRIPTION,),
        "A,B,...",
        "The columns. C(x) counts codes.  [default: all]",
        label="Features",
        holds=Names,
    ),
    ModelOption("by", (DESCRIPTION,), "COL", "Also describe each group of this column."),
    ModelOption(
        "tests", (DESCRIPTION,), help="Test whether the groups differ.", holds=bool, default=False
    ),
    ModelOption(
        "formula",
        (CURVES,),
        "F",
        "Survival curves, as in 'Surv(days, died) ~ arm'.",
        label="Formula",
    ),
    ModelOption(
        "times",
        (CURVES,),
        "T,T,...",
        "The times at which to give the curves.  [default: round ones]",
        holds=Numbers,
    ),
    ModelOption("levels", (REGRESSION, DESCRIPTION, CURVES), label="Levels"),
    ModelOption(
        "where",
        (REGRESSION, DESCRIPTION, CURVES),
        "EXPR",
        "Use only the rows for which this is true, as in 'age >= 18'.",
        label="Where",
    ),
    ModelOption("covariance", (REGRESSION,)),
    ModelOption("contrasts", (REGRESSION,)),
    ModelOption("compare", (REGRESSION,)),
    ModelOption("variables", (REGRESSION, DESCRIPTION, CURVES), label="Variables"),
    ModelOption("cohort", (REGRESSION, DESCRIPTION, CURVES)),
    ModelOption("dimension", (OBJECTIVE,)),
    ModelOption("bounds", (OBJECTIVE,)),
)


def options_of(*kinds: str) -> dict[str, ModelOption]:
    """By name, those that any of these kinds of model reads."""
    return {option.name: option for option in OPTIONS if set(kinds) & set(option.kinds)}
