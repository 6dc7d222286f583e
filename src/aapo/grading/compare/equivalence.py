"""Deciding whether two normalised answers mean the same. This may never finish, so only worker processes call it.

Math-Verify would compare only a piece of a list, a tuple or an equation, so an answer is taken apart level by level:

    are_equivalent      an option's letter, qualifiers, and sets of real numbers
    _lists_equal        the items of a list
    _items_equal        an item's unit and percent sign
    _statements_equal   its label, and the sides of an equation
    _values_equal       clock times, words and tuples; anything else goes to SymPy
"""

import re
from collections.abc import Sequence

import sympy

from aapo.grading.compare import equations
from aapo.grading.compare.choices import parse_choice
from aapo.grading.compare.equations import has_unknowns, split_sides
from aapo.grading.compare.labels import find_labels, remove_label, rename_to_gold_variables, split_label
from aapo.grading.compare.parsing import parse_latex
from aapo.grading.compare.real_sets import has_unsolved_inequality, looks_like_a_set, parse_real_set, sets_equal
from aapo.grading.compare.symbolic import sympy_equal
from aapo.grading.compare.unevaluated import is_unevaluated
from aapo.grading.normalise.brackets import split_outer_brackets, split_top_level
from aapo.grading.normalise.clock_times import HOUR, parse_clock_time
from aapo.grading.normalise.items import Item, split_items
from aapo.grading.normalise.latex import compact_latex
from aapo.grading.normalise.qualifiers import split_qualifier

_PROSE_WORD = re.compile(r"(?<![\\\w{])[a-zA-Z]{3,}")
_SUCH_THAT = re.compile(r"\||\\mid|:")  # This marks set-builder form: \{x \mid x > 0\}.
_NUMBER_EQUALS_VARIABLE = re.compile(r"^(-?[\d.]+) ?= ?([a-zA-Z])$")  # 4 = x
_NUMBER_WITH_BASE = re.compile(r"\w+_\{?(\d+)\}?")  # 101_2


def can_parse(gold: str) -> bool:
    """Return whether a normalised gold is a set of reals, or has only clock times, words and maths that parses.

    An option's letter, qualifiers and units are ignored. Prose, with over three words of three letters or more, gives
    False.
    """
    gold = split_qualifier(parse_choice(gold).text)[0]
    if parse_real_set(gold):
        return True
    if len(_PROSE_WORD.findall(gold)) > 3:
        return False  # Prose would parse as a product of letters.
    return all(
        parse_clock_time(item.latex) or _as_word(item.latex) or parse_latex(item.latex) is not None
        for item in split_items(gold)
    )


def are_equivalent(gold: str, answer: str) -> bool:
    """Return whether a normalised answer means the same as the normalised gold, as "0.5" does for "1/2".

    A list may be in any order, and a label or a unit may be left out, so "8" matches "x = 8" and "8 km". Units are not
    converted. "(C) 63" is matched by its letter or its text. An answer that leaves work to do, as "43 + 32" does for
    75, is wrong. This may never finish, so only worker processes call it.
    """
    if compact_latex(gold) == compact_latex(answer):
        return True
    gold_letter, gold_text = parse_choice(gold)
    answer_letter, answer_text = parse_choice(answer)
    if gold_letter and answer_letter and (gold_letter != answer_letter or not (gold_text and answer_text)):
        return gold_letter == answer_letter
    if gold_letter and not gold_text and len(set(re.findall(r"\b[A-Ja-d]\b", answer))) > 1:
        return False  # "B = C" names two options.
    if answer_letter and answer_text and gold.strip("()") == answer_letter.lower():
        return True

    gold, gold_condition = split_qualifier(gold_text or gold)
    answer, answer_condition = split_qualifier(answer_text or answer)
    if gold_condition and answer_condition and gold_condition != answer_condition:
        return False
    if _equal_with_decimal_comma(gold, answer):
        return True
    if looks_like_a_set(gold) or looks_like_a_set(answer):
        gold_set, answer_set = parse_real_set(gold), parse_real_set(answer)
        if gold_set and answer_set:
            return sets_equal(gold_set, answer_set, allow_rounding="." in gold + answer)
        if has_unsolved_inequality(answer) and not has_unsolved_inequality(gold):
            return False
    return _lists_equal(gold, answer)


