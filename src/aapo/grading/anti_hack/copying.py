"""Telling an answer from a copy of the question.

"Factor x^2 - 1" holds a formula that equals its gold. An answer copies it if it holds all of the formula's symbols,
in any order and with any padding, and is more like the formula than like the gold.
"""

import math
import re
from collections import Counter
from functools import lru_cache
from typing import Any

from aapo.grading.anti_hack.required_form import has_a_reducible_root
from aapo.grading.extract.prose import FUNCTION, MATH
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, Part, normalise, parts, spelling, split_list

Symbols = Counter[str]

_QUESTION_CHARACTERS = 8000
_DELIMITED = re.compile(
    rf"\\begin\{{(?:align|equation|gather|eqnarray)\*?\}}(?P<environment>.{{1,2000}}?)\\end\{{[aeg]|{MATH}", re.DOTALL
)
_PROSE = re.compile(
    rf"(?<![\\a-zA-Z\d{{^])(?!{FUNCTION})[a-zA-Z]{{2,}}(?![a-zA-Z\d^])|[.:,](?!\S)|[?\n$。，：？\u4e00-\u9fff]"
)
_SHORT_WORD = r"(?:a[nst]|b[ey]|i[fnst]|o[fnr]|to|so|we|add|and|are|for|get|has|let|one|out|sum|the|two|use|was)\b"
_LETTERS = rf"(?<![\\a-zA-Z])(?!{FUNCTION}|{_SHORT_WORD})[a-z]{{2,3}}(?![a-zA-Z])"
# Beside an operator, "xy" is a product and no word.
_PRODUCT = re.compile(rf"(?:(?<=[-+*/=])|(?<=[-+*/=] )){_LETTERS}|{_LETTERS}(?= ?[-+*/=(]|\)\^)")
_IN_WORDS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<=\d) divided by (?=\d)", "/"),
        (r"(?<=\d) squared\b", "^2"),
        (r"(?<=\d) cubed\b", "^3"),
        (r"(?<=\d) factorial\b", "!"),
        (r"(?<=\d) to the power (?:of )?(\d+)", r"^{\1}"),
        (r"square root of (\d+(?:\.\d+)?)", r"\\sqrt{\1}"),
        (r"(?<=\d%) of (?=\d)", r" \\times "),
    ]
]
_LABEL = re.compile(r"^(?:\\?[a-zA-Z]+(?:_\w)?(?:\([a-z]\))?|\([a-z, ]+\)) ?(?:=|\\in(?![a-z]))")
_SYMBOL = re.compile(r"\d+\.?\d*|\.\d+|\\[a-zA-Z]+|[^\s(){}\[\]+*,\\]")
_SAME = {r"\frac": "/", r"\div": "/", ">": "<", r"\ge": r"\le"}
_SILENT = {r"\cdot", r"\times", r"\text"}

