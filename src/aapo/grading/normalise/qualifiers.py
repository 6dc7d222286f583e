"""Removing qualifiers, which only say where an answer holds, as "for all x" does."""

import re

_VARIABLES = r"(?:[a-zA-Z](?:_\w)?(?: ?, ?[a-zA-Z](?:_\w)?)*)"  # x, y_1
_KIND_WORD = r"(?:(?:an?|any|some|arbitrary|real|positive|integers?|numbers?|constants?|values?|of)\b ?)"
_DOMAIN = r"(?:(?:\\in|in) ?(?:\\mathbb ?\{? ?[A-Z] ?\}?|[NZQRC])(?:\^\{?[+*]\}?)?)"  # \in \mathbb{Z}
_BOUND = r"(?:(?:[<>]|\\[lgn]eq?) ?-?\d+)"  # \ge 1
_QUALIFIER = re.compile(
    # "for all real x" and "where k is an integer"
    rf"(?:\bfor (?:all |every |each )?|\\forall ?|\b(?:where|with) ){_KIND_WORD}*{_VARIABLES} ?"
    rf"(?:{_DOMAIN}|{_BOUND}|(?:is|are) {_KIND_WORD}+)?"
    # ", k \in Z" and "(x > 0)"
    rf"|(?<=[,;( ]){_VARIABLES} ?(?:{_DOMAIN}|(?:is|are) {_KIND_WORD}+)|(?<=\(){_VARIABLES} ?{_BOUND}(?=\))"
)
_LEADING_FORALL = re.compile(rf"\\forall ?{_VARIABLES}? ?{_DOMAIN}? ?[,:] ?(?=.*=)")  # \forall x \in R, f(x) = x
_QUALIFIER_IN_TEXT = re.compile(r"\\text ?\{([^{}]*\b(?:for|where|with|is|are|in|all)\b[^{}]*)\}")
_BOUND_OR_NUMBER_SET = re.compile(rf"{_BOUND}|\b[NZQRC](?=\}}|$)")


def split_qualifier(latex: str) -> tuple[str, str]:
    r"""Remove qualifiers such as "for all x > 0", and return the rest of the answer and a key for their conditions.

    "k\pi, k \in \mathbb{Z}" gives ("k\pi", "Z"). The key joins the bounds and number sets that the qualifiers name, and
    is only good for comparing with another answer's. It is "" if they name none. A qualifier must follow a value,
    except that a \forall before an equation is dropped too, and adds nothing to the key.
    """
    latex = _LEADING_FORALL.sub("", latex)
    text = re.sub(" +", " ", _QUALIFIER_IN_TEXT.sub(r" \1 ", latex))
    kept, conditions, start = [], [], 0
    for match in _QUALIFIER.finditer(text):
        before, after = text[start : match.start()].rstrip(), text[match.end() :].lstrip()
        is_bracketed = before.endswith(" (") and after.startswith(")")
        ends_an_item = after[:1] in ("", ",") and not before.endswith("(")
        if not before.strip(" ,;(") or not (is_bracketed or ends_an_item):
            continue
        kept.append(before.rstrip(" ,;("))
        conditions += _BOUND_OR_NUMBER_SET.findall(match[0].replace("eq", "e"))
        start = len(text) - len(after) + (1 if is_bracketed else 0)
    if not kept:
        return latex, ""
    return "".join(kept) + text[start:], "".join(conditions).replace(" ", "")
