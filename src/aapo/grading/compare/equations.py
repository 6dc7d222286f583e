"""Equations, and chains of values joined by = or ≈. This may never finish, so only worker processes call it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import sympy

from aapo.grading.compare.labels import split_label
from aapo.grading.compare.numbers import rounds_to
from aapo.grading.compare.parsing import find_unknowns, parse_exact_expressions
from aapo.grading.compare.symbolic import evaluate_at_test_point
from aapo.grading.normalise.items import Item, split_items
from aapo.grading.normalise.latex import compact_latex

_BRACE_OR_EQUALS = re.compile(r"[{}]|(?<![<>!])=|\\approx")
_ARITHMETIC = re.compile(r"(?:[-+*/^\d.(){} ]|\\(?:frac|sqrt|cdot|times|div))+")
_BRACKET_AFTER_FACTOR = re.compile(r"(?<=[\d)}]) ?\(")  # 2(15)
_FUNCTION_CALL = re.compile(r"\w\([^()]*\)|\w'+\([^()]*\)")  # f(2) and f'(2)


def split_sides(latex: str) -> list[str]:
    r"""Split at each = or \approx outside braces, so that the "j=1" under a sum is left whole.

    "x = 3" gives ["x", "3"], and "3" gives ["3"].
    """
    sides, depth, start = [], 0, 0
    for match in _BRACE_OR_EQUALS.finditer(latex):
        depth += {"{": 1, "}": -1}.get(match[0], 0)
        if depth == 0 and match[0] != "}":
            sides.append(latex[start : match.start()].strip())
            start = match.end()
    return [*sides, latex[start:].strip()]


def has_unknowns(*sides: str) -> bool:
    r"""Return whether any of these LaTeX texts parses and has a variable. The constants e, i and \pi do not count."""
    return any(find_unknowns(side) for side in sides)


def equations_equal(gold_sides: Sequence[str], answer_sides: Sequence[str]) -> bool:
    """Return whether two equations, each given as the LaTeX of its sides, are the same once rearranged and scaled.

    ["y", "2x"] equals ["4x - 2y", "0"]. With everything moved to the left, the numerators must differ by a constant
    factor. Only the first and the last side of each count. Return False if one of those cannot be parsed.
    """
    expressions = parse_exact_expressions(gold_sides[0], gold_sides[-1], answer_sides[0], answer_sides[-1])
    if expressions is None:
        return False
    gold_left, gold_right, answer_left, answer_right = expressions
    gold_numerator = sympy.fraction(sympy.together(gold_left - gold_right))[0]
    answer_numerator = sympy.fraction(sympy.together(answer_left - answer_right))[0]
    factor = sympy.simplify(gold_numerator / answer_numerator)
    return bool(factor.is_number and factor.is_finite and factor != 0)


def reduce_identity(latex: str) -> str:
    r"""Return the last side of an identity such as "2(x + 1) = 2x + 2", and any other text unchanged.

    The first side must have an unknown and not be a label, so "1 + 1 = 2" is unchanged. So is an identity whose sides
    are zero, or that has \approx.
    """
    sides = split_sides(latex)
    if len(sides) < 2 or "\\approx" in latex or split_label(latex)[0] or not has_unknowns(sides[0]):
        return latex
    ends = parse_exact_expressions(sides[0], sides[-1])
    values = evaluate_at_test_point(*ends) if ends else None
    return sides[-1] if values and abs(values[0] - values[1]) * 10**20 < abs(values[0]) else latex


def gives_value_of_quantity(sides: Sequence[str]) -> bool:
    """Return whether the equation with these sides gives something's value, like |MN| = 15, and is not a curve.

    The last side must have no unknowns. A curve does arithmetic on x, y or z, like 2x + y = 1, or sets a sum to 0. So a
    + b = 5 and f(x) = 5 give values, but x + y = 5 and a + b = 0 do not.
    """
    if len(sides) < 2 or has_unknowns(sides[-1]):
        return False
    quantity = re.sub(r"\\[a-zA-Z]+|_\{[^{}]*\}", "", sides[0])
    if re.search("[xyz]", quantity) and re.search(r"[-+^|\d]", _FUNCTION_CALL.sub("", quantity)):
        return False
    return not (sides[-1] == "0" and re.search("[-+]", quantity))


def is_unsolved_equation(gold_sides: Sequence[str], answer_sides: Sequence[str]) -> bool:
    """Return whether an answer that is an equation, such as "2x - 6 = 0", should have been solved to match the gold.

    `gold_sides` are the sides after the gold's label, which is ["3"] for "x = 3". The result is True if they have no
    unknowns, unless the answer is a line in x or y of the form "x - 3 = 0". The caller has checked that the answer is
    an equation in an unknown.
    """
    is_line = answer_sides[-1] == "0" and re.fullmatch(r"[xy][-+][\d.]+", compact_latex(answer_sides[0]))
    return not (has_unknowns(*gold_sides) or is_line)


def chain_results(latex: str) -> list[str]:
    r"""Return the sides of a chain such as "a = b = c" that count as its result, which is usually the last alone.

    If the chain has \approx and its last side is a rounding of the one before, as in "2/3 \approx 0.67", both count. If
    those two have different values, as in "26 \approx 71", they are two guesses and the list is empty.
    """
    sides = split_sides(latex)
    if "\\approx" not in latex or len(sides) < 2:
        return sides[-1:]
    expressions = parse_exact_expressions(*(split_items(side)[0].latex for side in sides[-2:]))
    if expressions is None:
        return sides[-1:]
    first, second = expressions
    values = evaluate_at_test_point(first, second) if first.free_symbols == second.free_symbols else None
    if values is None:
        return sides[-1:]
    unrounded = first if first.is_Integer else values[0]
    # The second may be a percentage whose sign has been taken off.
    is_one_answer = any(rounds_to(unrounded * scale, values[1], sides[-1]) for scale in (1, 100))
    return sides[-2:] if is_one_answer else []


def equates_different_numbers(chain: Item) -> bool:
    r"""Return whether a chain sets different numbers equal, as "4 = 6 = 5" does. Those are guesses, not working.

    Rounding and percentages are allowed, as in "2/3 = 0.67" and "1/4 = 25\%". Sides that are more than arithmetic are
    skipped, and two sides in different units are not compared.
    """
    *earlier, last = split_sides(chain.latex)
    sides = [item for side in earlier for item in split_items(side)[:1]]
    sides.append(replace(chain, latex=last))
    numbers = [side for side in sides if _ARITHMETIC.fullmatch(side.latex)]
    for left, right in pairwise(numbers):
        if left.unit and right.unit and not left.unit.agrees_with(right.unit):
            continue  # Conversions between units are not checked.
        # Without the \cdot, the parser would add the factors of 2(15).
        values = parse_exact_expressions(
            *(_BRACKET_AFTER_FACTOR.sub(r"\\cdot (", side.latex) for side in (left, right))
        )
        if values is None:
            continue
        first, second = (value.doit() for value in values)
        scales = (1, 100, sympy.Rational(1, 100)) if left.is_percent != right.is_percent else (1,)
        if not any(_equal_up_to_rounding(first * scale, second, left.latex, right.latex) for scale in scales):
            return True
    return False


def _equal_up_to_rounding(first: sympy.Expr, second: sympy.Expr, first_latex: str, second_latex: str) -> bool:
    """Return whether two numbers are equal, or one is the other rounded, as 0.67 is 2/3, in the sense of `rounds_to`.

    The LaTeX arguments are the numbers as written, and show their decimal places. The first number may be the rounded
    one only if it alone has a decimal point.
    """
    if "." in first_latex and "." not in second_latex and rounds_to(second, first, first_latex):
        return True
    return rounds_to(first, second, second_latex)
