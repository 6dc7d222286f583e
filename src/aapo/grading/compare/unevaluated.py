"""Answers that only pose the problem again. If they counted, a model would learn to repeat the question."""

import re

from aapo.grading.normalise.latex import spelling

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_FRACTION = rf"(?:\d*\\frac(?:\{{-?{_NUMBER}\}}|\d)(?:\{{{_NUMBER}\}}|\d)|{_NUMBER}/{_NUMBER})"
_RATIONAL = re.compile(rf"[-+]?(?:{_FRACTION}|{_NUMBER})")
_POWER = rf"{_NUMBER}\^(?:\{{-?\d+\}}|\d)"
_TIMES = r"(?:\\times|\\cdot|\*)"
# How people write a number that is long: a product of powers, or a power and a little more or less.
_SHORTHAND = re.compile(rf"-?(?:{_NUMBER}{_TIMES})?{_POWER}(?:{_TIMES}(?:{_POWER}|\d+))*(?:[-+]\d)?")
_OPERATION = re.compile(rf"(?<=[\d)}}!|])(?:[-+]|{_TIMES}|\\div|\\b?mod|\()|\)[\d/]|/.*/")
_OPERATORS = re.compile(
    r"\\(?:sum|prod|lim|i+nt|oint|det|gcd|lcm|max|min|begin\{vmatrix\})(?![a-z])|\\frac ?\{(?:d|\\partial)(?:\^\d)?\}"
    r"|\b(?:gcd|lcm)\b"
)


def is_rational(latex: str) -> bool:
    """Whether this is a number as it is usually written: 12, 0.5, 3/4."""
    return _RATIONAL.fullmatch(spelling(latex)) is not None


def leaves_work_undone(gold: str, answer: str) -> bool:
    """As "43 + 32" does for 75, or a limit for its value."""
    if _OPERATORS.search(answer) and not _OPERATORS.search(gold):
        return True
    if gold.count("\\begin") == 1 < answer.count("\\begin"):
        return True  # a sum or product of matrices
    text = re.sub(r"^\(([^()]*)\)$", r"\1", spelling(answer))
    if not is_rational(gold) or _SHORTHAND.fullmatch(text):
        return False
    return _OPERATION.search(text) is not None
