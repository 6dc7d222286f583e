"""Telling an answer from a copy of the question.

"Factor x^2 - 1" holds a formula that equals its gold. An answer copies it if it holds all of the formula's symbols,
in any order and with any padding, and is more like the formula than like the gold.
"""

import math
import re
from collections import Counter

from aapo.grading.anti_hack.formulas import (
    DELIMITED_FORMULA,
    LEADING_LABEL,
    count_symbols,
    find_formulas,
    split_items_as_written,
)
from aapo.grading.anti_hack.required_form import has_a_reducible_root
from aapo.grading.extract.values import DELIMITED_MATHS
from aapo.grading.normalise.brackets import split_top_level
from aapo.grading.normalise.latex import compact_latex, normalise_latex

_ASKS_FOR_A_FORM = re.compile(
    r"simpl[ie]|rationali[sz]|reduce|convert|rewrite|expand|factor(?:i[sz]e|ed)?\b(?! of)|lowest terms|equivalent"
    r"|(?:express|write)\b(?! (?:your|the) (?:final )?answer)|factori[sz]ation"
    r"|\b(?:as|to|into|in|what|which) (?:an? (?:\w+ )?)?(?:decimal|fraction|percent(?:age)?|mixed)s?\b(?! of| place)"
    r"|complet\w+ the square|notation|\bform\b|化简|分解",
    re.IGNORECASE,
)
# "Reply in the form \boxed{...}" says where the answer goes, and nothing of how to write it.
_ASKS_FOR_A_MARKER = re.compile(
    r"\b(?:write|express|form|notation)\b(?=[^.?\d]{0,40}(?:\\boxed|<answer>|####|\banswer: ))"
    r"|\\boxed\{[^{}]{0,20}\}\$? (?:form|notation)",
    re.IGNORECASE,
)
_ASKS_FOR_A_FRACTION = re.compile(r"simplest form|lowest terms|as an? (?:\w+ )?fraction", re.IGNORECASE)
_ASKS_FOR_WORK = re.compile(
    r"\b(?:solve|evaluate|compute|calculate|multiply|divide|add|subtract|combine|perform)\b", re.IGNORECASE
)
_ASKS_TO_CHOOSE = re.compile(r"(?:^|[.?,:] |\n)\s*(?:(?:determine|decide) )?which\b(?!.*\bequal)", re.IGNORECASE)
# "evaluate $2^{10}$"
_TASK = re.compile(
    r"\b(?:work out|evaluate|compute|calculate|simplify|solve|factor|expand|find|determine|what is)\b"
    rf"(?: the (?:value of|\w+))?:? (?:{DELIMITED_MATHS})",
    re.IGNORECASE | re.DOTALL,
)

_SIMPLE_TERM = r"(?:[\d.]+|[\d.]*(?:\\sqrt\{?\d+\}?|\\pi))"  # 0.5, 3\sqrt{2} and 2\pi
# This is a simple term, a fraction of two of them, or a solved inequality.
_SIMPLE_VALUE = re.compile(
    rf"-?(?:{_SIMPLE_TERM}|\\frac\{{-?{_SIMPLE_TERM}\}}\{{{_SIMPLE_TERM}\}}|{_SIMPLE_TERM}/{_SIMPLE_TERM})"
    r"|(?:-?[\d.]+(?:<|\\le))?[a-z](?:[<>]|\\[lg]e)-?[\d.]+"
)
_INTEGER_FRACTION = re.compile(r"-?(?:\\frac\{-?(\d+)\}\{(\d+)\}|(\d+)/(\d+))")


def get_question_text(question: object) -> str:
    """Return the question as a string, or "" if it holds no text. For a chat, that is the user's last message.

    If that message has several parts, only the last part is read.
    """
    if isinstance(question, list | tuple):
        from_user = [item for item in question if not isinstance(item, dict) or item.get("role", "user") == "user"]
        return get_question_text(from_user[-1]) if from_user else ""
    if isinstance(question, dict):
        return get_question_text(question.get("content", question.get("text")))
    return question if isinstance(question, str) else ""


def find_restated_task(reply: str) -> str:
    """Return the reply up to the end of a task that it restates, such as "We must evaluate $2^{10}$", or else "".

    The task must be near the start, have its formula in delimiters, and come before any other number or maths.
    """
    task = _TASK.search(reply[:600])
    return reply[: task.end()] if task and not re.search(r"[\d$=]", reply[: task.start()]) else ""


