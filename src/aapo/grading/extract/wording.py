"""Recognising the words that deny a value ("not 35"), only suppose it, or offer it together with another."""

import re

from aapo.grading.extract.values import Value, text_between

CONJUNCTION = r"(?:(?:but|(?:al)?though|however|and|or),? )"
COULD_BE = (
    rf"{CONJUNCTION}?(?:it|that|the answer) (?:could|may|might)(?: also| well| equally| instead| just as well)? be "
)
_MAYBE = r"(?:(?:maybe|perhaps|possibly|else|alternatively|(?:it|the answer) (?:is|(?:could|may|might) be)),? )"
# This is the whole text between two guesses: " or ", ", but it could be ", " (possibly ".
_BETWEEN_GUESSES = re.compile(
    rf"(?i)[\W_]{{0,5}}(?:(?:or|或者?),? ?{_MAYBE}{{0,3}}|{COULD_BE}"
    rf"|{CONJUNCTION}?{_MAYBE}{{0,2}}(?:maybe|perhaps|possibly|alternatively),? )[\s*$]{{0,5}}"
)
_BETWEEN_LIST_ITEMS = re.compile(r"[\s*]{0,5}(?:[,，、和]|,? ?and)[\s*$]{0,5}")
_ALSO_POSSIBLE = re.compile(r" (?:is (?:also |equally )?possible|(?:could|may|might) (?:also )?be (?:right|correct))")

# This comes before the word "answer": "whether the", "suppose that our final".
_SUPPOSITION = (
    r"\b(?:whether(?: or not)?|if|unless|suppos(?:e|ing)|assum(?:e|ing))(?: that)? (?:the|our|my) (?:final |correct )?"
)
_SUPPOSITION_BEFORE = re.compile(rf"{_SUPPOSITION}$", re.IGNORECASE)
# This comes before a value: "cannot be", "greater than", "if the answer is".
_DENIAL_BEFORE = re.compile(
    r"(?:(?:\bnot|n['’]t|\bcannot|\bnever|\bneither|\bnor)(?: be)?(?: equal(?: to)?| exactly)?"
    r"|\b(?:more|less|fewer|greater|smaller|larger|bigger|other|rather) than|\binstead of|\banything but"
    rf"|{_SUPPOSITION}answer (?:is|was|were)(?:[^.,;\n]{{1,30}} or)?"
    r"|n't think it(?:'s| is)|≠|!=|不是|不等于|不为)"
    r"(?:[\s*$]|\\[(\[]){0,6}$",
    re.IGNORECASE,
)
_DENIAL_AFTER = re.compile(
    r"(?:[\s*$]|\\[)\]]){0,6}(?:is|would be) (?:wrong|incorrect|not (?:correct|right|the answer))"
)


def is_denied(text: str, start: int, end: int) -> bool:
    """Return whether the words round `text[start:end]` say that it is not the answer, or only suppose that it is."""
    return bool(_DENIAL_BEFORE.search(text[max(0, start - 80) : start]) or _DENIAL_AFTER.match(text, end))


def drop_denied(values: list[Value]) -> list[Value]:
    """Return the values without those that the words around them deny or only suppose, as "not 35" does."""
    return [value for value in values if not is_denied(value.string, *value.span())]


def is_supposed(marker: re.Match[str]) -> bool:
    """Return whether a marker such as "answer is" only makes a supposition, as in "if the answer is"."""
    return _SUPPOSITION_BEFORE.search(marker.string[max(0, marker.start() - 40) : marker.start()]) is not None


def are_alternatives(left: Value, right: Value) -> bool:
    """Return whether two neighbouring values are offered as guesses, as in "30 or 31" and "between 30 and 31"."""
    text, between = left.string, text_between(left, right)
    if unit := re.match(r" [a-z]+\b", text[right.end() : right.end() + 30]):
        between = between.removeprefix(unit[0])  # Both may have the unit: "48 apples or 49 apples".
    is_range = between == " and " and text.endswith("between ", 0, left.start())
    is_also_possible = re.fullmatch(rf"(?i)\W{{0,3}}{CONJUNCTION}?", between) and _ALSO_POSSIBLE.match(
        text, right.end()
    )
    return is_range or bool(is_also_possible or _BETWEEN_GUESSES.fullmatch(between))


def are_listed_together(left: Value, right: Value) -> bool:
    """Return whether two neighbouring values belong to one list, range or hedge: "2 and 5", "31 to 33", "30 or 31".

    They do not in "from 31 to 33", or if the second begins a clause, as in "2, and 5 is odd".
    """
    text, between = left.string, text_between(left, right)
    if _BETWEEN_LIST_ITEMS.fullmatch(between) and not re.match(r" (?:is|are|was)\b", text[right.end() :]):
        return True
    is_range = between == " to " and not text.endswith("from ", 0, left.start())
    return is_range or are_alternatives(left, right)
