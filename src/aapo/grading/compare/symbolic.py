"""Comparing parsed values with SymPy and Math-Verify. This may never finish, so only worker processes call it."""

import sympy
from math_verify import verify

from aapo.grading.compare.numbers import are_close
from aapo.grading.compare.parsing import make_exact


def sympy_equal(
    gold: sympy.Basic | sympy.MatrixBase | None, answer: sympy.Basic | sympy.MatrixBase | None, allow_rounding: bool
) -> bool:
    """Return whether two results of `parse_latex` are mathematically equal, which they are not if either is None.

    With `allow_rounding`, values that have no unknowns need only agree to about six decimal places. A matrix of one row
    or column equals the tuple of its entries.
    """
    if gold is None or answer is None:
        return False
    if isinstance(gold, sympy.MatrixBase) and isinstance(answer, sympy.MatrixBase):
        pairs = zip(gold.flat(), answer.flat(), strict=False)
        return gold.shape == answer.shape and all(sympy_equal(a, b, allow_rounding) for a, b in pairs)
    if isinstance(gold, sympy.MatrixBase):
        return _vector_equals_tuple(gold, answer, allow_rounding)
    if isinstance(answer, sympy.MatrixBase):
        return _vector_equals_tuple(answer, gold, allow_rounding)
    if isinstance(gold, sympy.Expr) and isinstance(answer, sympy.Expr):
        gold, answer = make_exact(gold), make_exact(answer)
        if values := evaluate_at_test_point(gold, answer):
            gold_value, answer_value = values
            if allow_rounding and not (gold.free_symbols or answer.free_symbols):
                return are_close(gold_value, answer_value)
            # Math-Verify would round two tiny values to 0. This test is also quicker than failing to simplify.
            if abs(gold_value - answer_value) * 10**20 > max(abs(gold_value), abs(answer_value)) and all(values):
                return False
            if bool(gold_value) != bool(answer_value):  # Only one is zero, which may be down to rounding.
                return bool(sympy.simplify(gold - answer) == 0)
            if verify(gold, answer, timeout_seconds=None):
                return True
            return bool(sympy.simplify(gold.doit() - answer.doit()) == 0)
    return bool(verify(gold, answer, timeout_seconds=None, allow_set_relation_comp=True))


def evaluate_at_test_point(first: sympy.Expr, second: sympy.Expr) -> list[sympy.Expr] | None:
    """Evaluate both expressions to 40 digits, with a fixed arbitrary number for each unknown.

    Return None unless both give finite numbers.
    """
    unknowns = first.free_symbols | second.free_symbols
    names = sorted({symbol.name for symbol in unknowns})
    point = {symbol: sympy.Rational(137 + 61 * names.index(symbol.name), 101) for symbol in unknowns}
    try:
        values = [expression.subs(point).doit().evalf(40) for expression in (first, second)]
    except (ArithmeticError, AttributeError, TypeError, ValueError):
        return None
    are_finite = all(value.is_number and value.is_finite and not value.atoms(sympy.Function) for value in values)
    return values if are_finite else None


def _vector_equals_tuple(matrix: sympy.MatrixBase, other: sympy.Basic, allow_rounding: bool) -> bool:
    """Return whether the matrix is a single row or column, and `other` is a tuple of the same entries.

    An open interval counts as the pair of its ends. With `allow_rounding`, numbers need only agree to about six decimal
    places.
    """
    if isinstance(other, sympy.Interval) and other.is_open:  # The parser takes the pair (1, 2) for an interval.
        entries = other.args[:2]
    elif isinstance(other, sympy.Tuple):
        entries = other.args
    else:
        entries = ()
    return 1 in matrix.shape and sympy_equal(sympy.Matrix(matrix.flat()), sympy.Matrix(entries), allow_rounding)