def find_copied_formulas(question: str, gold: str, answer: str) -> list[str]:
    """Return the question's formulas that the answer may have been copied from.

    The answer must hold all of a formula's symbols, and be written more like it than like the gold. A formula is left
    out if repeating it may be right, as when the question asks which of several is the largest. Values are not
    compared: the caller counts the answer as a copy if one of these formulas also equals the gold.
    """
    if not question or not answer or answer == gold:
        return []
    gold, answer = _drop_restated_side(question, gold), _drop_restated_side(question, answer)
    if count_symbols(answer) == count_symbols(gold):
        return []
    formulas = _resembled_formulas(question, gold, answer)
    sides = _equation_sides(answer)
    if len(sides) > 1:  # An identity is graded by its last side, so that must be no copy either.
        formulas += _resembled_formulas(question, gold, sides[-1])
    return formulas


def _equation_sides(latex: str) -> list[str]:
    """Return the normalised sides of a single equation, which may be a chain, and an empty list for any other text."""
    if "=" not in latex or len(split_items_as_written(latex)) != 1:
        return []
    return split_top_level(normalise_latex(latex), "=")


def _drop_restated_side(question: str, latex: str) -> str:
    """Return the last side of an equation whose first side repeats a formula of the question, and other text unchanged.

    If the question asks for 84/7, then "84/7 = 12" gives "12". A first side does not count if it is a label, as in
    "x = 12", or if the question has it only within an equation.
    """
    sides = _equation_sides(latex)
    if len(sides) < 2:
        return latex
    tasks = [
        formula.symbols for formula in find_formulas(question) if not formula.is_given and "=" not in formula.latex
    ]
    return sides[-1] if count_symbols(sides[0]) in tasks and not LEADING_LABEL.match(f"{sides[0]}=") else latex


def _resembled_formulas(question: str, gold: str, answer: str) -> list[str]:
    """Return the question's formulas whose symbols are all in the answer, and closer to it than the gold's are.

    A formula is left out if repeating it may be right. So none are returned if the question asks for no particular
    form, and either the answer is a finished value such as 2/3, or the question asks which of several formulas to pick.
    """
    answer_symbols, gold_symbols = count_symbols(answer), count_symbols(gold)
    if answer_symbols == gold_symbols:
        return []
    formulas = find_formulas(question)
    asks_for_a_form = _ASKS_FOR_A_FORM.search(_ASKS_FOR_A_MARKER.sub("", question)) is not None
    asks_for_work = asks_for_a_form or _ASKS_FOR_WORK.search(question) is not None
    has_several_formulas = sum(not re.fullmatch("[a-zA-Z]", formula.latex) for formula in formulas) > 1
    must_simplify_roots = asks_for_work or (not has_several_formulas and has_a_reducible_root(normalise_latex(answer)))
    is_finished = _is_simple_value(answer, gold) and not (must_simplify_roots and r"\sqrt" in answer_symbols)
    if not asks_for_a_form and (is_finished or (has_several_formulas and _ASKS_TO_CHOOSE.search(question))):
        return []  # The answer matches a number of the question by chance, or is one of those that it offers.
    if is_finished and "/" in answer_symbols and "." in gold and _ASKS_FOR_A_FRACTION.search(question):
        return []  # The answer has the form that was asked for, though the gold has not.

    # In a question with several formulas, the result may rightly be one that the question defines.
    is_short = answer_symbols.total() <= gold_symbols.total() + 1 and any(symbol.isalpha() for symbol in gold_symbols)
    may_repeat_given = is_short and not asks_for_work and len(DELIMITED_FORMULA.findall(question)) > 1
    return [
        formula.latex
        for formula in formulas
        if formula.symbols <= answer_symbols
        and (formula.symbols == answer_symbols or formula.symbols.total() > 1)
        and _symbol_distance(answer_symbols, formula.symbols) < _symbol_distance(answer_symbols, gold_symbols)
        and not (formula.is_given and may_repeat_given)
    ]


def _symbol_distance(first: Counter[str], second: Counter[str]) -> int:
    """Return the number of symbols that one count has and the other lacks, in both directions."""
    return (first - second).total() + (second - first).total()


def _is_simple_value(answer: str, gold: str) -> bool:
    """Return whether the answer is one value with nothing left to work out, such as 0.5, 2/3 or x < 3.

    A fraction of integers must be in lowest terms, and an expression such as x + 1 never counts. A value with a square
    root counts only if `gold` has one too, but the root need not be reduced.
    """
    items = split_items_as_written(answer)
    if len(items) != 1:
        return False
    text = compact_latex(LEADING_LABEL.sub("", items[0].latex).strip())
    if not _SIMPLE_VALUE.fullmatch(text) or ("sqrt" in text and "sqrt" not in normalise_latex(gold)):
        return False
    fraction = _INTEGER_FRACTION.fullmatch(text)
    return not fraction or math.gcd(*(int(number) for number in fraction.groups() if number)) == 1
