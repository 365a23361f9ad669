"""The figures of a result that are lines or boxes: curves, calibration, convergence, the cohort."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence

from hushsum._web.figure import (
    COLOURS,
    LETTER_WIDTH,
    LINE_HEIGHT,
    Axis,
    Figure,
    Place,
    shorten,
    text_width,
)
from hushsum_core.models.results import Bin, Criterion, Point, Step

# The ends of the axes in a small figure.
_ACROSS = (68.0, 440.0)
_UPWARDS = (230.0, 12.0)
_SMALL = (460, 275)
_MOST_DECADE_STEPS = 6
_LONGEST_NAME = 26
_BOX_LETTERS = 36


def draw_survival(
    steps: Mapping[str, Sequence[Step]], points: Mapping[str, Sequence[Point]], time_title: str
) -> Figure:
    """By the groups' names. The numbers at risk stand below, at those times that have room."""
    names = {name: shorten(name, _LONGEST_NAME) for name in steps}
    left = max(68, LETTER_WIDTH * max(map(text_width, names.values())) + 52)
    times = sorted({step.time for own in steps.values() for step in own})
    drawn = [point for own in points.values() for point in own if point.x <= times[-1]]
    start = min(0.0, times[0], *(point.x for point in drawn))
    x = Axis.linear(start, times[-1], (left, left + 480))
    y = Axis.linear(min([0.95, *(point.ci_low or 0.0 for point in drawn)]), 1, (280, 12))
    roomy = times[:1]
    for time in times:
        roomy += [time] if x(time) - x(roomy[-1]) >= 46 else []
    x.ticks = [
        (time, f"{time:g}") for time in sorted({*roomy, *([start] * (x(roomy[0]) > left + 30))})
    ]
    figure = Figure(
        "The share that survives to each time, with 95% intervals.",
        left + 510,
        350 + LINE_HEIGHT * len(steps),
    )
    figure.axes(x, y, shorten(time_title, 70), "Survival")
    figure.text(0, 334, "Number at risk", font_weight="bold")
    for place, (name, own) in enumerate(steps.items()):
        colour = COLOURS[place % len(COLOURS)]
        end = own[-1].time
        corners = [Point(start, 1, 1, 1), *(point for point in points[name] if point.x <= end)]
        curve, lower, upper = (_stairs(corners, f, end, x, y) for f in ("y", "ci_low", "ci_high"))
        figure.band([*upper, *lower[::-1]], colour)
        looks = {
            "stroke_width": "2",
            "stroke_dasharray": "6 3" if place >= len(COLOURS) else "none",
        }
        figure.line(curve, colour, **looks)
        height = 354 + LINE_HEIGHT * place
        figure.line([(0, height), (16, height)], colour, **looks)
        figure.text(22, height, names[name])
        for step in own:
            if step.time in roomy:
                figure.text(x(step.time), height, f"{step.at_risk:,.0f}", "middle")
    return figure


def _stairs(corners: Sequence[Point], field: str, end: float, x: Axis, y: Axis) -> list[Place]:
    ends = [*(corner.x for corner in corners[1:]), end]
    return [
        (x(time), y(getattr(corner, field) or 0.0))
        for corner, until in zip(corners, ends, strict=True)
        for time in (corner.x, until)
    ]


def draw_spline(points: Sequence[Point], name: str, ratio: str | None) -> Figure:
    lower = [(point.x, point.ci_low or 0.0) for point in points]
    upper = [(point.x, point.ci_high or 0.0) for point in points]
    x = Axis.linear(points[0].x, points[-1].x, _ACROSS)
    scale = Axis.of_ratios if ratio else Axis.linear
    y = scale(min(value for _, value in lower), max(value for _, value in upper), _UPWARDS)
    reference = min(points, key=lambda point: (point.ci_high or 0) - (point.ci_low or 0)).x
    title = ratio or "difference"
    caption = f"The {title} for {name} against its value {reference:.4g}, with 95% intervals."
    figure = Figure(caption, *_SMALL)
    figure.axes(x, y, shorten(name, 55), title.capitalize())
    figure.band([(x(at), y(value)) for at, value in (*upper, *lower[::-1])], COLOURS[0])
    figure.line([(x(point.x), y(point.y)) for point in points], COLOURS[0], stroke_width="2")
    return figure


