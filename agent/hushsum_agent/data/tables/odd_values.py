"""Which values of a column look like codes rather than measurements.

`benchmarks/false_alarms.py` counts how often these rules fire on clean tables.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from hushsum_agent.data.tables.spelling import NON_ANSWER, plain_number
from hushsum_core.arrays import Array
from hushsum_core.models.formula.tokens import tidy

# A rating scale has at most so many values, and its missing codes lie just beyond them.
_SCALE_POINTS = 11
_LEAST_ROWS = 20
_NEIGHBOURS = 6
_LEAST_EXPECTED = 0.9
# How many times the range of all other values lies between them and a far one. Whole numbers get
# less room, since codes are whole.
_FAR = 30
_FAR_IF_WHOLE = 5


def far_value(values: Array) -> float | None:
    """The lowest or highest value, if it is far from all others, however often it occurs.

    A negative whole number among values that are never negative need not be as far.
    """
    values = values if (finite := np.isfinite(values)).all() else values[finite]
    if len(values) < _LEAST_ROWS:
        return None
    low, high = float(values.min()), float(values.max())
    for extreme, opposite in ((low, high), (high, low)):
        others = values != extreme
        nearest = np.min if extreme == low else np.max
        neighbour = float(nearest(values, where=others, initial=opposite))
        gap, span = abs(extreme - neighbour), abs(opposite - neighbour)
        if span and extreme.is_integer() and extreme < min(0, neighbour) and neighbour >= 0:
            is_far = extreme < -1 or gap > span / 2
        else:
            is_far = gap > span * (_FAR_IF_WHOLE if extreme.is_integer() else _FAR) > 0
        if is_far and others.sum() >= _LEAST_ROWS / 2:
            return extreme
    return None


def is_ordinary(code: float, count: int, others: Array) -> bool:
    """Whether the `count` cells that hold a missing code could as well be measurements.

    If n whole numbers lie within r of the code, and they come in steps of s, then about n s / 2r
    measurements should equal it.
    """
    whole = others[np.abs(others) < 2**53]
    whole = whole[whole % 1 == 0]
    distinct = np.unique(whole).astype(np.int64)
    if len(distinct) < 2 or code < 0 <= distinct[0]:
        return False
    step = int(np.gcd.reduce(np.diff(distinct)))
    is_beyond_a_scale = len(distinct) <= _SCALE_POINTS and not distinct[0] < code < distinct[-1]
    if is_beyond_a_scale or (code - distinct[0]) % step:
        return False
    distances = np.sort(np.abs(whole - code))
    reach = distances[:_NEIGHBOURS][-1]
    expected = (distances <= reach).sum() * step / (2 * reach)
    return bool(expected >= max(_LEAST_EXPECTED, count / 3))


def label_doubts(codes: Array, labels: Mapping[float, str]) -> Iterator[tuple[str, str]]:
    """The kind of doubt and its label, for distinct sorted codes that are used as numbers.

    A rating scale that has labels only at its ends raises none.
    """
    labelled = [code for code in codes.tolist() if code in labels]
    non_answers = [labels[code] for code in labelled if NON_ANSWER.fullmatch(labels[code])]
    numbers = [float(number) for code in labelled if (number := plain_number(labels[code], "."))]
    if non_answers:
        yield "missing label", non_answers[0]
    elif len(numbers) == len(labelled) and numbers != labelled:
        yield "number labels", labels[labelled[-1]]
    elif 0 < len(labelled) < len(codes):
        low, high = min(labels), max(labels)
        if not (low <= codes[0] and codes[-1] <= high and high - low < _SCALE_POINTS):
            yield "partly labelled", labels[labelled[-1]]


def shared_labels(codes: Array, labels: Mapping[float, str]) -> set[str]:
    """Those of the codes' labels that another code has too, perhaps only at another site."""
    uses = Counter(map(tidy, labels.values()))
    present = {tidy(labels[code]) for code in codes.tolist() if code in labels}
    return {label for label in present if uses[label] > 1}
