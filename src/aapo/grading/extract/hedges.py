r"""Finding the other guesses that are offered beside a marked answer, like the 6 in "\boxed{5} or 6".

A connective is the text that leads from one guess to the next, such as "or maybe".
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from aapo.grading.compare.unevaluated import is_plain_number
from aapo.grading.extract.values import find_values, leading_formula
from aapo.grading.extract.wording import CONJUNCTION, COULD_BE, is_denied
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise_latex
from aapo.grading.normalise.numerals import SPELT_NUMBER, numbers_to_digits
from aapo.grading.normalise.plain_text import to_plain_text
from aapo.grading.normalise.units import parse_unit

_CONTEXT_CHARACTERS = 200  # So much is searched on either side of the answer.

_IT_IS = r"(?:(?:it|that|the answer)(?:['’]s| is| was| (?:could|may|might|would)(?: also)? be)|is it|could it be)"
_PERHAPS = r"(?:maybe|perhaps|possibly|probably|alternatively|otherwise|unless|if not|else)"
# "or", "or maybe it is" and "but it could be"
_CONNECTIVE = (
    rf"(?:(?P<or>\b(?:and/)?or\b|或者?是?|还是)|\b(?:{CONJUNCTION})?{_PERHAPS}\b|\b(?:versus|vs)\b\.?|也?可能是)[,:]?\s*"
    rf"(?:(?:{_PERHAPS}|rather|even|also|then),? )*(?:{_IT_IS} )?|(?P<could>\b{COULD_BE})"
)
_ALSO_POSSIBLE = r"(?:is also possible|could also|also works)"
_UNIT = r"(?P<unit> ?%| ?[^\W\d]+(?: [^\W\d]+)??)??"
_MORE_ITEMS = r"(?: ?, (?-i:[-\dA-Z])\S{0,20}?(?: (?-i:[A-Z])\w{0,20}){0,2}){0,9}?"  # This is the ", 6" of "5, 6 or 7".
_CONNECTIVE_AFTER = re.compile(rf"(?i){_UNIT}{_MORE_ITEMS}(?P<gap>\W{{0,6}}?)(?:{_CONNECTIVE})")
# This matches the "or x = " of "4 or x = \boxed{5}".
_CONNECTIVE_BEFORE = re.compile(
    rf"(?i)(?P<connective>(?:\bor|或者?)[,:]?\s*(?:{_PERHAPS},? )?|, (?:maybe|perhaps|possibly) )"
    r"(?:(?P<label>\w) ?= ?|the )?$"
)
_RANGE_BEFORE = re.compile(r"\b[Bb]etween \S+ (?P<connective>and) $")
# A weak connective, such as a comma or "and", may just as well lead on to the rest of a sentence.
_WEAK_CONNECTIVE = re.compile(
    rf"\W{{1,3}}{CONJUNCTION}?(?=\S{{1,20}} {_ALSO_POSSIBLE})| ?(?:(?:, )?and\b|to\b|[,;/&]) ?"
)
# After "or", these words introduce the same answer in another form.
_RESTATEMENT = re.compile(
    r"(?i)(?:equivalently|simply|just|so|in (?:other words|short|full)|as|more \w+ly|to be \w+)\b"
)
_CLAUSE_END = rf" ?(?:[.,;:!?)](?!\w)|[。，\n]|$|(?:or|depending|if|instead|too|{_ALSO_POSSIBLE})\b)"

_SLASH_WORD = re.compile(r" ?/ ?(\w+)")  # yes/no
_AND_A_NAME = re.compile(r",? (?:and|&) ((?:[A-Z]\w+ ?){1,3})(?:[.!\n]|$)")
_NAME_IS_ALSO_POSSIBLE = re.compile(rf"\W{{1,3}}{CONJUNCTION}?((?:[A-Z]\w+ ){{1,3}}){_ALSO_POSSIBLE}")
# This matches an option's letter, but not the word "A" or "I", or an unknown in a formula.
_OPTION_LETTER = r"(?:(?i:option|choice) )?\(?\b(?!A (?!or\b|and\b)[a-z]|I(?: [a-z]|['’]))([A-J])\b\)?(?! ?[-=+'^_(])"
_GUESS_IN_WORDS = rf"(?i)(?:{SPELT_NUMBER}|more|less|fewer|higher|lower|not|none|something else)(?={_CLAUSE_END})"
_UNIT_THEN_CLAUSE_END = re.compile(rf"(?: (?!is\b|are\b)[^\W\d]+){{0,2}}?(?={_CLAUSE_END})")
_FRACTION_OR_IRRATIONAL = re.compile(r"\\(?:[dt]?frac|sqrt|pi)|/")
_LARGER_UNIT_BEFORE = re.compile(r"\d (?!or\b)[^\W\d]+ (?:and )?$")  # This is the start of "2 hours and 30 minutes".


class _Guess(NamedTuple):
    value: str
    unit: str = ""


class _Context(NamedTuple):
    """The plain text round an answer."""

    before_connective: str  # This is empty unless a connective such as "or" leads up to the answer.
    label: str | None  # This is the x of "or x = \boxed{5}".
    after: str


def add_word_guesses(answer: str, before: str, after: str) -> str:
    """Return an answer in words, joined by " , " with any other guesses in the text before and after it.

    "Lima" followed by "or Quito" gives "Lima , Quito", which then fails to match the gold. A guess must be linked to
    the answer by a word such as "or". A restatement, such as "or simply ...", is no guess.
    """
    context = _read_context(before, after)
    guess_before = " ".join(context.before_connective.split()[-3:])
    return " , ".join(guess for guess in [guess_before, answer, *_words_after(context.after)] if guess)


def add_value_guesses(answer: str, before: str, after: str) -> str:
    r"""Return a value or an option's letter, joined by " , " with any other guesses in the text before and after it.

    A guess must be linked to the answer by a word such as "or": "5" followed by "or 6" gives "5 , 6". A value in
    another unit is no further guess. A decimal beside a fraction, a root or pi may be the answer rounded, and is joined
    with \approx instead, so that the comparison can check it.
    """
    if len(answer) > MAX_ANSWER_CHARACTERS:
        return answer
    context = _read_context(before, after)
    if option := re.match(r"\(?([A-J])(?:[).:]|$)", to_plain_text(answer)):
        letters = re.findall(rf"{_OPTION_LETTER}$", context.before_connective)
        letters += [match[1] for match in _match_guesses_after(context.after, _OPTION_LETTER)]
        return " , ".join([answer, *(letter for letter in letters if letter != option[1])])
    unit = _find_unit(answer, context.after)
    for guess in [_value_before(context), *_values_after(context.after)]:
        if guess is None or _is_unit_conversion(_Guess(answer, unit), guess):
            continue
        is_exact = _FRACTION_OR_IRRATIONAL.search(answer) and "," not in answer
        may_be_rounded = is_exact and re.fullmatch(r"-?\d*\.\d+ ?%?", guess.value)
        answer = f"{answer} \\approx {guess.value}" if may_be_rounded else f"{answer} , {guess.value}"
    return answer


def _read_context(before: str, after: str) -> _Context:
    """Return the nearest parts of the texts before and after an answer, without their markup.

    The text before is kept only if it ends in a connective such as "or", which is cut off. So "It is 4 or x = " gives
    "It is 4" and the label "x".
    """
    before = _strip_markup(before[-_CONTEXT_CHARACTERS:]) + " "
    after = " " + _strip_markup(after[:_CONTEXT_CHARACTERS])
    match = _CONNECTIVE_BEFORE.search(before) or _RANGE_BEFORE.search(before)
    if match is None:
        return _Context("", None, after)
    return _Context(before[: match.start("connective")].rstrip(" \n,.;("), match.groupdict().get("label"), after)


def _strip_markup(text: str) -> str:
    """Return the text without LaTeX's markup and answer tags, and with "1 in 4" as "1/4". Line breaks are kept."""
    text = re.sub(r"(?<!\\)\$(?=\d[^$]*$)", r"\\$", text)  # A dollar sign that never closes belongs to a price.
    text = re.sub(r"\b(\d+) (?:in|out of) (\d+)\b", r"\1/\2", text)
    text = re.sub(r"</?answer>|\\(?:left|right)\b", "", text)
    return "\n".join(to_plain_text(line) for line in text.splitlines()).rstrip("\n")


