"""Checking a plan against the columns that the sites offer, before any owner is asked."""

import logging
from collections.abc import Mapping, Sequence

from hushsum_core.errors import InputError, did_you_mean, listed
from hushsum_core.models.formula import model_formula, name_key
from hushsum_core.models.formula.terms import columns_of
from hushsum_core.models.formula.tokens import blaming
from hushsum_core.study.plan import Plan, in_step

_log = logging.getLogger("hushsum")


def check_offers(plan: Plan, offers: Mapping[str, Sequence[str] | None]) -> None:
    """A column that no site offers is a mistake. One that only some lack costs just its steps.

    A site that is down has None.
    """
    known = {site: set(map(name_key, names)) for site, names in offers.items() if names}
    everything = dict.fromkeys(name for names in offers.values() for name in names or ())
    for step, model in plan.models.items():
        for key, column in columns_of(model_formula(model).expressions).items():
            lacking = [site for site in known if key not in known[site]]
            if len(lacking) == len(offers):
                with in_step(step) if step else blaming("[cohort]"):
                    hint = did_you_mean(column, [*everything, *plan.variables])
                    raise InputError(f"no site offers the column {column!r}. {hint}")
            if lacking:
                _log.warning(
                    "%s will give no result, since %r is not among the columns of %s.",
                    f"Step {step!r}" if step else "The cohort",
                    column,
                    listed(lacking),
                )
