"""Multiple-choice answers, which give an option's letter, its text, or both."""

import re
from typing import NamedTuple

from aapo.grading.normalise.latex import compact_latex

_LETTER_ALONE = re.compile(r"(?:[Oo]ption|[Cc]hoice)?\(?([A-J])\)?\.?")
_MARKED_LETTER = r"\(? ?([A-J]) ?\)|([A-J])[.:、](?! ?[A-Z]\b)"  # "(B)", "B)" and "B."
# "\text{(B) Paris}", "\text{B}. 12" and "(B) 12". Groups 3 and 7 hold the text, and one of the others the letter.
_LETTER_THEN_TEXT = re.compile(
    rf"(?:\\text ?\{{ ?(?:{_MARKED_LETTER})([^{{}}]*)\}}|\\text ?\{{ ?([A-J]) ?\}}[.:]|{_MARKED_LETTER})[.:]?(.*)"
)
# "12 (B)"
_NUMBER_THEN_LETTER = re.compile(r"([^,A-J]*\d[^,A-J]*?)(?: \(([A-J])\)| ?\\text ?\{ ?\(([A-J])\) ?\})")

# These look at the text after the first letter.
_LONE_LETTER = re.compile(r"(?<![\w\\])[A-J](?![\w'])")
_FORMULA_SIGN = re.compile(r"[=+^]|\\(?:frac|[a-z]*angle|c[au]p)")
_BRACKETED_LETTER = re.compile(r"(?<![\w\\(])\(?[A-J]\)| \([a-j]\) ")  # Lima B) Quito
_CONTINUES_LIST_OR_FORMULA = re.compile(r"^[,+*/^_=]|(?<![\w\\])\(?[A-J][).:]|(?:^|,)[A-J](?:,|$)")  # "1,C" and "+2"
_ONLY_LETTERS = re.compile(r"\W*(?:maybe|perhaps|possibly)?\W*(?:[A-H]\W*|BCDE?)")  # maybe B


class Choice(NamedTuple):
    """An option's letter, and its text. Either may be missing."""

    letter: str | None
    text: str


def parse_choice(latex: str) -> Choice:
    """Split a multiple-choice answer into its letter and its text: "(C) 63" gives ("C", "63"), and "C" ("C", "").

    The letter is a capital from A to J, and may also follow a number, as in "63 (C)". An answer that names no option,
    or several, gives None and the whole text.
    """
    if match := _LETTER_ALONE.fullmatch(compact_latex(latex)):
        return Choice(match[1], "")
    if match := _LETTER_THEN_TEXT.fullmatch(latex):
        text = f"{match[3] or ''} {match[7]}".strip()
        if text and not _names_more_options(text):
            return Choice(match[1] or match[2] or match[4] or match[5] or match[6], text)
    if match := _NUMBER_THEN_LETTER.fullmatch(latex):
        return Choice(match[2] or match[3], match[1])
    return Choice(None, latex)


def _names_more_options(text: str) -> bool:
    """Return whether the text after an option's letter names further options, as "B C D" and "maybe B" do.

    Text that goes on with a list or a formula, as "+ 2" does, also gives True.
    """
    has_several_letters = len(set(_LONE_LETTER.findall(text))) > 1 and not _FORMULA_SIGN.search(text)
    if has_several_letters or _BRACKETED_LETTER.search(text):
        return True
    compact = compact_latex(text)
    return bool(_CONTINUES_LIST_OR_FORMULA.search(compact) or _ONLY_LETTERS.fullmatch(compact))
