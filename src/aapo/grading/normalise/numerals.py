"""Converting whole numbers that are spelt out in English to digits."""

import re

_VALUES = [*range(20), *range(20, 100, 10)]
_CARDINAL_WORDS = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen
    sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety"""
_ORDINAL_WORDS = """zeroth first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth thirteenth
    fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth thirtieth fortieth fiftieth sixtieth
    seventieth eightieth ninetieth"""
_CARDINALS = dict(zip(_CARDINAL_WORDS.split(), _VALUES, strict=True))
_ORDINALS = dict(zip(_ORDINAL_WORDS.split(), _VALUES, strict=True))
_SCALES = {"thousand": 10**3, "million": 10**6, "billion": 10**9}


def _pattern_below_100(last_words: dict[str, int]) -> str:
    """Return a regex for the spelt numbers below 100 whose last word is one of these, as in "twenty-first"."""
    tens = "|".join(word for word, value in _CARDINALS.items() if value >= 20)
    ones = "|".join(word for word, value in last_words.items() if 0 < value < 10)
    return rf"(?:(?:{tens})[- ](?:{ones})|{'|'.join(last_words)})\b"


NUMBER_WORD = "|".join(_CARDINALS)
_BELOW_100 = _pattern_below_100(_CARDINALS)
_HUNDREDS = rf"{_BELOW_100}(?: hundred\b(?: (?:and )?{_BELOW_100})?)?"  # three hundred and five
_SCALE = rf"(?:{'|'.join(_SCALES)})\b"
SPELT_NUMBER = rf"(?ai:\b{_HUNDREDS}(?: {_SCALE},? (?:and )?{_HUNDREDS}){{0,3}}(?: {_SCALE})?)"
_CARDINAL = re.compile(SPELT_NUMBER)
_ORDINAL = re.compile(rf"(?ai)\b{_pattern_below_100(_ORDINALS)}")


def numbers_to_digits(text: str) -> str:
    """Write the spelt whole numbers in digits: "twenty-one" gives "21", and "twenty-first" gives "21st".

    Ordinals are understood only below 100, and "a hundred" is left as it is.
    """
    text = _ORDINAL.sub(lambda spelt: f"{_parse_spelt_number(spelt[0])}{spelt[0][-2:]}", text)
    return _CARDINAL.sub(lambda spelt: str(_parse_spelt_number(spelt[0])), text)


def quantity_to_digits(text: str) -> str:
    """Turn "three apples" into "3 apples", and "three" into "3".

    Text is returned unchanged unless it begins with a spelt number and holds no other number.
    """
    number = _CARDINAL.match(text)
    if number is None:
        return text
    rest = text[number.end() :]
    is_quantity = re.fullmatch(r"(?: [^\d\n]+|\.)?", rest) and not _CARDINAL.search(rest)
    return f"{_parse_spelt_number(number[0])}{rest}" if is_quantity else text


def _parse_spelt_number(spelt: str) -> int:
    """Return the value of a spelt number: "three hundred and five" gives 305, and "twenty-first" gives 21."""
    total = group = 0
    for word in re.findall("[a-z]+", spelt.lower()):
        if word == "hundred":
            group *= 100
        elif word in _SCALES:
            total += group * _SCALES[word]
            group = 0
        elif word != "and":
            group += _CARDINALS[word] if word in _CARDINALS else _ORDINALS[word]
    return total + group
