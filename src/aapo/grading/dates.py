"""Reading a date, however it is spelt."""

import re
from datetime import datetime
from typing import NamedTuple

from dateutil import parser

_NAMES = parser.parserinfo()
_NUMERIC = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}")
_EAST_ASIAN = re.compile(r"(?:(\d{4}) ?[年년] ?)?(1[0-2]|0?[1-9]) ?[月월] ?(?:(\d\d?) ?[日号일])?")
_ERA = re.compile(r"(?i)^a\.?d\.? | (?:(?P<before>b\.?c\.?(?:e\.?)?)|a\.?d\.?|c\.?e\.?)$")
# Both are leap years, and both months have 31 days.
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 2)


class Date(NamedTuple):
    """What the text leaves out is None. A year before Christ is negative."""

    year: int | None
    month: int | None
    day: int | None


def is_month(word: str) -> bool:
    return _NAMES.month(word.strip(".,")) is not None


def read_date(text: str) -> Date | None:
    """The date that is the whole of `text`: two or three of a year, a month and a day, or a year with its era."""
    if len(text) > 60:
        return None
    text = text.strip(" .")
    era = _ERA.search(text)
    sign = -1 if era and era["before"] else 1
    text = _ERA.sub("", text)
    if era and text.isdecimal():
        return Date(sign * int(text), None, None)
    if (east_asian := _EAST_ASIAN.fullmatch(text)) and (east_asian[1] or east_asian[3]):
        return Date(*(int(number) if number else None for number in east_asian.groups()))
    fields = re.findall(r"\d+|[^\W\d]+|[^\s,./'-]", re.sub(r"(?i)(?<=\d) ?(?:st|nd|rd|th)\b", "", text))
    fields = [one for one in fields if one.lower() not in ("on", "in", "the", "of") and _NAMES.weekday(one) is None]
    is_named = len(fields) in (2, 3) and [is_month(one) for one in fields if not one.isdecimal()] == [True]
    if not (is_named or _NUMERIC.fullmatch(text)):
        return None
    is_day_first = re.match(r"\d\d?\.\d", text) is not None  # 9.3.1934 is in March, and 9/3/1934 in September
    try:
        readings = [parser.parse(" ".join(fields), default=one, dayfirst=is_day_first) for one in _DEFAULTS]
    except (ValueError, OverflowError):
        return None
    first, second = ((one.year, one.month, one.day) for one in readings)
    year, month, day = (one if one == other else None for one, other in zip(first, second, strict=True))
    if sum(one is not None for one in (year, month, day)) != len(fields):
        return None
    if year and era and fields[-1].isdecimal():
        year = int(fields[-1])  # dateutil would move 44 into our own century
    return Date(year and sign * year, month, day)
