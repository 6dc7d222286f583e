"""Taking the unit off a value, and comparing two units.

A unit is a measure (km/h) or the thing that is counted (apples). Names and months are not units.
"""

import re
from collections import Counter
from dataclasses import dataclass
from string import ascii_lowercase

from aapo.grading.normalise.dates import is_month
from aapo.grading.normalise.numerals import NUMBER_WORD

# Each entry is a measure's usual symbol, followed by its other spellings. Only the metric ones take a prefix.
_METRIC_MEASURES = [
    "m meter metre", "g gram gramme gm", "l L liter litre", "s second sec", "N newton", "J joule", "W watt",
    "V volt", "A ampere amp", "Hz hertz", "Pa pascal", "K kelvin", "mol mole", "eV electronvolt", "cal calorie",
    "Wh", "B byte", "ohm", "pc parsec", "yr year", "coulomb", "farad", "tesla",
]  # fmt: skip
_OTHER_MEASURES = [
    "in inch inches", "ft foot feet", "yd yard", "mi mile", "lb pound", "oz ounce", "ton tonne", "gal gallon",
    "qt quart", "pint", "cup", "tsp teaspoon", "tbsp tablespoon", "acre", "ha hectare", "atm atmosphere", "psi",
    "min minute 分钟", "h hr hour 小时", "day 天", "wk week", "month", "dollar usd", "cent", "euro eur",
    "rupee inr", "yuan 元", "yen", "deg degree 度", "rad radian", "unit", "rpm", "dB decibel", "AD CE",
    "torr", "gauss", "btu", "angstrom", "siemens", "weber", "lux", "erg", "bps", "Mbps", "Gbps",
    "m 米", "cm 厘米", "km 千米 公里", "g 克", "kg kilo 千克", "s 秒",
]  # fmt: skip
_PREFIXES = {"n": "nano", "μ": "micro", "M": "mega", "G": "giga", "T": "tera", "m": "milli", "c": "centi", "k": "kilo"}
_COMPOUNDS = {
    "mph": "mi/h", "kph": "km/h", "kmh": "km/h", "cc": "cm^3", "kilowatt hour": "kWh",
    "平方": "square ", "立方": "cubic ",
}  # fmt: skip
_TEMPERATURE_SCALES = {
    "c": "celsius", "centigrade": "celsius", "celsius": "celsius", "f": "fahrenheit", "fahrenheit": "fahrenheit",
}  # fmt: skip
_POWER_BEFORE = {"square": 2, "sq": 2, "cubic": 3, "cu": 3}
_POWER_AFTER = {"squared": 2, "cubed": 3}
_FILLER_WORDS = {"of", "the", "in", "total", "all", "altogether", "left", "remaining", "each", "exactly"}
_IRREGULAR_PLURALS = {
    "men": "man", "women": "woman", "children": "child", "people": "person", "teeth": "tooth", "mice": "mouse",
    "geese": "goose", "sheep": "sheep", "fish": "fish", "deer": "deer",
}  # fmt: skip
# Only these short symbols may follow a number without a space, since 2ad and 3mv are products.
_ATTACHABLE_SYMBOLS = {"mm", "cm", "km", "in", "ft", "yd", "mi", "kg", "lb", "oz", "ml", "hr", "yr"}

_FRACTION_WORDS = ["halves", "thirds", "fourths", "fifths", "sixths", "sevenths", "eighths", "ninths", "tenths"]
# These words multiply the number before them.
SCALE_WORDS = {
    "hundred": "10^{2}", "thousand": "10^{3}", "million": "10^{6}", "billion": "10^{9}", "trillion": "10^{12}",
    "dozen": "12^{1}", "hundredths": "1/100", "thousandths": "1/1000",
    **{word: f"1/{denominator}" for denominator, word in enumerate(_FRACTION_WORDS, 2)},
}  # fmt: skip