def _texts_after_connectives(after: str) -> Iterator[tuple[str, bool]]:
    """Yield the text after each connective, such as "or maybe", that begins `after`, the text that follows an answer.

    A unit or more items of a list may come first. With each text comes whether a guess there counts only if it ends its
    clause. That is so unless the connective is like "it could be", or is an "or" in the same sentence. So
    " apples or 6" gives ("6", False), and " and 9 is too large" gives ("9 is too large", True).
    """
    if match := _CONNECTIVE_AFTER.match(after):
        is_same_sentence = not re.search(r"[.!?\n]", match["gap"])
        is_strong = match["could"] or (match["or"] and is_same_sentence)
        yield after[match.end() :], not is_strong
    if match := _WEAK_CONNECTIVE.match(after):
        yield after[match.end() :], True


def _match_guesses_after(after: str, pattern: str) -> Iterator[re.Match[str]]:
    """Yield each match of `pattern` straight after a connective, such as "or", that begins the text after an answer.

    After a weak connective, such as "and" or a comma, a match counts only if it ends its clause.
    """
    for text, must_end_clause in _texts_after_connectives(after):
        match = re.match(pattern, text)
        if match and (not must_end_clause or re.match(_CLAUSE_END, text[match.end() :])):
            yield match


def _words_after(after: str) -> Iterator[str]:
    """Yield the other guesses in words that begin the text after an answer: " or Quito." gives "Quito".

    "/no" and "and Quito." offer guesses too. A restatement, such as "or simply ...", does not.
    """
    for pattern in (_SLASH_WORD, _AND_A_NAME, _NAME_IS_ALSO_POSSIBLE):
        if match := pattern.match(after):
            yield match[1]
    connective = _CONNECTIVE_AFTER.match(after)
    if connective is None or _RESTATEMENT.match(after, connective.end()):
        return
    text, must_end_clause = next(_texts_after_connectives(after))
    clause = re.split(_CLAUSE_END, text, maxsplit=1)[0]
    if not must_end_clause or len(clause.split()) <= 3:
        yield clause


