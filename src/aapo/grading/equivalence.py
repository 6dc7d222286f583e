"""Whether two normalised answers mean the same. This can run without bound, so only workers call it.

Math-Verify parses and compares the values. Lists, tuples, labels and equations are taken apart first,
because it would compare only a piece of them.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import sympy
from latex2sympy2_extended import NormalizationConfig
from math_verify import LatexExtractionConfig, parse, verify

from aapo.grading.normalise import Part, clock_time, enclosed, parts, spelling, split_list
from aapo.grading.numbers import leaves_arithmetic_undone, nearly_equal

_AS_WRITTEN = NormalizationConfig(basic_latex=True, units=False, malformed_operators=True, boxed="none")
_EXTRACTION = [LatexExtractionConfig(boxed_match_priority=-1, normalization_config=_AS_WRITTEN)]
_SUBSCRIPT = r" ?_ ?(?:\{(?:[^{}]|\{[^{}]*\})*\}|\\?\w)"
_SYMBOL = rf"(?:\\(?:text|overline|vec|hat|bar) ?\{{[^{{}}]*\}}|\\?[a-zA-Z]+)(?:{_SUBSCRIPT}|')*"
_NAME = rf"(?:(?:\\angle|\\Delta) ?)?{_SYMBOL}(?: ?\([\w\\ ,]*\))?|\( ?{_SYMBOL}(?: ?, ?{_SYMBOL})+ ?\)"
_LABEL = re.compile(rf"(?P<name>{_NAME}) ?(?:=|\\in(?![a-z])|\\approx) ?(?P<value>.+)")
_NAMED_POINT = re.compile(r"[A-Z](?:_\d|')? ?(\(.*,.*\))")


@lru_cache(maxsize=4096)
def parsed(latex: str) -> Any:
    # The parser takes E_1 for a number, and knows few commands in a subscript.
    latex = re.sub(r"(?<![a-zA-Z])E(?=_)", r"\\upsilon", latex)
    latex = re.sub(r"_ ?\{ ?\\(max|min|odot|oplus) ?\}", r"_{\\text{\1}}", latex)
    found = parse(f"$${latex}$$", _EXTRACTION, "no_fallback", "first_match", parsing_timeout=0)
    return found[0] if found else None


def can_parse(gold: str) -> bool:
    if len(re.findall(r"(?<![\\\w{])[a-zA-Z]{3,}", gold)) > 3:
        return False  # prose would pass as a product of letters
    return all(clock_time(part.latex) or _word(part.latex) or parsed(part.latex) is not None for part in parts(gold))


def equivalent(gold: str, answer: str) -> bool:
    if spelling(gold) == spelling(answer):
        return True
    golds, answers = _items(gold), _items(answer)
    if len(golds) == 1 < len(answers):
        if ordered := _as_tuple(golds[0], answers):
            return _same_in_order(ordered, answers)
        if "\\cup" in golds[0].latex:
            return _same_union(_unlabelled(golds[0].latex)[1], answers)
        return all(_same_part(golds[0], part) for part in answers)  # one value, in two forms
    if len(answers) == 1 < len(golds) and (ordered := _as_tuple(answers[0], golds)):
        return _same_in_order(golds, ordered)
    if len(_names(golds)) > 1 and not _names(answers):
        return _same_in_order(golds, answers)  # "x=1, y=2" is not "2, 1"
    return _same_in_any_order(golds, answers, _same_part)


def _items(latex: str) -> list[Part]:
    """The items of a list or a set. In "k = 1, 2" the label belongs to all of them."""
    name, value = _unlabelled(latex)
    inside = enclosed(value)
    if inside and inside[0] == "{}" and not re.search(r"\||\\mid|:", inside[1]):
        return parts(inside[1]) or [Part(r"\emptyset")]
    return parts(value if name and "=" not in value and len(split_list(value)) > 1 else latex)


def _names(items: Sequence[Part]) -> set[str]:
    return {name for part in items if (name := _unlabelled(part.latex)[0])}


def _as_tuple(single: Part, listed: Sequence[Part]) -> list[Part] | None:
    inside = enclosed(_unlabelled(single.latex)[1])
    is_tuple = inside is not None and inside[0] == "()" and len(split_list(inside[1])) == len(listed)
    return parts(inside[1]) if inside and is_tuple else None


def _same_in_order(golds: Sequence[Part], answers: Sequence[Part]) -> bool:
    return len(golds) == len(answers) and all(map(_same_part, golds, answers))


def _same_in_any_order(golds: Sequence[Part], answers: Sequence[Part], same: Callable[[Part, Part], bool]) -> bool:
    unmatched = list(answers)
    if len(golds) != len(unmatched):
        return False
    for gold in golds:
        match = next((answer for answer in unmatched if same(gold, answer)), None)
        if match is None:
            return False
        unmatched.remove(match)
    return True


def _same_part(gold: Part, answer: Part) -> bool:
    if gold.unit and answer.unit and gold.unit != answer.unit:
        return False
    if _same_statement(gold.latex, answer.latex):
        return True
    if gold.is_percent == answer.is_percent:
        return False
    percent, plain = (gold, answer) if gold.is_percent else (answer, gold)
    return _same_value(rf"\frac{{{_unlabelled(percent.latex)[1]}}}{{100}}", _unlabelled(plain.latex)[1])


def _unlabelled(latex: str) -> tuple[str | None, str]:
    if match := _LABEL.fullmatch(latex):
        return spelling(match["name"]), match["value"]
    point = _NAMED_POINT.fullmatch(latex)
    return None, point[1] if point else latex


def _sides(latex: str) -> list[str]:
    """The members of an equation; "=" inside braces, as under a sum, does not count."""
    sides, depth, start = [], 0, 0
    for match in re.finditer(r"[{}]|(?<![<>!])=|\\approx", latex):
        depth += (match[0] == "{") - (match[0] == "}")
        if depth == 0 and match[0] != "}":
            sides.append(latex[start : match.start()].strip())
            start = match.end()
    return [*sides, latex[start:].strip()]


def _same_statement(gold: str, answer: str) -> bool:
    (gold_name, gold_value), (answer_name, answer_value) = _unlabelled(gold), _unlabelled(answer)
    gold_sides, answer_sides = _sides(gold_value), _sides(answer_value)
    gold_is_equation = not gold_name and len(gold_sides) > 1 and _has_unknowns(gold_sides)
    answer_is_equation = not answer_name and len(answer_sides) > 1 and _has_unknowns(answer_sides[:1])
    if gold_is_equation or answer_is_equation or (gold_name and answer_name and gold_name != answer_name):
        if len(_sides(gold)) > 1 and len(_sides(answer)) > 1:
            if _same_equation(_sides(gold), _sides(answer)):
                return True
            # f(x) and y may name one function; x and y do not name one unknown.
            if not (gold_name and answer_name) or len(gold_name) == len(answer_name) == 1:
                return False
        elif gold_is_equation or _has_unknowns(gold_sides) or answer_sides[-1] == "0":
            return False
    # In "2/3 \approx 0.67" the exact form counts too.
    offered = answer_sides[-2:] if "\\approx" in answer_value else answer_sides[-1:]
    accepted = gold_sides[-2:] if "\\approx" in gold_value else gold_sides[-1:]
    return any(_same_value(one, other) for one in accepted for other in offered)


def _has_unknowns(sides: Sequence[str]) -> bool:
    return any(getattr(parsed(side), "free_symbols", None) for side in sides)


def _same_equation(gold: Sequence[str], answer: Sequence[str]) -> bool:
    """Two equations are one if, with everything moved to the left, they differ by a constant factor."""
    members = [parsed(side) for side in (gold[0], gold[-1], answer[0], answer[-1])]
    if not all(isinstance(member, sympy.Expr) for member in members):
        return False
    a, b, c, d = (_exact(member) for member in members)
    left, right = (sympy.fraction(sympy.together(side))[0] for side in (a - b, c - d))
    factor = sympy.simplify(left / right)
    return bool(factor.is_number and factor.is_finite and factor != 0)


def _same_value(gold: str, answer: str) -> bool:
    if spelling(gold) == spelling(answer):
        return bool(gold)
    if leaves_arithmetic_undone(gold, answer):
        return False
    gold_time, answer_time = clock_time(gold), clock_time(answer)
    if gold_time and answer_time:
        if bool(gold_time[1]) == bool(answer_time[1]):
            return gold_time[0] == answer_time[0]
        marked, unmarked = (gold_time, answer_time) if gold_time[1] else (answer_time, gold_time)
        return unmarked[0] == marked[0] or (unmarked[0] < 13 * 3600 and (marked[0] - unmarked[0]) % 43200 == 0)
    if _word(gold) and _word(answer) and (len(_word(gold)) > 3 or "\\text" in gold + answer or gold.isupper()):
        return _word(gold) == _word(answer)  # as a product of letters, "dare" would equal "read"
    gold_inside, answer_inside = enclosed(gold), enclosed(answer)
    if gold_inside and answer_inside and "," in gold_inside[1] and not re.search(r"\||\\mid|:", gold + answer):
        if gold_inside[0] != answer_inside[0]:
            return False
        if gold_inside[0] == "{}":
            return _same_in_any_order(parts(gold_inside[1]), parts(answer_inside[1]), _same_part)
        return _same_in_order(parts(gold_inside[1]), parts(answer_inside[1]))
    bases = [re.fullmatch(r"\w+_\{?(\d+)\}?", side) for side in (gold, answer)]
    if bases[0] and bases[1] and bases[0][1] != bases[1][1]:
        return False
    if gold.count(":") == answer.count(":") > 1:  # a ratio of three or more
        return False
    return _same_maths(parsed(gold), parsed(answer), is_rounded="." in gold + answer)


def _word(latex: str) -> str:
    text = spelling(latex).strip("()")
    return text.lower() if text.isalpha() else ""


def _exact(expression: Any) -> Any:
    """Decimals as fractions, and e and i as the constants, however the parser took them."""
    changes = {number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)}
    for symbol in expression.free_symbols:
        changes[symbol] = {"e": sympy.E, "i": sympy.I}.get(symbol.name, sympy.Symbol(symbol.name, real=True))
    return expression.xreplace(changes)


def _same_union(gold: str, pieces: Sequence[Part]) -> bool:
    found = [parsed(_unlabelled(piece.latex)[1]) for piece in pieces]
    sets = [piece.as_set() if isinstance(piece, sympy.core.relational.Relational) else piece for piece in found]
    return all(isinstance(piece, sympy.Set) for piece in sets) and _same_maths(parsed(gold), sympy.Union(*sets), False)


def _same_maths(gold: Any, answer: Any, is_rounded: bool) -> bool:
    if gold is None or answer is None:
        return False
    if isinstance(gold, sympy.MatrixBase) and isinstance(answer, sympy.MatrixBase):
        pairs = zip(gold.flat(), answer.flat(), strict=False)
        return gold.shape == answer.shape and all(_same_maths(a, b, is_rounded) for a, b in pairs)
    if isinstance(gold, sympy.MatrixBase) != isinstance(answer, sympy.MatrixBase):
        vector, other = (gold, answer) if isinstance(gold, sympy.MatrixBase) else (answer, gold)
        is_open_pair = isinstance(other, sympy.Interval) and other.is_open
        entries = other.args[:2] if is_open_pair else other.args if isinstance(other, sympy.Tuple) else ()
        return 1 in vector.shape and _same_maths(sympy.Matrix(vector.flat()), sympy.Matrix(entries), is_rounded)
    if isinstance(gold, sympy.Expr) and isinstance(answer, sympy.Expr):
        gold, answer = _exact(gold), _exact(answer)
        if values := _at_a_point(gold, answer):
            if is_rounded and not (gold.free_symbols or answer.free_symbols):
                return nearly_equal(*values)
            # Math-Verify would round two tiny values to 0; and this is quicker than failing to simplify.
            if abs(values[0] - values[1]) * 10**20 > max(map(abs, values)) and all(values):
                return False
            if bool(values[0]) != bool(values[1]):
                return bool(sympy.simplify(gold - answer) == 0)
            if verify(gold, answer, timeout_seconds=None):
                return True
            return bool(sympy.simplify(gold.doit() - answer.doit()) == 0)
    return bool(verify(gold, answer, timeout_seconds=None, allow_set_relation_comp=True))


def _at_a_point(gold: Any, answer: Any) -> list[Any] | None:
    """Both values, to 40 digits, with an arbitrary number for each unknown."""
    names = sorted({symbol.name for symbol in gold.free_symbols | answer.free_symbols})
    point = {
        symbol: sympy.Rational(137 + 61 * names.index(symbol.name), 101)
        for symbol in gold.free_symbols | answer.free_symbols
    }
    try:
        values = [side.subs(point).doit().evalf(40) for side in (gold, answer)]
    except (ArithmeticError, AttributeError, TypeError, ValueError):
        return None
    return (
        values
        if all(value.is_number and value.is_finite and not value.atoms(sympy.Function) for value in values)
        else None
    )