_POWER = r"(?: ?\^ ?\{? ?-?\d ?\}?)?"
_TEXT = r"\\text ?\{(?:[^{}]|\{[^{}]*\})*\}"
# This matches the end of "3 \text{ m}/\text{s}^2" and of "14个".
_TRAILING_TEXT = re.compile(
    rf"(?:\\mu ?)?{_TEXT}{_POWER}(?: ?(?:/|\\cdot)? ?{_TEXT}{_POWER}){{0,5}}$|[\u4e00-\u9fff]{{1,4}}$"
)
# This matches the end of "6 ripe pears" and of "8km".
_TRAILING_WORDS = re.compile(
    rf"(?:(?<=[\d}})]) ?|(?<=\\pi) )(?P<unit>(?P<first>[^\W\d_]+)(?:(?:[-/]|\.? )[^\W\d_]+){{0,3}}{_POWER})$"
)
# This matches the end of "14 (square feet)".
_TRAILING_BRACKETS = re.compile(rf"(?<=[\w}})]) ?\( ?({_TEXT}{_POWER}|[^\W\d_][^()\d^]{{0,40}}{_POWER}) ?\)$")
_TRAILING_DEGREES = re.compile(r"\^\{\\circ\} ?[CF]?$")
# These words change a value or doubt it, and do not measure it: "6 or more", "3 and a half", "9 squared".
_NOT_A_UNIT = re.compile(
    r"\b(?:not|no|than|least|most|wrong|incorrect|if|unless|for|or|maybe|perhaps|possibly|otherwise|plus|minus"
    rf"|negative|below|above|factorial|pi|root|mod|bce?|{NUMBER_WORD}|tens|hundreds?|thousands?|[mb]illions?|dozens"
    r"|half|(?:eleven|twelf|\w+teen|\w+tie|\w+illion)ths?|doubled|halved|tripled)\b"
    r"|^(?:squared|cubed)|^(?:third|(?:four|fif|six|seven|eigh|nin|ten|hundred|thousand)th)$"
    r"|(?<![\^\d-])\d|\d\d|[十百千半]$|以[上下]"
)
_UNIT_TOKEN = re.compile(r"\^-?\d|/|[^\W\d_]+")  # A token is a power, a slash or a word.
_SCIENTIFIC_NUMBER = re.compile(r"-?[\d.]+(?: ?\\times ?10\^\{?-?\d+\}?)?")
# A bare dollar sign counts only if no other follows it, since a pair of them delimits maths.
_CURRENCY_SIGN = re.compile(r"[€£¥₹]|(?<=\\)\$|^\$(?=\d[^$]*$)")


def _build_symbol_table() -> dict[str, str]:
    """Map each spelling of a measure to its usual symbol, as "kilometre" to "km"."""
    metric = [entry.split() for entry in _METRIC_MEASURES]
    prefixed = [
        [short + spellings[0], *((short if len(spelling) < 3 else long) + spelling for spelling in spellings)]
        for short, long in _PREFIXES.items()
        for spellings in metric
    ]
    measures = [*prefixed, *metric, *(entry.split() for entry in _OTHER_MEASURES)]
    exact = {spelling: spellings[0] for spellings in measures for spelling in spellings}
    lower_case = {spelling.lower(): symbol for spelling, symbol in exact.items() if len(spelling) > 1}
    return lower_case | exact


_SYMBOLS = _build_symbol_table()


@dataclass(frozen=True)
class Unit:
    """A parsed unit. "apples per day" has the measure ("day", -1) and the stem of "apples" as its noun."""

    measures: frozenset[tuple[str, int]]  # Each is a symbol with its power.
    nouns: frozenset[str]
    is_title: bool = False  # The words are capitalised, as in "12 Monkeys".

    def agrees_with(self, other: "Unit") -> bool:
        """Return whether the two can be the same unit.

        If both have measures, those must be equal, though "units" matches any measure. Otherwise they must share a
        noun. Only one of them may have further nouns, as "red apples" has beside "apples".
        """
        if self.measures and other.measures:
            if self.measures != other.measures and "unit" not in dict(self.measures | other.measures):
                return False
        elif not self.nouns & other.nouns:
            return False
        return self.nouns <= other.nouns or other.nouns <= self.nouns


