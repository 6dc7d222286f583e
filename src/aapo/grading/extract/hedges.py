"""The other guesses that stand beside a marked answer, as the 6 does in "\\boxed{5} or 6"."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from aapo.grading.compare.unevaluated import is_rational
from aapo.grading.extract import prose
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise
from aapo.grading.normalise.numerals import SPELT_NUMBER, in_digits
from aapo.grading.normalise.plain_text import plain_text
from aapo.grading.normalise.units import read_unit

_REACH = 200  # characters on either side

_IT_IS = r"(?:(?:it|that|the answer)(?:['’]s| is| was| (?:could|may|might|would)(?: also)? be)|is it|could it be)"
_PERHAPS = r"(?:maybe|perhaps|possibly|probably|alternatively|otherwise|unless|if not|else)"
# What leads from one guess to the next: "or", "or maybe it is", "but it could be".
_JOINT = (
    rf"(?:(?P<or>\b(?:and/)?or\b|或者?是?|还是)|\b(?:{prose.BUT})?{_PERHAPS}\b|\b(?:versus|vs)\b\.?|也?可能是)[,:]?\s*"
    rf"(?:(?:{_PERHAPS}|rather|even|also|then),? )*(?:{_IT_IS} )?|(?P<could>\b{prose.COULD_BE})"
)
_ALSO = r"(?:is also possible|could also|also works)"
_UNIT = r"(?P<unit> ?%| ?[^\W\d]+(?: [^\W\d]+)??)??"
# More items may lead up to the joint, as in "5, 6 or 7".
_ITEMS = r"(?: ?, (?-i:[-\dA-Z])\S{0,20}?(?: (?-i:[A-Z])\w{0,20}){0,2}){0,9}?"
# A joint after the answer, past its unit.
_AFTER = re.compile(rf"(?i){_UNIT}{_ITEMS}(?P<gap>\W{{0,6}}?)(?:{_JOINT})")
_LEAD_IN = r"(?:(?P<label>\w) ?= ?|the )?"
# A joint before the answer, as in "4 or x = \boxed{5}".
_BEFORE = re.compile(
    rf"(?i)(?P<joint>(?:\bor|或者?)[,:]?\s*(?:{_PERHAPS},? )?|, (?:maybe|perhaps|possibly) ){_LEAD_IN}$"
)
_RANGE = re.compile(r"\b[Bb]etween \S+ (?P<joint>and) $")
# A weaker joint, such as a comma or "and", which may as well lead on to the rest of a sentence.
_LISTED = re.compile(rf"\W{{1,3}}{prose.BUT}?(?=\S{{1,20}} {_ALSO})| ?(?:(?:, )?and\b|to\b|[,;/&]) ?")
_AND_A_NAME = re.compile(r",? (?:and|&) ((?:[A-Z]\w+ ?){1,3})(?:[.!\n]|$)")
# After "or", these bring the same answer in other words.
_RESTATED = re.compile(r"(?i)(?:equivalently|simply|just|so|in (?:other words|short|full)|as|more \w+ly|to be \w+)\b")
_CLAUSE_END = rf" ?(?:[.,;:!?)](?!\w)|[。，\n]|$|(?:or|depending|if|instead|too|{_ALSO})\b)"
# An option's letter, and not the word "A" or "I" or an unknown in a formula.
_LETTER = r"(?:(?i:option|choice) )?\(?\b(?!A (?!or\b|and\b)[a-z]|I(?: [a-z]|['’]))([A-J])\b\)?(?! ?[-=+'^_(])"
_GUESS_IN_WORDS = rf"(?i)(?:{SPELT_NUMBER}|more|less|fewer|higher|lower|not|none|something else)(?={_CLAUSE_END})"


class Guess(NamedTuple):
    value: str
    unit: str = ""


class Surroundings(NamedTuple):
    lead: str  # the text before an "or" that leads up to the answer, if one does
    label: str | None  # the x of "or x = \boxed{5}"
    after: str


def with_other_words(answer: str, before: str, after: str) -> str:
    """An answer in words, in a list with the guesses beside it. So a hedge is wrong, and a repeat is harmless."""
    lead, _, after = _surroundings(before, after)
    return " , ".join(filter(None, [" ".join(lead.split()[-3:]), answer, *_words_after(after)]))


def with_other_values(answer: str, before: str, after: str) -> str:
    """The same for a value or an option's letter. The value rounded, or in another unit, is no further guess."""
    if len(answer) > MAX_ANSWER_CHARACTERS:
        return answer
    lead, label, after = _surroundings(before, after)
    if letter := re.match(r"\(?([A-J])(?:[).:]|$)", plain_text(answer)):
        others = [*re.findall(rf"{_LETTER}$", lead), *(one[1] for one in _after(after, _LETTER))]
        return " , ".join([answer, *(other for other in others if other != letter[1])])
    own_unit = _unit(answer, after)
    for guess in [*_value_ending(lead, label), *_values_after(after)]:
        if _is_converted(Guess(answer, own_unit), guess):
            continue
        is_exact = re.search(r"\\(?:[dt]?frac|sqrt|pi)|/", answer) and "," not in answer
        may_be_rounded = is_exact and re.fullmatch(r"-?\d*\.\d+ ?%?", guess.value)
        answer = f"{answer} \\approx {guess.value}" if may_be_rounded else f"{answer} , {guess.value}"
    return answer