def draw_calibration(bins: Sequence[Bin]) -> Figure:
    largest = max(max(each.predicted, each.observed) for each in bins)
    x = Axis.linear(0, largest, _ACROSS)
    y = Axis.linear(0, largest, _UPWARDS)
    figure = Figure("Calibration, in pooled bins of the rows that were fitted.", *_SMALL)
    figure.axes(x, y, "Mean fitted risk", "Share of events")
    figure.line(zip(_ACROSS, _UPWARDS, strict=True), stroke_dasharray="4 4", opacity=".5")
    _dotted_line(figure, [(x(each.predicted), y(each.observed)) for each in bins])
    return figure


def draw_convergence(history: Sequence[tuple[int, float]]) -> Figure | None:
    """The scale is logarithmic. An error of exactly 0 gets a line of its own, below the rest."""
    history = [(rounds, error) for rounds, error in history if 0 <= error < math.inf]
    if not history:
        return None
    powers = [math.log10(error) for _, error in history if error]
    top = math.ceil(max([0.0, *powers]))
    decades = max(1, top - math.floor(min([0.0, *powers])))
    stride = math.ceil(decades / _MOST_DECADE_STEPS)
    shown = range(top, top - decades - stride, -stride)
    ticks = [(power, f"1e{power}" if power else "1") for power in shown]
    if len(powers) < len(history):
        ticks.append((shown[-1] - stride, "0"))
    bottom = ticks[-1][0]
    x = Axis.linear(0, max(5, *(rounds for rounds, _ in history)), _ACROSS)
    y = Axis(bottom, top, _UPWARDS, ticks)
    figure = Figure(f"The estimated distance to the optimum. Last: {history[-1][1]:.2g}.", *_SMALL)
    figure.axes(x, y, "Round", "Relative distance")
    _dotted_line(figure, [(x(at), y(math.log10(e) if e else bottom)) for at, e in history])
    return figure


def _dotted_line(figure: Figure, places: Sequence[Place]) -> None:
    figure.line(places, COLOURS[0], stroke_width="2")
    for x, y in places if len(places) <= 40 else places[-1:]:
        figure.add("circle", cx=x, cy=y, r=3, fill=COLOURS[0])


def draw_flow_chart(cohort: Sequence[Criterion]) -> Figure:
    """A box for the rows that remain after each criterion, and beside it those left out."""
    boxes = [
        [
            *textwrap.wrap(box.name, _BOX_LETTERS),
            "a few" if box.rows is None else f"n = {box.rows:,}",
        ]
        for box in cohort
    ]
    gap = 40
    heights = [16 * len(lines) + 14 for lines in boxes]
    tops = [1, *itertools.accumulate(height + gap for height in heights)]
    figure = Figure("The rows that remain after each criterion.", 460, tops[-1] - gap + 2)
    outline = {"fill": "none", "stroke": "currentColor"}
    for lines, top, height in zip(boxes, tops, heights, strict=False):
        figure.add("rect", x=1, y=top, width=300, height=height, rx=4, **outline)
        for place, line in enumerate(lines):
            figure.text(151, top + 15 + 16 * place, shorten(line, 44), "middle")
    for before, after, top in zip(cohort, cohort[1:], tops[1:], strict=False):
        figure.line([(151, top - gap), (151, top)])
        figure.line([(147, top - 7), (151, top), (155, top - 7)])
        if before.rows is not None and after.rows is not None:
            figure.line([(151, top - gap / 2), (320, top - gap / 2)])
            figure.text(326, top - gap / 2, f"{before.rows - after.rows:,} left out")
    return figure