def split_unit(latex: str) -> tuple[str, Unit | None]:
    """Split a normalised item into its value and its unit, if it has one: "8 km" gives "8" and the unit km.

    Degrees and counted things, as in "6 ripe pears", are units too. Products ("2ab"), names ("10 Downing Street") and
    words that change the value ("6 or more") are not, and the text is then returned whole with None.
    """
    if re.match(r"\d{1,2}:\d\d", latex):
        return latex, None  # The words after a clock time belong to it.
    unit_text = ""
    if match := _TRAILING_TEXT.search(latex) or _find_plain_unit(latex) or _find_bracketed_unit(latex):
        value, words = latex[: match.start()].strip(), _strip_unit_markup(match[0])
        if re.search(r"[a-zA-Z\d})\]]$", value) and not _NOT_A_UNIT.search(words.lower()) and not _is_name(words):
            latex, unit_text = value, words
    if match := _TRAILING_DEGREES.search(latex):
        temperature_scale = match[0].rpartition("}")[2]
        latex, unit_text = latex[: match.start()].strip(), f"deg {temperature_scale} {unit_text}"
    return latex, parse_unit(unit_text)


def parse_unit(text: str) -> Unit | None:
    """Parse plain text such as "metres per second squared" or "ripe pears" into a unit.

    Any word that is not a known measure becomes a noun. Return None if the text has only fillers, such as "in total".
    """
    for compound, expansion in _COMPOUNDS.items():
        text = re.sub(rf"(?i)(?<![a-z]){compound}s?(?![a-z])", expansion, text)
    measures: Counter[str] = Counter()
    nouns: set[str] = set()
    tokens = _UNIT_TOKEN.findall(text)
    sign = power_before = 1
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        lower = token.lower()
        # "in" is the inch unless a word follows it.
        is_filler = lower in _FILLER_WORDS and (lower != "in" or following.isalpha()) and following != "per"
        if lower in ("/", "per") or (lower in ("a", "an") and following):
            sign = -1
        elif lower in _POWER_BEFORE and following:
            power_before = _POWER_BEFORE[lower]
        elif is_filler or token.startswith("^") or lower in _POWER_AFTER:
            continue
        elif symbol := _measure_symbol(token):
            power_after = int(following[1:]) if following.startswith("^") else _POWER_AFTER.get(following, 1)
            measures[symbol] += sign * power_before * power_after
            power_before = 1
        elif re.match("[\u4e00-\u9fff]", token):
            nouns.update(token)  # Each Chinese character counts as a noun.
        else:
            nouns.add(_TEMPERATURE_SCALES.get(lower) or _noun_stem(lower))
    if not measures and not nouns:
        return None
    is_title = bool(nouns - set(_TEMPERATURE_SCALES.values())) and _is_title_case(tokens)
    return Unit(frozenset(measures.items()), frozenset(nouns), is_title)


def currencies_differ(gold: str, answer: str) -> bool:
    """Return whether both texts have currency signs, and share none. Call this before `normalise_latex` drops them."""
    gold_signs, answer_signs = set(_CURRENCY_SIGN.findall(gold)), set(_CURRENCY_SIGN.findall(answer))
    return bool(gold_signs and answer_signs and not gold_signs & answer_signs)


def is_word(letters: str) -> bool:
    """Guess whether these letters are a word, and not a product of variables such as xy, mgh or abc.

    In ASCII, a word has at least two letters and a vowel, and is not a run of the alphabet, as even "no" is. A y counts
    as a vowel after any letter but x. Other letters are a word unless they are one or two Greek variables, such as αβ.
    """
    if not letters.isascii():
        return len(letters) > 2 or re.fullmatch("[a-zA-Zα-ωΑ-Ω]+", letters) is None
    has_vowel = re.search("(?i)[aeiou]|[^x]y", letters) is not None
    return len(letters) > 1 and has_vowel and letters.lower() not in ascii_lowercase


