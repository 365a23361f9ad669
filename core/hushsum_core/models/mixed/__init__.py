"""A random intercept. Each group belongs to one party, which integrates its effect out."""

from hushsum_core.errors import InputError
from hushsum_core.models.inference import FEW_GROUPS
from hushsum_core.network.totals import Totals


def count_groups(sums: Totals, *, need_repeats: bool) -> int:
    groups = int(sums["groups"])
    if groups < 2:
        raise InputError("All rows are in one group. Leave the random intercept out.")
    if need_repeats and groups == sums["rows"]:
        raise InputError(
            "Every row is a group of its own, so the groups' variance cannot be told from the "
            "rows'. Group by another column."
        )
    return groups


def remarks(method: str, groups: int, group_sd: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The notes and the warnings of a fit."""
    notes = [f"The random intercept is fitted by {method}. Each group belongs to one party."]
    if groups < FEW_GROUPS:
        notes.append(
            f"With {groups} groups their SD is imprecise, and the tests of terms that vary "
            "mainly between groups reject too often."
        )
    if group_sd != 0:
        return tuple(notes), ()
    zero = (
        "The variance between groups is estimated as zero, so the coefficients are those of the "
        "model without the random intercept."
    )
    return tuple(notes), (zero,)
