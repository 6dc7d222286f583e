"""Finding the answer in a reply that has no box, no tags and no answer line."""

import re

from aapo.grading.extract.options import CHOSEN_OPTION, leading_option
from aapo.grading.extract.values import MAX_SEARCH_CHARACTERS, find_values, is_bare_answer, join_values
from aapo.grading.extract.wording import are_alternatives, drop_denied

_SHORT_REPLY_CHARACTERS = 200

_OPTION_LETTER = re.compile(r"\W{0,3}[A-J][.):]")
_BULLET = re.compile(r"^[-*•] ")
_WORKING_OR_WORD = re.compile(r"=|[\w)] ?[-+*×÷]|\\times|\\cdot|[a-zA-Z]{2}$")
_OPENING_YES_OR_NO = re.compile(r"(?i)[\s*]{0,9}(yes|no|true|false)\**(?:[,.;:!]|\s[-–—]|\n)(?!\s?or\b)")
_YES_OR_NO = re.compile(r"\b(?:yes|no(?! [a-z])|true|false)\b")  # The "no" of "no factors" does not count.


def extract_unmarked_answer(reply: str) -> str:
    """Return the whole reply if it is only an answer, or else its last value or the option that it chooses, or "".

    Of a value and a choice such as "B is correct", the later one wins. Values that the reply denies are skipped. Those
    that it offers as alternatives, or as a short column with no working, are joined, as in "30 , 31".
    """
    stripped = reply.strip()
    if len(reply) <= MAX_SEARCH_CHARACTERS and is_bare_answer(stripped):
        return reply
    if len(reply) <= _SHORT_REPLY_CHARACTERS:
        if _OPTION_LETTER.match(stripped) and "\n" not in stripped:
            return leading_option(stripped) or ""
        lines = [_BULLET.sub("", line.strip()) for line in reply.splitlines() if line.strip()]
        if all(is_bare_answer(line) and not _WORKING_OR_WORD.search(line) for line in lines):
            return " , ".join(lines)  # A column of values with no working is a list.

    tail = reply[-MAX_SEARCH_CHARACTERS:]
    values = drop_denied(find_values(tail))
    chosen = list(CHOSEN_OPTION.finditer(tail))
    if chosen and not (values and values[-1].start() >= chosen[-1].end()):
        return " , ".join(dict.fromkeys(option[1] or option[2] for option in chosen))
    if not values:
        return ""
    first = len(values) - 1
    while first > 0 and are_alternatives(values[first - 1], values[first]):
        first -= 1
    return join_values(values[first:])


def opening_yes_or_no(reply: str) -> str | None:
    """Return the yes, no, true or false that a reply opens with, unless it goes on to offer or say the opposite.

    Punctuation or a line break must follow: "Yes, it is" gives "Yes", but "Yes it is" and a bare "Yes" give None.
    """
    opening = _OPENING_YES_OR_NO.match(reply)
    words = set(_YES_OR_NO.findall(reply[:MAX_SEARCH_CHARACTERS].lower()))
    says_both = {"yes", "no"} <= words or {"true", "false"} <= words
    return opening[1] if opening and not says_both else None
