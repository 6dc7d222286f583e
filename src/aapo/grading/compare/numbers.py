"""When two numbers count as equal, and the verdicts that need no algebra."""

import re
from fractions import Fraction
from typing import Any

from aapo.grading.normalise.latex import spelling

_PLAIN = re.compile(r"[-+]?(?:\d{1,100}\.?\d{0,100}|\.\d{1,100})")
_SPACED = re.compile(r"-?[\d.]+(?: [\d.]+)+")


def nearly_equal(a: Any, b: Any) -> bool:
    """The rule for decimals: equal to six places, and to 1 part in 10,000, so that tiny values differ."""
    gap = abs(a - b)
    return bool(gap * 2_000_000 <= 1 and gap * 10_000 <= max(abs(a), abs(b)))


def is_rounding(value: Any, rounded: Any, written: str) -> bool:
    """Whether "value ≈ rounded" is one answer and not two guesses. `written` is how the second is spelt."""
    gap, size = abs(value - rounded), max(abs(value), abs(rounded))
    if value.is_integer and "." not in written and "^" not in written:
        return bool(gap == 0)
    decimals = re.search(r"\.(\d+)", written)
    return bool(gap * 100 <= size or (gap * 8 <= size and gap * 10 ** len(decimals[1] if decimals else "") < 1))


def quick_verdict(gold: str, answer: str) -> bool | None:
    """The verdict on two normalised answers, or None if it takes Math-Verify."""
    if not answer:
        return False
    if spelling(gold) == spelling(answer):
        return True
    if _PLAIN.fullmatch(gold) and _PLAIN.fullmatch(answer):
        return nearly_equal(Fraction(gold), Fraction(answer))
    if _SPACED.fullmatch(gold) or _SPACED.fullmatch(answer):  # Math-Verify would add them up
        return gold.replace(",", " ").split() == answer.replace(",", " ").split()
    return None
