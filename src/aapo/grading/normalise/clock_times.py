"""Parsing and comparing times of day, such as "4:30 p.m."."""

import re
from typing import NamedTuple

from aapo.grading.normalise.latex import compact_latex

HOUR = 3600

_TIME = re.compile(
    r"(?P<hours>\d{1,2})(?:[:.](?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?)?(?:(?P<am_or_pm>[ap])\.?m\.?)?"
)


class ClockTime(NamedTuple):
    """A time of day."""

    seconds: int  # These count from midnight.
    has_am_or_pm: bool

    def agrees_with(self, other: "ClockTime") -> bool:
        """Return whether the two can be the same time of day, as 4:30 and 4:30 p.m. can."""
        if self.has_am_or_pm == other.has_am_or_pm:
            return self.seconds == other.seconds
        marked, unmarked = (self.seconds, other.seconds) if self.has_am_or_pm else (other.seconds, self.seconds)
        return unmarked == marked or (unmarked < 13 * HOUR and (marked - unmarked) % (12 * HOUR) == 0)


def parse_clock_time(latex: str) -> ClockTime | None:
    """Return the time of day that the whole text gives, if any. It must have a colon, or a.m. or p.m."""
    match = _TIME.fullmatch(compact_latex(latex).lower())
    if match is None:
        return None
    hours, am_or_pm = int(match["hours"]), match["am_or_pm"]
    if hours > 24 or not (am_or_pm or ":" in latex):
        return None
    if am_or_pm:
        hours = hours % 12 + (12 if am_or_pm == "p" else 0)
    return ClockTime(hours * HOUR + int(match["minutes"] or 0) * 60 + int(match["seconds"] or 0), bool(am_or_pm))
