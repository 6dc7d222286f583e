"""Taking the unit off a value, and comparing two units.

A unit is a measure (km/h) or the thing that is counted (apples). Names and months are not units.
"""

import re
from collections import Counter
from dataclasses import dataclass
from string import ascii_lowercase

from aapo.grading.normalise.dates import is_month
from aapo.grading.normalise.numerals import NUMBER_WORD

_METRIC = [
    "m meter metre", "g gram gramme gm", "l L liter litre", "s second sec", "N newton", "J joule", "W watt",
    "V volt", "A ampere amp", "Hz hertz", "Pa pascal", "K kelvin", "mol mole", "eV electronvolt", "cal calorie",
    "Wh", "B byte", "ohm", "pc parsec", "yr year", "coulomb", "farad", "tesla",
]  # fmt: skip
_PREFIXES = {"n": "nano", "μ": "micro", "M": "mega", "G": "giga", "T": "tera", "m": "milli", "c": "centi", "k": "kilo"}
_OTHERS = [
    "in inch inches", "ft foot feet", "yd yard", "mi mile", "lb pound", "oz ounce", "ton tonne", "gal gallon",
    "qt quart", "pint", "cup", "tsp teaspoon", "tbsp tablespoon", "acre", "ha hectare", "atm atmosphere", "psi",
    "min minute 分钟", "h hr hour 小时", "day 天", "wk week", "month", "dollar usd", "cent", "euro eur",
    "rupee inr", "yuan 元", "yen", "deg degree 度", "rad radian", "unit", "rpm", "dB decibel", "AD CE",
    "torr", "gauss", "btu", "angstrom", "siemens", "weber", "lux", "erg", "bps", "Mbps", "Gbps",
    "m 米", "cm 厘米", "km 千米 公里", "g 克", "kg kilo 千克", "s 秒",
]  # fmt: skip
_COMPOUNDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "cc": "cm^3", "kilowatt hour": "kWh", "平方": "square "}
_COMPOUNDS |= {"立方": "cubic "}
_TEMPERATURES = {"c": "celsius", "centigrade": "celsius", "celsius": "celsius", "f": "fahrenheit"}
_TEMPERATURES |= {"fahrenheit": "fahrenheit"}
_POWER_BEFORE, _POWER_AFTER = {"square": 2, "sq": 2, "cubic": 3, "cu": 3}, {"squared": 2, "cubed": 3}
_FILLER = {"of", "the", "in", "total", "all", "altogether", "left", "remaining", "each", "exactly"}
_PLURALS = {"men": "man", "women": "woman", "children": "child", "people": "person", "teeth": "tooth"}
_PLURALS |= {"mice": "mouse", "geese": "goose", "sheep": "sheep", "fish": "fish", "deer": "deer"}
# Only these may touch the number, since 2ad and 3mv are products.
_ATTACHED = {"mm", "cm", "km", "in", "ft", "yd", "mi", "kg", "lb", "oz", "ml", "hr", "yr"}

# Words that multiply the number before them.
SCALE_WORDS = {"hundred": "10^{2}", "thousand": "10^{3}", "million": "10^{6}", "billion": "10^{9}"}
SCALE_WORDS |= {"trillion": "10^{12}", "dozen": "12^{1}", "hundredths": "1/100", "thousandths": "1/1000"}
_PARTS = ["halves", "thirds", "fourths", "fifths", "sixths", "sevenths", "eighths", "ninths", "tenths"]
SCALE_WORDS |= {part: f"1/{size}" for size, part in enumerate(_PARTS, 2)}

