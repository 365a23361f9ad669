"""An analysis plan, format version 1: a codebook, variables, a cohort, and steps of models."""

import contextlib
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from hushsum_core import limits
from hushsum_core.errors import InputError, did_you_mean, printable
from hushsum_core.files import read_text
from hushsum_core.models import FAMILIES
from hushsum_core.models.formula import model_formula, name_key
from hushsum_core.models.formula.factors import require_column
from hushsum_core.models.formula.terms import require_parties
from hushsum_core.models.formula.tokens import blaming, tidy
from hushsum_core.models.formula.variables import Scope
from hushsum_core.models.likelihood_ratio import require_comparable
from hushsum_core.models.method_choice import choose_method
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.models.outcomes import ORDERED
from hushsum_core.study.codebook import Column, with_codebook
from hushsum_core.study.toml import convert, parse_tables, require_version

PLAN_VERSION = 1
# It shows the least, and can compute every model.
PLAN_METHOD = "sealed"
# The step that counts the cohort, or the only one of a single request.
UNNAMED = ""

_ADVICE = "docs/plans.md shows a plan to compare with."
_NOT_OF_STEPS = ("variables", "cohort", "dimension", "bounds")


class Forest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A figure of the report, which sets the `terms` of several steps side by side."""

    steps: tuple[str, ...]
    terms: tuple[str, ...] | None = None


class Plan(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """As it was written. A single request is a plan of one step, with no title."""

    version: int = PLAN_VERSION
    title: str
    purpose: str = ""
    sites: tuple[str, ...] | None = None
    columns: dict[str, Column] = {}
    variables: dict[str, str] = {}
    cohort: dict[str, str] = {}
    steps: dict[str, Model] = {}
    forests: dict[str, Forest] = {}

    @classmethod
    def single(cls, model: Model) -> "Plan":
        return cls(title="", steps={UNNAMED: model})

    @property
    def is_single(self) -> bool:
        return list(self.steps) == [UNNAMED] and self == Plan.single(self.steps[UNNAMED])

    def plain(self) -> dict[str, Any]:
        """Without defaults, so that a release with more options writes the same."""
        steps = {name: changed_fields(model) for name, model in self.steps.items()}
        columns = {name: changed_fields(column) for name, column in self.columns.items()}
        forests = {title: changed_fields(forest) for title, forest in self.forests.items()}
        optional = {"columns": columns, "forests": forests}
        given = {key: tables for key, tables in optional.items() if tables}
        return changed_fields(self) | {"steps": steps} | given

    @cached_property
    def codebook(self) -> dict[str, Column]:
        """The entries of the table's own columns. If there are any, no other column is read."""
        variables = set(map(name_key, self.variables))
        return {name: c for name, c in self.columns.items() if name_key(name) not in variables}

    @cached_property
    def models(self) -> dict[str, Model]:
        """All that runs, in order. Each has the cohort, and the variables that it needs.

        Raises InputError for any mistake that shows without data.
        """
        if self.is_single:
            _check_keys(self.steps[UNNAMED])
            _check_sources(self.steps[UNNAMED], {})
            return self.steps
        self._check_texts()
        self._check_expressions()
        models = {}
        if self.cohort:
            with blaming("[cohort]"):
                models[UNNAMED] = self._completed(Model(describe=True, features=()), {})
        for name, step in self.steps.items():
            with in_step(name):
                _check_keys(step)
            with in_step(name, "where"):
                if step.where is not None:
                    require_column(Scope(self.variables).condition(step.where))
            with in_step(name, _main_key(step)):
                model = self._completed(step, models)
            with in_step(name, "compare"):
                if step.compare is not None:
                    require_comparable(model, _earlier_regression(step.compare, models))
            models[name] = model
        for title, forest in self.forests.items():
            with blaming(f"[forests.{tidy(title)[:80]}]"):
                _check_forest(forest, models)
        return models

    def stage(self, place: int) -> str:
        """What to show while the model at this place runs."""
        names = list(self.models)
        if self.is_single or place >= len(names):
            return "Running"
        if names[place] == UNNAMED:
            return "Counting the cohort"
        return (
            f"Step {list(self.steps).index(names[place]) + 1} of {len(self.steps)}, {names[place]}"
        )

    def check(self) -> None:
        """Of a file, which cannot be a single request."""
        _require_name(self.title, "The `title`")
        _ = self.models

    def places_among(self, names: Sequence[str]) -> list[int]:
        """Those of the parties that take part."""
        for site in self.sites or ():
            if site not in names:
                raise _public(f"`sites` names {site!r}. {did_you_mean(site, names)}")
        places = [i for i, name in enumerate(names) if self.sites is None or name in self.sites]
        if len(places) < 2:
            raise _public("A plan needs two sites or more. Add some.")
        return places

    def check_parties(self, names: Sequence[str]) -> None:
        """`names` are those that take part."""
        for name, model in self.models.items():
            with in_step(name):
                require_parties(model, names)

    def _completed(self, step: Model, earlier: dict[str, Model]) -> Model:
        cohort = tuple(self.cohort.items())
        model = replace(step, variables=self.variables, cohort=cohort, compare=None)
        choose_method(model, PLAN_METHOD, PLAN_METHOD)
        _check_sources(model, earlier)
        if self.codebook:
            model = with_codebook(model, self.codebook)
        used = model_formula(model).variables
        needed = {name: text for name, text in self.variables.items() if name in used}
        return replace(model, variables=needed)

    def _check_texts(self) -> None:
        if not (self.steps or self.cohort):
            raise InputError("There is no step. Add one, such as [steps.main] with a `formula`.")
        for what, names, limit in (
            ("steps", self.steps, limits.MAX_STEPS),
            ("columns", self.columns, limits.MAX_COLUMNS),
            ("variables", self.variables, limits.MAX_VARIABLES),
            ("forests", self.forests, limits.MAX_STEPS),
            ("criteria", self.cohort, limits.MAX_CRITERIA),
        ):
            limits.require_within(len(names), limit, what, "Split the plan.")
            for name in names:
                _require_name(name, f"The name {name[:80]!r} among the {what}")
            if len(set(map(name_key, names))) < len(names):
                raise InputError(f"Two {what} differ only in case or spaces. Rename one.")
        _require_name(self.title, "The `title`")
        limits.require_within(
            len(self.purpose), limits.MAX_PURPOSE_CHARS, "characters of `purpose`", "Shorten it."
        )

    def _check_expressions(self) -> None:
        scope = Scope(self.variables)
        for name, column in self.columns.items():
            with blaming(f"`{name}` in [columns]"):
                column.check(is_variable=name in scope)
                for text in filter(None, (column.label, column.unit)):
                    _require_name(text, "its `label` or `unit`")
        for name in self.variables:
            with blaming(f"`{name}` in [variables]"):
                scope.variable(name)
        for name, text in self.cohort.items():
            with blaming(f"`{name}` in [cohort]"):
                require_column(scope.condition(text))


