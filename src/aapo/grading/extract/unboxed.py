"""Reading an answer that is not in a box. The gold says whether to look for words or for a value."""

import re

from aapo.grading.compare.words import is_in_words, word_verdict
from aapo.grading.extract import prose
from aapo.grading.extract.hedges import with_other_values, with_other_words
from aapo.grading.normalise.dates import read_date
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, clock_time, normalise, parts
from aapo.grading.normalise.numerals import quantity_in_digits
from aapo.grading.normalise.plain_text import plain_text

_SENTENCE_END = re.compile(
    r"(?<!^[A-Z])(?<!\bsq)[.!](?=[*\"”]*\s)|[\n。]|$"  # not the stop in "B. Lima" or "sq. cm"
    r"|,? (?=(?:because|since)\b)|, (?=(?:which|who|as)\b)"  # a reason or an aside is no part of the answer
)
_DISPLAYED = re.compile(r"(?:\\\[|\$\$)(.{1,500}?)(?:\\\]|\$\$)", re.DOTALL)
_WORD = re.compile(r"(?<![\\\w])[^\W\d_]{2,}(?![\w^])|[\u4e00-\u9fff]")
_NUMBERED_NAME = re.compile(r"\d+(?: [A-Z][a-z]+)+\.?")  # 10 Downing Street
_QUANTITY = re.compile(r"-?(?:\\?\$)?[\d.,/]+(?:\\?%)? [^\d\n]+(?:\^-?\d)?")


def answer_in(text: str, gold: str, must_mark: bool) -> str:
    """The answer that a reply gives, or the inside of its tags. With `must_mark`, it takes an answer line."""
    return (_words_in if is_in_words(gold) else _value_in)(text, gold, must_mark)


def _words_in(text: str, gold: str, must_mark: bool) -> str:
    if line := prose.answer_line(text):
        return _words_stated(*line, gold)
    if must_mark:
        return ""
    whole = text.strip() if len(text) <= len(gold) + 200 else ""
    return _yes_or_no(text, gold) or _last_text_command(text) or whole


def _value_in(text: str, gold: str, must_mark: bool) -> str:
    stated = "" if must_mark else text.strip()
    before = after = ""
    if line := prose.answer_line(text):
        before, rest = line
        stated = "" if _DISPLAYED.match(rest) else _SENTENCE_END.split(rest, maxsplit=1)[0]
        after = rest[len(stated) :]
    if _is_all_answer(stated, gold):
        return with_other_values(stated, before, after)
    if must_mark:
        return prose.stated_answer(text, directly=True) or ""
    return prose.stated_answer(text) or prose.unmarked_answer(text)


def after_the_boxes(text: str, gold: str) -> str | None:
    """What a closing "the final answer is" puts in the place of the last box."""
    if not is_in_words(gold):
        return prose.final_word(text)
    line = prose.answer_line(text) if re.search(r"(?i:\bfinal answer is):?[ *]{1,5}[A-Z\d]", text) else None
    return _words_stated(*line, gold) if line else None


def _words_stated(before: str, text: str, gold: str) -> str:
    """The sentence that `text` begins with. A full stop does not end it if the gold goes on, as "St. Louis" does."""
    if displayed := _DISPLAYED.match(text):
        return with_other_words(displayed[1], before, text[displayed.end() :])
    line = text.partition("\n")[0][:MAX_ANSWER_CHARACTERS]
    ends = [end.start() for end in _SENTENCE_END.finditer(line)][:10]
    end = max((end for end in ends if word_verdict(gold, line[:end])), default=ends[0])
    return with_other_words(_yes_or_no(line, gold) or line[:end], before, text[end:])


def _last_text_command(text: str) -> str | None:
    """The last formula of a longer reply, if it is words: "So f is $\\text{even}$."."""
    last = prose.unmarked_answer(text) if "\\text" in text and " is " in text else ""
    return last if last.startswith("\\text") else None


def _yes_or_no(text: str, gold: str) -> str | None:
    is_asked = plain_text(gold).strip(".").lower() in ("yes", "no", "true", "false")
    return prose.opening_verdict(text) if is_asked else None


def _is_all_answer(text: str, gold: str) -> bool:
    """Whether this is to be compared whole, since picking a value out of it would lose some of the answer."""
    if not text or len(text) > MAX_ANSWER_CHARACTERS or text.isdigit():
        return False
    if read_date(plain_text(text)) or _NUMBERED_NAME.fullmatch(text) or quantity_in_digits(text) != text:
        return True
    if word_verdict(gold, text):
        return True
    if not re.search(r"[^\W\d]|\n", gold):
        return False  # a plain number can be picked out of anything
    if clock_time(normalise(text)) or (_QUANTITY.fullmatch(text) and _has_a_unit(gold) and _has_a_unit(text)):
        return True
    has_other_words = not {*_WORD.findall(text)} <= {*_WORD.findall(gold)}
    return not prose.is_bare(gold) and not has_other_words and text.count("\n") <= gold.count("\n")


def _has_a_unit(latex: str) -> bool:
    return [part.unit is not None for part in parts(normalise(latex))] == [True]
