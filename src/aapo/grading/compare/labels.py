"""Labels, which name the value after them, as "x =" and "f(x) =" do."""

import re
from collections.abc import Sequence

from aapo.grading.normalise.items import Item
from aapo.grading.normalise.latex import compact_latex

_SUBSCRIPT = r" ?_ ?(?:\{(?:[^{}]|\{[^{}]*\})*\}|\\?\w)"
_DERIVATIVE_OR_INVERSE = r"'|\^\{(?:-1|(?:\\prime ?)+)\}"
# x, a_n, \vec{v} and f^{-1}
_SYMBOL = rf"(?:\\(?:text|overline|vec|hat|bar) ?\{{[^{{}}]*\}}|\\?[a-zA-Z]+)(?:{_SUBSCRIPT}|{_DERIVATIVE_OR_INVERSE})*"
# \angle ABC, f(x) and (x, y)
_LABEL = rf"(?:(?:\\angle|\\Delta) ?)?{_SYMBOL}(?: ?\([\w\\ ,]*\))?|\( ?{_SYMBOL}(?: ?, ?{_SYMBOL})+ ?\)"
_LABELLED_VALUE = re.compile(rf"(?P<label>{_LABEL}) ?(?:=|\\in(?![a-z])|\\approx) ?(?P<value>.+)")
_NAMED_POINT = re.compile(r"[A-Z](?:_\d|')? ?(\(.*,.*\))")  # Q(3, 1)
_FUNCTION_OR_SEQUENCE_LABEL = re.compile(r"[a-zA-Z] ?(?:\(([a-z, ]+)\)|_([ijkmn])) ?=")  # "h(x, y) =" and "a_n ="


def split_label(latex: str) -> tuple[str | None, str]:
    r"""Return the label, if any, and the value: "x = 3" gives ("x", "3"), and "Q(3, 1)" gives (None, "(3, 1)").

    A label is a name such as a_n, f(x) or (x, y) before =, \in or \approx, and is returned without spaces. "2x = 6" has
    none, and is returned whole.
    """
    if match := _LABELLED_VALUE.fullmatch(latex):
        return compact_latex(match["label"]), match["value"]
    point = _NAMED_POINT.fullmatch(latex)
    return None, point[1] if point else latex


def remove_label(latex: str) -> str:
    """Return the value without its label: "x = 3" gives "3", and "Q(3, 1)" gives "(3, 1)". "2x = 6" is unchanged."""
    return split_label(latex)[1]


def find_labels(items: Sequence[Item]) -> set[str]:
    """Return the labels that the items have: the items "x = 1", "y = 2" and "3" give {"x", "y"}."""
    return {label for item in items if (label := split_label(item.latex)[0])}


def rename_to_gold_variables(gold: str, answer: str) -> str:
    """Return the answer with the arguments or the index in its label swapped for the gold's throughout.

    For the gold "f(x) = 4x", "f(t) = 4t" becomes "f(x) = 4x", and for "a_n = 2n", "a_k = 2k" becomes "a_n = 2n". The
    answer is unchanged unless both begin with such a label, with equally many arguments.
    """
    gold_names, answer_names = _argument_names(gold), _argument_names(answer)
    if len(gold_names) != len(answer_names):
        return answer
    swaps = dict(zip([*gold_names, *answer_names], [*answer_names, *gold_names], strict=True))
    return re.sub(r"\\[a-zA-Z]+|.", lambda symbol: swaps.get(symbol[0], symbol[0]), answer)


def _argument_names(latex: str) -> list[str]:
    """Return the arguments or the index in the text's label: "h(x, y) = 1" gives ["x", "y"], and "a_n = 1" ["n"].

    The list is empty if the text begins with no such label.
    """
    label = _FUNCTION_OR_SEQUENCE_LABEL.match(latex)
    return re.findall("[a-z]", label[1] or label[2]) if label else []
