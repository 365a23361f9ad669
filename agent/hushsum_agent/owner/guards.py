"""The guards, which keep exact totals from giving one person away.

Each party judges for itself, by its own `min_count`. An objection travels inside the next total,
in which the objector's other shares are noise. So that total opens nothing, and nobody learns
whose objection it was.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import msgspec
import numpy as np

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.policy import HOW_TO_ENFORCE, MIN_COUNT, Policy, Refusal
from hushsum_agent.owner.terms import Count, Term, all_terms, term_of
from hushsum_core.arrays import Array, Codes, Mask
from hushsum_core.errors import InputError, listed
from hushsum_core.models.cells import Cells
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.matrix import Design
from hushsum_core.models.design.whitening import Basis
from hushsum_core.models.formula.levels import places_among
from hushsum_core.models.inference import FEW_GROUPS
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import (
    JointError,
    Shares,
    Totals,
    announce,
    decide,
    require_shape,
    total,
)

# What everyone may be told of each guard. None holds a count or a value.
_GUARDS = {
    "header": "a table's header is in doubt, so a row of data could pass for names",
    "identifier": "{} is like an identifier: most rows have a level of their own. Drop the term",
    "parties": "too few parties have rows for this model. Drop the columns that some of them lack, "
    "widen its conditions, or ask the owners for a lower min_parties",
    "rows": "some parties have too few complete rows to hide. Drop the columns that they lack, "
    "or widen the model's conditions",
    "columns": "the model has too many columns for its pooled rows. Drop terms or merge levels",
    "levels": "{} has a level so rare that its name is revealing. Declare its levels, or recode it",
    "counts": "{} sets too few rows apart from the others. Merge levels or drop the term",
    "leverage": "{} gives one row a large part in its own fit. Transform or drop the term",
}
_ROWS_PER_COLUMN = 3
# The leader decodes the counts even of a run that is refused, so a study with a thousand crafted
# terms would ask a thousand questions. Beyond these first few, small counts are sent as zeros.
_CRAFTED_COUNTS = 4
_MOST_WARNINGS = 10
_NO_OBJECTION = -1
_WHOLE_MODEL = Term("the model", True)


class _Coverage(msgspec.Struct):
    """The leader's reading of the counts. `covered` is 1 where enough rows hide a few."""

    parties_with_rows: int
    rows_per_column: int
    covered: Array