def _values_after(after: str) -> Iterator[_Guess]:
    """Yield the other guesses, with their units, that begin the text after an answer, as in " or 6 cm or 7 cm".

    Vague guesses such as "or more" count too. After a weak connective a value must end its clause, so
    " and 9 is too large" gives nothing.
    """
    for match in _match_guesses_after(after, _GUESS_IN_WORDS):
        yield _Guess(numbers_to_digits(match[0]))
    for text, must_end_clause in _texts_after_connectives(after):
        text = re.sub(r"^\w(?:_\w)? ?= ?", "", text)  # Drop a label such as "x =".
        is_price = text.startswith("$")
        text = text.removeprefix("$")
        value = leading_formula(text)
        if not value:
            continue
        rest = text[len(value) :]
        unit = _UNIT_THEN_CLAUSE_END.match(rest)
        is_lone_number = is_plain_number(normalise_latex(value)) and not rest.lstrip().startswith("=")
        # Words after an equation suggest that only part of it has been read.
        ends_clause = unit is not None and not ("=" in value and unit[0])
        if ends_clause or (is_lone_number and not must_end_clause):
            yield _Guess(value, "$" if is_price else _find_unit(value, unit[0] if unit else ""))
            yield from _values_after(rest)
            return


def _value_before(context: _Context) -> _Guess | None:
    r"""Return the value, with its unit, that is offered as a guess before the answer, like the 4 in "4 or \boxed{5}".

    Return None if there is none, if it is denied, or if more than a unit follows it. In "2x = 10, or x = \boxed{5}" the
    10 is a step of the working, and no guess.
    """
    text, label = context.before_connective, context.label
    values = find_values(text)
    if not values or is_denied(text, *values[-1].span()):
        return None
    value = values[-1]
    head, rest = text[: value.start()], text[value.end() :]
    if head.rstrip().endswith("="):
        is_same_unknown = label is None or re.search(rf"(?:^|[^-+*/=] |\(){re.escape(label)} ?= ?$", head)
        if not (is_same_unknown and is_plain_number(normalise_latex(value[0]))):
            return None
    has_at_most_a_unit = re.fullmatch(r"(?: [^\W\d]+){0,2}", rest)
    if not has_at_most_a_unit or (rest and _LARGER_UNIT_BEFORE.search(head)):
        return None
    return _Guess(value[0], "$" if head.endswith("$") else _find_unit(value[0], rest))


def _find_unit(value: str, after: str) -> str:
    """Return a value's unit as text, such as "$", "%", "degrees" or "square feet", or "" if none is found.

    If the value holds no unit itself, take the words that begin `after`, the text that follows it, up to any "or",
    digit or punctuation. They are not checked to be a real unit.
    """
    text = to_plain_text(value)
    if sign := re.search(r"[$%]", text):
        return sign[0]
    if after[:2].strip().startswith("%"):
        return "%"
    if re.search(r"°|\\circ", value):
        return "degrees"
    if trailing_words := re.search(r"(?<=\d) ([^\W\d]{2,}(?: [^\W\d]+)?)$", text):
        return trailing_words[1]
    return re.split(r"\bor\b|[^\w ]|\d", after, maxsplit=1)[0].strip()


def _is_unit_conversion(answer: _Guess, other: _Guess) -> bool:
    """Return whether the other value may be the answer in another unit, as in "120 minutes, or 2 hours".

    The units must differ, but the conversion is not checked. Only for counted things must one number divide the other:
    48 eggs may be 4 cartons, but 8 cats are not 9 dogs.
    """
    if answer.unit == "%":
        return other.unit != "%" and bool(other.unit or not other.value.isdigit())
    if answer.unit and other.unit and "$" in (answer.unit, other.unit):
        return answer.unit != other.unit
    answer_unit, other_unit = parse_unit(answer.unit), parse_unit(other.unit)
    if not (answer_unit and other_unit) or answer_unit.agrees_with(other_unit):
        return False
    if answer_unit.measures and other_unit.measures:
        return True
    # Things that are counted come in whole packs.
    counts = [int(match[1]) for guess in (answer, other) if (match := re.fullmatch(r"([1-9]\d{0,17})\D*", guess.value))]
    return len(counts) < 2 or max(counts) % min(counts) == 0
