"""Finding the formulas in a question, and counting the symbols that a formula is written with."""

import re
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

from aapo.grading.extract.values import DELIMITED_MATHS, FUNCTION_NAME
from aapo.grading.normalise.items import Item, split_items
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise_latex

_MAX_QUESTION_CHARACTERS = 8000

DELIMITED_FORMULA = re.compile(
    r"\\begin\{(?:align|equation|gather|eqnarray)\*?\}(?P<environment>.{1,2000}?)\\end\{[aeg]" rf"|{DELIMITED_MATHS}",
    re.DOTALL,
)
# "x =", "f(x) =" and "(x, y) \in"
LEADING_LABEL = re.compile(r"^(?:\\?[a-zA-Z]+(?:_\w)?(?:\([a-z]\))?|\([a-z, ]+\)) ?(?:=|\\in(?![a-z]))")
_WORD_OR_PUNCTUATION = re.compile(
    rf"(?<![\\a-zA-Z\d{{^])(?!{FUNCTION_NAME})[a-zA-Z]{{2,}}(?![a-zA-Z\d^])|[.:,](?!\S)|[?\n$。，：？\u4e00-\u9fff]"
)
_SHORT_WORD = r"(?:a[nst]|b[ey]|i[fnst]|o[fnr]|to|so|we|add|and|are|for|get|has|let|one|out|sum|the|two|use|was)\b"
_FEW_LETTERS = rf"(?<![\\a-zA-Z])(?!{FUNCTION_NAME}|{_SHORT_WORD})[a-z]{{2,3}}(?![a-zA-Z])"
# Beside an operator, "xy" is a product and no word.
_PRODUCT_OF_LETTERS = re.compile(rf"(?:(?<=[-+*/=])|(?<=[-+*/=] )){_FEW_LETTERS}|{_FEW_LETTERS}(?= ?[-+*/=(]|\)\^)")
_OPERATORS_IN_WORDS = [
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
# A symbol is a number, a command, or any character but a bracket, a comma, + and *.
_SYMBOL = re.compile(r"\d+\.?\d*|\.\d+|\\[a-zA-Z]+|[^\s(){}\[\]+*,\\]")
_SYMBOL_SYNONYMS = {r"\frac": "/", r"\div": "/", ">": "<", r"\ge": r"\le"}
_IGNORED_SYMBOLS = {r"\cdot", r"\times", r"\text"}
_VARIABLE = re.compile(r"(?<![\\a-zA-Z])[a-zA-Z]")


class Formula(NamedTuple):
    """A formula of a question."""

    latex: str
    symbols: Counter[str]
    is_given: bool  # It is one side of an equation, or a definition such as "f(x) = 2x".


@lru_cache(maxsize=256)
def find_formulas(question: str) -> list[Formula]:
    """Return the question's formulas and lone numbers, with or without delimiters, each with its symbols counted.

    Each side of an equation also counts as one, so "Solve $2x = 10$" gives "2x", "10" and "2x = 10". Only the end of a
    very long question is searched.
    """
    text = question[-_MAX_QUESTION_CHARACTERS:]
    candidates = [match[match.lastgroup or 0] for match in DELIMITED_FORMULA.finditer(text)]
    candidates += re.split(r"(?<!\\)\$+", text)[1::2]
    candidates += _find_undelimited_maths(DELIMITED_FORMULA.sub("\n", text))
    is_given: dict[str, bool] = {}
    for candidate in candidates:
        if len(candidate) > MAX_ANSWER_CHARACTERS:
            continue
        latex = candidate.rstrip(" \n.,?").lstrip()
        sides = [side.strip(" &?") for side in latex.split("=") if side.strip(" &?")]
        is_equation = len(sides) > 1
        is_given |= dict.fromkeys(sides, is_equation)
        is_given.setdefault(latex, is_equation and LEADING_LABEL.match(latex) is not None)
    formulas = [Formula(latex, count_symbols(latex), given) for latex, given in is_given.items()]
    return [formula for formula in formulas if formula.symbols]


def count_symbols(latex: str) -> Counter[str]:
    r"""Count how often each number, letter, command and sign occurs in a value, to compare how two are written.

    Labels, units, brackets, and plus and times signs are left out. Some symbols count as others, such as \frac as "/"
    and > as "<", so "\frac{x}{2} + 2" gives {"/": 1, "x": 1, "2": 2}. Of arithmetic such as "2^3 = 8", only the result
    counts.
    """
    values = [LEADING_LABEL.sub("", item.latex) for item in split_items_as_written(latex)]
    # In arithmetic such as "2^3 = 8", only the result counts.
    values = [value if _VARIABLE.search(value) else value.rpartition("=")[2] for value in values]
    symbols = [symbol for symbol in _SYMBOL.findall(" ".join(values)) if symbol not in _IGNORED_SYMBOLS]
    return Counter(_SYMBOL_SYNONYMS.get(symbol) or _strip_zeros(symbol) for symbol in symbols)


def split_items_as_written(latex: str) -> list[Item]:
    r"""Normalise the text and split it into items, but do not turn 0.\overline{7} into its fraction."""
    return split_items(normalise_latex(latex.replace(r"\overline", r"\recurring")))


def _find_undelimited_maths(text: str) -> list[str]:
    """Split prose at its words and punctuation, and return the pieces between, which may be maths or blank.

    Operators in words are first made into signs, so "35 divided by 7" gives "35/7".
    """
    for pattern, replacement in _OPERATORS_IN_WORDS:
        text = pattern.sub(replacement, text)
    text = _PRODUCT_OF_LETTERS.sub(lambda letters: " ".join(letters[0]), text)
    return _WORD_OR_PUNCTUATION.split(text)


def _strip_zeros(symbol: str) -> str:
    """Remove a number's needless zeros, so that 0.50 and .5 are the same symbol."""
    if "." in symbol:
        symbol = symbol.rstrip("0").rstrip(".")
    return symbol.lstrip("0") or "0"
