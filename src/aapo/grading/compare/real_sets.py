"""Sets of real numbers, whether written as intervals, inequalities, unions or in set-builder form."""

import re
from typing import Any, NamedTuple

import sympy

from aapo.grading.compare.parsing import exact, parsed
from aapo.grading.normalise.latex import enclosed, split_list

RELATION = re.compile(r"(<|>|\\[lgn]e(?![a-z]))")
_LOOKS_LIKE_ONE = re.compile(rf"{RELATION.pattern}|\\cup|\\mathbb|\\setminus|\\mid|^\\\{{[^|:]*[|:]")
_BUILDER = re.compile(r"\\\{ ?([a-zA-Z]|\\[a-z]+) ?(?:\\in ?(?:\\mathbb\{R\}|R) ?)?(?:\\mid|\||:)(.*)\\\}")
_UNKNOWN = r"(?:[a-zA-Z]\([a-z]\)|\\?[a-zA-Z]+(?:_\w)?)"
_LINE = sympy.Interval(-sympy.oo, sympy.oo)


class RealSet(NamedTuple):
    members: Any
    unknowns: frozenset[str] = frozenset()


class _NotASetError(Exception):
    pass


def looks_like_a_set(latex: str) -> bool:
    return _LOOKS_LIKE_ONE.search(latex) is not None


def read_set(latex: str) -> RealSet | None:
    """None unless every bound is a number, and every inequality is solved."""
    unknowns: set[str] = set()
    try:
        members = _either(latex, unknowns)
    except (_NotASetError, TypeError, ValueError):
        return None
    return RealSet(members, frozenset(unknowns)) if len(unknowns) <= 1 else None


def is_unsolved(latex: str) -> bool:
    """Whether this is an inequality in one unknown that does not stand alone, as x, -x or |x|."""
    members = RELATION.split(latex)[::2]
    holding = [member for member in members if getattr(parsed(member), "free_symbols", None)] if members[1:] else []
    if len({symbol for member in holding for symbol in parsed(member).free_symbols}) != 1:
        return False
    return len(holding) > 1 or not re.fullmatch(rf"[-| ]*{_UNKNOWN}[| ]*", holding[0])


def _either(latex: str, unknowns: set[str]) -> Any:
    if "\\}" in latex and (builder := _BUILDER.fullmatch(latex)) and "\\cup" not in latex:
        return _either(builder[2].strip(), set())
    items = split_list(latex, r"\\lor|\\cup")
    if len(items) > 1:
        return sympy.Union(*(_either(item, unknowns) for item in items))
    items = split_list(latex, r"\\land|\\cap")
    if len(items) > 1:
        return sympy.Intersection(*(_either(item, unknowns) for item in items))
    items = split_list(latex)
    if len(items) > 1:  # a comma means "or", unless that would rule nothing out
        pieces = [_either(item, unknowns) for item in items]
        return sympy.Intersection(*pieces) if sympy.Union(*pieces) == _LINE else sympy.Union(*pieces)
    return _piece(latex, unknowns)


def _piece(latex: str, unknowns: set[str]) -> Any:
    if named := re.fullmatch(rf"({_UNKNOWN}) ?(=|\\in(?![a-z])) ?(.+)", latex):
        unknowns.add(named[1])
        return sympy.FiniteSet(_bound(named[3])) if named[2] == "=" else _either(named[3], unknowns)
    if difference := re.fullmatch(r"(.+?) ?(?:\\setminus|\\backslash|-(?= ?\\\{)) ?(.+)", latex):
        return _either(difference[1], unknowns) - _either(difference[2], unknowns)
    if latex in (r"\mathbb{R}", "R"):
        return _LINE
    if RELATION.search(latex):
        return _solved(latex, unknowns)
    brackets, inside = enclosed(latex) or ("", "")
    bounds = list(map(_bound, split_list(inside)))
    if brackets == "{}":
        return sympy.FiniteSet(*bounds)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise _NotASetError
    return sympy.Interval(*bounds, brackets[0] == "(", brackets[1] == ")")


def _solved(latex: str, unknowns: set[str]) -> Any:
    pieces, members = [piece.strip() for piece in RELATION.split(latex)], _LINE
    for left, sign, right in zip(pieces[::2], pieces[1::2], pieces[2::2], strict=False):
        is_on_left = re.fullmatch(_UNKNOWN, left) is not None and left not in ("e", r"\pi", r"\infty")
        unknown, bound = (left, _bound(right)) if is_on_left else (right, _bound(left))
        if not re.fullmatch(_UNKNOWN, unknown):
            raise _NotASetError
        unknowns.add(unknown)
        if sign == r"\ne":
            members -= sympy.FiniteSet(bound)
        elif (sign in ("<", r"\le")) == is_on_left:
            members &= sympy.Interval(-sympy.oo, bound, right_open=sign in "<>")
        else:
            members &= sympy.Interval(bound, sympy.oo, left_open=sign in "<>")
    return members


def _bound(latex: str) -> Any:
    value = parsed(latex)
    if not isinstance(value, sympy.Expr) or not exact(value).is_number:
        raise _NotASetError
    return exact(value).doit()