def load_plan(path: Path) -> Plan:
    text = read_text(path, "plan")
    try:
        limits.require_within(len(text.encode()), limits.MAX_PLAN_BYTES, "bytes", "Split the plan.")
        return plan_of(parse_tables(text, [PLAN_VERSION]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan_of(tables: dict[str, Any]) -> Plan:
    """A checked plan, from the tables of its file."""
    require_version(tables, [PLAN_VERSION])
    steps = tables.get("steps")
    for name, step in steps.items() if isinstance(steps, dict) else ():
        with in_step(name):
            convert(step, Model, _ADVICE, top="")
    columns = tables.get("columns")
    for name, column in columns.items() if isinstance(columns, dict) else ():
        with blaming(f"`{tidy(name)[:80]}` in [columns]"):
            convert(column, Column, _ADVICE, top="")
    plan = convert(tables, Plan, _ADVICE)
    plan.check()
    return plan


def in_step(name: str, key: str | None = None) -> contextlib.AbstractContextManager[None]:
    """Say where in the plan an error of the block lies."""
    if name == UNNAMED:
        return contextlib.nullcontext()
    table = f"[steps.{tidy(name)[:80]}]"
    return blaming(table if key is None else f"`{key}` in {table}")


def _public(message: str) -> InputError:
    return InputError(printable(message), public=printable(message))


def _main_key(step: Model) -> str | None:
    """The key that a mistake must lie in, if only one of them names columns."""
    naming = ("formula", "target", "features", "offset", "weights", "cluster", "by")
    given = [key for key in naming if getattr(step, key) is not None]
    return given[0] if len(given) == 1 else None


def _check_keys(step: Model) -> None:
    for key in _NOT_OF_STEPS:
        if key in changed_fields(step):
            raise _public(f"`{key}` is no key of a step. Leave it out.")


def _earlier_regression(name: str, earlier: dict[str, Model]) -> Model:
    if name == UNNAMED or name not in earlier:
        hint = did_you_mean(name, known) if (known := list(filter(None, earlier))) else ""
        raise _public(f"{name!r} is no earlier step. {hint}".strip())
    if earlier[name].descriptive:
        raise _public(f"{name!r} is no regression. Name one.")
    return earlier[name]


def _check_sources(model: Model, earlier: dict[str, Model]) -> None:
    for name in model_formula(model).predicted_by:
        if FAMILIES[_earlier_regression(name, earlier).family].outcome is ORDERED:
            raise _public(f"the ordinal step {name!r} has no one fitted mean to predict.")


def _check_forest(forest: Forest, models: dict[str, Model]) -> None:
    families = [FAMILIES[_earlier_regression(name, models).family] for name in forest.steps]
    if len({family.ratio is None for family in families}) != 1:
        raise InputError("give `steps` that all have ratios, or that all are linear.")


def _require_name(name: str, subject: str) -> None:
    has_controls = any(unicodedata.category(character) in ("Cc", "Cs") for character in name)
    if has_controls or not (tidy(name) and len(name) <= limits.MAX_NAME_CHARS):
        raise InputError(
            f"{subject} cannot be used. Give 1 to {limits.MAX_NAME_CHARS} characters on one line."
        )
