"""Parsing dates. Unlike a general date parser, this fills in nothing and skips nothing, so "May 4 or 5" is no date."""

import datetime
import re
from typing import NamedTuple

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {form: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for form in (name, name[:3])}
_MONTHS["sept"] = 9
# This matches all but "4" and "july" in "on tuesday the 4th of july".
_FILLER = re.compile(
    r"(?<=\d) ?(?:st|nd|rd|th)\b|\b(?:on|in|the|of|(?:mon|tue|tues|wed|wednes|thu|thurs|fri|sat|satur|sun)(?:day)?)\b"
)
_ERA = re.compile(r"^a\.?d\.? | (?:(?P<before_christ>b\.?c\.?(?:e\.?)?)|a\.?d\.?|c\.?e\.?)$")
_DAY = r"(?P<day>[12]\d|3[01]|0?[1-9])"
_MONTH = r"(?P<month>[a-z]+)"
_MONTH_NUMBER = r"(?P<month>1[0-2]|0?[1-9])"
_YEAR = r"(?P<year>\d{1,4})"
_FULL_YEAR = r"(?P<year>\d{4})"
_GAP = r"[ ,./-]*"
# The first layout that fits is taken, so 3/4/1990 is in March and 3.4.1990 is in April.
_LAYOUTS = [
    re.compile(layout)
    for layout in [
        rf"{_DAY}{_GAP}{_MONTH}(?:{_GAP}{_YEAR})?",
        rf"{_MONTH}{_GAP}{_DAY}(?:\b{_GAP}{_YEAR})?",
        rf"{_MONTH}{_GAP}{_YEAR}",
        rf"{_FULL_YEAR}{_GAP}{_MONTH}(?:{_GAP}{_DAY})?",
        rf"{_FULL_YEAR}([-/.]){_MONTH_NUMBER}\2{_DAY}",
        rf"{_MONTH_NUMBER}([-/]){_DAY}\2{_FULL_YEAR}",
        rf"{_DAY}([-/.]){_MONTH_NUMBER}\2{_FULL_YEAR}",
        rf"(?:{_FULL_YEAR} ?[年년] ?)?{_MONTH_NUMBER} ?[月월] ?{_DAY} ?[日号일]",
        rf"{_FULL_YEAR} ?[年년] ?{_MONTH_NUMBER} ?[月월]",
    ]
]


class Date(NamedTuple):
    """A date in which whatever the text left out is None. A year before Christ is negative."""

    year: int | None
    month: int | None
    day: int | None


def is_month(word: str) -> bool:
    """Return whether the word is the English name of a month, in full or abbreviated."""
    return word.lower().strip(".,") in _MONTHS


def parse_date(text: str) -> Date | None:
    """Return the date that the whole text gives, if any: a month with a day, a year or both, or a year with its era.

    "July 4" and "44 BC" are dates, but "1776" and "April 31" are not. Where both orders are possible, the month comes
    first in 3/4/1990 and the day in 3.4.1990.
    """
    if len(text) > 60:
        return None
    text = _FILLER.sub("", text.lower()).strip(" .,")
    era = _ERA.search(text)
    sign = -1 if era and era["before_christ"] else 1
    text = _ERA.sub("", text)
    if era and text.isdecimal():
        return Date(sign * int(text), None, None)
    fields = next((match.groupdict() for layout in _LAYOUTS if (match := layout.fullmatch(text))), None)
    if fields is None:
        return None
    year, day = (int(fields[name]) if fields.get(name) else None for name in ("year", "day"))
    try:
        month = _MONTHS.get(fields["month"]) or int(fields["month"])
        datetime.date(2000, month, day or 1)  # A leap year has every day.
    except ValueError:
        return None
    return Date(None if year is None else sign * year, month, day)
