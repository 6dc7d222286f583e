"""Extracting an answer that is not in a box. The gold decides whether to look for words or for a value."""

import re

from aapo.grading.compare.words import compare_as_words, is_in_words
from aapo.grading.extract.answer_lines import extract_stated_answer, extract_value_called_final, split_at_answer_marker
from aapo.grading.extract.hedges import add_value_guesses, add_word_guesses
from aapo.grading.extract.unmarked import extract_unmarked_answer, opening_yes_or_no
from aapo.grading.extract.values import is_bare_answer
from aapo.grading.normalise.clock_times import parse_clock_time
from aapo.grading.normalise.dates import parse_date
from aapo.grading.normalise.items import split_items
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise_latex
from aapo.grading.normalise.numerals import quantity_to_digits
from aapo.grading.normalise.plain_text import to_plain_text

_SPECIAL_TOKEN = re.compile(r"<\|\w{1,30}\|>|<\w{1,30}\|>|</s>|<eos>|</?answer>")
_SENTENCE_END = re.compile(
    r"(?<!^[A-Z])(?<!\bsq)[.!](?=[*\"”]*\s)|[\n。]|$"  # The full stop in "B. Lima" or "sq. cm" is no end.
    r"|,? (?=(?:because|since)\b)|, (?=(?:which|who|as)\b)"  # A reason or an aside is no part of the answer.
)
_DISPLAYED_MATHS = re.compile(r"(?:\\\[|\$\$)(.{1,500}?)(?:\\\]|\$\$)", re.DOTALL)
_FINAL_ANSWER_IS_NAME = re.compile(r"(?i:\bfinal answer is):?[ *]{1,5}[A-Z\d]")  # The final answer is Lima
_WORD = re.compile(r"(?<![\\\w])[^\W\d_]{2,}(?![\w^])|[\u4e00-\u9fff]")
_NUMBERED_NAME = re.compile(r"\d+(?: [A-Z][a-z]+)+\.?")  # 10 Downing Street
_NUMBER_THEN_WORDS = re.compile(r"-?(?:\\?\$)?[\d.,/]+(?:\\?%)? [^\d\n]+(?:\^-?\d)?")  # 3 metres per second


def extract_unboxed_answer(text: str, gold: str, must_mark: bool = False) -> str:
    """Return the answer in a text that has no box, such as a reply or the inside of its tags, or "" if there is none.

    The gold decides whether to look for words or for a value. An answer line, such as "Answer: 31", comes first.
    Without one, the answer is usually the last value or, for words, the whole of a short text. With `must_mark`, only
    an answer line gives an answer.
    """
    text = _SPECIAL_TOKEN.sub("\n", text)
    return _extract_words(text, gold, must_mark) if is_in_words(gold) else _extract_value(text, gold, must_mark)


def extract_answer_after_boxes(text: str, gold: str) -> str | None:
    """Return the answer that directly follows "final answer is" in `text`, or None if there is none.

    `text` is the part of a reply after its last box, so the caller lets this answer override that box. The answer must
    be a value or, if the gold is in words, begin with a capital letter or a digit.
    """
    if not is_in_words(gold):
        return extract_value_called_final(text)
    line = split_at_answer_marker(text) if _FINAL_ANSWER_IS_NAME.search(text) else None
    return _words_after_marker(*line, gold) if line else None


def _extract_words(text: str, gold: str, must_mark: bool) -> str:
    r"""Return the answer to compare with a gold in words: the sentence after the last answer marker.

    Without a marker, return an opening yes or no, a final \text formula, or the whole of a short text. Return "" if
    there is none of those, or with `must_mark`.
    """
    if line := split_at_answer_marker(text):
        return _words_after_marker(*line, gold)
    if must_mark:
        return ""
    whole = text.strip() if len(text) <= len(gold) + 200 else ""
    return _yes_or_no(text, gold) or _last_text_command(text) or whole