_POWER = r"(?: ?\^ ?\{? ?-?\d ?\}?)?"
_TEXT = r"\\text ?\{(?:[^{}]|\{[^{}]*\})*\}"
_WRITTEN = re.compile(
    rf"(?:\\mu ?)?{_TEXT}{_POWER}(?: ?(?:/|\\cdot)? ?{_TEXT}{_POWER}){{0,5}}$|[\u4e00-\u9fff]{{1,4}}$"
)
_WORDS = re.compile(
    rf"(?:(?<=[\d}})]) ?|(?<=\\pi) )(?P<unit>(?P<first>[^\W\d_]+)(?:(?:[-/]|\.? )[^\W\d_]+){{0,3}}{_POWER})$"
)
_BRACKETED = re.compile(rf"(?<=[\w}})]) ?\( ?({_TEXT}{_POWER}|[^\W\d_][^()\d^]{{0,40}}{_POWER}) ?\)$")
_DEGREES = re.compile(r"\^\{\\circ\} ?[CF]?$")
# Words that change a value, or doubt it, instead of measuring it.
_NOT_UNITS = re.compile(
    r"\b(?:not|no|than|least|most|wrong|incorrect|if|unless|for|or|maybe|perhaps|possibly|otherwise|plus|minus"
    rf"|negative|below|above|factorial|pi|root|mod|bce?|{NUMBER_WORD}|tens|hundreds?|thousands?|[mb]illions?|dozens"
    r"|half|(?:eleven|twelf|\w+teen|\w+tie|\w+illion)ths?|doubled|halved|tripled)\b"
    r"|^(?:squared|cubed)|^(?:third|(?:four|fif|six|seven|eigh|nin|ten|hundred|thousand)th)$"
    r"|(?<![\^\d-])\d|\d\d|[十百千半]$|以[上下]"
)


def _symbols() -> dict[str, str]:
    """The usual symbol for each spelling of a measure."""
    metric = [line.split() for line in _METRIC]
    lines = [
        [short + spellings[0], *((short if len(one) < 3 else long) + one for one in spellings)]
        for short, long in _PREFIXES.items()
        for spellings in metric
    ]
    lines += [*metric, *map(str.split, _OTHERS)]
    exact = {spelling: line[0] for line in lines for spelling in line}
    return {spelling.lower(): symbol for spelling, symbol in exact.items() if len(spelling) > 1} | exact


_SYMBOLS = _symbols()


@dataclass(frozen=True)
class Unit:
    measures: frozenset[tuple[str, int]]  # each symbol with its power
    nouns: frozenset[str]
    is_title: bool = False  # it is capitalised, as in "12 Monkeys"

    def agrees_with(self, other: "Unit") -> bool:
        """Measures must be the same, and "units" stands for any. One side may add words: red apples are apples."""
        if self.measures and other.measures:
            if self.measures != other.measures and "unit" not in dict(self.measures | other.measures):
                return False
        elif not self.nouns & other.nouns:
            return False
        return self.nouns <= other.nouns or other.nouns <= self.nouns


def split_unit(latex: str) -> tuple[str, Unit | None]:
    """The value, and its unit if it has one."""
    if re.match(r"\d{1,2}:\d\d", latex):
        return latex, None  # the words after a clock time belong to it
    written = ""
    if match := _WRITTEN.search(latex) or _plain_words(latex) or _bracketed_words(latex):
        value = latex[: match.start()].strip()
        words = re.sub(r"\\text|\\cdot|[{}().]|(?<=\^) ", "", re.sub(r"\\mu ?(?:\\text ?\{ ?)?", "μ", match[0])).strip()
        if re.search(r"[a-zA-Z\d})\]]$", value) and not _NOT_UNITS.search(words.lower()) and not _is_name(words):
            latex, written = value, words
    if match := _DEGREES.search(latex):
        latex, written = latex[: match.start()].strip(), f"deg {match[0].rpartition('}')[2]} {written}"
    return latex, read_unit(written)


def read_unit(text: str) -> Unit | None:
    for compound, spelled_out in _COMPOUNDS.items():
        text = re.sub(rf"(?i)(?<![a-z]){compound}s?(?![a-z])", spelled_out, text)
    measures: Counter[str] = Counter()
    nouns: set[str] = set()
    words = re.findall(r"\^-?\d|/|[^\W\d_]+", text)
    sign, power = 1, 1
    for word, following in zip(words, [*words[1:], ""], strict=False):
        lower, raised = word.lower(), int(following[1:]) if following[:1] == "^" else _POWER_AFTER.get(following, 1)
        is_filler = lower in _FILLER and (lower != "in" or following.isalpha()) and following != "per"
        if lower in ("/", "per") or (lower in ("a", "an") and following):
            sign = -1
        elif lower in _POWER_BEFORE and following:
            power = _POWER_BEFORE[lower]
        elif is_filler or word[0] == "^" or lower in _POWER_AFTER:
            continue
        elif symbol := _symbol(word):
            measures[symbol] += sign * power * raised
            power = 1
        else:
            nouns.update(word if re.match("[\u4e00-\u9fff]", word) else [_TEMPERATURES.get(lower) or _singular(lower)])
    is_title = bool(nouns - {*_TEMPERATURES.values()}) and all(map(_is_capitalised, (words[0], words[-1])))
    return Unit(frozenset(measures.items()), frozenset(nouns), is_title) if measures or nouns else None