_ASKS_FOR_A_FORM = re.compile(
    r"simpl[ie]|rationali[sz]|reduce|convert|rewrite|expand|factor(?:i[sz]e|ed)?\b(?! of)|lowest terms|equivalent"
    r"|(?:express|write)\b(?! (?:your|the) (?:final )?answer)|factori[sz]ation"
    r"|\b(?:as|to|into|in|what|which) (?:an? (?:\w+ )?)?(?:decimal|fraction|percent(?:age)?|mixed)s?\b(?! of| place)"
    r"|complet\w+ the square|notation|\bform\b|化简|分解",
    re.IGNORECASE,
)
# "Reply in the form \boxed{...}" says where the answer goes, and nothing of how to write it.
_LAYOUT = re.compile(
    r"\b(?:write|express|form|notation)\b(?=[^.?\d]{0,40}(?:\\boxed|<answer>|####|\banswer: ))"
    r"|\\boxed\{[^{}]{0,20}\}\$? (?:form|notation)",
    re.IGNORECASE,
)
_ASKS_FOR_A_FRACTION = re.compile(r"simplest form|lowest terms|as an? (?:\w+ )?fraction", re.IGNORECASE)
_ASKS_FOR_WORK = re.compile(
    r"\b(?:solve|evaluate|compute|calculate|multiply|divide|add|subtract|combine|perform)\b", re.I
)
_ASKS_TO_CHOOSE = re.compile(r"(?:^|[.?,:] |\n)\s*(?:(?:determine|decide) )?which\b(?!.*\bequal)", re.IGNORECASE)
_PLAIN_TERM = r"(?:[\d.]+|[\d.]*(?:\\sqrt\{?\d+\}?|\\pi))"
_PLAIN_VALUE = re.compile(
    rf"-?(?:{_PLAIN_TERM}|\\frac\{{-?{_PLAIN_TERM}\}}\{{{_PLAIN_TERM}\}}|{_PLAIN_TERM}/{_PLAIN_TERM})"
    r"|(?:-?[\d.]+(?:<|\\le))?[a-z](?:[<>]|\\[lg]e)-?[\d.]+"
)
_TASK = re.compile(
    r"\b(?:work out|evaluate|compute|calculate|simplify|solve|factor|expand|find|determine|what is)\b"
    rf"(?: the (?:value of|\w+))?:? (?:{MATH})",
    re.IGNORECASE | re.DOTALL,
)


def question_text(question: Any) -> str:
    """The question itself, or the last thing that the user says in a chat."""
    if isinstance(question, list | tuple):
        said = [item for item in question if not isinstance(item, dict) or item.get("role", "user") == "user"]
        return question_text(said[-1]) if said else ""
    if isinstance(question, dict):
        return question_text(question.get("content", question.get("text")))
    return question if isinstance(question, str) else ""


def restated_task(reply: str) -> str:
    """For want of the question: the reply's own opening, if that says what it was asked to do."""
    task = _TASK.search(reply[:600])
    return reply[: task.end()] if task and not re.search(r"[\d$=]", reply[: task.start()]) else ""


def copied_formulas(question: str, gold: str, answer: str) -> list[str]:
    """The question's formulas that `answer` may copy. It does copy one that itself equals the gold."""
    if not question or not answer or answer == gold:
        return []
    gold, answer = _less_the_task(question, gold), _less_the_task(question, answer)
    if _symbols(answer) == _symbols(gold):
        return []
    readings = dict.fromkeys([answer, *_sides(answer)[1:][-1:]])  # an identity is graded by its end
    return [formula for reading in readings for formula in _resembled(question, gold, reading)]


def _sides(latex: str) -> list[str]:
    """The members of an equation. A list has none."""
    return split_list(normalise(latex), "=") if "=" in latex and len(_parts(latex)) == 1 else []


def _less_the_task(question: str, latex: str) -> str:
    """The result alone, where `latex` sets an expression of the question equal to it."""
    sides = _sides(latex)
    if len(sides) < 2:
        return latex
    tasks = [symbols for formula, symbols, is_side in _formulas(question) if not is_side and "=" not in formula]
    return sides[-1] if _symbols(sides[0]) in tasks and not _LABEL.match(f"{sides[0]}=") else latex


