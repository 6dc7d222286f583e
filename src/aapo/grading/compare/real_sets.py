"""Sets of real numbers, whether written as intervals, inequalities, unions or in set-builder form."""

import re
from typing import NamedTuple

import sympy

from aapo.grading.compare.parsing import find_unknowns, make_exact, parse_latex
from aapo.grading.compare.symbolic import sympy_equal
from aapo.grading.normalise.brackets import split_outer_brackets, split_top_level

_INEQUALITY_SIGN = re.compile(r"(<|>|\\[lgn]e(?![a-z]))")
_SET_NOTATION = re.compile(rf"{_INEQUALITY_SIGN.pattern}|\\cup|\\mathbb|\\setminus|\\mid|^\\\{{[^|:]*[|:]")
# \{x \in \mathbb{R} \mid x > 4\}
_SET_BUILDER = re.compile(r"\\\{ ?([a-zA-Z]|\\[a-z]+) ?(?:\\in ?(?:\\mathbb\{R\}|R) ?)?(?:\\mid|\||:)(.*)\\\}")
_UNKNOWN = r"(?:[a-zA-Z]\([a-z]\)|\\?[a-zA-Z]+(?:_\w)?)"  # f(x), \theta and a_n
_EQUALITY_OR_MEMBERSHIP = re.compile(rf"({_UNKNOWN}) ?(=|\\in(?![a-z])) ?(.+)")  # "x = 1" and "x \in (0, 3]"
_SET_DIFFERENCE = re.compile(r"(.+?) ?(?:\\setminus|\\backslash|-(?= ?\\\{)) ?(.+)")  # R - \{2\}
_REALS = sympy.Interval(-sympy.oo, sympy.oo)


class RealSet(NamedTuple):
    """A set of real numbers, and the name of the unknown that it was written with, if any."""

    members: sympy.Set
    unknowns: frozenset[str] = frozenset()


def looks_like_a_set(latex: str) -> bool:
    r"""Return whether the text has an inequality sign, \cup, \setminus, \mathbb, \mid or set-builder form.

    A bare interval or finite set, such as (1, 2), [0, 1] or \{1, 2\}, has none of these and gives False.
    """
    return _SET_NOTATION.search(latex) is not None


def parse_real_set(latex: str) -> RealSet | None:
    """Parse a set of reals written with intervals, inequalities or set notation, such as "(0, 3]" or "x > 1".

    Return None unless every bound is a number, every inequality has its unknown alone on one side, and at most one
    unknown is named. A bare number is no set, though "x = 3" is.
    """
    unknowns: set[str] = set()
    try:
        members = _parse_set(latex, unknowns)
    except (TypeError, ValueError):
        return None
    return RealSet(members, frozenset(unknowns)) if len(unknowns) <= 1 else None


def sets_equal(gold: RealSet, answer: RealSet, allow_rounding: bool) -> bool:
    """Return whether two sets have the same members, and do not name different unknowns.

    With `allow_rounding`, their bounds and elements need only agree to about six decimal places.
    """
    return len(gold.unknowns | answer.unknowns) < 2 and _trees_equal(gold.members, answer.members, allow_rounding)


def has_unsolved_inequality(latex: str) -> bool:
    """Return whether any item is an inequality in one unknown that is yet to be solved, such as "2x + 1 < 5".

    It counts as solved if the unknown is on one side only, and stands alone there as x, -x or |x|.
    """
    return any(_is_unsolved_inequality(item) for item in split_top_level(latex))


def _is_unsolved_inequality(latex: str) -> bool:
    """Return whether the text is an inequality in exactly one unknown that is yet to be solved, such as "2x < 4".

    It counts as solved if the unknown is on one side only, and stands alone there as x, -x or |x|.
    """
    sides = _INEQUALITY_SIGN.split(latex)[::2]
    if len(sides) < 2:
        return False
    with_unknowns = [side for side in sides if find_unknowns(side)]
    if len({symbol for side in with_unknowns for symbol in find_unknowns(side)}) != 1:
        return False
    return len(with_unknowns) > 1 or not re.fullmatch(rf"[-| ]*{_UNKNOWN}[| ]*", with_unknowns[0])


def _trees_equal(gold: sympy.Basic, answer: sympy.Basic, allow_rounding: bool) -> bool:
    """Return whether two SymPy sets have the same structure, with equal numbers at the leaves.

    With `allow_rounding`, the numbers need only agree to about six decimal places.
    """
    if isinstance(gold, sympy.Expr) and isinstance(answer, sympy.Expr):
        return bool(gold == answer) or sympy_equal(gold, answer, allow_rounding)
    if type(gold) is not type(answer) or len(gold.args) != len(answer.args):
        return False
    return all(_trees_equal(a, b, allow_rounding) for a, b in zip(gold.args, answer.args, strict=True))


