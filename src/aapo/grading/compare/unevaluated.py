"""Detecting answers that only pose the problem again. If they counted, a model would learn to repeat the question."""

import re

from aapo.grading.normalise.latex import compact_latex

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_FRACTION = rf"(?:\d*\\frac(?:\{{-?{_NUMBER}\}}|\d)(?:\{{{_NUMBER}\}}|\d)|{_NUMBER}/{_NUMBER})"
_PLAIN_NUMBER = re.compile(rf"[-+]?(?:{_FRACTION}|{_NUMBER})")
_POWER = rf"{_NUMBER}\^(?:\{{-?\d+\}}|\d)"
_TIMES = r"(?:\\times|\\cdot|\*)"
# People write a long number as a product of powers, or as a power plus or minus a digit: 2^{10} - 1.
_LONG_NUMBER_SHORTHAND = re.compile(rf"-?(?:{_NUMBER}{_TIMES})?{_POWER}(?:{_TIMES}(?:{_POWER}|\d+))*(?:[-+]\d)?")
# 43+32, 5(11) and 60/10/2
_ARITHMETIC_OPERATION = re.compile(rf"(?<=[\d)}}!|])(?:[-+]|{_TIMES}|\\div|\\b?mod|\()|\)[\d/]|/.*/")
# This matches sums, products, limits, integrals, determinants, derivatives and the like.
_ADVANCED_OPERATOR = re.compile(
    r"\\(?:sum|prod|lim|i+nt|oint|det|gcd|lcm|max|min|begin\{vmatrix\})(?![a-z])|\\frac ?\{(?:d|\\partial)(?:\^\d)?\}"
    r"|\b(?:gcd|lcm)\b"
)


def is_plain_number(latex: str) -> bool:
    r"""Return whether the text is an integer, decimal, fraction or mixed number: -12, 0.5, 3/4 or 2\frac{3}{4}."""
    return _PLAIN_NUMBER.fullmatch(compact_latex(latex)) is not None


def is_unevaluated(gold: str, answer: str) -> bool:
    r"""Return whether the answer leaves work to do that the gold has done, as "43 + 32" or a limit does for 75.

    Operators such as \sum, \lim and \int count if the gold has none, and so do several matrices for the gold's one.
    Arithmetic counts only if the gold is a plain number. A fraction, or a shorthand such as 2^{10} - 1, does not count.
    The values are not compared.
    """
    if _ADVANCED_OPERATOR.search(answer) and not _ADVANCED_OPERATOR.search(gold):
        return True
    if gold.count("\\begin") == 1 and answer.count("\\begin") > 1:
        return True  # The answer is a sum or a product of matrices.
    text = re.sub(r"^\(([^()]*)\)$", r"\1", compact_latex(answer))
    if not is_plain_number(gold) or _LONG_NUMBER_SHORTHAND.fullmatch(text):
        return False
    return _ARITHMETIC_OPERATION.search(text) is not None
