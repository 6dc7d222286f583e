"""Whole numbers that are spelt out in English."""

import re

_VALUES = [*range(20), *range(20, 100, 10)]
_COUNTING = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen
    seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety"""
_ORDERING = """zeroth first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth thirteenth
    fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth thirtieth fortieth fiftieth sixtieth
    seventieth eightieth ninetieth"""
_CARDINALS = dict(zip(_COUNTING.split(), _VALUES, strict=True))
_ORDINALS = dict(zip(_ORDERING.split(), _VALUES, strict=True))
_GROUPS = {"thousand": 10**3, "million": 10**6, "billion": 10**9}


def _below_a_hundred(last_words: dict[str, int]) -> str:
    tens = "|".join(word for word, value in _CARDINALS.items() if value >= 20)
    ones = "|".join(word for word, value in last_words.items() if 0 < value < 10)
    return rf"(?:(?:{tens})[- ](?:{ones})|{'|'.join(last_words)})\b"


NUMBER_WORD = "|".join(_CARDINALS)
_SMALL, _GROUP = _below_a_hundred(_CARDINALS), rf"(?:{'|'.join(_GROUPS)})\b"
_HUNDREDS = rf"{_SMALL}(?: hundred\b(?: (?:and )?{_SMALL})?)?"
SPELT_NUMBER = rf"(?ai:\b{_HUNDREDS}(?: {_GROUP},? (?:and )?{_HUNDREDS}){{0,3}}(?: {_GROUP})?)"
_CARDINAL = re.compile(SPELT_NUMBER)
_ORDINAL = re.compile(rf"(?ai)\b{_below_a_hundred(_ORDINALS)}")


def in_digits(text: str) -> str:
    """The text with 21 for "twenty-one" and 21st for "twenty-first"."""
    text = _ORDINAL.sub(lambda spelt: f"{_value(spelt[0])}{spelt[0][-2:]}", text)
    return _CARDINAL.sub(lambda spelt: str(_value(spelt[0])), text)


def quantity_in_digits(text: str) -> str:
    """A quantity such as "three apples" with its number in digits. Any other text is left as it is."""
    number = _CARDINAL.match(text)
    if number is None:
        return text
    rest = text[number.end() :]
    is_quantity = re.fullmatch(r"(?: [^\d\n]+|\.)?", rest) and not _CARDINAL.search(rest)
    return f"{_value(number[0])}{rest}" if is_quantity else text


def _value(spelt: str) -> int:
    total, group = 0, 0
    for word in re.findall("[a-z]+", spelt.lower()):
        if word == "hundred":
            group *= 100
        elif word in _GROUPS:
            total, group = total + group * _GROUPS[word], 0
        elif word != "and":
            group += _CARDINALS[word] if word in _CARDINALS else _ORDINALS[word]
    return total + group