def _surroundings(before: str, after: str) -> Surroundings:
    before, after = _flat(before[-_REACH:]) + " ", " " + _flat(after[:_REACH])
    joint = _BEFORE.search(before) or _RANGE.search(before)
    if joint is None:
        return Surroundings("", None, after)
    return Surroundings(before[: joint.start("joint")].rstrip(" \n,.;("), joint.groupdict().get("label"), after)


def _flat(text: str) -> str:
    """The text without its markup, line by line."""
    text = re.sub(r"(?<!\\)\$(?=\d[^$]*$)", r"\\$", text)  # a dollar sign that never closes is a price's
    text = re.sub(r"\b(\d+) (?:in|out of) (\d+)\b", r"\1/\2", text)
    text = re.sub(r"</?answer>|\\(?:left|right)\b", "", text)
    return "\n".join(map(plain_text, text.splitlines())).rstrip("\n")


def _openings(after: str) -> Iterator[tuple[str, bool]]:
    """Each text that may begin with another guess, and whether the clause must end there for it to be one.

    It must after a weak joint, so that "and 9 is too large" offers no 9.
    """
    if joint := _AFTER.match(after):
        is_same_sentence = not re.search(r"[.!?\n]", joint["gap"])
        yield after[joint.end() :], not (joint["could"] or (joint["or"] and is_same_sentence))
    if listed := _LISTED.match(after):
        yield after[listed.end() :], True


def _after(after: str, pattern: str) -> Iterator[re.Match[str]]:
    """The guesses of this pattern that follow the answer."""
    for text, must_end in _openings(after):
        if (found := re.match(pattern, text)) and (not must_end or re.match(_CLAUSE_END, text[found.end() :])):
            yield found


def _words_after(after: str) -> Iterator[str]:
    if slash := re.match(r" ?/ ?(\w+)", after):
        yield slash[1]
    if name := _AND_A_NAME.match(after):
        yield name[1]
    if also := re.match(rf"\W{{1,3}}{prose.BUT}?((?:[A-Z]\w+ ){{1,3}}){_ALSO}", after):
        yield also[1]
    joint = _AFTER.match(after)
    if joint is None or _RESTATED.match(after, joint.end()):
        return
    text, must_end = next(_openings(after))
    clause = re.split(_CLAUSE_END, text, maxsplit=1)[0]
    if not must_end or len(clause.split()) <= 3:
        yield clause


def _values_after(after: str) -> Iterator[Guess]:
    yield from (Guess(in_digits(found[0])) for found in _after(after, _GUESS_IN_WORDS))
    for text, must_end in _openings(after):
        text = re.sub(r"^\w(?:_\w)? ?= ?", "", text)
        currency, text = ("$", text[1:]) if text.startswith("$") else ("", text)
        if value := prose.leading_formula(text):
            rest = text[len(value) :]
            unit = re.match(rf"(?: (?!is\b|are\b)[^\W\d]+){{0,2}}?(?={_CLAUSE_END})", rest)
            is_plain_number = is_rational(normalise(value)) and not rest.lstrip().startswith("=")
            # Words after an equation suggest that we have read only part of it.
            ends_the_clause = unit is not None and not ("=" in value and unit[0])
            if ends_the_clause or (is_plain_number and not must_end):
                yield Guess(value, currency or _unit(value, unit[0] if unit else ""))
                yield from _values_after(rest)
                return


def _value_ending(lead: str, label: str | None) -> Iterator[Guess]:
    """The value before an "or". In "2x = 10, or x = \\boxed{5}" it is a step of the working, and no guess."""
    values = prose.find_values(lead)
    if not values or prose.is_denied(lead, *values[-1].span()):
        return
    value = values[-1]
    head, rest = lead[: value.start()], lead[value.end() :]
    if head.rstrip().endswith("="):
        is_same_unknown = label is None or re.search(rf"(?:^|[^-+*/=] |\(){re.escape(label)} ?= ?$", head)
        if not (is_same_unknown and is_rational(normalise(value[0]))):
            return
    is_last_part = rest and re.search(r"\d (?!or\b)[^\W\d]+ (?:and )?$", head)  # as in "2 hours and 30 minutes"
    if re.fullmatch(r"(?: [^\W\d]+){0,2}", rest) and not is_last_part:
        yield Guess(value[0], "$" if head.endswith("$") else _unit(value[0], rest))


def _unit(value: str, after: str) -> str:
    """The unit at the end of the value, or else in the words that follow it."""
    text = plain_text(value)
    if sign := re.search(r"[$%]", text + after[:2].strip()[:1].replace("$", "")):
        return sign[0]
    if re.search(r"°|\\circ", value):
        return "degrees"
    inside = re.search(r"(?<=\d) ([^\W\d]{2,}(?: [^\W\d]+)?)$", text)
    return inside[1] if inside else re.split(r"\bor\b|[^\w ]|\d", after, maxsplit=1)[0].strip()


def _is_converted(one: Guess, other: Guess) -> bool:
    """As in "120 minutes, or 2 hours", which is one answer."""
    if one.unit == "%":
        return other.unit != "%" and bool(other.unit or not other.value.isdigit())
    if one.unit and other.unit and "$" in (one.unit, other.unit):
        return one.unit != other.unit
    ours, theirs = read_unit(one.unit), read_unit(other.unit)
    if not (ours and theirs) or ours.agrees_with(theirs):
        return False
    # Things that are counted come in whole packs: 48 eggs may be 4 cartons, but 8 cats are not 9 dogs.
    counts = [int(found[1]) for guess in (one, other) if (found := re.fullmatch(r"([1-9]\d{0,17})\D*", guess.value))]
    return bool(ours.measures and theirs.measures) or len(counts) < 2 or max(counts) % min(counts) == 0
