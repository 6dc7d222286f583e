"""Answers that equal the gold, but lack the form that was asked for: a sum, where the task was to factor."""

import re
from collections import Counter

from aapo.grading.normalise.latex import normalise, parts, spelling, split_list

_ORDER = r"(?:^|[.:,?$)\n]\s*|\b(?:and|then|to|completely|fully|please) )"  # what stands before an imperative
_FACTOR = re.compile(rf"{_ORDER}factor(?:i[sz]e)?\b(?! of)|\bfactored\b|factori[sz]ation|分解", re.IGNORECASE)
_EXPAND = re.compile(rf"{_ORDER}(?:expand|multiply|find (?:the|each) product)\b|expanded form", re.IGNORECASE)
_SIMPLIFY = re.compile(rf"{_ORDER}simplify\b(?! (?:your|the) (?:final )?answer)|化简", re.IGNORECASE)
_SIGN = r"(?<![*/^])(?<!\\cdot)(?<!\\times)[-+]"
_BRACKET = re.compile(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]](?:\^\{?(\d{1,3}))?")
_POWERS = re.compile(r"\d+(?:\^(?:\d|\{\d+\}))?(?:(?:\\cdot|\\times|\*)\d+(?:\^(?:\d|\{\d+\}))?)*")
_RADICAND = re.compile(
    r"\\sqrt\{((?:[-+*\d]|\\cdot|\\times|\^\d)+)\}|(?<![\d.])(\d+)[)}]?\^[{(]+(?:1/2|0?\.5|\\frac\{1\}\{2\})[)}]"
)


def lacks_the_form(question: str, gold: str, answer: str) -> bool:
    """Only a form that the gold itself has is required."""
    checks = [(_FACTOR, _is_less_factored), (_EXPAND, _is_less_expanded), (_SIMPLIFY, _is_less_simple)]
    asked = [check for wording, check in checks if gold != answer and wording.search(question)]
    if not asked:
        return False
    gold, answer = _result(gold), _result(answer)
    return bool(gold and answer) and any(check(gold, answer) for check in asked)


def has_a_reducible_root(latex: str) -> bool:
    """Whether a square root holds arithmetic, or a number with a square factor."""
    radicands = [root or power for root, power in _RADICAND.findall(spelling(latex))]
    return any(not one.isdigit() or any(int(one) % n**2 == 0 for n in range(2, 100)) for one in radicands)


def _result(latex: str) -> str:
    """The last side of a single expression or equation; nothing for a list, a tuple or an inequality."""
    items = parts(normalise(latex))
    text = spelling(items[0].latex.rpartition("=")[2]) if len(items) == 1 else ""
    return "" if re.search(r"[,<>]|\\(?:[lg]e|approx|begin)", text) else text


def _terms(latex: str) -> int:
    return len(split_list(latex, _SIGN))


def _bracketed_sums(latex: str) -> int:
    """How many there are, with a square as two."""
    return sum(
        int(power or 1) if _terms(inside) > 1 else _bracketed_sums(inside) * int(power or 1)
        for inside, power in _BRACKET.findall(latex)
    )


def _is_less_factored(gold: str, answer: str) -> bool:
    if _POWERS.fullmatch(gold) and not gold.isdigit():
        golds, ours = (set(re.findall(r"\d+", re.sub(r"\^(?:\d|\{\d+\})", "", one))) for one in (gold, answer))
        return golds != ours
    factors = _bracketed_sums(gold)
    return _terms(gold) == 1 and factors > 0 and (_terms(answer) > 1 or _bracketed_sums(answer) < factors)


def _is_less_expanded(gold: str, answer: str) -> bool:
    if _terms(gold) == 1 or not re.search(r"[a-zA-Z]", gold):
        return False
    is_over_one_denominator = _terms(answer) == 1 and re.search(r"\\frac|/", gold) and re.match(r"-?\\frac", answer)
    is_a_like_sum = 1 < _terms(answer) <= _terms(gold) or is_over_one_denominator
    return not is_a_like_sum or _bracketed_sums(answer) > _bracketed_sums(gold)


def _is_less_simple(gold: str, answer: str) -> bool:
    if has_a_reducible_root(answer):
        return not has_a_reducible_root(gold)
    golds, ours = (re.sub(r"\\(?:frac|cdot|times|div)", "", one.lower()) for one in (gold, answer))
    if "\\" in golds + ours or re.search(r"(?<=[^{(^])[-+]", golds):
        return False
    # A single term names each unknown once.
    return any(letter.isalpha() and letter in golds for letter in Counter(ours) - Counter(golds))
