"""The tolerances for comparing numbers, and the comparisons that need no algebra."""

import re
from fractions import Fraction
from typing import TYPE_CHECKING

from aapo.grading.normalise.latex import compact_latex

if TYPE_CHECKING:
    from sympy import Expr

_DECIMAL = re.compile(r"[-+]?(?:\d{1,100}\.?\d{0,100}|\.\d{1,100})")
_SPACED_NUMBERS = re.compile(r"-?[\d.]+(?: [\d.]+)+")  # 4 7 9


def are_close(a: "Fraction | Expr", b: "Fraction | Expr") -> bool:
    """Return whether two numbers agree both to six decimal places and to 1 part in 10,000.

    The second test keeps tiny values from all being equal.
    """
    gap = abs(a - b)
    return bool(gap * 2_000_000 <= 1 and gap * 10_000 <= max(abs(a), abs(b)))


def rounds_to(value: "Expr", rounded: "Expr", rounded_latex: str) -> bool:
    """Return whether `rounded`, which was written as `rounded_latex`, is a fair rounding of `value`.

    It must be within 1% of the value, or else within 12.5% and off by less than 1 in its last written digit. If the
    value is an integer and `rounded_latex` has no decimal point or power, the two must be equal.
    """
    gap, size = abs(value - rounded), max(abs(value), abs(rounded))
    if value.is_integer and "." not in rounded_latex and "^" not in rounded_latex:
        return bool(gap == 0)
    decimals = re.search(r"\.(\d+)", rounded_latex)
    places = len(decimals[1]) if decimals else 0
    return bool(gap * 100 <= size or (gap * 8 <= size and gap * 10**places < 1))


def compare_without_algebra(gold: str, answer: str) -> bool | None:
    """Return whether two normalised answers are equal, or None if it takes Math-Verify to tell, as for 1/2 and 0.5.

    An empty answer is wrong, and the same text is right. Two integers or decimals need only agree to about six decimal
    places. If either is a row of numbers such as "4 7 9", the other must have the same ones in the same order.
    """
    if not answer:
        return False
    if compact_latex(gold) == compact_latex(answer):
        return True
    if _DECIMAL.fullmatch(gold) and _DECIMAL.fullmatch(answer):
        return are_close(Fraction(gold), Fraction(answer))
    if _SPACED_NUMBERS.fullmatch(gold) or _SPACED_NUMBERS.fullmatch(answer):  # Math-Verify would add them up.
        return gold.replace(",", " ").split() == answer.replace(",", " ").split()
    return None
