"""Splitting a normalised answer into the items of its list."""

import re
from dataclasses import dataclass

from aapo.grading.normalise.brackets import split_top_level
from aapo.grading.normalise.clock_times import parse_clock_time
from aapo.grading.normalise.units import Unit, split_unit

_PLUS_MINUS = re.compile(r"\\pm(?![a-z])")
_MINUS_PLUS = re.compile(r"\\mp(?![a-z])")


@dataclass(frozen=True)
class Item:
    """One value of an answer, with its unit or percent sign taken off. Most answers have a single item."""

    latex: str
    unit: Unit | None = None
    is_percent: bool = False


def split_items(latex: str) -> list[Item]:
    r"""Split a normalised answer at the commas, semicolons, \lor and \land outside brackets, and return its items.

    Each item's unit or percent sign is taken off its value. A value with \pm gives two items, one for each sign.
    """
    items = []
    for text in split_top_level(latex):
        value, unit = (text, None) if parse_clock_time(text) else split_unit(text.removesuffix("\\%").strip())
        with_plus = _MINUS_PLUS.sub("-", _PLUS_MINUS.sub("+", value))
        with_minus = _MINUS_PLUS.sub("+", _PLUS_MINUS.sub("-", value))
        items += [Item(signed, unit, text.endswith("\\%")) for signed in dict.fromkeys([with_plus, with_minus])]
    return items
