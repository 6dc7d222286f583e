"""Removing markup, case, accents, punctuation and spacing from an answer in words, so that it can be compared."""

import re
import unicodedata

_FONT_COMMAND = re.compile(
    r"\\(?:text(?:bf|it|rm|sf|tt|normal)?|math(?:rm|bf|it|sf)|mbox|emph|underline)\b ?\{([^{}]*)\}"
)
_SPACING = re.compile(r"\\[,;: ]|\\q?quad\b|~|\s+")
_MARKUP = re.compile(
    r"""
      \\[()\[\]!] | (?<!\\)\$ | \*\*    # delimiters and bold
    | \\["'`^~] | \\[cHkruv](?=\{\w\})  # accents
    | \\(?=[&%\#$])                     # the backslash that escapes a sign
    | \^(?=\{?(?:st|nd|rd|th)\b)        # the raising in 1^{st}
    """,
    re.VERBOSE,
)
# The A of "vitamin A" is no article, since no word follows it.
_ARTICLE_OR_AND = re.compile(r"\b(?:(?i:the|an|and)|a|^\W*A) +(?=\W*\w)|&")
_ACCENT = re.compile(r"(?<=[a-zα-ω])[\u0300-\u036f]+")  # In other scripts, a mark makes another letter.
_TO_ASCII = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})  # NFKD leaves these alone.
# Punctuation that carries meaning is turned into something that is kept. The order matters.
_MEANINGFUL_PUNCTUATION = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"&", "and"),
        (r"(?<=\d),(?=\d{3}\b)", ""),  # 20,000 is one number.
        (r"(?<![\w)])(?<!\w )[-−](?=\d)|(?<=\b[abo])[-−]$", "minus"),  # -5, and the blood group O-
        (r"(?<=\d)\.(?=\d)", "point"),
        (r"(?<=\d)(?: to |[\W_]+)(?=\d)", "|"),  # 3-1 is not 31.
        (r"(?<=\w)#|♯", "sharp"),
        (r"♭", "flat"),
        (r"−", ""),  # Any other minus sign is a dash.
    ]
]
_KEPT_CATEGORIES = ("L", "M", "N", "Sm")  # These are Unicode's letters, marks, numbers, and signs such as those of C++.


def to_plain_text(latex: str) -> str:
    r"""Remove LaTeX's fonts, spacing and delimiters: "$\text{Lake}~Chad$" gives "Lake Chad"."""
    for _ in range(3):  # Font commands may be nested.
        latex = _FONT_COMMAND.sub(r"\1", latex)
    return " ".join(_SPACING.sub(" ", _MARKUP.sub("", latex)).split())


def fold_text(text: str) -> str:
    """Return a key for comparing plain texts, without case, accents, spaces or punctuation.

    "St. Lucía" gives "stlucia". Punctuation that has a meaning leaves a trace, so "-5" gives "minus5".
    """
    text = _ACCENT.sub("", unicodedata.normalize("NFKD", text).casefold()).translate(_TO_ASCII)
    for pattern, replacement in _MEANINGFUL_PUNCTUATION:
        text = pattern.sub(replacement, text)
    return "".join(character for character in text if unicodedata.category(character).startswith(_KEPT_CATEGORIES))


def fold_content_words(text: str) -> str:
    """Drop the articles and "and", then fold the rest like `fold_text`: "The Hague" gives "hague"."""
    return fold_text(_ARTICLE_OR_AND.sub("", text.strip()))
