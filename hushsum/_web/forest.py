"""Forest plots: the effects of one model, or of several side by side, all on one scale."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from hushsum._results.labels import Labels
from hushsum._results.record import Record
from hushsum._results.regression import Coefficient, as_ratio, contrast_table, effects, ratio_name
from hushsum._web.figure import (
    COLOURS,
    LETTER_WIDTH,
    LINE_HEIGHT,
    Axis,
    Figure,
    shorten,
    text_width,
)

_MOST_ROWS = 120
_LONGEST_NAME = 44
_SCALE_WIDTH = 300


class _Row(NamedTuple):
    """With no `effect` it is a heading, or else if it is `indented` a reference level."""

    name: str
    effect: Coefficient | None = None
    indented: bool = False
    series: int = 0


def draw_forest(record: Record, labels: Labels) -> Figure | None:
    contrasts = [_Row(row.term, row) for row in contrast_table(record)]
    return _draw([*_rows_of_one(record, labels), *contrasts], ratio_name(record))


def draw_side_by_side(
    steps: Mapping[str, Record], terms: Collection[str] | None, labels: Labels
) -> Figure | None:
    """Under each coefficient or contrast, a row for each step that has it.

    One of the `terms` may also name a category, and then stands for all its levels.
    """
    found: dict[str, list[_Row]] = {}
    for series, (step, record) in enumerate(steps.items()):
        for row in (*effects(record), *contrast_table(record)):
            if terms is None or {row.term, _category_of(row.term, record)} & set(terms):
                heading = _in_words(row.term, record, labels)
                found.setdefault(heading, [_Row(heading)]).append(_Row(step, row, True, series))
    ratios = " or ".join(dict.fromkeys(filter(None, map(ratio_name, steps.values()))))
    return _draw([row for rows in found.values() for row in rows], ratios or None)


def _levels(record: Record) -> dict[str, tuple[str, ...]]:
    return record.layout.levels if record.layout else {}


def _category_of(term: str, record: Record) -> str | None:
    for name, levels in _levels(record).items():
        if term.startswith(f"{name}[T.") and term[len(name) + 3 : -1] in levels:
            return name
    return None


def _in_words(term: str, record: Record, labels: Labels) -> str:
    for name in _levels(record):
        term = term.replace(f"{name}[T.", f"{labels(name)} [")
    return labels(term)


def _rows_of_one(record: Record, labels: Labels) -> Iterator[_Row]:
    by_term = {row.term: row for row in effects(record)}
    listed = set[str]()
    for term, row in by_term.items():
        if (name := _category_of(term, record)) is None:
            yield _Row(_in_words(term, record, labels), row)
        elif name not in listed:
            listed.add(name)
            yield _Row(labels(name))
            for level in _levels(record)[name]:
                yield _Row(level, by_term.get(f"{name}[T.{level}]"), indented=True)


def _draw(rows: list[_Row], ratio: str | None) -> Figure | None:
    known = [row.effect for row in rows if row.effect and math.isfinite(row.effect.estimate)]
    if not known or len(rows) > _MOST_ROWS:
        return None
    values = [x for e in known for x in (e.estimate, e.ci_low, e.ci_high) if math.isfinite(x)]
    names = [shorten(row.name, _LONGEST_NAME) for row in rows]
    left = LETTER_WIDTH * max(map(text_width, names)) + 40
    scale = Axis.of_ratios if ratio else Axis.linear
    x = scale(min(0, *values), max(0, *values), (left, left + _SCALE_WIDTH))
    title = (ratio or "estimate").capitalize()
    bottom = LINE_HEIGHT * len(rows) + 8
    right = left + _SCALE_WIDTH + 24
    figure = Figure(f"{title}, with 95% intervals.", right + 210, bottom + 46)
    figure.x_axis(x, bottom, f"{title} (log scale)" if ratio else title)
    figure.line([(x(0), 0), (x(0), bottom)], stroke_dasharray="3 3", opacity=".6")
    for place, (row, name) in enumerate(zip(rows, names, strict=True)):
        y = LINE_HEIGHT * (place + 0.5)
        figure.text(14 * row.indented, y, name, font_weight="normal" if row.indented else "bold")
        colour = COLOURS[row.series % len(COLOURS)]
        if (effect := row.effect) is not None:
            if math.isfinite(effect.ci_low):
                ends = [(x(effect.ci_low), y), (x(effect.ci_high), y)]
                figure.line(ends, colour, stroke_width="2")
            if math.isfinite(effect.estimate):
                figure.add("circle", cx=x(effect.estimate), cy=y, r=4, fill=colour)
            figure.text(right, y, _figures(effect, bool(ratio)))
        elif row.indented:
            figure.add("circle", cx=x(0), cy=y, r=3.5, fill="none", stroke=colour)
            figure.text(right, y, "reference")
    return figure


def _figures(effect: Coefficient, as_ratios: bool) -> str:
    numbers = (effect.estimate, effect.ci_low, effect.ci_high)
    value, low, high = as_ratio(effect)[1:] if as_ratios else numbers
    if math.isnan(value):
        return "not estimable"
    return f"{value:#.3g}" + ("" if math.isnan(low) else f" ({low:#.3g} to {high:#.3g})")
