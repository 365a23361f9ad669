"""Dates as they are written. The whole column decides their form, and never a guess."""

import contextlib
import re
from collections.abc import Collection
from datetime import datetime

from hushsum_core.models.formula.levels import days_of

# Of a date's numbers and words, with one space between them. A year has four digits.
_FORMS = (
    *("%d %m %Y", "%m %d %Y", "%Y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %B %Y", "%B %d %Y", "%Y %B %d"),
)
_TIME = re.compile(r"[ T:,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([ap])\.?m\.?)?$", re.I)
_NO_PART = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", re.I)
_DAY_SECONDS = 86_400
_GIVE_FORMAT = 'Give its form in a site file, as in date_format = "%d/%m/%Y", or write 2024-01-31.'


class DateError(ValueError):
    """Its arguments are the text, and what is wrong with it."""


def read_dates(texts: Collection[str]) -> dict[str, float]:
    """Days since 1970. Those that are not written as 2024-01-31 must all fit one form."""
    days = {text: found for text in texts if (found := days_of(text)) is not None}
    others = {text: _split(text) for text in texts if text not in days}
    readings: dict[str, dict[str, float]] = {form: {} for form in _FORMS}
    for date, text in {date: text for text, (date, _) in others.items()}.items():
        for form in list(readings):
            try:
                readings[form][date] = _days(datetime.strptime(date, form))
            except ValueError:
                del readings[form]
        if not readings:
            raise DateError(text, f"is no date in one form with the others. {_GIVE_FORMAT}")
    first, *rest = readings.values()
    for text, (date, time) in others.items():
        if any(reading[date] != first[date] for reading in rest):
            raise DateError(
                text, f"is ambiguous: its day or its month may be first. {_GIVE_FORMAT}"
            )
        days[text] = first[date] + time
    return days


def in_form(text: str, form: str) -> str:
    """As 2024-01-31. A spreadsheet's own dates are in that form already, and stay."""
    with contextlib.suppress(ValueError, re.error):
        return datetime.strptime(text, form).isoformat(" ").removesuffix(" 00:00:00")
    if days_of(text) is None:
        raise DateError(text, f"does not fit the site file's date_format {form!r}. Correct one.")
    return text


def _split(text: str) -> tuple[str, float]:
    """The date's parts, and the time as a share of the day."""
    seconds = 0.0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4].lower() == "p") if time[4] else int(time[1])
        seconds = 3600 * hour + 60 * int(time[2]) + float(time[3] or 0)
        text = text[: time.start()]
    parts = re.findall(r"\d+|[a-zà-ÿ]+", _NO_PART.sub("", text).lower())
    return " ".join(parts), seconds / _DAY_SECONDS


def _days(moment: datetime) -> float:
    return float((moment - datetime(1970, 1, 1)).days)