def _equal_with_decimal_comma(gold: str, answer: str) -> bool:
    """Return whether the two have the same digits, one with a decimal point and one with a comma: 2.75 and 2,75.

    A gold such as 1,22 or 0,25 is taken for a list. Its comma is decimal only if a zero and more digits follow it, as
    in 1,05, or if it stands between 0 and at least three digits, as in 0,125.
    """
    if re.fullmatch(r"-?\d+,\d+", answer):
        return gold == answer.replace(",", ".")
    return re.fullmatch(r"-?(?:0,\d{3,}|\d+,0\d+)", gold) is not None and answer == gold.replace(",", ".")


def _lists_equal(gold: str, answer: str) -> bool:
    """Return whether two answers have the same items, each written as a list, a finite set or a single value.

    Order matters only against a tuple, or if the answer leaves out the gold's labels: "x=1, y=2" is not "2, 1". The
    answer may repeat an item, give a single gold in several forms, or list the parts of a union.
    """
    gold_items, answer_items = _split_list_or_set(gold), _split_list_or_set(answer)
    if len(gold_items) == 1 and len(answer_items) > 1:
        gold_item = gold_items[0]
        if entries := _unpack_tuple(gold_item, len(answer_items)):
            return _equal_in_order(entries, answer_items)
        if "\\cup" in gold_item.latex:
            return _equals_union_of(remove_label(gold_item.latex), answer_items)
        return all(_items_equal(gold_item, item) for item in answer_items)  # One value may be given in several forms.
    if len(set(gold_items)) == len(gold_items) < len(answer_items):  # A repeated item is harmless.
        answer_items = list({compact_latex(item.latex): item for item in answer_items}.values())
    if len(answer_items) == 1 and len(gold_items) > 1 and (entries := _unpack_tuple(answer_items[0], len(gold_items))):
        return _equal_in_order(gold_items, entries)
    if len(find_labels(gold_items)) > 1 and not find_labels(answer_items):
        return _equal_in_order(gold_items, answer_items)  # "x=1, y=2" is not "2, 1".
    return _equal_in_any_order(gold_items, answer_items)


def _split_list_or_set(latex: str) -> list[Item]:
    r"""Return the items of a list or a finite set. In "k = 1, 2" the label belongs to all of them, and is dropped.

    "p=5, q=2; p=7, q=2" gives the two tuples (5, 2) and (7, 2). An empty set gives the one item \emptyset.
    """
    label, value = split_label(latex)
    outer = split_outer_brackets(value)
    if outer and outer.brackets == "{}" and not _SUCH_THAT.search(outer.inside):
        return split_items(outer.inside) or [Item(r"\emptyset")]
    is_label_shared = label and "=" not in value and len(split_top_level(value)) > 1
    items = split_items(value if is_label_shared else latex)
    return _group_solutions(items) or items


