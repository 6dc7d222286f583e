"""Whether two normalised answers mean the same. This can run without bound, so only workers call it.

Math-Verify parses and compares the values. Lists, tuples, labels and equations are taken apart first,
because it would compare only a piece of them.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import sympy
from math_verify import verify

from aapo.grading.compare.choices import read_choice
from aapo.grading.compare.numbers import is_rounding, nearly_equal
from aapo.grading.compare.parsing import exact, parsed
from aapo.grading.compare.real_sets import is_unsolved, looks_like_a_set, read_set
from aapo.grading.compare.unevaluated import leaves_work_undone
from aapo.grading.normalise.latex import Part, clock_time, enclosed, parts, spelling, split_list
from aapo.grading.normalise.qualifiers import split_qualifier

_SUBSCRIPT = r" ?_ ?(?:\{(?:[^{}]|\{[^{}]*\})*\}|\\?\w)"
_DERIVED = r"'|\^\{(?:-1|(?:\\prime ?)+)\}"  # a derivative or an inverse
_SYMBOL = rf"(?:\\(?:text|overline|vec|hat|bar) ?\{{[^{{}}]*\}}|\\?[a-zA-Z]+)(?:{_SUBSCRIPT}|{_DERIVED})*"
_NAME = rf"(?:(?:\\angle|\\Delta) ?)?{_SYMBOL}(?: ?\([\w\\ ,]*\))?|\( ?{_SYMBOL}(?: ?, ?{_SYMBOL})+ ?\)"
_LABEL = re.compile(rf"(?P<name>{_NAME}) ?(?:=|\\in(?![a-z])|\\approx) ?(?P<value>.+)")
_ARITHMETIC = re.compile(r"(?:[-+*/^\d.(){} ]|\\(?:frac|sqrt|cdot|times|div))+")
_NAMED_POINT = re.compile(r"[A-Z](?:_\d|')? ?(\(.*,.*\))")


def can_parse(gold: str) -> bool:
    gold = split_qualifier(read_choice(gold).text)[0]
    if read_set(gold):
        return True
    if len(re.findall(r"(?<![\\\w{])[a-zA-Z]{3,}", gold)) > 3:
        return False  # prose would pass as a product of letters
    return all(clock_time(part.latex) or _word(part.latex) or parsed(part.latex) is not None for part in parts(gold))


def equivalent(gold: str, answer: str) -> bool:
    if spelling(gold) == spelling(answer):
        return True
    (gold_letter, gold_text), (answer_letter, answer_text) = read_choice(gold), read_choice(answer)
    if gold_letter and answer_letter and (gold_letter != answer_letter or not (gold_text and answer_text)):
        return gold_letter == answer_letter
    if gold_letter and not gold_text and len(set(re.findall(r"\b[A-Ja-d]\b", answer))) > 1:
        return False  # "B = C" names two options
    if answer_letter and answer_text and gold.strip("()") == answer_letter.lower():
        return True
    (gold, gold_condition), (answer, answer_condition) = map(
        split_qualifier, (gold_text or gold, answer_text or answer)
    )
    if gold_condition and answer_condition and gold_condition != answer_condition:
        return False
    if _has_a_decimal_comma(gold, answer):
        return True
    if looks_like_a_set(gold) or looks_like_a_set(answer):
        gold_set, answer_set = read_set(gold), read_set(answer)
        if gold_set and answer_set:
            is_one_unknown = len(gold_set.unknowns | answer_set.unknowns) < 2
            return is_one_unknown and _same_set(gold_set.members, answer_set.members, is_rounded="." in gold + answer)
        if any(map(is_unsolved, split_list(answer))) and not any(map(is_unsolved, split_list(gold))):
            return False
    return _same_list(gold, answer)


def _has_a_decimal_comma(gold: str, answer: str) -> bool:
    """A gold such as 1,22 stays a list, unless a zero shows that it is none."""
    if re.fullmatch(r"-?\d+,\d+", answer):
        return gold == answer.replace(",", ".")
    return re.fullmatch(r"-?(?:0,\d{3,}|\d+,0\d+)", gold) is not None and answer == gold.replace(",", ".")


def _same_set(gold: Any, answer: Any, is_rounded: bool) -> bool:
    if isinstance(gold, sympy.Expr) and isinstance(answer, sympy.Expr):
        return bool(gold == answer) or _same_maths(gold, answer, is_rounded)
    if type(gold) is not type(answer) or len(gold.args) != len(answer.args):
        return False
    return all(_same_set(*pair, is_rounded) for pair in zip(gold.args, answer.args, strict=True))


def _same_list(gold: str, answer: str) -> bool:
    golds, answers = _items(gold), _items(answer)
    if len(golds) == 1 < len(answers):
        if ordered := _as_tuple(golds[0], answers):
            return _same_in_order(ordered, answers)
        if "\\cup" in golds[0].latex:
            return _same_union(_unlabelled(golds[0].latex)[1], answers)
        return all(_same_part(golds[0], part) for part in answers)  # one value, in two forms
    if len(set(golds)) == len(golds) < len(answers):
        answers = list({spelling(part.latex): part for part in answers}.values())  # a repeat is harmless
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
    items = parts(value if name and "=" not in value and len(split_list(value)) > 1 else latex)
    return _solutions(items) or items


def _solutions(items: Sequence[Part]) -> list[Part] | None:
    """ "p=5, q=2; p=7, q=2" as the pairs (5, 2) and (7, 2)."""
    labelled, size = [_unlabelled(part.latex) for part in items], len(_names(items))
    names = [name for name, _ in labelled]
    if not 1 < size < len(items) or None in names or names != names[:size] * (len(items) // size):
        return None
    groups = [sorted(labelled[start : start + size]) for start in range(0, len(items), size)]
    return [Part(f"({', '.join(value for _, value in group)})") for group in groups]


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
    if gold.unit and answer.unit and not gold.unit.agrees_with(answer.unit):
        return False
    if any(one.is_percent and other.unit and other.unit.measures for one, other in [(gold, answer), (answer, gold)]):
        return False
    if _is_a_false_chain(answer) and not _is_a_false_chain(gold):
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


def _result(latex: str) -> str:
    """The end of an identity such as 2(x + 1) = 2x + 2, which is working and no equation to compare."""
    sides = _sides(latex)
    if len(sides) < 2 or "\\approx" in latex or _unlabelled(latex)[0] or not _has_unknowns(sides[:1]):
        return latex
    ends = [parsed(sides[0]), parsed(sides[-1])]
    values = _at_a_point(*map(exact, ends)) if all(isinstance(end, sympy.Expr) for end in ends) else None
    return sides[-1] if values and abs(values[0] - values[1]) * 10**20 < abs(values[0]) else latex


def _same_statement(gold: str, answer: str) -> bool:
    gold, answer = _result(gold), _result(answer)
    answer = _in_the_golds_variable(gold, re.sub(r"^(-?[\d.]+) ?= ?([a-zA-Z])$", r"\2 = \1", answer))
    (gold_name, gold_value), (answer_name, answer_value) = _unlabelled(gold), _unlabelled(answer)
    gold_sides, answer_sides = _sides(gold_value), _sides(answer_value)
    if not gold_name and len(_sides(answer)) == 1 and _names_a_quantity(gold_sides):
        return _same_value(gold_sides[-1], answer)
    gold_is_equation = not gold_name and len(gold_sides) > 1 and _has_unknowns(gold_sides)
    answer_is_equation = not answer_name and len(answer_sides) > 1 and _has_unknowns(answer_sides[:1])
    if gold_is_equation or answer_is_equation or (gold_name and answer_name and gold_name != answer_name):
        if len(_sides(gold)) > 1 and len(_sides(answer)) > 1:
            if _same_equation(_sides(gold), _sides(answer)):
                return not (gold_name and answer_is_equation and _is_left_to_solve(gold_sides, answer_sides))
            # f(x) and y may name one function; x and y do not name one unknown.
            if not (gold_name and answer_name) or len(gold_name) == len(answer_name) == 1:
                return False
        elif gold_is_equation or _has_unknowns(gold_sides) or answer_sides[-1] == "0":
            return False
    accepted = gold_sides[-2:] if "\\approx" in gold_value else gold_sides[-1:]
    return any(_same_value(one, other) for one in accepted for other in _offered(answer_value))


def _is_a_false_chain(chain: Part) -> bool:
    """Whether it sets different numbers equal, as "4 = 6 = 5" does. Those are guesses, and no working."""
    *earlier, last = _sides(chain.latex)
    sides = [*(part for side in earlier for part in parts(side)[:1]), replace(chain, latex=last)]
    numbers = [side for side in sides if _ARITHMETIC.fullmatch(side.latex)]
    for one, other in pairwise(numbers):
        is_converted = one.unit and other.unit and not one.unit.agrees_with(other.unit)
        # The parser would add the factors of 2(15).
        values = [parsed(re.sub(r"(?<=[\d)}]) ?\(", r"\\cdot (", side.latex)) for side in (one, other)]
        if is_converted or not all(isinstance(value, sympy.Expr) for value in values):
            continue
        first, second = (exact(value).doit() for value in values)
        scales = (1, 100, sympy.Rational(1, 100)) if one.is_percent != other.is_percent else (1,)
        if not any(_is_rounded(first * scale, second, one.latex, other.latex) for scale in scales):
            return True
    return False


def _is_rounded(first: Any, second: Any, first_written: str, second_written: str) -> bool:
    """Whether two numbers are equal, or one of them is the other rounded."""
    if "." in first_written and "." not in second_written and is_rounding(second, first, first_written):
        return True
    return is_rounding(first, second, second_written)


def _offered(value: str) -> list[str]:
    """The end of a chain. In "2/3 ≈ 0.67" both forms count; "26 ≈ 71" is two guesses, and neither does."""
    sides = _sides(value)
    if "\\approx" not in value or len(sides) < 2:
        return sides[-1:]
    numbers = [parsed(parts(side)[0].latex) for side in sides[-2:]]
    if not all(isinstance(number, sympy.Expr) for number in numbers):
        return sides[-1:]
    first, second = map(exact, numbers)
    if first.free_symbols != second.free_symbols or not (values := _at_a_point(first, second)):
        return sides[-1:]
    values[0] = first if first.is_Integer else values[0]
    # The second may be a percentage, whose sign has been taken off.
    is_one_answer = any(is_rounding(values[0] * scale, values[1], sides[-1]) for scale in (1, 100))
    return sides[-2:] if is_one_answer else []


def _names_a_quantity(sides: Sequence[str]) -> bool:
    """Whether this equation gives the value of something, as |MN| = 15 does, and is no curve, as 2x + y = 1 is."""
    if len(sides) < 2 or _has_unknowns(sides[-1:]):
        return False
    name = re.sub(r"\\[a-zA-Z]+|_\{[^{}]*\}", "", sides[0])
    if re.search("[xyz]", name) and re.search(r"[-+^|\d]", re.sub(r"\w\([^()]*\)|\w'+\([^()]*\)", "", name)):
        return False
    return not (sides[-1] == "0" and re.search("[-+]", name))


def _is_left_to_solve(gold_sides: Sequence[str], answer_sides: Sequence[str]) -> bool:
    """As "2x - 6 = 0" is for x = 3. "x - 3 = 0" is how one writes a line."""
    is_line = answer_sides[-1] == "0" and re.fullmatch(r"[xy][-+][\d.]+", spelling(answer_sides[0]))
    return not (_has_unknowns(gold_sides) or is_line)


def _in_the_golds_variable(gold: str, answer: str) -> str:
    """f(t) = 4t is f(x) = 4x."""
    heads = [re.match(r"[a-zA-Z] ?(?:\(([a-z, ]+)\)|_([ijkmn])) ?=", side) for side in (gold, answer)]
    theirs, ours = (re.findall("[a-z]", head[1] or head[2]) if head else [] for head in heads)
    if len(theirs) != len(ours):
        return answer
    swap = dict(zip([*theirs, *ours], [*ours, *theirs], strict=True))
    return re.sub(r"\\[a-zA-Z]+|.", lambda symbol: swap.get(symbol[0], symbol[0]), answer)


def _has_unknowns(sides: Sequence[str]) -> bool:
    return any(getattr(parsed(side), "free_symbols", None) for side in sides)


def _same_equation(gold: Sequence[str], answer: Sequence[str]) -> bool:
    """Two equations are one if, with everything moved to the left, they differ by a constant factor."""
    members = [parsed(side) for side in (gold[0], gold[-1], answer[0], answer[-1])]
    if not all(isinstance(member, sympy.Expr) for member in members):
        return False
    a, b, c, d = (exact(member) for member in members)
    left, right = (sympy.fraction(sympy.together(side))[0] for side in (a - b, c - d))
    factor = sympy.simplify(left / right)
    return bool(factor.is_number and factor.is_finite and factor != 0)


def _same_value(gold: str, answer: str) -> bool:
    if spelling(gold) == spelling(answer):
        return bool(gold)
    if leaves_work_undone(gold, answer):
        return False
    gold_time, answer_time = clock_time(gold), clock_time(answer)
    if any(time and (time[1] or time[0] % 3600 == 0) for time in (gold_time, answer_time)):  # beside 9:00, 9 is an hour
        gold_time, answer_time = gold_time or clock_time(f"{gold}:00"), answer_time or clock_time(f"{answer}:00")
        if not (gold_time and answer_time):
            return False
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
        gold, answer = exact(gold), exact(answer)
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
