"""What is left of a text to compare, once markup, case, accents, punctuation and spacing are set aside."""

import re
import unicodedata

_WRAPPER = re.compile(r"\\(?:text(?:bf|it|rm|sf|tt|normal)?|math(?:rm|bf|it|sf)|mbox|emph|underline)\b ?\{([^{}]*)\}")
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
_ACCENT = re.compile(r"(?<=[a-zα-ω])[\u0300-\u036f]+")  # in other scripts, a mark makes another letter
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})  # NFKD keeps these
# Punctuation that carries meaning is turned into something that is kept. The order matters.
_MEANINGFUL = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"&", "and"),
        (r"(?<=\d),(?=\d{3}\b)", ""),  # 20,000 is one number
        (r"(?<![\w)])(?<!\w )[-−](?=\d)|(?<=\b[abo])[-−]$", "minus"),  # -5, and the blood group O-
        (r"(?<=\d)\.(?=\d)", "point"),
        (r"(?<=\d)(?: to |[\W_]+)(?=\d)", "|"),  # 3-1 is not 31
        (r"(?<=\w)#|♯", "sharp"),
        (r"♭", "flat"),
        (r"−", ""),  # any other minus sign is a dash
    ]
]
_KEPT = ("L", "M", "N", "Sm")  # Unicode's letters, marks, numbers, and signs such as those of C++


def plain_text(latex: str) -> str:
    """The text without LaTeX's wrappers, spacing and delimiters."""
    for _ in range(3):  # wrappers may be nested
        latex = _WRAPPER.sub(r"\1", latex)
    return " ".join(_SPACING.sub(" ", _MARKUP.sub("", latex)).split())


def letters(text: str) -> str:
    """The letters and numbers of a plain text, run together in lower case."""
    text = _ACCENT.sub("", unicodedata.normalize("NFKD", text).casefold()).translate(_PLAIN_LETTERS)
    for pattern, replacement in _MEANINGFUL:
        text = pattern.sub(replacement, text)
    return "".join(one for one in text if unicodedata.category(one).startswith(_KEPT))


def content_letters(text: str) -> str:
    """The same, without the articles and "and"."""
    return letters(_ARTICLE_OR_AND.sub("", text.strip()))