def currencies_differ(gold: str, answer: str) -> bool:
    """These signs stand before the value. A dollar sign that is closed again marks maths instead."""
    ours, theirs = ({*re.findall(r"[€£¥₹]|(?<=\\)\$|^\$(?=\d[^$]*$)", text)} for text in (gold, answer))
    return bool(ours and theirs and not ours & theirs)


def is_word(letters: str) -> bool:
    """Whether these letters can be read aloud, unlike the products xy, mgh and abc."""
    if not letters.isascii():
        return len(letters) > 2 or re.fullmatch("[a-zA-Zα-ωΑ-Ω]+", letters) is None
    has_vowel = re.search("(?i)[aeiou]|[^x]y", letters) is not None
    return len(letters) > 1 and has_vowel and letters.lower() not in ascii_lowercase


def _is_capitalised(word: str) -> bool:
    return word.istitle() and is_word(word)


def _symbol(word: str) -> str | None:
    singular = word.lower().removesuffix("s")
    return _SYMBOLS.get(word) or _SYMBOLS.get(word.lower()) or (_SYMBOLS.get(singular) if len(word) > 2 else None)


def _singular(noun: str) -> str:
    """A stem that the singular and the plural share."""
    return re.sub(r"(?:ie|y|e|(?<=s)se|s)?s?$", "", _PLURALS.get(noun, noun), count=1)


def _is_name(text: str) -> bool:
    """As "April" and "Downing Street" are. "Newtons" is a measure, and "Lego Sets" are counted."""
    words = text.split()
    if not words or is_month(words[0]):
        return bool(words)
    if _symbol(words[0]) or not all(_is_capitalised(word) for word in (words[0], words[-1])):
        return False
    is_plural = words[-1].endswith("s") or words[-1].lower() in _PLURALS
    return not (is_plural or words[-1].lower() in _TEMPERATURES)


def _bracketed_words(latex: str) -> re.Match[str] | None:
    """As in "31 (marbles)"; 2(ab) and 3(x + y) are products."""
    match = _BRACKETED.search(latex)
    if match is None or not re.search(r"\d", latex[: match.start()]):
        return None
    first = re.split(r"[ /^]", match[1])[0]
    is_spaced = match[0].startswith(" ")
    is_measure = first.lower() in _ATTACHED or (is_spaced and _symbol(first))
    is_noun = re.match(r"\\text|[\u4e00-\u9fff]|(?=[a-z]*[aeiouy])[a-z]{3}", first.lower())
    return match if is_measure or is_noun else None


def _plain_words(latex: str) -> re.Match[str] | None:
    """Letters after a number are a unit if they are a measure or a word; 2ab is a product."""
    match = _WORDS.search(latex)
    if match is None:
        return None
    first, is_spaced = match["first"], match[0].startswith(" ")
    is_measure = bool(_symbol(first)) or first.lower() in _COMPOUNDS or first in _POWER_BEFORE
    if len(first) == 1:  # "5 m" is a length, but "2 m v" and "x + 2 m" are products
        follows_a_number = re.fullmatch(r"-?[\d.]+(?: ?\\times ?10\^\{?-?\d+\}?)?", latex[: match.start()])
        is_symbol = is_measure and first not in "AB" and not re.search(r"[ -]\w\b|/[^sh]\b", match["unit"])
        is_temperature = first in "CF" and match["unit"] == first and latex[: match.start()].endswith("circ}")
        return match if (is_spaced and follows_a_number and is_symbol) or is_temperature else None
    if not is_spaced:
        return match if first.lower() in _ATTACHED or (is_measure and len(first) > 2 and first != "mgs") else None
    return match if is_measure or (len(first) > 2 and is_word(first)) else None
