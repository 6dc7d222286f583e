"""Recognising golds that are words or dates and not maths, and comparing an answer with such a gold."""

import re
from collections import Counter
from functools import lru_cache

from aapo.grading.normalise.clock_times import parse_clock_time
from aapo.grading.normalise.dates import Date, parse_date
from aapo.grading.normalise.items import split_items
from aapo.grading.normalise.latex import normalise_latex
from aapo.grading.normalise.numerals import SPELT_NUMBER, numbers_to_digits, quantity_to_digits
from aapo.grading.normalise.plain_text import fold_content_words, fold_text, to_plain_text
from aapo.grading.normalise.qualifiers import split_qualifier
from aapo.grading.normalise.units import is_word

_NUMBER = re.compile(r"-?[\d,]*\.?\d*")
_MATHS_SIGN = re.compile(r"[\\^=<>|≤≥≠√]|_[{\d]|\b\w_\w\b")
_STAR_OPERATOR = re.compile(r"\w ?\*\*? ?\w")  # a*b and a**b
_FUNCTION = re.compile(r"\\[a-zA-Z]+|\b(?:abs|max|min|gcd|lcm|floor|ceil|binom|sec|csc|cot)(?= ?\()|\b(?:mod|inf|oo)\b")
_OPERATOR = re.compile(r"[-+*/()\[\]]")
_RUN_OF_LETTERS = re.compile(r"(?<!\w)(?<!\w\.)[^\W\d_]+")
_NAME_THAT_RESEMBLES_MATHS = re.compile(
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
# This matches Hip-hop, Wi-Fi and AC/DC, but not ad-bc.
_JOINED_WORDS = re.compile(r"(?=.*(?:[a-z]{3}|[A-Z][a-z]-[A-Z]))[a-zA-Z]+(?:-[a-zA-Z]+)+|[A-Z]{2,}/[A-Z]{2,}")
# "12 angry men" and "seven" are quantities, but may be titles too.
_QUANTITY_OR_TITLE = re.compile(rf"(?:{SPELT_NUMBER}|\d+(?=.* [^\W\d]{{4}}))(?: [^\W\d]+(?: \d+)?)*")
_FEW_LETTERS = re.compile(r"[a-zA-Z]{1,3}(?:[-/][a-zA-Z]{1,3})?")
_ALGEBRA = re.compile(r"[\\^]|\w ?[*+] ?\w")
# This matches "(B) Lima", "B) Lima" and "B. Lima", but not the initials of "E. B. White".
_OPTION_WITH_TEXT = re.compile(r"(?:\(([A-J])\)|([A-J])(?:\)|[.:](?= )(?! [A-Z]\.)))[.:]? ?(.+)")
_LIST_SEPARATOR = re.compile(r"(?<!\d),|,(?!\d)|[;、&]|\band\b", re.IGNORECASE)


@lru_cache(maxsize=4096)
def is_in_words(gold: str) -> bool:
    """Return whether the gold is to be compared as text, as "Lima" and "4 July 1776" are, and not as maths.

    It must have no maths sign, and be a date, a title such as "12 Monkeys", or have a word besides its unit. So "3
    apples" is maths, and so are the spelt number "seven" and the product "xy".
    """
    text = quantity_to_digits(to_plain_text(gold))
    if _NUMBER.fullmatch(text) or _MATHS_SIGN.search(text) or _STAR_OPERATOR.search(gold):
        return False
    if text.isalpha() and text.lower() not in ("pi", "infinity"):
        return _may_be_a_word(text) or text in ("no", "hi")  # `is_word` takes these two for runs of the alphabet.
    if parse_date(text):
        return True
    items = split_items(split_qualifier(normalise_latex(gold))[0])
    if any(item.unit and item.unit.is_title for item in items):
        return True
    without_units = " , ".join(item.latex for item in items if not parse_clock_time(item.latex))
    return _has_words(_FUNCTION.sub(" ", to_plain_text(without_units)))


def compare_as_words(gold: str, answer: str) -> bool | None:
    """Return whether the answer says what a gold in words does, or None if the two are to be compared as maths.

    Case, punctuation, articles, a list's order and a date's layout do not matter, and "(C) Lima" is matched by "C" or
    "Lima". A gold that is maths gives None, except that a quantity such as "seven" or "3 apples" gives True if the
    words match. A gold of a few letters, such as "ax", gives None against an answer in algebra.
    """
    gold_text, answer_text = to_plain_text(gold), to_plain_text(answer)
    if not is_in_words(gold):
        return True if _QUANTITY_OR_TITLE.fullmatch(gold_text) and _words_equal(gold_text, answer_text) else None
    if _FEW_LETTERS.fullmatch(gold_text) and _ALGEBRA.search(answer_text):
        return None  # "ax" may be a product after all.
    return _words_equal(gold_text, answer_text) or _options_equal(gold_text, answer_text)


def _has_words(text: str) -> bool:
    """Return whether plain text holds a word or a name, such as "Lima", "H2O" or "21st", unlike the product xy.

    A short word such as "ax" counts by itself, but beside an operator, as in "ax + by", it is taken for a product.
    """
    runs = _RUN_OF_LETTERS.findall(text)
    if any(_is_surely_a_word(run) for run in runs):
        return True
    if _NAME_THAT_RESEMBLES_MATHS.search(text) and not re.search(r"[+*/] ?\w", text):
        return True
    if _OPERATOR.search(text) and not _JOINED_WORDS.fullmatch(text):
        return False  # Beside an operator, a few letters are a product.
    return any(_may_be_a_word(run) for run in runs)


def _is_surely_a_word(letters: str) -> bool:
    """Return whether the letters pass `is_word` and are over three long, three long in title case, or not ASCII.

    "lima" and "Tom" are surely words. "cat" and "USA" could be products, and "abcd" is no word at all.
    """
    return is_word(letters) and (len(letters) > 3 or not letters.isascii() or (len(letters) == 3 and letters.istitle()))


def _may_be_a_word(letters: str) -> bool:
    """Return whether the letters could be a word such as "ax", or are two or more with a capital among them, like BBC.

    Single ASCII letters, and lower-case products such as xy, mgh and abc, give False.
    """
    return is_word(letters) or (len(letters) > 1 and not letters.islower())


def _options_equal(gold: str, answer: str) -> bool:
    """Return whether two texts agree, where either may begin with an option's letter, as "(C) Lima" does.

    If both have a letter and words, both must match. Otherwise the words, or the gold's letter alone, are enough.
    """
    gold_letter, gold = _split_option(gold)
    answer_letter, answer = _split_option(answer)
    if gold_letter and answer_letter:
        return gold_letter == answer_letter and _words_equal(gold, answer)
    return answer.strip("(). ") == gold_letter or _words_equal(gold, answer)


def _split_option(text: str) -> tuple[str | None, str]:
    """Return the option's letter and the text after it: "(C) Lima" gives ("C", "Lima").

    Return None and the whole text if it begins with no option's letter, or if nothing follows the letter.
    """
    option = _OPTION_WITH_TEXT.fullmatch(text)
    return (option[1] or option[2], option[3]) if option else (None, text)


def _words_equal(gold: str, answer: str) -> bool:
    """Return whether two plain texts are the same date or the same words, with numbers spelt out or in digits.

    Case, accents, spaces, punctuation, articles and the order of a list's items do not matter.
    """
    if date := parse_date(numbers_to_digits(gold)):
        return _gives_date(numbers_to_digits(answer), date)
    # The texts are first compared as written, so that "OneNote" equals "one note".
    return _folded_equal(gold, answer) or _folded_equal(numbers_to_digits(gold), numbers_to_digits(answer))


def _folded_equal(gold: str, answer: str) -> bool:
    """Return whether two texts are equal apart from case, accents, spaces, punctuation, articles and a list's order.

    The answer may repeat an item of the list. An empty answer equals nothing.
    """
    if fold_text(gold) == fold_text(answer) or fold_content_words(gold) == fold_content_words(answer):
        return bool(fold_text(answer))
    gold_counts, answer_counts = _count_list_items(gold), _count_list_items(answer)
    # A repeated item is harmless.
    return bool(gold_counts) and gold_counts.keys() == answer_counts.keys() and gold_counts <= answer_counts


def _count_list_items(text: str) -> Counter[str]:
    """Split a list in words at its commas, "and" and the like, and count the items, ignoring case and articles.

    The keys come from `fold_content_words`: "The cat, a dog and cat" gives {"cat": 2, "dog": 1}.
    """
    items = [fold_content_words(item) for item in _LIST_SEPARATOR.split(text)]
    return Counter(item for item in items if item)


def _gives_date(answer: str, date: Date) -> bool:
    """Return whether the answer gives this date and nothing else, either once or several times joined by " , ".

    It must give exactly the parts that the date has, so "4 July 1776" does not give July 1776.
    """
    answer = re.sub(r"[{}\"“”*]", "", answer).strip(" .")
    if _parse_date_or_year(answer) == date:
        return True
    # Extraction joins several boxes with " , ".
    return {_parse_date_or_year(text) for text in answer.split(" , ") if text} == {date}


def _parse_date_or_year(text: str) -> Date | None:
    """Parse a date as `parse_date` does, but also accept a bare year such as "1776"."""
    return Date(int(text), None, None) if re.fullmatch(r"\d{1,4}", text) else parse_date(text)