def _strip_unit_markup(latex: str) -> str:
    r"""Return a unit as plain text: "\mu \text{m}^{2}" gives "μm^2"."""
    text = re.sub(r"\\mu ?(?:\\text ?\{ ?)?", "μ", latex)
    return re.sub(r"\\text|\\cdot|[{}().]|(?<=\^) ", "", text).strip()


def _is_title_case(words: list[str]) -> bool:
    """Return whether the first and the last word are both capitalised words, as "Men" is but "A" and "USA" are not."""
    return all(word.istitle() and is_word(word) for word in (words[0], words[-1]))


def _measure_symbol(word: str) -> str | None:
    """Return the usual symbol of the measure that the word names, if any: "Metres" gives "m"."""
    singular = word.lower().removesuffix("s")
    return _SYMBOLS.get(word) or _SYMBOLS.get(word.lower()) or (_SYMBOLS.get(singular) if len(word) > 2 else None)


def _noun_stem(noun: str) -> str:
    """Strip a noun's ending, so that a singular matches its plural: "berry" and "berries" both give "berr"."""
    return re.sub(r"s*(?:ie|y|e)?s?$", "", _IRREGULAR_PLURALS.get(noun, noun), count=1)


def _is_name(text: str) -> bool:
    """Return whether the text is a name such as "April" or "Downing Street", unlike "Newtons" or "Lego Sets".

    A name begins with a month, or else is in title case, does not begin with a measure, and does not end in a
    temperature scale or a plural. Any word that ends in s is taken for a plural.
    """
    words = text.split()
    if not words:
        return False
    if is_month(words[0]):
        return True
    if _measure_symbol(words[0]) or not _is_title_case(words):
        return False
    is_plural = words[-1].endswith("s") or words[-1].lower() in _IRREGULAR_PLURALS
    return not (is_plural or words[-1].lower() in _TEMPERATURE_SCALES)


def _find_bracketed_unit(latex: str) -> re.Match[str] | None:
    """Find a unit in brackets after a number, as in "31 (marbles)". 2(ab) and 3(x + y) are products, and have none."""
    match = _TRAILING_BRACKETS.search(latex)
    if match is None or not re.search(r"\d", latex[: match.start()]):
        return None
    first_word = re.split(r"[ /^]", match[1])[0]
    is_spaced = match[0].startswith(" ")
    is_measure = first_word.lower() in _ATTACHABLE_SYMBOLS or (is_spaced and _measure_symbol(first_word))
    is_noun = re.match(r"\\text|[\u4e00-\u9fff]|(?=[a-z]*[aeiouy])[a-z]{3}", first_word.lower())
    return match if is_measure or is_noun else None


def _find_plain_unit(latex: str) -> re.Match[str] | None:
    """Find a measure or words in plain letters that end the text after a number, as in "8km" and "6 ripe pears".

    2ab is a product, and has none. A symbol of one letter needs a bare number and a space before it, so "5 m" has a
    unit, but "5m" and "x + 2 m" do not.
    """
    match = _TRAILING_WORDS.search(latex)
    if match is None:
        return None
    value, unit, first_word = latex[: match.start()], match["unit"], match["first"]
    is_spaced = match[0].startswith(" ")
    is_measure = bool(_measure_symbol(first_word)) or first_word.lower() in _COMPOUNDS or first_word in _POWER_BEFORE
    if len(first_word) == 1:  # "5 m" is a length, but "2 m v" and "x + 2 m" are products.
        is_symbol = is_measure and first_word not in "AB" and not re.search(r"[ -]\w\b|/[^sh]\b", unit)
        is_temperature = unit in ("C", "F") and value.endswith("circ}")
        is_unit = is_temperature or (is_spaced and is_symbol and _SCIENTIFIC_NUMBER.fullmatch(value) is not None)
    elif is_spaced:
        is_unit = is_measure or (len(first_word) > 2 and is_word(first_word))
    else:
        is_long_measure = is_measure and len(first_word) > 2 and first_word != "mgs"  # In physics, mgs is a product.
        is_unit = is_long_measure or first_word.lower() in _ATTACHABLE_SYMBOLS
    return match if is_unit else None
