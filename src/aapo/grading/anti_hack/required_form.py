"""Detecting answers that equal the gold but lack the form asked for, such as a sum where the task was to factor."""

import re
from collections import Counter

from aapo.grading.normalise.brackets import split_top_level
from aapo.grading.normalise.items import split_items
from aapo.grading.normalise.latex import compact_latex, normalise_latex

_BEFORE_IMPERATIVE = r"(?:^|[.:,?$)\n]\s*|\b(?:and|then|to|completely|fully|please) )"
_ASKS_TO_FACTOR = re.compile(
    rf"{_BEFORE_IMPERATIVE}factor(?:i[sz]e)?\b(?! of)|\bfactored\b|factori[sz]ation|分解", re.IGNORECASE
)
_ASKS_TO_EXPAND = re.compile(
    rf"{_BEFORE_IMPERATIVE}(?:expand|multiply|find (?:the|each) product)\b|expanded form", re.IGNORECASE
)
_ASKS_TO_SIMPLIFY = re.compile(
    rf"{_BEFORE_IMPERATIVE}simplify\b(?! (?:your|the) (?:final )?answer)|化简", re.IGNORECASE
)
_SIGN_BETWEEN_TERMS = r"(?<![*/^])(?<!\\cdot)(?<!\\times)[-+]"  # The sign in x^-1 or 2*-3 does not start a term.
# The groups of "(x+1)^2" are "x+1" and "2".
_BRACKETS_WITH_POWER = re.compile(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]](?:\^\{?(\d{1,3}))?")
_EXPONENT = r"\^(?:\d|\{\d+\})"
_PRODUCT_OF_POWERS = re.compile(rf"\d+(?:{_EXPONENT})?(?:(?:\\cdot|\\times|\*)\d+(?:{_EXPONENT})?)*")  # 2^2*3*5
# One group holds the 48 of \sqrt{48}, and the other that of 48^{1/2}.
_RADICAND = re.compile(
    r"\\sqrt\{((?:[-+*\d]|\\cdot|\\times|\^\d)+)\}|(?<![\d.])(\d+)[)}]?\^[{(]+(?:1/2|0?\.5|\\frac\{1\}\{2\})[)}]"
)


def lacks_required_form(question: str, gold: str, answer: str) -> bool:
    """Return whether the question asks to factor, expand or simplify, and the answer goes less far than the gold.

    Only the written form is compared, and of an equation only the last side. Return False if the gold or the answer is
    a list, a tuple, an inequality or a matrix.
    """
    if gold == answer:
        return False
    checks_by_task = {
        _ASKS_TO_FACTOR: _is_less_factored,
        _ASKS_TO_EXPAND: _is_less_expanded,
        _ASKS_TO_SIMPLIFY: _is_less_simplified,
    }
    checks = [check for task, check in checks_by_task.items() if task.search(question)]
    if not checks:
        return False
    gold, answer = _last_side(gold), _last_side(answer)
    return bool(gold and answer) and any(check(gold, answer) for check in checks)


def has_a_reducible_root(latex: str) -> bool:
    r"""Return whether a square root holds arithmetic, or a number with a square factor, as \sqrt{2+3} and \sqrt{8} do.

    A root that holds an unknown, such as \sqrt{4x}, does not count.
    """
    radicands = [under_root or under_power for under_root, under_power in _RADICAND.findall(compact_latex(latex))]
    return any(
        not radicand.isdigit() or any(int(radicand) % n**2 == 0 for n in range(2, 100)) for radicand in radicands
    )


def _last_side(latex: str) -> str:
    """Normalise and compact the text, and return what follows its last = sign, or all of it if it has none.

    Return "" for a list, a tuple, an inequality or a matrix.
    """
    items = split_items(normalise_latex(latex))
    text = compact_latex(items[0].latex.rpartition("=")[2]) if len(items) == 1 else ""
    return "" if re.search(r"[,<>]|\\(?:[lg]e|approx|begin)", text) else text


def _count_terms(latex: str) -> int:
    """Count the terms of a sum, leaving out those inside brackets: "x^2-3(x+1)" has two."""
    return len(split_top_level(latex, _SIGN_BETWEEN_TERMS))


def _count_bracketed_sums(latex: str) -> int:
    """Count the sums in brackets, each as often as its power says: "(x+1)^2(x-3)" has three."""
    total = 0
    for inside, power in _BRACKETS_WITH_POWER.findall(latex):
        sums = 1 if _count_terms(inside) > 1 else _count_bracketed_sums(inside)
        total += sums * int(power or 1)
    return total


def _find_bases(latex: str) -> set[str]:
    """Return the numbers that are not exponents: "2^3*5" gives {"2", "5"}."""
    return set(re.findall(r"\d+", re.sub(_EXPONENT, "", latex)))


def _is_less_factored(gold: str, answer: str) -> bool:
    """Return whether the gold is a product, and the answer is less factored.

    If the gold is a product of numbers, the answer is so if it has other bases, as "4*3" does for "2^2*3". Otherwise
    the gold must have a sum in brackets, and the answer must be a sum or have fewer such factors.
    """
    if _PRODUCT_OF_POWERS.fullmatch(gold) and not gold.isdigit():
        return _find_bases(gold) != _find_bases(answer)
    gold_factors = _count_bracketed_sums(gold)
    if _count_terms(gold) != 1 or gold_factors == 0:
        return False
    return _count_terms(answer) > 1 or _count_bracketed_sums(answer) < gold_factors


def _is_less_expanded(gold: str, answer: str) -> bool:
    r"""Return whether the gold is a sum with unknowns, and the answer is one term, or has more terms or bracketed sums.

    If the gold has a fraction, the answer may be a single \frac, as "\frac{x+2}{2}" is for "x/2+1".
    """
    gold_terms, answer_terms = _count_terms(gold), _count_terms(answer)
    if gold_terms == 1 or not re.search(r"[a-zA-Z]", gold):
        return False
    is_over_one_denominator = answer_terms == 1 and re.search(r"\\frac|/", gold) and re.match(r"-?\\frac", answer)
    is_similar_sum = 1 < answer_terms <= gold_terms or is_over_one_denominator
    return not is_similar_sum or _count_bracketed_sums(answer) > _count_bracketed_sums(gold)


def _is_less_simplified(gold: str, answer: str) -> bool:
    """Return whether the answer is less simplified than the gold.

    It is if only the answer has a root that can be reduced, or if the gold is one term and the answer names one of its
    unknowns more often, as "x^2*x^3" does for "x^5".
    """
    if has_a_reducible_root(answer):
        return not has_a_reducible_root(gold)
    gold, answer = (re.sub(r"\\(?:frac|cdot|times|div)", "", latex.lower()) for latex in (gold, answer))
    if "\\" in gold + answer or re.search(r"(?<=[^{(^])[-+]", gold):
        return False
    # A single term names each unknown once.
    return any(character.isalpha() and character in gold for character in Counter(answer) - Counter(gold))
