"""Bringing each site's doubts about its data into everyone's result, without saying whose."""

import logging
from collections.abc import Iterator
from functools import cached_property

import msgspec
import numpy as np

from hushsum_agent.data.design.coding_checks import (
    boolean_doubts,
    comparisons,
    label_share,
    labels_differ,
    level_doubts,
)
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.doubts import WARNINGS, Doubt
from hushsum_core.arrays import Array
from hushsum_core.errors import listed
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.design.schema import Schema
from hushsum_core.models.formula import level_name, name_key
from hushsum_core.models.formula.levels import by_value, equal_to
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Totals, announce

_MOST_WARNINGS = 20
# Above this many values, a site may well lack the one that the model asks about.
_FEW_VALUES = 5
# The magnitude of a column that fewer sites hold would be nearly one site's own.
_LEAST_SITES = 3
_LABELS_DIFFER = (
    "The parties' value labels disagree on a code of {!r}, and the model uses the codes. Compare "
    "it with a label instead, or let a site file recode it."
)
_LEFT_OUT = (
    "The table leaves out what is not plain numbers or plain text at every party: {}. For a "
    "category, name it in the features as C(...)."
)

_log = logging.getLogger("hushsum")


class Named(msgspec.Struct):
    """What the leader tells of the first schemas. `usual` has the levels that most sites share.

    `by_code` are the labelled columns whose codes are used, and `unclear` those that are left out.
    """

    levels: dict[str, tuple[str, ...]]
    min_count: int
    usual: dict[str, tuple[str, ...]]
    by_code: tuple[str, ...]
    unclear: tuple[str, ...]

    @classmethod
    def of(cls, schema: Schema) -> "Named":
        numeric = {name_key(c.name) for c in schema.columns if c.codes_at and not c.is_category}
        usual = {
            key: next((coding.levels for coding in codings if len(coding.levels) > 1), ())
            for key, codings in schema.codings.items()
        }
        return cls(
            {key: levels for key, levels in schema.levels.items() if key.strip("`") not in numeric},
            schema.min_count,
            usual,
            schema.by_code,
            tuple(column.name for column in schema.columns if column.is_unclear),
        )


def tell_owner(frame: ModelFrame, doubt: Doubt) -> None:
    _log.warning("%s", f"{frame.label}: {doubt.warning} {doubt.detail}".strip())