def _extract_value(text: str, gold: str, must_mark: bool) -> str:
    """Return the value that an answer line gives or, without `must_mark`, the text's last value. Else return "".

    An option's letter may stand for a value. Where picking out a value would lose part of the answer, as with a date,
    or a unit when the gold has one too, return the whole sentence instead, joined with any guesses beside it.
    """
    sentence = "" if must_mark else text.strip()
    before = after = ""
    if line := split_at_answer_marker(text):
        before, rest = line
        sentence = "" if _DISPLAYED_MATHS.match(rest) else _SENTENCE_END.split(rest, maxsplit=1)[0]
        after = rest[len(sentence) :]
    if _must_be_kept_whole(sentence, gold):
        return add_value_guesses(sentence, before, after)
    if must_mark:
        return extract_stated_answer(text, must_follow_marker=True) or ""
    return extract_stated_answer(text) or extract_unmarked_answer(text)


def _words_after_marker(before: str, after: str, gold: str) -> str:
    """Return the first sentence or displayed formula after an answer marker, joined with any guesses beside it.

    `before` and `after` are the texts on either side of the marker. A reason such as "because ..." is cut off. The
    sentence runs on past a full stop if that makes it match the gold, as for "St. Louis". If the gold is yes, no, true
    or false, "Yes, it is" gives "Yes".
    """
    if displayed := _DISPLAYED_MATHS.match(after):
        return add_word_guesses(displayed[1], before, after[displayed.end() :])
    line = after.partition("\n")[0][:MAX_ANSWER_CHARACTERS]
    ends = [match.start() for match in _SENTENCE_END.finditer(line)][:10]
    end = max((end for end in ends if compare_as_words(gold, line[:end])), default=ends[0])
    return add_word_guesses(_yes_or_no(line, gold) or line[:end], before, after[end:])


def _last_text_command(text: str) -> str | None:
    r"""Return the text's last formula if it begins with \text and the text has the word "is", and otherwise None.

    "So f is $\text{even}$" gives "\text{even}".
    """
    last = extract_unmarked_answer(text) if "\\text" in text and " is " in text else ""
    return last if last.startswith("\\text") else None


def _yes_or_no(text: str, gold: str) -> str | None:
    """Return the yes, no, true or false that the text opens with, if punctuation or a line break follows it.

    Return None otherwise, or if the gold is not one of those words, or if the text goes on to say the opposite.
    """
    is_yes_or_no_question = to_plain_text(gold).strip(".").lower() in ("yes", "no", "true", "false")
    return opening_yes_or_no(text) if is_yes_or_no_question else None


def _must_be_kept_whole(text: str, gold: str) -> bool:
    """Return whether picking a value out of the text would lose some of the answer.

    That is so for a date, a spelt number, a name such as "10 Downing Street", or text that matches the gold as words.
    Unless the gold is a plain number, it is also so for a clock time, for a value with a unit if the gold has a unit
    too, and for text that has only words of a gold that mixes words with maths.
    """
    if not text or len(text) > MAX_ANSWER_CHARACTERS or text.isdigit():
        return False
    if parse_date(to_plain_text(text)) or _NUMBERED_NAME.fullmatch(text) or quantity_to_digits(text) != text:
        return True
    if compare_as_words(gold, text):
        return True
    if not re.search(r"[^\W\d]|\n", gold):
        return False  # A plain number can be picked out of anything.
    if parse_clock_time(normalise_latex(text)):
        return True
    if _NUMBER_THEN_WORDS.fullmatch(text) and _is_value_with_unit(gold) and _is_value_with_unit(text):
        return True
    has_only_gold_words = set(_WORD.findall(text)) <= set(_WORD.findall(gold))
    return not is_bare_answer(gold) and has_only_gold_words and text.count("\n") <= gold.count("\n")


def _is_value_with_unit(latex: str) -> bool:
    items = split_items(normalise_latex(latex))
    return len(items) == 1 and items[0].unit is not None
