"""The sheet's sections, with what deserves a look first."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.variables import Variables
from hushsum_agent.owner.approvals import LOOK_CLOSELY, Approval
from hushsum_agent.owner.differencing import NearMiss
from hushsum_agent.owner.plan_data import PlanData
from hushsum_agent.owner.policy import MIN_COUNT, Policy
from hushsum_agent.owner.sheet.causes import explain
from hushsum_agent.owner.sheet.changes import changes
from hushsum_agent.owner.sheet.cuts import Cuts
from hushsum_agent.owner.sheet.isolation import isolated_share, sets_few_apart
from hushsum_agent.owner.sheet.words import step_in_words, steps_named
from hushsum_agent.owner.terms import all_terms, shows_own_figures
from hushsum_core.errors import InputError, listed, printable, sentence
from hushsum_core.methods import METHODS
from hushsum_core.models.formula import Factor, Formula, model_formula
from hushsum_core.models.formula.nodes import Node
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.model import Model
from hushsum_core.study import Study

# Ordinary models isolate a few percent of a site's rows, and one that pries nearly all.
_ALARMING_SHARE = 0.2
_CALM = (
    "None of the checks finds anything that is aimed at single people. They cannot find "
    "everything, so approve only what you understand."
)
_MEND = (
    "The steps that read these columns cannot run until that is mended. If you approve now, the "
    "analyst learns from their failure that some site may have such a value, but not which site."
)


class Sheet:
    """`data` is None if the table cannot be read for this plan."""

    def __init__(self, study: Study, party: int, policy: Policy, data: PlanData | None) -> None:
        assert study.plan is not None
        self._study = study
        self._plan = study.plan
        self._party = party
        self._data = data
        self._min_count = policy.min_count or MIN_COUNT
        self._header = () if data is None else tuple(data.table.columns)
        self._all_rows = lru_cache(maxsize=1)(self._read_all_rows)
        self._cuts = Cuts(self._min_count, self._plan.codebook)
        self._isolated: dict[str, float] = {}
        self._pointed: dict[str, str] = {}
        self._named: dict[str, dict[str, None]] = {}
        self._formulas: dict[str, Formula] = {}
        self._steps = [self._take_step(*step) for step in self._plan.models.items()]

    def sections(
        self, question: Approval, earlier: Approval | None, misses: Sequence[NearMiss]
    ) -> dict[str, tuple[str, ...]]:
        plan = self._plan
        differences = list(explain(misses, self._study.request.hex(), self._read_step))
        alarms = [
            *self._cuts.alarms(),
            *self._isolation_alarms(),
            *(text for by_chance, text in differences if not by_chance),
        ]
        departures = [] if self._data is None else list(self._data.departures.values())
        used = {name for model in plan.models.values() for name in model.variables}
        sections: dict[str, Iterable[str]] = {
            LOOK_CLOSELY: alarms,
            "Where your data departs from the codebook": departures and [*departures, _MEND],
            "Nothing stands out": [] if alarms or departures else [_CALM],
            "What has changed": [] if earlier is None else changes(question, earlier),
            "Worth knowing": [*self._notes(), *(text for chance, text in differences if chance)],
            "Where it cuts a column": self._cuts.lines(),
            "Its purpose, in the analyst's words": [plan.purpose] if plan.purpose else [],
            "Columns that it reads": [", ".join(self._columns())],
            "What it expects of them": [
                f"{name} is {column.in_words()}. {column.label}".strip()
                for name, column in plan.codebook.items()
            ],
            "Whom it includes": [f"{name}: {text}" for name, text in plan.cohort.items()],
            "What it computes for each row": [
                f"{name} = {text}" for name, text in plan.variables.items() if name in used
            ],
            "What it asks for": self._steps,
            "Who learns what": self._audience(question.asked_by),
        }
        # A line break in the analyst's text must not pass for a line of the sheet.
        cleaned = {
            heading: tuple(printable(line, len(line)) for line in lines)
            for heading, lines in sections.items()
        }
        return {heading: lines for heading, lines in cleaned.items() if lines}

    def _take_step(self, name: str, model: Model) -> str:
        formula = model_formula(model, tuple(self._plan.codebook))
        rows = "Your data cannot run this, and the log of `serve` says why."
        with contextlib.suppress(InputError):
            if self._data is not None:
                frame = self._data.frame(name)
                formula = frame.formula
                rows = f"It uses {frame.rows_used:,} of your rows."
                if not model.descriptive:
                    self._isolated[name] = isolated_share(frame, self._min_count)
                self._find_pointed_parts(name, frame)
                for factor, levels in frame.named_levels(self._min_count).items():
                    if levels and factor.node.texts is None:
                        self._named.setdefault(factor.label, {}).update(dict.fromkeys(levels))
        self._formulas[name] = formula
        self._cuts.add(name, model, formula, lambda: self._all_rows(name))
        if model.counts_cohort:
            return f"The number of rows that remain after each criterion. {rows}"
        words = f"{step_in_words(self._plan.steps[name], formula)}. {rows}"
        return f"{name}: {words}" if name else words

    def _find_pointed_parts(self, step: str, frame: ModelFrame) -> None:
        """In the step's rows, and in all. A condition on one column shows among the cuts."""
        suspects = [(factor, 1) for factor in _combinations(frame.formula)]
        suspects += [(f, 2) for f in frame.formula.filters if len(columns_of([f])) > 1]
        for factor, columns in suspects:
            for data in filter(None, (frame.data, self._all_rows(step))):
                is_at_hand = columns_of([factor]).keys() <= data.names.keys()
                if is_at_hand and sets_few_apart(data, factor, self._min_count, columns):
                    self._pointed.setdefault(factor.label, step)

    def _read_all_rows(self, step: str) -> Variables | None:
        with contextlib.suppress(InputError):
            return None if self._data is None else self._data.all_rows(step)
        return None

    def _read_step(self, step: str) -> tuple[Formula, Variables]:
        data = self._all_rows(step)
        assert data is not None
        return self._formulas[step], data

    def _columns(self) -> Iterable[str]:
        expressions = (each for formula in self._formulas.values() for each in formula.expressions)
        return self._header or columns_of(expressions).values()

    def _isolation_alarms(self) -> Iterator[str]:
        for name, share in sorted(self._isolated.items(), key=lambda item: -item[1]):
            if share >= _ALARMING_SHARE:
                yield (
                    f"In {steps_named([name])}, {share:.0%} of your rows fall into combinations "
                    f"that fewer than {self._min_count} of your rows share. Its sums can show "
                    "these people one by one."
                )
        for label, name in self._pointed.items():
            yield (
                f"In {steps_named([name])}, a part of {label} sets fewer than "
                f"{self._min_count} of your rows apart. The result can show these people's values."
            )

    def _notes(self) -> Iterator[str]:
        models = self._plan.models
        formulas = self._formulas
        if steps := [name for name in models if models[name].covariance]:
            yield (
                f"The analyst gets the covariance matrix of {steps_named(steps)}. It shows the "
                "pooled sum of the product of every two terms."
            )
        if steps := [name for name in formulas if formulas[name].predicted_by]:
            yield sentence(
                f"{steps_named(steps)} will use the predictions of an earlier step. Those are not "
                "known yet, so this sheet cannot tell which of your rows they choose or set apart."
            )
        weighted = [name for name in models if models[name].descriptive and models[name].weights]
        if weighted:
            yield sentence(
                f"{steps_named(weighted)} will weight the rows. A weight far above the others can "
                "single a person out."
            )
        if steps := [name for name in formulas if shows_own_figures(formulas[name])]:
            yield sentence(f"{steps_named(steps)} can show figures of your site alone.")
        everyone = (self._study.parent or self._study).names
        if absent := [name for name in everyone if name not in self._study.names]:
            yield f"It leaves out {listed(absent)}. The same steps with them show their share."
        combined = {f.label: name for name in formulas for f in _combinations(formulas[name])}
        if combined:
            yield (
                f"These terms are more than a column as it is: {listed(list(combined), 20)}. "
                f"They stand in {steps_named(dict.fromkeys(combined.values()))}. Such a term can "
                "single a person out, so see that it has a reason."
            )
        few = {name: share for name, share in self._isolated.items() if share < _ALARMING_SHARE}
        if any(few.values()):
            worst = max(few, key=few.__getitem__)
            yield (
                f"In {steps_named([worst])}, {few[worst]:.1%} of your rows fall into combinations "
                f"that fewer than {self._min_count} of your rows share. That is usual."
            )

    def _audience(self, asker: str) -> list[str]:
        study = self._study
        others = [name for name in study.names if name != study.names[self._party]]
        named = [f"{label}: {listed(list(levels), 30)}" for label, levels in self._named.items()]
        return [
            f"No row leaves your site. {asker} gets the results, which are pooled with those of "
            f"{', '.join(others)}.",
            f"Those sites see more than the analyst. {METHODS[study.run.method].leaks}",
            f"These names of categories leave your site: {'; '.join(named) or 'none'}.",
            f"Your guards refuse a step that sets fewer than {self._min_count} rows apart, where "
            "they notice it.",
            f"The study's fingerprint is {study.fingerprint}.",
        ]


def _combinations(formula: Formula) -> list[Factor]:
    """What is neither plain nor a mere grouping of one column, whose cuts are listed anyway."""
    crafted = {term.label for term in all_terms(formula) if not term.plain}
    return [f for f in formula.factors if f.label in crafted and not _is_grouping(f)]


def _is_grouping(factor: Factor) -> bool:
    def groups(node: Node) -> bool:
        if node.op == "ifelse":
            return all(branch.op != "column" and groups(branch) for branch in node.args[1:])
        return node.is_condition or node.op in ("cut", "text", "number", "missing")

    return len(columns_of([factor])) <= 1 and groups(factor.node)