class Warnings:
    """One party's doubts in one attempt. They travel as a total, with a flag for each kind and
    column. In a `local` run one user owns all the data, so each party names itself instead."""

    def __init__(self, frame: ModelFrame, layout: Layout, named: Named, *, local: bool) -> None:
        self._frame = frame
        self._layout = layout
        self.local = local
        self._columns = {name_key(name): name for name in ("", *layout.columns)}
        self._doubts = list(frame.doubts)
        self._by_code = [key for key in self._columns if key in named.by_code]
        self._unclear = [name for name in named.unclear if name_key(name) not in self._columns]
        for doubt in self._given_the_layout(named):
            self._add(doubt)

    def _add(self, doubt: Doubt) -> None:
        if not any(doubt[:2] == known[:2] for known in self._doubts):
            self._doubts.append(doubt)
            tell_owner(self._frame, doubt)

    def _given_the_layout(self, named: Named) -> Iterator[Doubt]:
        frame = self._frame
        data = self._frame.data
        formula = frame.formula_in(self._layout)
        categories = self._layout.categories(formula)
        if self._layout.names:
            yield from boolean_doubts(data, formula, categories)
        for factor, own in frame.levels.items():
            key, name = next(iter(columns_of([factor]).items()), ("", ""))
            if factor not in categories:
                if key in self._columns:
                    yield Doubt("stored numbers", name)
            elif factor.node.op != "party":
                agreed = categories[factor]
                spellings = named.levels.get(factor.key, ())
                yield from level_doubts(
                    name, own, agreed, spellings, named.usual.get(factor.key, ())
                )
                lowest = level_name(data.lowest.get(key, ""))
                if self._layout.names and factor.reference is None and lowest in agreed[1:]:
                    yield Doubt("order", name)

    def first_shares(self) -> Shares:
        """What the sites compare themselves by. It must go in a total that the guards can stop."""
        shares = {"spellings": self._spellings(), "magnitudes": self._magnitudes()}
        return {name: share for name, share in shares.items() if share.size}

    def shares(self, net: Network, first: Totals) -> Steps[Shares]:
        """From the total of the `first_shares`. Even a doubt is a bit of information."""
        if "spellings" in first:
            yield from self._check_comparisons(net, first["spellings"])
        if "magnitudes" in first:
            yield from self._check_scales(net, first["magnitudes"])
        flags = np.zeros((len(WARNINGS), len(self._columns)))
        columns = list(self._columns)
        for kind, column, _ in self._doubts:
            if not self.local and name_key(column) in columns:
                flags[list(WARNINGS).index(kind), columns.index(name_key(column))] = 1
        if not self._by_code:
            return {"warnings": flags}
        labels = [self._frame.data.value_labels.get(key, {}) for key in self._by_code]
        return {"warnings": flags, "labels": np.array(list(map(label_share, labels)))}

    @cached_property
    def _numeric(self) -> list[str]:
        formula = self._frame.formula_in(self._layout)
        categories = self._layout.categories(formula)
        plain = columns_of(f for f in formula.factors if f not in categories or f.node.args)
        numeric = plain.keys() - columns_of(formula.groupings).keys()
        return [key for key in self._columns if key in numeric]

    def _magnitudes(self) -> Array:
        own = map(self._frame.magnitudes.get, self._numeric)
        return np.array(
            [(0, 0) if size is None else (1, round(size.median)) for size in own], float
        )

    def _check_scales(self, net: Network, sums: Array) -> Steps[None]:
        """Each site compares its own magnitudes with the mean of the others', and only flags."""
        share = self._magnitudes()
        least = min(len(net.names), _LEAST_SITES)
        pooled = yield from announce(net, share.shape, lambda: sums * (sums[:, :1] >= least))
        for key, (others, summed) in zip(self._numeric, pooled - share, strict=True):
            size = self._frame.magnitudes.get(key)
            if size is not None and others > 0 and size.is_far_from(summed / others):
                detail = f"Its values here are about {2**size.median:.3g} in size."
                self._add(Doubt("scale", self._columns[key], detail))

    @cached_property
    def _compared(self) -> dict[str, list[str]]:
        compared = comparisons(self._frame.formula_in(self._layout))
        return {key: texts for key, texts in compared.items() if key in self._columns}

    def _count_values(self) -> Iterator[tuple[bool, int]]:
        """For each compared column: whether it has the text, and how many values it has."""
        for key, texts in self._compared.items():
            own = by_value(self._frame.data.labels[key].levels)
            yield any(equal_to(text, own) for text in texts), min(len(own), _FEW_VALUES)

    def _spellings(self) -> Array:
        return np.array([(has, has * values) for has, values in self._count_values()], float).T

    def _check_comparisons(self, net: Network, sums: Array) -> Steps[None]:
        """A site that lacks the compared value, yet has as many values as the sites that have it,
        probably spells it otherwise."""
        shape = (len(self._compared),)
        usuals = yield from announce(net, shape, lambda: np.round(sums[1] / np.maximum(sums[0], 1)))
        found = zip(self._compared.items(), self._count_values(), usuals, strict=True)
        for (key, texts), (has, values), usual in found:
            as_many = not usual or values >= max(usual, 2)
            if not has and values and usual < _FEW_VALUES and as_many:
                detail = f"It never equals {texts[0]!r}."
                self._add(Doubt("compared", self._frame.data.names[key], detail))

    def pooled(self, sums: Totals) -> tuple[str, ...]:
        """At the leader, from the total of the `shares`."""
        kinds = list(WARNINGS)
        names = list(self._columns.values())
        found = np.argwhere(sums["warnings"]).tolist()
        texts = _texts([Doubt(kinds[kind], names[column]) for kind, column in found])
        labels = zip(self._by_code, sums.get("labels", ()), strict=False)
        return (
            *(f"At one party or more, {text}" for text in texts),
            *(_LABELS_DIFFER.format(self._columns[key]) for key, x in labels if labels_differ(x)),
            *([_LEFT_OUT.format(listed([*map(repr, self._unclear)]))] if self._unclear else []),
        )

    def own(self) -> tuple[str, ...]:
        used = [doubt for doubt in self._doubts if name_key(doubt.column) in self._columns]
        return _texts(used) if self.local else ()


def _texts(doubts: list[Doubt]) -> tuple[str, ...]:
    texts = list(dict.fromkeys(doubt.warning for doubt in doubts))
    if len(texts) <= _MOST_WARNINGS:
        return tuple(texts)
    more = f"there are {len(texts) - _MOST_WARNINGS} more such warnings, in the owner's log."
    return (*texts[:_MOST_WARNINGS], more)
