"""The steps of a regression, in the order that the guards need: names, counts, X'X, outcomes."""

import logging
from functools import partial

import msgspec
from msgspec.structs import replace

from hushsum_agent.data.design.site import SiteData
from hushsum_agent.owner.guards import Guards
from hushsum_agent.owner.policy import Policy
from hushsum_agent.owner.terms import column_terms, count_design, count_values, term_of
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_MIN_COUNT
from hushsum_core.methods.party import Party
from hushsum_core.models import FAMILIES
from hushsum_core.models.design.layout import Layout, merge_schemas, settle, with_moments
from hushsum_core.models.design.matrix import weighted_gram
from hushsum_core.models.design.whitening import whiten, whiten_despite_collinearity
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Symmetric, Totals, decide, gather

_log = logging.getLogger("hushsum")


class _Named(msgspec.Struct):
    levels: dict[str, tuple[str, ...]]
    min_count: int


class Regression:
    """One site's part in a regression. Making it applies the guards that need no other site."""

    def __init__(
        self, site: SiteData, model: Model, policy: Policy, name: str, *, quiet: bool
    ) -> None:
        self._site, self._model, self._policy, self._quiet = site, model, policy, quiet
        self._warned: set[str] = set()
        guards = self._guards()
        self._schema = replace(site.schema(name, guards.min_count), min_count=guards.min_count)

    def _guards(self) -> Guards:
        guards = Guards(self._policy, self._site, self._warn)
        guards.check_alone()
        return guards

    def _warn(self, warning: str) -> None:
        if not self._quiet and warning not in self._warned:
            self._warned.add(warning)
            _log.warning("%s", warning)

    def _agree_on_layout(self, net: Network, guards: Guards) -> Steps[tuple[Layout, int]]:
        """The layout, and the largest `min_count`. Common levels go first, so that a rare one
        is sent only if no other site has named it."""
        schema = yield from gather(net, self._schema, merge_schemas)
        named = yield from decide(net, _Named, lambda: _Named(schema.levels, schema.min_count))
        if named.levels:
            own = replace(self._schema, levels=guards.rare_levels_to_send(named.levels))
            schema = merge_schemas(schema, (yield from gather(net, own, merge_schemas)))
        layout = yield from decide(net, Layout, partial(settle, self._model, schema))
        return layout, max(guards.min_count, min(named.min_count, MAX_MIN_COUNT))

    def run(self, party: Party) -> Steps[Fit]:
        net, model, guards = party.net, self._model, self._guards()
        layout, cap = yield from self._agree_on_layout(net, guards)
        # An objector still needs shares of the right shapes, though it sends noise for them.
        site = self._site if guards.check_levels(layout) else self._site.without_rows()
        if layout.moments:
            layout = yield from _pool_moments(net, guards, site, layout, cap)
        design, size = site.design(layout), len(layout.names)
        sums = yield from guards.check_counts(
            net, count_design(site, layout, design, cap), cap, size
        )
        shares = {"gram": Symmetric(weighted_gram(design.matrix, design.weights))}
        gram = (yield from guards.total(net, shares))["gram"]
        terms = column_terms(site.formula_in(layout), layout)
        if model.l2:
            unpenalised = yield from whiten_despite_collinearity(net, design, gram)
            guards.check_leverage(design, unpenalised, terms)
            del unpenalised
        else:
            yield from decide(net, bool, partial(_require_enough_rows, sums, size))
        basis = yield from whiten(net, design, gram, model.l2)
        if not model.l2:
            guards.check_leverage(design, basis, terms)
        family = FAMILIES[model.family]
        sums |= yield from guards.total(net, family.start_shares(design))
        fit = yield from family.fit(party, design, basis, sums)
        return replace(fit, layout=layout, warnings=tuple(guards.warnings))


def _pool_moments(
    net: Network, guards: Guards, site: SiteData, layout: Layout, cap: int
) -> Steps[Layout]:
    """Means and variances are statistics too, so what they are taken of is counted first."""
    formula = site.formula_in(layout)
    counts = [
        count_values(term_of([factor], formula), values, cap)
        for factor, values in site.pooled_arguments(layout)
    ]
    rows = (yield from guards.check_counts(net, counts, cap, len(layout.names)))["rows"]
    while (share := site.moments(layout)) is not None:
        sums = (yield from guards.total(net, {"moments": share}))["moments"]
        layout = yield from decide(net, Layout, partial(with_moments, layout, rows, sums))
    return layout


def _require_enough_rows(sums: Totals, columns: int) -> bool:
    if sums["rows"] < columns:
        raise InputError(
            f"The model has {columns:,} columns but fewer pooled complete rows, so the columns "
            "are collinear. Use fewer, or add an l2 penalty."
        )
    return True
