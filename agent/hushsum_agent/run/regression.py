"""The steps of a regression, in the order that the guards need: counts, X'X, then outcomes."""

from functools import partial

from msgspec.structs import replace

from hushsum_agent.data.design.evaluation import evaluate
from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.guards import Guards
from hushsum_agent.owner.terms import Count, count_design, count_values, term_of
from hushsum_agent.run.warnings import Warnings
from hushsum_core.errors import InputError
from hushsum_core.methods.party import Party
from hushsum_core.models import FAMILIES
from hushsum_core.models.describe.quantiles import Summary, summarise
from hushsum_core.models.design.coding import column_terms
from hushsum_core.models.design.layout import Layout, with_moments
from hushsum_core.models.design.matrix import weighted_gram
from hushsum_core.models.design.splines import knot_probabilities, place_knots
from hushsum_core.models.design.whitening import standardise, whiten, whiten_despite_collinearity
from hushsum_core.models.estimates import require_contrasts
from hushsum_core.models.family import Problem
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import Shares, Symmetric, Totals, decide


def regression_steps(
    party: Party,
    model: Model,
    guards: Guards,
    warnings: Warnings,
    frame: ModelFrame,
    layout: Layout,
    cap: int,
) -> Steps[Fit]:
    net = party.net
    family = FAMILIES[model.family]
    formula = frame.formula_in(layout)
    if model.contrasts:
        names = layout.names if family.has_intercept else layout.names[1:]
        yield from decide(net, type(None), partial(require_contrasts, model.contrasts, names))
    layout = yield from _pool_transforms(net, guards, frame, layout, cap)
    try:
        design = frame.design(layout)
    except InputError as fault:
        net.note_fault(fault)
        frame = frame.without_rows()
        design = frame.design(layout)
    size = len(layout.names)
    counts = count_design(frame, layout, design, cap, family.informative_rows(design))
    groups = design.clusters if design.groups is None else design.groups
    sums = yield from guards.check_counts(net, counts, cap, size, groups)
    shares: Shares = {"gram": Symmetric(weighted_gram(design.matrix, design.weights))}
    sums |= yield from guards.total(net, {**shares, **warnings.first_shares()})
    gram = sums["gram"]
    columns = column_terms(formula, levels := layout.categories(formula))
    terms = [term_of(factors, formula) for factors in columns]
    if model.l1 or model.l2:
        guards.check_leverage(
            design, (yield from whiten_despite_collinearity(net, design, gram)), terms
        )
    elif not model.drop_aliased:
        yield from decide(net, bool, partial(_require_enough_rows, sums, size))
    if model.l1:
        basis = yield from standardise(net, design, gram, model.l1, model.l2)
    else:
        basis = yield from whiten(net, design, gram, model.l2, drop_aliased=model.drop_aliased)
        if not model.l2:
            guards.check_leverage(design, basis, terms)
    shares = {**family.start_shares(design), **(yield from warnings.shares(net, sums))}
    sums |= yield from guards.total(net, shares)
    by_term: dict[str, list[int]] = {}
    for column, term in enumerate(terms):
        by_term.setdefault(term.label, []).append(column)
    tested = [
        label
        for label, (first, *_) in by_term.items()
        if any(factor in levels or factor.spline for factor in columns[first])
    ]
    doubts = warnings.pooled(sums)
    problem = Problem(model, design, basis, sums, layout, by_term, tested, cap, doubts)
    fit = yield from family.fit(party, problem)
    if basis.null_space is not None:
        layout = replace(layout, null_space=tuple(map(tuple, basis.null_space.tolist())))
    return replace(fit, layout=layout)


def _pool_transforms(
    net: Network, guards: Guards, frame: ModelFrame, layout: Layout, cap: int
) -> Steps[Layout]:
    """Means, variances and knots are statistics too, so what they are taken of is counted first."""
    formula = frame.formula_in(layout)
    splines = [factor for factor in formula.predictors if factor.spline]
    wanted = {f: p for f in splines if f.spline and (p := knot_probabilities(f.spline))}
    samples = [evaluate(frame.data, factor.node, factor.label) for factor in wanted]
    arguments = [*frame.pooled_arguments(layout), *zip(wanted, samples, strict=True)]
    found: list[Summary] = []
    if arguments:
        counts = [Count(term_of([f], formula), *count_values(x, cap)) for f, x in arguments]
        rows = (yield from guards.check_counts(net, counts, cap, len(layout.names)))["rows"]
        while (share := frame.moments(layout)) is not None:
            sums = (yield from guards.total(net, {"moments": share}))["moments"]
            layout = yield from decide(net, Layout, partial(with_moments, layout, rows, sums))
    if wanted:
        yield from guards.total(net, {})
        found = yield from summarise(net, samples, list(wanted.values()), cap)

    def with_knots() -> Layout:
        quantiles = {
            factor: summary.quantiles for factor, summary in zip(wanted, found, strict=True)
        }
        return replace(
            layout, knots={f.label: place_knots(f, quantiles.get(f, ())) for f in splines}
        )

    return (yield from decide(net, Layout, with_knots)) if splines else layout


def _require_enough_rows(sums: Totals, columns: int) -> bool:
    if sums["rows"] < columns:
        raise InputError(
            f"The model has {columns:,} columns but fewer pooled complete rows, so the columns "
            "are collinear. Use fewer, or add an l2 penalty."
        )
    return True
