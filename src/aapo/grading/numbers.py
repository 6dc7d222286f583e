"""When two numbers count as equal, and the verdicts that need no algebra."""

import re
from fractions import Fraction
from typing import Any

from aapo.grading.normalise import spelling

_PLAIN = re.compile(r"[-+]?(?:\d{1,100}\.?\d{0,100}|\.\d{1,100})")
_OPERATOR = re.compile(r"[-+*]|\\times|\\cdot")


def nearly_equal(a: Any, b: Any) -> bool:
    """The rule for decimals: equal to six places, and to 1 part in 10,000, so that tiny values differ."""
    gap = abs(a - b)
    return bool(gap * 2_000_000 <= 1 and gap * 10_000 <= max(abs(a), abs(b)))


def leaves_arithmetic_undone(gold: str, answer: str) -> bool:
    """As "43 + 32" does for 75. If that counted, a model would learn to repeat the question."""
    terms = [term for term in _OPERATOR.split(re.sub(r"[(){}]", "", spelling(answer))) if term]
    return len(terms) > 1 and all(_PLAIN.fullmatch(number) for number in (spelling(gold), *terms))


def quick_verdict(gold: str, answer: str) -> bool | None:
    """The verdict on two normalised answers, or None if it takes Math-Verify."""
    if not answer:
        return False
    if spelling(gold) == spelling(answer):
        return True
    if _PLAIN.fullmatch(gold) and _PLAIN.fullmatch(answer):
        return nearly_equal(Fraction(gold), Fraction(answer))
    return None
