"""Golds that are words or dates and not maths: telling them apart, and comparing an answer with one."""

import re
from collections import Counter
from functools import lru_cache

from aapo.grading.normalise.dates import Date, read_date
from aapo.grading.normalise.latex import clock_time, normalise, parts
from aapo.grading.normalise.numerals import SPELT_NUMBER, in_digits, quantity_in_digits
from aapo.grading.normalise.plain_text import content_letters, letters, plain_text
from aapo.grading.normalise.qualifiers import split_qualifier
from aapo.grading.normalise.units import is_word

_NUMBER = re.compile(r"-?[\d,]*\.?\d*")
_MATHS_SIGN = re.compile(r"[\\^=<>|≤≥≠√]|_[{\d]|\b\w_\w\b")
_STAR_OPERATOR = re.compile(r"\w ?\*\*? ?\w")
_FUNCTION = re.compile(r"\\[a-zA-Z]+|\b(?:abs|max|min|gcd|lcm|floor|ceil|binom|sec|csc|cot)(?= ?\()|\b(?:mod|inf|oo)\b")
_OPERATOR = re.compile(r"[-+*/()\[\]]")
_RUN_OF_LETTERS = re.compile(r"(?<!\w)(?<!\w\.)[^\W\d_]+")
_LOOKS_LIKE_A_FORMULA = re.compile(
    r"""
      \b[A-Z][a-zA-Z]*\d        # H2O
    | ^[A-Z]-\d\d               # B-52
    | \b[a-zA-Z]\.[a-zA-Z]\b    # U.S.
    | ^[a-zA-Z](?:\+\+|\#)      # C++
    | \d(?:st|nd|rd|th)\b       # 21st
    | ^\d{3}0s$                 # 1990s
    | ^\d+(?:[-–—]\d+)+$        # 1914-1918
    | ^\d+(?:\.\d+){2,}$        # 1.2.3
    """,
    re.VERBOSE,
)
# Hip-hop, Wi-Fi and AC/DC, but not ad-bc.
_JOINED_WORDS = re.compile(r"(?=.*(?:[a-z]{3}|[A-Z][a-z]-[A-Z]))[a-zA-Z]+(?:-[a-zA-Z]+)+|[A-Z]{2,}/[A-Z]{2,}")
# "12 angry men" and "seven" are quantities, but may be titles too.
_COUNT = re.compile(rf"(?:{SPELT_NUMBER}|\d+(?=.* [^\W\d]{{4}}))(?: [^\W\d]+(?: \d+)?)*")
_FEW_LETTERS = re.compile(r"[a-zA-Z]{1,3}(?:[-/][a-zA-Z]{1,3})?")
_ALGEBRA = re.compile(r"[\\^]|\w ?[*+] ?\w")
# "(B) Lima", "B) Lima" and "B. Lima", but not the initials of "E. B. White".
_OPTION = re.compile(r"(?:\(([A-J])\)|([A-J])(?:\)|[.:](?= )(?! [A-Z]\.)))[.:]? ?(.+)")
_LIST_SEPARATOR = re.compile(r"(?<!\d),|,(?!\d)|[;、&]|\band\b", re.IGNORECASE)


@lru_cache(maxsize=4096)
def is_in_words(gold: str) -> bool:
    """Whether this is a date, or has a word that is no unit and has nothing that only maths is written with."""
    text = quantity_in_digits(plain_text(gold))
    if _NUMBER.fullmatch(text) or _MATHS_SIGN.search(text) or _STAR_OPERATOR.search(gold):
        return False
    if text.isalpha() and text.lower() not in ("pi", "infinity"):
        return _may_be_a_word(text) or text in ("no", "hi")  # is_word takes these for runs of the alphabet
    if read_date(text):
        return True
    items = parts(split_qualifier(normalise(gold))[0])
    if any(item.unit and item.unit.is_title for item in items):
        return True
    without_units = " , ".join(item.latex for item in items if not clock_time(item.latex))
    return _has_words(_FUNCTION.sub(" ", plain_text(without_units)))


def _has_words(text: str) -> bool:
    runs = _RUN_OF_LETTERS.findall(text)
    if any(map(_is_surely_a_word, runs)):
        return True
    if _LOOKS_LIKE_A_FORMULA.search(text) and not re.search(r"[+*/] ?\w", text):
        return True
    if _OPERATOR.search(text) and not _JOINED_WORDS.fullmatch(text):
        return False  # beside an operator, a few letters are a product
    return any(map(_may_be_a_word, runs))


def _is_surely_a_word(run: str) -> bool:
    return is_word(run) and (len(run) > 3 or not run.isascii() or (len(run) == 3 and run.istitle()))


def _may_be_a_word(run: str) -> bool:
    """Abbreviations such as BBC count too."""
    return is_word(run) or (len(run) > 1 and not run.islower())


def word_verdict(gold: str, answer: str) -> bool | None:
    """Whether the answer says what the gold does, or None if they are to be compared as maths."""
    in_words, gold, answer = is_in_words(gold), plain_text(gold), plain_text(answer)
    if not in_words:
        return True if _COUNT.fullmatch(gold) and _same_words(gold, answer) else None
    if _FEW_LETTERS.fullmatch(gold) and _ALGEBRA.search(answer):
        return None  # "ax" may be a product after all
    return _same_words(gold, answer) or _same_option(gold, answer)


def _same_option(gold: str, answer: str) -> bool:
    """Either side may give an option's letter with its text. What both of them give must agree."""
    (gold_letter, gold), (answer_letter, answer) = _split_option(gold), _split_option(answer)
    if gold_letter and answer_letter:
        return gold_letter == answer_letter and _same_words(gold, answer)
    return answer.strip("(). ") == gold_letter or _same_words(gold, answer)


def _split_option(text: str) -> tuple[str | None, str]:
    option = _OPTION.fullmatch(text)
    return (option[1] or option[2], option[3]) if option else (None, text)


def _same_words(gold: str, answer: str) -> bool:
    if date := read_date(in_digits(gold)):
        return _is_the_date(date, in_digits(answer))
    # As written comes first, so that "OneNote" is "one note".
    return _same_text(gold, answer) or _same_text(in_digits(gold), in_digits(answer))


def _same_text(gold: str, answer: str) -> bool:
    if letters(gold) == letters(answer) or content_letters(gold) == content_letters(answer):
        return bool(letters(answer))
    golds, answers = _list_items(gold), _list_items(answer)
    return bool(golds) and golds.keys() == answers.keys() and golds <= answers  # a repeat is harmless


def _list_items(text: str) -> Counter[str]:
    return Counter(filter(None, map(content_letters, _LIST_SEPARATOR.split(text))))


def _is_the_date(date: Date, answer: str) -> bool:
    answer = re.sub(r"[{}\"“”*]", "", answer).strip(" .")
    offered = [one for one in answer.split(" , ") if one]  # several boxes are joined like this
    return _read_date_or_year(answer) == date or {*map(_read_date_or_year, offered)} == {date}


def _read_date_or_year(text: str) -> Date | None:
    return Date(int(text), None, None) if re.fullmatch(r"\d{1,4}", text) else read_date(text)
