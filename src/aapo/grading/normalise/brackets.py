"""Splitting LaTeX in ways that respect its brackets."""

import re
from typing import NamedTuple

_LIST_SEPARATOR = r"[,;]|\\lor|\\land"
_BRACKET = r"\\begin|\\end|\\langle|\\rangle|[()\[\]{}]"
_OPENING_BRACKETS = ("(", "[", "{", "\\begin", "\\langle")


class Bracketed(NamedTuple):
    """A pair of brackets, such as "(]" or "{}", and the text between them."""

    brackets: str
    inside: str


def split_top_level(latex: str, separator: str = _LIST_SEPARATOR) -> list[str]:
    r"""Split at each match of the regex `separator` outside all brackets: "(1, 2), 3" gives ["(1, 2)", "3"].

    The default matches a comma, a semicolon, \lor and \land. The pieces are stripped, and empty ones are dropped.
    """
    pieces, depth, start = [], 0, 0
    for match in re.finditer(rf"({separator})|{_BRACKET}", latex):
        if not match[1]:
            depth += 1 if match[0] in _OPENING_BRACKETS else -1
        elif depth == 0:
            pieces.append(latex[start : match.start()])
            start = match.end()
    return [piece.strip() for piece in [*pieces, latex[start:]] if piece.strip()]


def split_outer_brackets(latex: str) -> Bracketed | None:
    r"""Return the brackets that enclose the whole text, if any, and what they hold: "(0, 3]" gives ("(]", "0, 3").

    \{ and \} are reported as "{}", and \langle and \rangle as "()". Bare braces do not count.
    """
    text = re.sub(r"^\\langle(.*)\\rangle$", r"(\1)", latex)
    if text.startswith("\\{") and text.endswith("\\}") and find_closing_bracket(text, 1) == len(text) - 1:
        return Bracketed("{}", text[2:-2])
    if text[:1] in ("(", "[") and find_closing_bracket(text, 0) == len(text) - 1:
        return Bracketed(text[0] + text[-1], text[1:-1])
    return None


def find_closing_bracket(text: str, opening: int) -> int:
    """Return the index of the bracket that closes the one at index `opening`, or the text's length if none does.

    Round, square and curly brackets all count, and any kind closes any other, as in "(0, 3]".
    """
    depth = 0
    for index in range(opening, len(text)):
        if text[index] in "([{":
            depth += 1
        elif text[index] in ")]}":
            depth -= 1
        if depth == 0:
            return index
    return len(text)
