"""Multiple-choice answers, which give a letter, its text, or both."""

import re
from typing import NamedTuple

from aapo.grading.normalise.latex import spelling

_MARK = r"\(? ?([A-J]) ?\)|([A-J])[.:、](?! ?[A-Z]\b)"
_WITH_TEXT = re.compile(rf"(?:\\text ?\{{ ?(?:{_MARK})([^{{}}]*)\}}|\\text ?\{{ ?([A-J]) ?\}}[.:]|{_MARK})[.:]?(.*)")
_ANOTHER = re.compile(r"^[,+*/^_=]|(?<![\w\\])\(?[A-J][).:]|(?:^|,)[A-J](?:,|$)")
_ONLY_LETTERS = re.compile(r"\W*(?:maybe|perhaps|possibly)?\W*(?:[A-H]\W*|BCDE?)")


class Choice(NamedTuple):
    letter: str | None
    text: str


def _offers_another(text: str) -> bool:
    """Whether the text after an option's letter names further options."""
    letters = set(re.findall(r"(?<![\w\\])[A-J](?![\w'])", text))
    is_a_run = len(letters) > 1 and not re.search(r"[=+^]|\\(?:frac|[a-z]*angle|c[au]p)", text)
    is_marked = re.search(r"(?<![\w\\(])\(?[A-J]\)| \([a-j]\) ", text) is not None
    return is_a_run or is_marked or bool(_ANOTHER.search(spelling(text)) or _ONLY_LETTERS.fullmatch(spelling(text)))


def read_choice(latex: str) -> Choice:
    """ "(C) 63" has both, "C" only a letter, and "63" or a list of options only text."""
    if letter := re.fullmatch(r"(?:[Oo]ption|[Cc]hoice)?\(?([A-J])\)?\.?", spelling(latex)):
        return Choice(letter[1], "")
    if match := _WITH_TEXT.fullmatch(latex):
        text = f"{match[3] or ''} {match[7]}".strip()
        if text and not _offers_another(text):
            return Choice(match[1] or match[2] or match[4] or match[5] or match[6], text)
    if match := re.fullmatch(r"([^,A-J]*\d[^,A-J]*?)(?: \(([A-J])\)| ?\\text ?\{ ?\(([A-J])\) ?\})", latex):
        return Choice(match[2] or match[3], match[1])
    return Choice(None, latex)
