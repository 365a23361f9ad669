"""A figure as SVG that needs no style sheet, so one text serves a page, a notebook and a file."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

from hushsum_core.errors import printable

# They can be told apart on light and dark ground, and by the colour-blind.
COLOURS = ("#2f74d0", "#d1600a", "#1d9a6c", "#b0529f", "#8a7a12", "#6b7686")
LINE_HEIGHT = 20
LETTER_WIDTH = 6.6

# Ticks, for ever wider axes.
_RATIOS = ((1.05, 1.1, 1.2), (1.25, 1.5, 2), (1.5, 2, 3), (2, 5, 10, 20), (10, 100, 1000))

Place = tuple[float, float]
Tick = tuple[float, str]


class Axis:
    """It maps `low` and `high` to the two `ends`, and stops any other value at them."""

    def __init__(self, low: float, high: float, ends: Place, ticks: Sequence[Tick]) -> None:
        self._low = low
        self._high = high
        self.ends = ends
        self.ticks = ticks

    @classmethod
    def linear(cls, low: float, high: float, ends: Place) -> "Axis":
        """Between round numbers, in at most six steps."""
        width = high - low if high - low > 1e-300 else 1.0
        power = 10.0 ** math.floor(math.log10(width / 6))
        stride = next(m * power for m in (1, 2, 5, 10) if width / (m * power) <= 6)
        first = math.floor(low / stride + 1e-9)
        last = max(first + 1, math.ceil((low + width) / stride - 1e-9))
        ticks = [(step * stride, f"{step * stride:g}") for step in range(first, last + 1)]
        return cls(first * stride, last * stride, ends, ticks)

    @classmethod
    def of_ratios(cls, low: float, high: float, ends: Place) -> "Axis":
        """For the logarithms of ratios, with ticks at round ratios on both sides of 1."""
        low, high = max(low, -math.log(1000)), min(high, math.log(1000))
        for above in _RATIOS:
            ratios = sorted([1, *above, *(float(f"{1 / ratio:.2g}") for ratio in above)])
            logs = list(map(math.log, ratios))
            first = sum(value <= low + 1e-9 for value in logs) - 1
            last = len(logs) - sum(value >= high - 1e-9 for value in logs)
            if first >= 0 and last < len(logs):
                break
        first = max(0, min(first, len(above) - 1))
        last = min(len(logs) - 1, max(last, len(above) + 1))
        ticks = [(logs[j], f"{ratios[j]:g}") for j in range(first, last + 1)]
        return cls(logs[first], logs[last], ends, ticks)

    def __call__(self, value: float) -> float:
        share = min(max((value - self._low) / (self._high - self._low), 0), 1)
        return self.ends[0] + share * (self.ends[1] - self.ends[0])


class Figure:
    """Places are pixels from the top left. Text takes the colour of its surroundings."""

    def __init__(self, caption: str, width: float, height: float) -> None:
        self.caption = caption
        self._width = width
        self._height = height
        self._root = ElementTree.Element(
            "svg",
            {
                "xmlns": "http://www.w3.org/2000/svg",
                "role": "img",
                "font-family": "Arial, Helvetica, sans-serif",
                "font-size": "12",
                "fill": "currentColor",
            },
        )
        self.add("title").text = printable(caption, 1000)

    def add(self, tag: str, **attributes: str | float) -> ElementTree.Element:
        spelt = {
            name.replace("_", "-"): value if isinstance(value, str) else f"{round(value, 2):g}"
            for name, value in attributes.items()
        }
        return ElementTree.SubElement(self._root, tag, spelt)

    def text(self, x: float, y: float, text: str, anchor: str = "start", **looks: str) -> None:
        element = self.add("text", x=x, y=y, dy=".35em", text_anchor=anchor, **looks)
        element.text = printable(text, 1000)

    def line(self, places: Iterable[Place], colour: str = "currentColor", **looks: str) -> None:
        self.add("polyline", points=_points(places), fill="none", stroke=colour, **looks)

    def band(self, places: Iterable[Place], colour: str) -> None:
        self.add("polygon", points=_points(places), fill=colour, opacity=0.14)

    def x_axis(self, axis: Axis, y: float, title: str) -> None:
        self.line([(end, y) for end in axis.ends])
        for value, label in axis.ticks:
            self.line([(axis(value), y), (axis(value), y + 4)])
            self.text(axis(value), y + 14, label, "middle")
        self.text(sum(axis.ends) / 2, y + 34, title, "middle")

    def axes(self, x: Axis, y: Axis, x_title: str, y_title: str) -> None:
        self.x_axis(x, y.ends[0], x_title)
        left = x.ends[0]
        for value, label in y.ticks:
            self.line([(end, y(value)) for end in x.ends], opacity=".15")
            self.text(left - 8, y(value), label, "end")
        turned = f"translate({left - 52:g} {sum(y.ends) / 2:g}) rotate(-90)"
        self.text(0, 0, y_title, "middle", transform=turned)

    def add_footnote(self, text: str) -> None:
        self._height += LINE_HEIGHT
        self.text(0, self._height - LINE_HEIGHT / 2, text, font_size="10", font_weight="bold")

    def svg(self) -> str:
        width, height = f"{self._width:.0f}", f"{self._height:.0f}"
        self._root.attrib.update(viewBox=f"0 0 {width} {height}", width=width, height=height)
        return ElementTree.tostring(self._root, encoding="unicode")


def _points(places: Iterable[Place]) -> str:
    return " ".join(f"{round(x, 2):g},{round(y, 2):g}" for x, y in places)


def shorten(name: str, room: float) -> str:
    """To this many letters. Cut from the middle: names that start alike often differ at the end."""
    kept = min(len(name), int(room))
    label = name
    while text_width(label) > room:
        kept -= 1
        label = f"{name[: kept - kept // 2]}…{name[len(name) - kept // 2 :]}"
    return label


def text_width(text: str) -> float:
    """In average letters of a wide font, since the reader's own is not known."""
    return sum(
        1.9 if letter in "…WMm@" or unicodedata.east_asian_width(letter) in "WF" else 1.0
        for letter in text
    ) + 0.3 * sum(map(str.isupper, text))