def _parse_set(latex: str, unknowns: set[str]) -> sympy.Set:
    """Parse a set that may be a union, an intersection or a list, and add the names of its variables to `unknowns`.

    A comma means "or", as in "x < 1, x > 2", but "and" if the union would be all the reals, as in "x > 1, x < 2". A set
    builder's variable is not added. Raise ValueError or TypeError if the text is no set of real numbers.
    """
    if "\\}" in latex and "\\cup" not in latex and (builder := _SET_BUILDER.fullmatch(latex)):
        return _parse_set(builder[2].strip(), set())  # The name of a set builder's variable does not matter.
    terms = split_top_level(latex, r"\\lor|\\cup")
    if len(terms) > 1:
        return sympy.Union(*(_parse_set(term, unknowns) for term in terms))
    terms = split_top_level(latex, r"\\land|\\cap")
    if len(terms) > 1:
        return sympy.Intersection(*(_parse_set(term, unknowns) for term in terms))
    terms = split_top_level(latex)
    if len(terms) > 1:  # A comma means "or", unless that would rule nothing out.
        sets = [_parse_set(term, unknowns) for term in terms]
        union = sympy.Union(*sets)
        return sympy.Intersection(*sets) if union == _REALS else union
    return _parse_term(latex, unknowns)


def _parse_term(latex: str, unknowns: set[str]) -> sympy.Set:
    """Parse one interval, inequality, finite set, set difference or the like, and add its variable to `unknowns`.

    "x = 3" gives the set {3} and adds "x". Raise ValueError or TypeError if the text is no set of real numbers.
    """
    if match := _EQUALITY_OR_MEMBERSHIP.fullmatch(latex):
        unknown, relation, value = match.groups()
        unknowns.add(unknown)
        return sympy.FiniteSet(_parse_bound(value)) if relation == "=" else _parse_set(value, unknowns)
    if difference := _SET_DIFFERENCE.fullmatch(latex):
        return _parse_set(difference[1], unknowns) - _parse_set(difference[2], unknowns)
    if latex in (r"\mathbb{R}", "R"):
        return _REALS
    if _INEQUALITY_SIGN.search(latex):
        return _parse_inequality(latex, unknowns)
    brackets, inside = split_outer_brackets(latex) or ("", "")
    bounds = [_parse_bound(bound) for bound in split_top_level(inside)]
    if brackets == "{}":
        return sympy.FiniteSet(*bounds)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise ValueError("not an interval")
    return sympy.Interval(*bounds, left_open=brackets[0] == "(", right_open=brackets[1] == ")")


def _parse_inequality(latex: str, unknowns: set[str]) -> sympy.Set:
    """Return the set that a solved inequality such as "-1 < x < 5" describes, and add its unknown to `unknowns`.

    Raise ValueError unless each sign stands between a bare unknown and a number, so also for "|x| < 1" and "x < a".
    """
    pieces = [piece.strip() for piece in _INEQUALITY_SIGN.split(latex)]
    members = _REALS
    for left, sign, right in zip(pieces[::2], pieces[1::2], pieces[2::2], strict=False):
        is_unknown_on_left = re.fullmatch(_UNKNOWN, left) is not None and left not in ("e", r"\pi", r"\infty")
        unknown, bound = (left, _parse_bound(right)) if is_unknown_on_left else (right, _parse_bound(left))
        if not re.fullmatch(_UNKNOWN, unknown):
            raise ValueError("not a solved inequality")
        unknowns.add(unknown)
        is_strict = sign in ("<", ">")
        if sign == r"\ne":
            members -= sympy.FiniteSet(bound)
        elif (sign in ("<", r"\le")) == is_unknown_on_left:
            members &= sympy.Interval(-sympy.oo, bound, right_open=is_strict)
        else:
            members &= sympy.Interval(bound, sympy.oo, left_open=is_strict)
    return members


def _parse_bound(latex: str) -> sympy.Expr:
    """Parse a constant into an exact number or an infinity: "0.5" gives 1/2. Raise ValueError for any other text."""
    value = parse_latex(latex)
    if not isinstance(value, sympy.Expr) or not make_exact(value).is_number:
        raise ValueError("not a number")
    return make_exact(value).doit()
