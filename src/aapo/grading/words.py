"""Golds that are words or dates and not maths: telling them apart, and comparing an answer with one."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache

from aapo.grading.dates import Date, read_date
from aapo.grading.normalise import clock_time, normalise, parts
from aapo.grading.qualifiers import split_qualifier
from aapo.grading.units import is_word

_WRAPPER = re.compile(r"\\(?:text(?:bf|it|rm|sf|tt|normal)?|math(?:rm|bf|it|sf)|mbox|emph|underline)\b ?\{([^{}]*)\}")
_SPACING = re.compile(r"\\[,;: ]|\\q?quad\b|~|\s+")
_MARKUP = re.compile(r"""\\[()\[\]!]|(?<!\\)\$|\\["'`^~]|\\(?=[&%#$])|\*\*|\^(?=\{?(?:st|nd|rd|th)\b)""")
_MATHS = re.compile(r"[\\^=<>|≤≥≠√]|_[{\d]|\b\w_\w\b")
_FUNCTION = re.compile(r"\\[a-zA-Z]+|\b(?:abs|max|min|gcd|lcm|floor|ceil|binom|sec|csc|cot)(?= ?\()|\b(?:mod|inf|oo)\b")
_OPERATOR = re.compile(r"[-+*/()\[\]]")
# H2O, B-52, U.S., C++, 21st and 1990s; then 1914-1918, 3-1 and 1.2.3.
_NAME = re.compile(
    r"\b[A-Z][a-zA-Z]*\d|^[A-Z]-\d\d|\b[a-zA-Z]\.[a-zA-Z]\b|^[a-zA-Z](?:\+\+|#)|\d(?:st|nd|rd|th)\b|^\d{3}0s$"
    r"|^\d+(?:[-–—]\d+)+$|^\d+(?:\.\d+){2,}$"
)
# Hip-hop, Wi-Fi and AC/DC, but not ad-bc.
_JOINED = re.compile(r"(?=.*(?:[a-z]{3}|[A-Z][a-z]-[A-Z]))[a-zA-Z]+(?:-[a-zA-Z]+)+|[A-Z]{2,}/[A-Z]{2,}")
_OPTION = re.compile(r"(?:\(([A-J])\)|([A-J])(?:\)|[.:](?= )(?! [A-Z]\.)))[.:]? ?(.+)")
_ARTICLE = re.compile(r"\b(?:(?i:the|and?)|a|^\W*A) +(?=\W*\w)|&")
_STROKED = str.maketrans("øłđı", "oldi")  # Unicode does not take these apart
_LIST = re.compile(r"(?<!\d),|,(?!\d)|[;、&]|\band\b", re.IGNORECASE)


def plain_text(latex: str) -> str:
    """The text without LaTeX's wrappers, spacing and delimiters."""
    for _ in range(3):  # wrappers may be nested
        latex = _WRAPPER.sub(r"\1", latex)
    return " ".join(_SPACING.sub(" ", _MARKUP.sub("", latex)).split())


@lru_cache(maxsize=4096)
def is_in_words(gold: str) -> bool:
    """Whether this is a date, or has a word that is no unit and has nothing that only maths is written with."""
    text = plain_text(gold)
    if _MATHS.search(text) or re.search(r"\w ?\*\*? ?\w", gold) or re.fullmatch(r"-?[\d,]*\.?\d*", text):
        return False
    if text.isalpha() and text.lower() not in ("pi", "infinity"):
        return is_word(text) or (len(text) > 1 and not text.islower()) or text in ("no", "hi")
    if read_date(text):
        return True
    items = parts(split_qualifier(normalise(gold))[0])
    if any(item.unit and item.unit.is_title for item in items):
        return True
    rest = _FUNCTION.sub(" ", plain_text(" , ".join(item.latex for item in items if not clock_time(item.latex))))
    runs = re.findall(r"(?<![\w.])[^\W\d_]+", rest)
    if any(is_word(run) and (len(run) > 3 or not run.isascii() or (len(run) == 3 and run.istitle())) for run in runs):
        return True
    if _NAME.search(rest) and not re.search(r"[+*/] ?\w", rest):
        return True
    if _OPERATOR.search(rest) and not _JOINED.fullmatch(rest):
        return False  # beside an operator, a few letters are a product
    return any(is_word(run) or (len(run) > 1 and not run.islower()) for run in runs)


def word_verdict(gold: str, answer: str) -> bool | None:
    """Whether the answer says what the gold does, or None if they are to be compared as maths."""
    if not is_in_words(gold):
        return None
    gold, answer = plain_text(gold), plain_text(answer)
    if re.fullmatch(r"[a-zA-Z]{1,3}(?:[-/][a-zA-Z]{1,3})?", gold) and re.search(r"[\\^]|\w ?[*+] ?\w", answer):
        return None  # "ax" may be a product after all
    if _same_words(gold, answer):
        return True
    (gold_letter, gold), (answer_letter, answer) = _split_option(gold), _split_option(answer)
    if gold_letter and answer.strip("(). ") == gold_letter and not answer_letter:
        return True
    return not (gold_letter and answer_letter and gold_letter != answer_letter) and _same_words(gold, answer)


def _split_option(text: str) -> tuple[str | None, str]:
    option = _OPTION.fullmatch(text)
    return (option[1] or option[2], option[3]) if option else (None, text)


def _same_words(gold: str, answer: str) -> bool:
    if date := read_date(gold):
        answer = re.sub(r"[{}\"“”*]", "", answer).strip(" .")
        repeats = [one for one in answer.split(" , ") if one]
        return _read_date_or_year(answer) == date or {*map(_read_date_or_year, repeats)} == {date}
    if _letters(gold) == _letters(answer) or _content(gold) == _content(answer):
        return bool(_letters(answer))
    golds, answers = (Counter(filter(None, map(_content, _LIST.split(text)))) for text in (gold, answer))
    return bool(golds) and golds.keys() == answers.keys() and golds <= answers


def _read_date_or_year(text: str) -> Date | None:
    return Date(int(text), None, None) if re.fullmatch(r"\d{1,4}", text) else read_date(text)


def _content(text: str) -> str:
    """The letters without the articles and "and". The A of "vitamin A" is no article."""
    return _letters(_ARTICLE.sub("", text.strip()))


def _letters(text: str) -> str:
    """What is compared: letters in lower case and without Latin accents, numbers, and signs such as those of C++."""
    text = unicodedata.normalize("NFKD", text.replace("&", " and ").replace("−", "-")).casefold()
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+|(?<=\d),(?=\d{3}\b)", "", text)
    text = text.translate(_STROKED)
    text = re.sub(r"(?<=\d) to (?=\d)", "-", text)
    text = re.sub(r"(?<=\d)\.(?=\d)", "point", re.sub(r"(?<![\w)])(?<!\w )-(?=\d)|(?<=\b[abo])-$", "minus", text))
    text = re.sub(r"(?<=\d)[\W_]+(?=\d)", "|", re.sub(r"(?<=\w)#|♯", "sharp", text.replace("♭", "flat")))
    return "".join(one for one in text if unicodedata.category(one).startswith(("L", "M", "N", "Sm")))