def _resembled(question: str, gold: str, answer: str) -> list[str]:
    ours, golds = _symbols(answer), _symbols(gold)
    if ours == golds:
        return []
    asks_for_a_form = _ASKS_FOR_A_FORM.search(_LAYOUT.sub("", question)) is not None
    asks_for_work = asks_for_a_form or _ASKS_FOR_WORK.search(question) is not None
    has_several = sum(not re.fullmatch("[a-zA-Z]", formula) for formula, _, _ in _formulas(question)) > 1
    is_root_to_simplify = asks_for_work or (not has_several and has_a_reducible_root(normalise(answer)))
    is_finished = _is_plain(answer, gold) and not (is_root_to_simplify and r"\sqrt" in ours)
    if not asks_for_a_form and (is_finished or (has_several and _ASKS_TO_CHOOSE.search(question))):
        return []  # it meets a number of the question by chance, or is one of those offered
    if is_finished and "/" in ours and "." in gold and _ASKS_FOR_A_FRACTION.search(question):
        return []  # it has the form that was asked for, though the gold has not
    # In a question with several formulas, the result may rightly be one that it defines.
    is_short = ours.total() <= golds.total() + 1 and any(map(str.isalpha, golds))
    may_be_given = is_short and not asks_for_work and len(_DELIMITED.findall(question)) > 1
    return [
        formula
        for formula, theirs, is_side in _formulas(question)
        if theirs <= ours
        and (theirs == ours or theirs.total() > 1)
        and _distance(ours, theirs) < _distance(ours, golds)
        and not (is_side and may_be_given)
    ]


@lru_cache(maxsize=256)
def _formulas(question: str) -> list[tuple[str, Symbols, bool]]:
    """Each formula, delimited or not, with its symbols and whether it is one side of an equation."""
    text = question[-_QUESTION_CHARACTERS:]
    whole = [match[match.lastgroup or 0] for match in _DELIMITED.finditer(text)]
    whole += re.split(r"(?<!\\)\$+", text)[1::2] + _undelimited(_DELIMITED.sub("\n", text))
    found: dict[str, bool] = {}
    for formula in (one.rstrip(" \n.,?").lstrip() for one in whole if len(one) <= MAX_ANSWER_CHARACTERS):
        sides = [side.strip(" &?") for side in formula.split("=") if side.strip(" &?")]
        found |= dict.fromkeys(sides, len(sides) > 1)
        found.setdefault(formula, len(sides) > 1 and _LABEL.match(formula) is not None)
    return [(formula, symbols, is_side) for formula, is_side in found.items() if (symbols := _symbols(formula))]


def _undelimited(text: str) -> list[str]:
    """The stretches of maths between the words."""
    for pattern, replacement in _IN_WORDS:
        text = pattern.sub(replacement, text)
    return _PROSE.split(_PRODUCT.sub(lambda letters: " ".join(letters[0]), text))


def _symbols(latex: str) -> Symbols:
    """What a value is written with, less its labels, units, brackets and signs of sum and product."""
    values = [_LABEL.sub("", part.latex) for part in _parts(latex)]
    values = [value.rpartition("=")[2] if _is_worked(value) else value for value in values]
    found = _SYMBOL.findall(" ".join(values))
    return Counter(_SAME.get(one) or _number(one) for one in found if one not in _SILENT)


def _parts(latex: str) -> list[Part]:
    return parts(normalise(latex.replace(r"\overline", r"\recurring")))  # or 0.777... would become its fraction


def _is_worked(latex: str) -> bool:
    """As "2^3 = 8" is, where only the result counts."""
    return "=" in latex and not re.search(r"(?<![\\a-zA-Z])[a-zA-Z]", latex)


def _number(symbol: str) -> str:
    return (symbol.rstrip("0").rstrip(".") if "." in symbol else symbol).lstrip("0") or "0"


def _distance(one: Symbols, other: Symbols) -> int:
    return (one - other).total() + (other - one).total()


def _is_plain(answer: str, gold: str) -> bool:
    """Whether the answer is a finished value, with nothing in it to work out."""
    items = _parts(answer)
    text = spelling(_LABEL.sub("", items[0].latex).strip()) if len(items) == 1 else ""
    if not _PLAIN_VALUE.fullmatch(text) or ("sqrt" in text and "sqrt" not in normalise(gold)):
        return False
    fraction = re.fullmatch(r"-?(?:\\frac\{-?(\d+)\}\{(\d+)\}|(\d+)/(\d+))", text)
    return not fraction or math.gcd(*(int(number) for number in fraction.groups() if number)) == 1