def _group_solutions(items: Sequence[Item]) -> list[Item] | None:
    """Group items into tuples if the same two or more labels repeat in the same order, and otherwise return None.

    "p=5, q=2; p=7, q=2" gives (5, 2) and (7, 2). Each tuple is in the alphabetical order of its labels.
    """
    labelled = [split_label(item.latex) for item in items]
    labels = [label for label, _ in labelled]
    size = len(find_labels(items))
    if not 1 < size < len(items) or None in labels or labels != labels[:size] * (len(items) // size):
        return None
    groups = [sorted(labelled[start : start + size]) for start in range(0, len(items), size)]
    return [Item(f"({', '.join(value for _, value in group)})") for group in groups]


def _unpack_tuple(item: Item, length: int) -> list[Item] | None:
    """Return the item's entries if, after any label, it has `length` of them in round brackets, and otherwise None."""
    outer = split_outer_brackets(remove_label(item.latex))
    if outer and outer.brackets == "()" and len(split_top_level(outer.inside)) == length:
        return split_items(outer.inside)
    return None


def _equals_union_of(gold: str, items: Sequence[Item]) -> bool:
    """Return whether the gold is the union of these intervals or inequalities."""
    parsed = [parse_latex(remove_label(item.latex)) for item in items]
    sets = [value.as_set() if isinstance(value, sympy.core.relational.Relational) else value for value in parsed]
    if not all(isinstance(value, sympy.Set) for value in sets):
        return False
    return sympy_equal(parse_latex(gold), sympy.Union(*sets), allow_rounding=False)


def _equal_in_order(gold_items: Sequence[Item], answer_items: Sequence[Item]) -> bool:
    """Return whether the lists are equally long, and the items at each position match in unit and value."""
    return len(gold_items) == len(answer_items) and all(map(_items_equal, gold_items, answer_items))


def _equal_in_any_order(gold_items: Sequence[Item], answer_items: Sequence[Item]) -> bool:
    """Return whether each gold item matches an answer item of its own in unit and value, with none left over."""
    if len(gold_items) != len(answer_items):
        return False
    unmatched = list(answer_items)
    for gold in gold_items:
        match = next((answer for answer in unmatched if _items_equal(gold, answer)), None)
        if match is None:
            return False
        unmatched.remove(match)
    return True


def _items_equal(gold: Item, answer: Item) -> bool:
    """Return whether two items have compatible units and equal values. 25% equals both 25 and 0.25.

    Either may leave out its unit, but units are not converted. An item may be labelled, or be an equation. An answer
    that equates different numbers, as "4 = 6 = 5" does, is wrong unless the gold does so too.
    """
    if gold.unit and answer.unit and not gold.unit.agrees_with(answer.unit):
        return False
    if any(one.is_percent and other.unit and other.unit.measures for one, other in [(gold, answer), (answer, gold)]):
        return False
    if equations.equates_different_numbers(answer) and not equations.equates_different_numbers(gold):
        return False
    if _statements_equal(gold.latex, answer.latex):
        return True
    if gold.is_percent == answer.is_percent:
        return False
    percent, plain = (gold, answer) if gold.is_percent else (answer, gold)
    return _values_equal(rf"\frac{{{remove_label(percent.latex)}}}{{100}}", remove_label(plain.latex))


def _statements_equal(gold: str, answer: str) -> bool:
    """Return whether two texts agree, where each is a value, a labelled value, a chain of values or an equation.

    The gold "x = 3" matches "3" and "x = 1 + 2 = 3", but neither "y = 3" nor the unsolved "2x - 6 = 0". Equations may
    be rearranged, so "y = 2x" matches "2x - y = 0".
    """
    gold, answer = equations.reduce_identity(gold), equations.reduce_identity(answer)
    answer = rename_to_gold_variables(gold, _NUMBER_EQUALS_VARIABLE.sub(r"\2 = \1", answer))
    gold_label, gold_value = split_label(gold)
    answer_label, answer_value = split_label(answer)
    gold_sides, answer_sides = split_sides(gold_value), split_sides(answer_value)
    if not gold_label and len(split_sides(answer)) == 1 and equations.gives_value_of_quantity(gold_sides):
        return _values_equal(gold_sides[-1], answer)

    gold_is_equation = not gold_label and len(gold_sides) > 1 and has_unknowns(*gold_sides)
    answer_is_equation = not answer_label and len(answer_sides) > 1 and has_unknowns(answer_sides[0])
    labels_differ = gold_label and answer_label and gold_label != answer_label
    if gold_is_equation or answer_is_equation or labels_differ:
        gold_equation, answer_equation = split_sides(gold), split_sides(answer)  # Here a label counts as a side.
        if len(gold_equation) > 1 and len(answer_equation) > 1:
            if equations.equations_equal(gold_equation, answer_equation):
                return not (
                    gold_label and answer_is_equation and equations.is_unsolved_equation(gold_sides, answer_sides)
                )
            # f(x) and y may name the same function, but x and y do not name the same unknown.
            if not (gold_label and answer_label) or len(gold_label) == len(answer_label) == 1:
                return False
        elif gold_is_equation or has_unknowns(*gold_sides) or answer_sides[-1] == "0":
            return False

    gold_results = gold_sides[-2:] if "\\approx" in gold_value else gold_sides[-1:]
    answer_results = equations.chain_results(answer_value)
    return any(_values_equal(expected, given) for expected in gold_results for given in answer_results)


def _values_equal(gold: str, answer: str) -> bool:
    """Return whether two single values, which have no label or unit, are equal. Empty values never are.

    A value may be maths, a tuple, a clock time or a word. If either has a decimal point, numbers need only agree to
    about six decimal places. An answer that leaves work to do, as "43 + 32" does for the gold 75, counts as unequal.
    """
    if compact_latex(gold) == compact_latex(answer):
        return bool(gold)
    if is_unevaluated(gold, answer):
        return False
    if (same_time := _compare_clock_times(gold, answer)) is not None:
        return same_time
    gold_word, answer_word = _as_word(gold), _as_word(answer)
    if gold_word and answer_word and (len(gold_word) > 3 or "\\text" in gold + answer or gold.isupper()):
        return gold_word == answer_word  # As a product of letters, "dare" would equal "read".
    gold_outer, answer_outer = split_outer_brackets(gold), split_outer_brackets(answer)
    if gold_outer and answer_outer and "," in gold_outer.inside and not _SUCH_THAT.search(gold + answer):
        if gold_outer.brackets != answer_outer.brackets:
            return False
        compare_entries = _equal_in_any_order if gold_outer.brackets == "{}" else _equal_in_order
        return compare_entries(split_items(gold_outer.inside), split_items(answer_outer.inside))
    gold_base, answer_base = _NUMBER_WITH_BASE.fullmatch(gold), _NUMBER_WITH_BASE.fullmatch(answer)
    if gold_base and answer_base and gold_base[1] != answer_base[1]:
        return False
    if gold.count(":") == answer.count(":") > 1:  # Ratios of three or more terms must match as text.
        return False
    return sympy_equal(parse_latex(gold), parse_latex(answer), allow_rounding="." in gold + answer)


def _compare_clock_times(gold: str, answer: str) -> bool | None:
    """Return whether two values are the same time of day, or None if they are not to be compared as times.

    They are compared if both are times, or if one is surely a time because it has a.m. or p.m. or is on the hour. So
    "9:00" and "9" give True, and "9:00" and "x" give False, but "4:30" and "4.5" give None.
    """
    gold_time, answer_time = parse_clock_time(gold), parse_clock_time(answer)
    # 4:30 may be a ratio, but 9:00 and 9 p.m. are surely times. Beside one of those, a bare 9 is an hour.
    if any(time and (time.has_am_or_pm or time.seconds % HOUR == 0) for time in (gold_time, answer_time)):
        gold_time = gold_time or parse_clock_time(f"{gold}:00")
        answer_time = answer_time or parse_clock_time(f"{answer}:00")
        if not (gold_time and answer_time):
            return False
    return gold_time.agrees_with(answer_time) if gold_time and answer_time else None


def _as_word(latex: str) -> str:
    r"""Return the value's letters in lower case, or "" if it has more than letters, spaces, \text and outer brackets.

    "\text{(New York)}" gives "newyork".
    """
    text = compact_latex(latex).strip("()")
    return text.lower() if text.isalpha() else ""
