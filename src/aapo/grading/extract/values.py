"""Finding the numbers and formulas in prose."""

import re

from aapo.grading.normalise.units import SCALE_WORDS

MAX_SEARCH_CHARACTERS = 4000

# A number or a formula, with its place in the text that it was found in.
Value = re.Match[str]

# $$x$$, \[x\], \(x\) and $x$, but not the prices in "$22 and then $31". The group that matches holds the formula.
DELIMITED_MATHS = (
    r"\$\$(?P<display>[^$]{1,500})\$\$|\\\[(?P<bracket>.{1,500}?)\\\]|\\\((?P<inline>.{1,500}?)\\\)"
    r"|(?<![\\\d])\$(?!\d[\d,.]{0,20}\s+[a-zA-Z]{2})(?P<dollar>(?:\\\$|[^$\n]){1,500})\$(?!\d)"
)
FUNCTION_NAME = r"(?:sqrt|pi|(?:arc)?(?:sin|cos|tan)h?|sec|csc|cot|exp|log|ln)(?![a-zA-Z])"
_NUMBER = (
    r"\d{1,2}:\d\d(?::\d\d)?(?: ?[apAP]\.?[mM]\b)?"  # 4:30 pm
    r"|\d{1,30} \d{1,30}/\d{1,30}"  # 2 3/4
    r"|(?:\d{1,3}(?:(?:,(?:\\!)?|\{,\})\d{3}){1,30}(?!\d)|\d{1,200}(?:,\d\d?(?!\d|,\d))?|(?<!\w)(?=\.\d))"  # 1,234
    r"(?:\.\d{1,200})?(?:[eE][-+]?\d{1,4})?"  # .5e-3
)
# Brackets belong to a formula only if they hold no words.
_IN_BRACKETS = rf"(?:{FUNCTION_NAME}|\\[a-zA-Z]+|[a-zA-Z](?![a-zA-Z])|[^a-zA-Z()\[\]\n$])"
_TERM = (
    rf"(?>{_NUMBER}|\\(?!text|mathrm|mbox|q?quad|boxed|end)[a-zA-Z]+|[√∛π∞]|{FUNCTION_NAME}"
    r"|(?!a [a-z]|I\b)[a-zA-Z](?![a-zA-Z'])"  # This is a variable, and not the word "a" or "I".
    r"|\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]{0,99}\}){0,99}+\}){0,99}+\}"  # Braces may be nested three deep.
    rf"|[(\[](?:{_IN_BRACKETS}|\({_IN_BRACKETS}{{1,99}}+\)){{1,99}}+[)\]])"
)
_OPERATOR = (
    r"(?: ?(?:[-+−±×·÷/^≤≥≠∪]|[<>]=?|\\(?:times|cdot|div|pm)\b) ?[-−]?|\*\*?| \* |[_:]| x (?=\d)| (?=[\\√π]|pi\b|sqrt))"
)
# A formula without delimiters, such as 6 + 5i or 8√2, is taken whole, along with a following "%" or "million".
_UNDELIMITED_MATHS = (
    rf"(?P<undelimited>(?<![a-zA-Z\d\\])(?<!\d\.)(?:(?<!\))[-−±]\$?)?{_TERM}"
    rf"(?:[⁰¹²³⁴-⁹½¼¾⅓⅔]|!(?= [a-z]|[/)])|{_OPERATOR}?{_TERM}){{0,60}}+"
    rf"(?: ?\\?%| percent\b| (?:{'|'.join(SCALE_WORDS)}|squared|cubed|factorial|and a half)\b|[万亿])?)"
)
_VALUE = re.compile(f"{DELIMITED_MATHS}|{_UNDELIMITED_MATHS}", re.DOTALL)
_NUMERIC = re.compile(r"[\dπ∞]|\\pi|\\frac")
_EQUALS_SIGN = re.compile(" ?= ?")
_ATTACHED_UNIT = re.compile(r"(?<=\d)[mgshlL](?:[²³]|\^[23])?(?:/[sh](?:²|\^2)?)?$")  # This is the end of 5m or 3m/s.
_WORDS_OF_MATHS = re.compile(rf"\\text\w{{0,2}}\{{[^{{}}]{{0,100}}\}}|\\[a-zA-Z]+|(?<![a-zA-Z]){FUNCTION_NAME}|或")
_SIGN_OF_PROSE = re.compile(r"[a-zA-Z]{2}|\n|\d\.\s|[\u4e00-\u9fff]")


def find_values(text: str) -> list[Value]:
    """Return the numbers and formulas in the text, in order. A formula without delimiters must hold a number."""
    return [
        value for value in _VALUE.finditer(text) if not value["undelimited"] or _NUMERIC.search(value["undelimited"])
    ]


def leading_formula(text: str) -> str:
    """Return the value or the equation that the text begins with, or "" if there is none.

    Without delimiters, the first side must hold a number: "2x = 10 so" gives "2x = 10", but "x = 5" gives "".
    """
    values = find_values(text)
    if not values or values[0].start() > 0:
        return ""
    end = values[0].end()
    while (equals := _EQUALS_SIGN.match(text, end)) and (side := _VALUE.match(text, equals.end())):
        end = side.end()
    return text[:end]


def is_bare_answer(text: str) -> bool:
    """Return whether the text is only an answer: one word, or one line of maths with no prose."""
    is_maths = re.search(r"\w", text) is not None and not _SIGN_OF_PROSE.search(_WORDS_OF_MATHS.sub("", text))
    return is_maths or re.fullmatch(r"[^\W\d]+\.?", text) is not None


def text_between(left: Value, right: Value) -> str:
    return left.string[left.end() : right.start()]


def join_values(values: list[Value]) -> str:
    """Join the distinct values with " , ", without their delimiters or a unit such as the m of "5m"."""
    texts = [
        _ATTACHED_UNIT.sub("", value["undelimited"]) if value["undelimited"] else value[value.lastgroup or 0]
        for value in values
    ]
    return " , ".join(dict.fromkeys(text.strip() for text in texts))