class Guards:
    """One party's guards in one attempt. Without a `min_count` in the policy they only `warn`."""

    def __init__(self, policy: Policy, frame: ModelFrame, warn: Callable[[str], None]) -> None:
        self._policy = policy
        self._frame = frame
        self._warn = warn
        self.min_count = policy.min_count or MIN_COUNT
        self._enforced = policy.min_count is not None
        self.warnings: list[str] = []
        self._objection: tuple[str, Term, str] | None = None
        self._terms = [_WHOLE_MODEL, *all_terms(frame.formula)]

    def _object(self, guard: str, term: Term = _WHOLE_MODEL, detail: str = "") -> None:
        """`detail` is for the owner alone, and only in a refusal."""
        warning = f"A guard finds that {_GUARDS[guard].format(term.label)}. {HOW_TO_ENFORCE}"
        if self._enforced:
            self._objection = self._objection or (guard, term, detail)
        else:
            self._note(warning)

    def _note(self, warning: str) -> None:
        if warning not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(warning)
            self._warn(warning)

    def _refusal(self, guard: str, term: Term) -> Refusal:
        """Naming one of many crafted terms would answer the question that they were made for."""
        label = term.label if term.plain or len(self._crafted()) < 2 else "a term that is not plain"
        public = f"a guard refuses the model: {_GUARDS[guard].format(label)}"
        if self._objection is None:
            return Refusal(f"A{public[1:]}. An owner has the details.", public=public)
        guard, term, detail = self._objection
        reason = _GUARDS[guard].format(term.label)
        return Refusal(f"Your {guard} guard refuses the model: {reason}. {detail}", public=public)

    def _crafted(self) -> list[Term]:
        return [term for term in self._terms if not term.plain]

    def _or_lower(self) -> str:
        return f"To accept the risk instead, lower --min-count from {self.min_count}."

    def check_alone(self) -> None:
        """What needs no other site."""
        frame = self._frame
        if frame.header_in_doubt:
            self._object("header", detail=f"Say where it is in {frame.label}, with --skip-rows.")
        for factor in frame.identifiers if self.min_count > 1 else ():
            self._object("identifier", term_of([factor], frame.formula), self._or_lower())
        if self._objection is not None:
            raise self._refusal(*self._objection[:2])

    def rare_levels_to_send(self, named: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
        """The levels that no site has named, by factor key. Only guards that warn let them go."""
        if self._enforced:
            return {}
        rare = {}
        for factor, levels in self._frame.named_levels(1).items():
            if factor.key in named:
                known = named[factor.key]
                rare[factor.key] = tuple(level for level in levels if level not in known)
                if -1 in places_among(rare[factor.key], known):
                    self._object("levels", term_of([factor], self._frame.formula))
        return rare

    def check_levels(self, layout: Layout, *, counted_together: bool) -> bool:
        """Whether each level that was too rare to be sent has been named by another site.

        In Table 1 it need not be, since all such levels are `counted_together`.
        """
        formula = self._frame.formula_in(layout)
        self._terms = [_WHOLE_MODEL, *all_terms(formula)]
        categories = {} if counted_together else layout.categories(formula)
        for factor, agreed in categories.items():
            own = sorted(self._frame.levels.get(factor, ()))
            places = places_among(own, agreed)
            unnamed = [level for level, place in zip(own, places, strict=True) if place < 0]
            if unnamed:
                detail = (
                    f"Fewer than {self.min_count} of your rows have {listed(unnamed)}, and "
                    f"no other site names it. The site file can recode it. {self._or_lower()}"
                )
                self._object("levels", term_of([factor], formula), detail)
        return self._objection is None

    def check_counts(
        self,
        net: Network,
        counts: Iterable[Count],
        cap: int,
        columns: int,
        groups: Codes | None = None,
    ) -> Steps[Totals]:
        """Total each count, capped at the largest `min_count` of any party, and the rows.

        Where this party has 1 to k-1, the total must reach twice the cap. Whoever subtracts
        their own share of it then still faces k rows.
        """
        frame = self._frame
        terms, *numbers, of_groups = zip(
            Count(_WHOLE_MODEL, 0, frame.rows_used), *counts, strict=True
        )
        own = np.minimum(np.transpose(numbers), cap)
        crafted = np.array([not term.plain for term in terms])
        unsent = (crafted & (crafted.cumsum() > _CRAFTED_COUNTS))[:, None] & (own < cap)
        shares: Shares = {
            "rows": frame.rows_used,
            "rows_left_out": frame.rows_left_out,
            "parties_with_rows": frame.rows_used > 0,
            "counts": np.where(unsent, 0.0, own),
            **({} if groups is None else {"groups": groups.max(initial=-1) + 1.0}),
        }
        sums = yield from self.total(net, shares)
        filtered = bool(frame.formula.filters)
        found = yield from decide(
            net, _Coverage, partial(_coverage, sums, cap, columns, np.array(of_groups), filtered)
        )
        require_shape(net, found.covered, own.shape)
        if frame.rows_used and found.parties_with_rows < self._policy.min_parties:
            self._object(
                "parties", detail=f"To consent, give --min-parties {found.parties_with_rows}."
            )
        if frame.rows_used and found.rows_per_column < min(self.min_count, _ROWS_PER_COLUMN):
            self._object("columns", detail=self._or_lower())
        for place, kind in np.argwhere((own > 0) & (own < self.min_count) & (found.covered == 0)):
            detail = f"It sets {own[place, kind]} of your rows apart, and too few at other sites."
            self._object(
                "counts" if place else "rows", terms[place], f"{detail} {self._or_lower()}"
            )
        return sums

    def check_leverage(self, design: Design, basis: Basis, terms: Sequence[Term]) -> None:
        """h = w x'(X'WX)^-1 x is the part that a row's own outcome has in its fitted value.

        Each of n rows that a column sets apart has h = 1/n, so the limit of 1/2 goes with a
        `min_count` of 3. `basis` must be free of any penalty, which would shrink h at will.
        """
        leverages = design.weights * np.einsum("ij,ij->i", basis.columns, basis.columns)
        too_few = min(self.min_count, MIN_COUNT) - 1
        if too_few * leverages.max(initial=0) < 1 - 1e-6:
            return
        row = int(leverages.argmax())
        # The combination of the columns, each of about unit length, that singles the row out.
        involved = np.abs(basis.transform @ basis.columns[row])
        if design.intercept is not None and len(involved) > 1:
            involved[design.intercept] = 0
        ranked = [j for j in np.argsort(-involved) if involved[j] >= involved.max() / 3]
        detail = (
            f"{self._frame.data.at(row)} has leverage {leverages[row]:.2f}, mostly through "
            f"{listed([design.names[j] for j in ranked])}. {self._or_lower()}"
        )
        suspect = min((terms[j] for j in ranked), key=lambda t: (t.plain, ":" not in t.label))
        self._object("leverage", suspect, detail)

    def cells(self, net: Network, cap: int) -> Cells:
        return Cells(net, cap, self.min_count if self._enforced else 0)

    def too_few_parties(self, net: Network, has_values: Sequence[bool]) -> Steps[Mask]:
        """For each column, whether a party that has values in it finds that too few others do."""
        own = np.array(has_values, dtype=bool)
        sums = yield from total(net, {"parties_with_rows": own * 1.0})
        holders = yield from announce(net, own.shape, lambda: sums["parties_with_rows"])
        objects = own & self._enforced & (holders < self._policy.min_parties)
        objections = (yield from total(net, {"objections": objects * 1.0}))["objections"]
        return (yield from announce(net, own.shape, lambda: np.sign(objections))) > 0

    def total(self, net: Network, shares: Shares) -> Steps[Totals]:
        """A total that opens only if no party objects. Otherwise all raise the same refusal."""
        objections = np.zeros((len(_GUARDS), len(self._terms)))
        withheld: list[str] = []
        if self._objection is not None:
            guard, term, _ = self._objection
            place = self._terms.index(term if term.plain else self._crafted()[0])
            objections[list(_GUARDS).index(guard), place] = 1
            withheld = list(shares)
        sums = yield from total(net, {**shares, "objections": objections}, withheld=withheld)
        raised = yield from decide(net, int, lambda: _first(sums["objections"]))
        if raised == _NO_OBJECTION and self._objection is None:
            return sums
        # A leader that overrules this party, or names no real objection, still gets a refusal.
        if not 0 <= raised < objections.size:
            raised = 0
        row, place = divmod(raised, len(self._terms))
        raise JointError(self._refusal(list(_GUARDS)[row], self._terms[place]))


def _first(objections: Array) -> int:
    return int(np.argmax(objections != 0)) if objections.any() else _NO_OBJECTION


def _coverage(sums: Totals, cap: int, columns: int, of_groups: Mask, filtered: bool) -> _Coverage:
    if not sums["rows"]:
        if filtered and not sums["rows_left_out"]:
            raise InputError("No row meets the model's conditions. Widen `where` or the cohort.")
        raise InputError(
            "No party has a complete row. Leave the sparse columns out of the model. If a person's "
            "values are on different rows, bring them onto one."
        )
    many_groups = "groups" in sums and sums["groups"] >= FEW_GROUPS
    return _Coverage(
        int(sums["parties_with_rows"]),
        min(int(sums["rows"]) // columns if columns else _ROWS_PER_COLUMN, _ROWS_PER_COLUMN),
        ((sums["counts"] >= 2 * cap) | (of_groups[:, None] & many_groups)).astype(np.float64),
    )
