"""Taking the unit off a value."""

import re

_SPELLINGS = [
    "mm millimeter millimetre", "cm centimeter centimetre", "m meter metre", "km kilometer kilometre",
    "in inch inches", "ft foot feet", "yd yard", "mi mile", "mg milligram", "g gram", "kg kilogram",
    "lb pound", "oz ounce", "ml milliliter millilitre", "l liter litre", "gal gallon", "s sec second",
    "min minute", "h hr hour", "day", "week", "month", "yr year", "dollar usd", "cent", "deg degree",
    "rad radian",
]  # fmt: skip
_KNOWN = {word: line.split()[0] for line in _SPELLINGS for word in line.split()}
_POWER = r"(?: ?\^ ?\{? ?-?\d ?\}?)?"
_TEXT = r"\\text ?\{(?:[^{}]|\{[^{}]*\})*\}"
_WRITTEN = re.compile(rf"(?:\\mu ?)?{_TEXT}{_POWER}(?: ?(?:/|\\cdot)? ?{_TEXT}{_POWER}){{0,5}}$")
_WORDS = re.compile(rf"(?<=[\d}})]) ?(?P<unit>[a-zA-Z]{{2,}}(?:[ /][a-zA-Z]+){{0,3}}{_POWER})$")
_DEGREES = re.compile(r"\^\{\\circ\} ?[CF]?$")
# Words that change a value instead of measuring it.
_NOT_UNITS = re.compile(r"\b(?:not|no|more|less|least|most|squared|cubed|factorial|pi|half|if|for)\b|\d\d|^\d")


def split_unit(latex: str) -> tuple[str, str | None]:
    """The value, and its unit's usual name if it is one that we know."""
    if re.match(r"\d{1,2}:\d\d", latex):
        return latex, None  # a.m. and p.m. belong to the time
    unit = None
    if match := _WRITTEN.search(latex) or _plain_words(latex):
        value = latex[: match.start()].strip()
        words = re.sub(r"\\text|[{}.]", "", match[0]).strip().lower()
        if re.search(r"[\w})\]]$", value) and not value.endswith("_") and not _NOT_UNITS.search(words):
            latex, unit = value, _KNOWN.get(words) or _KNOWN.get(words.removesuffix("s"))
    if match := _DEGREES.search(latex):
        latex, unit = latex[: match.start()].strip(), "deg"
    return latex, unit


def _plain_words(latex: str) -> re.Match[str] | None:
    """Letters after a number are a unit if they are a known one or a word; 2ab is a product."""
    match = _WORDS.search(latex)
    if match is None:
        return None
    first = re.split(r"[ /^]", match["unit"])[0].lower()
    is_word = match[0].startswith(" ") and len(first) > 3 and re.search("[aeiou]", first)
    return match if (first in _KNOWN and first != "mg") or first == "mph" or is_word else None
