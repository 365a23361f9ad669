"""Whether a site codes its categories as the model and the other sites do."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from hushsum_agent.data.design.variables import Variables
from hushsum_agent.data.doubts import Doubt
from hushsum_agent.data.tables.spelling import NON_ANSWER, is_number
from hushsum_agent.data.tables.table import shown
from hushsum_core.arrays import Array
from hushsum_core.errors import listed
from hushsum_core.models.formula import Factor, Formula, level_name, name_key
from hushsum_core.models.formula.levels import by_value, differ_as_codes, equal_to, places_among
from hushsum_core.models.formula.terms import columns_of

_SMALL_CODES = range(-1, 31)
_HASHES = 2**12
_OPPOSITES = [
    set(pair.split("/"))
    for pair in ("yes/no", "y/n", "ja/nein", "oui/non", "1/0", "positive/negative", "dead/alive")
]
# Signs, and marks between digits, carry meaning: A+ and A-, or 1.5 and 15.
_PUNCTUATION = re.compile(
    r"(?<!\d)[\s._,;:'\u2019\"/()*]+(?!\d)|(?<=[^\W\d])[-\u2010-\u2015](?=[^\W\d])|\s|\.$"
)


def loosely(level: str) -> str:
    """Without case, accents, width and punctuation."""
    letters = unicodedata.normalize("NFKD", level.casefold())
    return _PUNCTUATION.sub("", re.sub("[\u0300-\u036f]", "", letters)) or level


def comparisons(formula: Formula) -> dict[str, list[str]]:
    """The texts that each column is compared with, by the column's key."""
    texts: dict[str, list[str]] = {}
    nodes = (node for factor in formula.expressions for node in factor.node.walk())
    for column, *compared in dict.fromkeys(node.args for node in nodes if node.compares_text):
        if column.op == "column":
            known = texts.setdefault(name_key(column.text), [])
            known += [each.text for each in compared if each.text not in known]
    return texts


def comparison_doubts(name: str, levels: Sequence[str], texts: Sequence[str]) -> Iterator[Doubt]:
    """A slip in y == "yes" gives no error, only zeros. `levels` are those of the whole column."""
    groups = by_value(levels)
    others = [level for level in levels if not any(level in equal_to(t, groups) for t in texts)]
    for text in texts:
        meant = equal_to(text, groups)
        loose = loosely(text)
        near = [level for level in others if loosely(level) == loose]
        if not meant:
            near += [level for level in others if _abbreviates(loosely(level), loose)]
            near += others if all(is_number(level) != is_number(text) for level in levels) else []
        if near:
            yield Doubt("compared", name, f"It has {_some(near)}, which does not equal {text!r}.")
        if merged := [level for level in meant if is_number(text) and differ_as_codes(level, text)]:
            yield Doubt("merged", name, f"It has {_some(merged)}, which counts as {text!r}.")
    words = {loosely(level_name(level)) for level in (*levels, *texts)}
    pair = next(
        (pair for pair in _OPPOSITES if pair <= words and pair & set(map(loosely, texts))), None
    )
    if strays := [
        level
        for level in others
        if NON_ANSWER.fullmatch(level)
        or (pair and not is_number(texts[0]) and loosely(level) not in pair)
    ]:
        yield Doubt("non-answers", name, f"It has {_some(strays)}.")


def _abbreviates(one: str, other: str) -> bool:
    short, long = sorted((one, other), key=len)
    return len(short) == 1 < len(long) - 1 and short.isalpha() and long.startswith(short)


def level_doubts(
    name: str,
    own: Collection[str],
    agreed: Sequence[str],
    named: Collection[str],
    usual: Collection[str],
) -> Iterator[Doubt]:
    """`named` has all sites' spellings, and `usual` the levels that most of them share."""
    places = dict(zip(own, places_among(own, agreed), strict=True))
    everyones = dict(zip(named, places_among(named, agreed), strict=True)) | places
    spellings: dict[int, list[str]] = {}
    for spelling, place in everyones.items():
        spellings.setdefault(place, []).append(spelling)
    if merged := [
        other
        for level, place in places.items()
        for other in spellings[place]
        if place >= 0 and other != level and (other in own or differ_as_codes(level, other))
    ]:
        yield Doubt("merged", name, f"That holds for {_some(merged)}.")
    alike = Counter(map(loosely, {*map(level_name, own), *map(level_name, agreed)}))
    if twins := [level for level in own if alike[loosely(level_name(level))] > 1]:
        yield Doubt("alike", name, f"That holds for {_some(twins)}.")
    elif own and usual and set(usual).isdisjoint(map(level_name, own)):
        yield Doubt("unshared", name, f"It has {_some(list(own))}, and they {_some(list(usual))}.")


def label_share(labels: Mapping[float, str]) -> Array:
    """For each small code: 1, h and h^2, where h is a short hash of its label, or else zeros."""
    share = np.zeros((len(_SMALL_CODES), 3))
    for place, code in enumerate(_SMALL_CODES):
        if code in labels:
            share[place] = (zlib.crc32(loosely(labels[code]).encode()) % _HASHES) ** np.arange(3)
    return share


def labels_differ(sums: Array) -> bool:
    """From the total of `label_share`. n sum(h^2) = sum(h)^2 only if all n sites have one h."""
    sites, hashes, squares = sums.T
    return bool((sites * squares != hashes**2).any())


def boolean_doubts(
    data: Variables, formula: Formula, categories: Collection[Factor]
) -> Iterator[Doubt]:
    """R codes a logical as a category, which differs from 0 and 1 only where a margin is absent."""
    spanned = {frozenset(term) for term in formula.terms}
    spanned |= {frozenset(f for f in term if f not in categories) for term in formula.terms}
    for term in formula.terms:
        for factor in term:
            is_column = factor.form == "bare" and name_key(factor.node.text) in data.booleans
            logical = factor not in categories and (is_column or factor.node.is_condition)
            if logical and frozenset(term) - {factor} not in spanned:
                yield Doubt("boolean", next(iter(columns_of([factor]).values())))


def _some(levels: Sequence[str]) -> str:
    return listed([shown(level) for level in dict.fromkeys(levels)], 5)
