"""Taking off what only says where an answer holds, as "for all x" does."""

import re

_VARIABLES = r"(?:[a-zA-Z](?:_\w)?(?: ?, ?[a-zA-Z](?:_\w)?)*)"
_KIND = r"(?:(?:an?|any|some|arbitrary|real|positive|integers?|numbers?|constants?|values?|of)\b ?)"
_DOMAIN = r"(?:(?:\\in|in) ?(?:\\mathbb ?\{? ?[A-Z] ?\}?|[NZQRC])(?:\^\{?[+*]\}?)?)"
_BOUND = r"(?:(?:[<>]|\\[lgn]eq?) ?-?\d+)"
_QUALIFIER = re.compile(
    rf"(?:\bfor (?:all |every |each )?|\\forall ?|\b(?:where|with) ){_KIND}*{_VARIABLES} ?"
    rf"(?:{_DOMAIN}|{_BOUND}|(?:is|are) {_KIND}+)?"
    rf"|(?<=[,;( ]){_VARIABLES} ?(?:{_DOMAIN}|(?:is|are) {_KIND}+)|(?<=\(){_VARIABLES} ?{_BOUND}(?=\))"
)
_LEADING = re.compile(rf"\\forall ?{_VARIABLES}? ?{_DOMAIN}? ?[,:] ?(?=.*=)")
_WORDS = re.compile(r"\\text ?\{([^{}]*\b(?:for|where|with|is|are|in|all)\b[^{}]*)\}")


def split_qualifier(latex: str) -> tuple[str, str]:
    """The answer, and the bounds and number sets that its qualifiers name, for comparing with another's."""
    latex = _LEADING.sub("", latex)
    text = re.sub(" +", " ", _WORDS.sub(r" \1 ", latex))
    pieces, conditions, start = [], [], 0
    for match in _QUALIFIER.finditer(text):
        before, after = text[start : match.start()].rstrip(), text[match.end() :].lstrip()
        is_bracketed = before.endswith(" (") and after.startswith(")")
        if (
            not before.strip(" ,;(")
            or not (is_bracketed or after[:1] in ("", ","))
            or (before[-1] == "(") != is_bracketed
        ):
            continue
        pieces.append(before.rstrip(" ,;("))
        conditions += re.findall(rf"{_BOUND}|\b[NZQRC](?=\}}|$)", match[0].replace("eq", "e"))
        start = len(text) - len(after) + is_bracketed
    return ("".join(pieces) + text[start:], "".join(conditions).replace(" ", "")) if pieces else (latex, "")
