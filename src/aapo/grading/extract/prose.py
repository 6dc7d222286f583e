"""Finding the answer in a reply that boxes nothing. Every search here is over a bounded stretch of text."""

import re
from itertools import pairwise

from aapo.grading.normalise.units import SCALE_WORDS

_TAIL_CHARACTERS = 4000
_Values = list[re.Match[str]]

MATH = (
    r"\$\$(?P<display>[^$]{1,500})\$\$|\\\[(?P<bracket>.{1,500}?)\\\]|\\\((?P<inline>.{1,500}?)\\\)"
    r"|(?<![\\\d])\$(?!\d[\d,.]{0,20}\s+[a-zA-Z]{2})(?P<dollar>(?:\\\$|[^$\n]){1,500})\$(?!\d)"
)
FUNCTION = r"(?:sqrt|pi|(?:arc)?(?:sin|cos|tan)h?|sec|csc|cot|exp|log|ln)(?![a-zA-Z])"
_NUMBER = (
    r"\d{1,2}:\d\d(?::\d\d)?(?: ?[apAP]\.?[mM]\b)?|\d{1,30} \d{1,30}/\d{1,30}"
    r"|(?:\d{1,3}(?:(?:,(?:\\!)?|\{,\})\d{3}){1,30}(?!\d)|\d{1,200}(?:,\d\d?(?!\d|,\d))?|(?<!\w)(?=\.\d))"
    r"(?:\.\d{1,200})?(?:[eE][-+]?\d{1,4})?"
)
_INSIDE = rf"(?:{FUNCTION}|\\[a-zA-Z]+|[a-zA-Z](?![a-zA-Z])|[^a-zA-Z()\[\]\n$])"
_TERM = (
    rf"(?>{_NUMBER}|\\(?!text|mathrm|mbox|q?quad|boxed|end)[a-zA-Z]+|[√∛π∞]|{FUNCTION}"
    r"|(?!a [a-z]|I\b)[a-zA-Z](?![a-zA-Z'])"
    r"|\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]{0,99}\}){0,99}+\}){0,99}+\}"
    rf"|[(\[](?:{_INSIDE}|\({_INSIDE}{{1,99}}+\)){{1,99}}+[)\]])"
)
_OPERATOR = (
    r"(?: ?(?:[-+−±×·÷/^≤≥≠∪]|[<>]=?|\\(?:times|cdot|div|pm)\b) ?[-−]?|\*\*?| \* |[_:]| x (?=\d)| (?=[\\√π]|pi\b|sqrt))"
)
# A formula without delimiters, such as 6 + 5i or 8√2, is taken whole.
_PLAIN = (
    rf"(?P<plain>(?<![a-zA-Z\d\\])(?<!\d\.)(?:(?<!\))[-−±]\$?)?{_TERM}"
    rf"(?:[⁰¹²³⁴-⁹½¼¾⅓⅔]|!(?= [a-z]|[/)])|{_OPERATOR}?{_TERM}){{0,60}}+"
    rf"(?: ?\\?%| percent\b| (?:{'|'.join(SCALE_WORDS)}|squared|cubed|factorial|and a half)\b|[万亿])?)"
)
_VALUE = re.compile(f"{MATH}|{_PLAIN}", re.DOTALL)
_EQUAL_SIGN = re.compile(" ?= ?")
_UNIT_LETTER = re.compile(r"(?<=\d)[mgshlL](?:[²³]|\^[23])?(?:/[sh](?:²|\^2)?)?$")

_MARKER = re.compile(
    r"(?<!#)#### {0,3}(?=[^\sA-Za-z#*])(?!\d{1,2}[.)] \w)"
    r"|\banswer(?:\*\*)? {0,3}(?:[:：=]|(?:to [^.\n]{1,60}? )?(?:is|(?:would|must|should|will) be)\b:?)"
    r"|\bfinal answer\*{0,2} {0,3}(?=\n)"
    r"|\b(?:correct|right|best) (?:option|choice)(?:\*\*)? {0,3}(?::|is\b:?)"
    r"|答案?(?:[是为為][:：]?|[:：])|[故应以此案题]选(?:项[是为]|择)?[:：]?|正确的?选项[是为][:：]?",
    re.IGNORECASE,
)
_LETTER = r"[(（*$]{0,3}(?!A (?!(?:or|and|is|as|because|since)\b)[a-z]|I [a-z])([A-J])(?![A-Za-z\d'_^(])[)）*$]{0,3}"
_OPTION = re.compile(rf"(?:(?i:option|choice|letter) )?{_LETTER}(?! ?(?:[=+/<>]|- ?\w\b))")
_OTHER_OPTION = re.compile(
    rf"(?:\bor|\band|^ ?[,/&、]|或者?|和)(?: maybe| perhaps)? ?(?:option )?{_LETTER}| \(?([A-J])\)"
)
_CHOSEN = re.compile(
    rf"(?<!\w){_LETTER} is (?:the )?(?:correct|right|best|answer)\b"
    rf"|\b(?:(?:choose|pick|select|go with)(?: option)?|is option|is(?= \([A-J]\))) {_LETTER}"
)

_MAYBE = r"(?:(?:maybe|perhaps|possibly|else|alternatively|(?:it|the answer) (?:is|(?:could|may|might) be)),? )"
BUT = r"(?:(?:but|(?:al)?though|however|and|or),? )"
COULD_BE = rf"{BUT}?(?:it|that|the answer) (?:could|may|might)(?: also| well| equally| instead| just as well)? be "
_OR = re.compile(
    rf"(?i)[\W_]{{0,5}}(?:(?:or|或者?),? ?{_MAYBE}{{0,3}}|{COULD_BE}"
    rf"|{BUT}?{_MAYBE}{{0,2}}(?:maybe|perhaps|possibly|alternatively),? )[\s*$]{{0,5}}"
)
SECOND_GUESS = re.compile(rf"(?i)\W{{0,6}}{COULD_BE}")
_ALSO_POSSIBLE = re.compile(r" (?:is (?:also |equally )?possible|(?:could|may|might) (?:also )?be (?:right|correct))")
_SUPPOSING = (
    r"\b(?:whether(?: or not)?|if|unless|suppos(?:e|ing)|assum(?:e|ing))(?: that)? (?:the|our|my) (?:final |correct )?"
)
_SUPPOSED = re.compile(rf"{_SUPPOSING}$", re.IGNORECASE)
_LEAD_IN = re.compile(r"(?:[\s*$]|\\\$|\b(?:about|approximately|exactly|therefore|thus)\b|\w{1,8} ?[=≈]|≈)*")
_AND = re.compile(r"[\s*]{0,5}(?:[,，、和]|,? ?and)[\s*$]{0,5}")
_DENIED = re.compile(
    r"(?:(?:\bnot|n['’]t|\bcannot|\bnever|\bneither|\bnor)(?: be)?(?: equal(?: to)?| exactly)?"
    r"|\b(?:more|less|fewer|greater|smaller|larger|bigger|other|rather) than|\binstead of|\banything but"
    rf"|{_SUPPOSING}answer (?:is|was|were)(?:[^.,;\n]{{1,30}} or)?"
    r"|n't think it(?:'s| is)|≠|!=|不是|不等于|不为)"
    r"(?:[\s*$]|\\[(\[]){0,6}$",
    re.IGNORECASE,
)
_DISOWNED = re.compile(r"(?:[\s*$]|\\[)\]]){0,6}(?:is|would be) (?:wrong|incorrect|not (?:correct|right|the answer))")
_EQUALS = re.compile(
    r"(?:\b(?:is|are|was|were|be|equals?|equal to)|[=≈是为])(?: about| approximately| exactly)?[\s:*$]*$"
)
_CIRCUMSTANCE = re.compile(r"(?i)\b(?:after|in|for|on|at|per|over|within|during|from|the|all|each|every|these) \$?$")
_REASON = re.compile(r"\b(?:because|since|which|when|where|if|given)\b|, as\b")


def is_denied(text: str, start: int, end: int) -> bool:
    """Whether the words round this stretch say that it is not the answer."""
    return bool(_DENIED.search(text[max(0, start - 80) : start]) or _DISOWNED.match(text, end))


def leading_formula(text: str) -> str:
    """The value or the equation that `text` begins with, if any."""
    values = find_values(text)
    if not values or values[0].start():
        return ""
    end = values[0].end()
    while (equals := _EQUAL_SIGN.match(text, end)) and (side := _VALUE.match(text, equals.end())):
        end = side.end()
    return text[:end]


def answer_line(reply: str) -> tuple[str, str] | None:
    """The text before and after the marker of the last answer line."""
    markers = [marker for marker in list(_MARKER.finditer(reply))[-5:] if not _is_supposed(marker)]
    if markers:
        return reply[: markers[-1].start()], _after(markers[-1])
    before, marker, line = reply.rstrip().rpartition("####")
    return (before, line.strip()) if marker and "\n" not in line else None


def opening_verdict(reply: str) -> str | None:
    """The yes or no that a reply begins with, unless it goes on to offer or to say the opposite."""
    word = re.match(r"(?i)[\s*]{0,9}(yes|no|true|false)\**(?:[,.;:!]|\s[-–—]|\n)(?!\s?or\b)", reply)
    said = re.findall(r"\b(?:yes|no(?! [a-z])|true|false)\b", reply[:_TAIL_CHARACTERS].lower())
    return word[1] if word and not ({"yes", "no"} <= {*said} or {"true", "false"} <= {*said}) else None


def stated_answer(reply: str, directly: bool = False) -> str | None:
    """What the last answer line gives, with any that it is offered beside; None if no line gives anything.

    With `directly`, no prose may stand between the marker and the value.
    """
    markers = [marker for marker in list(_MARKER.finditer(reply))[-5:] if not _is_supposed(marker)]
    for at, marker in reversed(list(enumerate(markers))):
        if (stated := _stated(_after(marker), directly)) is not None:
            if at and re.search(
                r"(?i)\b(?:or|alternatively),? (?:the )?$", reply[max(0, marker.start() - 20) : marker.start()]
            ):
                return f"{_stated(_after(markers[at - 1])) or ''} , {stated}"
            return stated
    return None


def final_word(text: str) -> str | None:
    """The value that directly follows a closing "the final answer is"."""
    markers = list(re.finditer(r"(?i)\bfinal answer is:?", text))
    after = _after(markers[-1]) if markers and not _is_supposed(markers[-1]) else ""
    values = find_values(after)
    return _stated(after) if values and not after[: values[0].start()].strip("$") else None


def unmarked_answer(reply: str) -> str:
    """The whole reply if it is only an answer, else its last value."""
    if len(reply) <= _TAIL_CHARACTERS and is_bare(reply.strip()):
        return reply
    if len(reply) <= 200:
        if re.match(r"\W{0,3}[A-J][.):]", reply.strip()) and "\n" not in reply.strip():
            return _option(reply.strip()) or ""
        lines = [re.sub(r"^[-*•] ", "", line.strip()) for line in reply.splitlines() if line.strip()]
        if all(
            is_bare(line) and not re.search(r"=|[\w)] ?[-+*×÷]|\\times|\\cdot|[a-zA-Z]{2}$", line) for line in lines
        ):
            return " , ".join(lines)  # a column of values, with no working
    tail = reply[-_TAIL_CHARACTERS:]
    values = _affirmed(find_values(tail))
    if (chosen := list(_CHOSEN.finditer(tail))) and not (values and values[-1].start() >= chosen[-1].end()):
        return " , ".join(dict.fromkeys(one[1] or one[2] for one in chosen))
    if not values:
        return ""
    first = len(values) - 1
    while first and _is_hedge(values[first - 1], values[first]):
        first -= 1
    return _listed(values[first:])


def _is_supposed(marker: re.Match[str]) -> bool:
    return _SUPPOSED.search(marker.string[max(0, marker.start() - 40) : marker.start()]) is not None


def _after(marker: re.Match[str]) -> str:
    return marker.string[marker.end() : marker.end() + _TAIL_CHARACTERS].lstrip(" \t\r\n*:")


def _stated(text: str, directly: bool = False) -> str | None:
    sentence = re.split(r"\.\s|[\n。]", text, maxsplit=1)[0]
    words, found = sentence.strip(" *."), find_values(text)
    if option := _option(text):
        return option
    if found and len(words) > 3 and re.fullmatch("[a-z]+", words):
        return None  # "The answer is simple. ..."
    values = _affirmed(found)
    if found and words.endswith((":", " is")) and (ahead := [one for one in values if one.start() >= len(sentence)]):
        values = ahead  # the sentence leads up to a displayed formula
        sentence = text[: ahead[0].end()]
    inside = [value for value in values if value.start() < len(sentence)]
    if found and found[0].start() < len(sentence) and not inside:
        return None
    if word := re.match(r"(?i)(?:yes|no|true|false)(?=[,;])", words):
        return word[0]
    if not inside:
        return words if words and (is_bare(words) or len(words.split()) <= 2) else None
    first = last = values.index(_asserted(sentence, inside))
    if directly and not _follows_directly(values[: first + 1]):
        return None
    while first and _is_joined(values[first - 1], values[first]):
        first -= 1
    while last + 1 < len(values) and _is_joined(values[last], values[last + 1]):
        last += 1
    is_whole = is_bare(words) or re.fullmatch(r"\S{1,8} ?= ?\S+", words)
    if is_whole and values[last].start() < len(sentence) and not re.match(r"[\d.]+ \(.*\)$", words):
        return words
    return _listed(values[first : last + 1])


def _follows_directly(values: _Values) -> bool:
    """Whether the last of these opens its text, or ends a chain of equalities that does."""
    is_chain = all(_between(*pair).strip() in ("=", "≈") for pair in pairwise(values))
    return is_chain and _LEAD_IN.fullmatch(values[0].string[: values[0].start()][:40]) is not None


def _option(text: str) -> str | None:
    """The letter of a multiple-choice answer, with its text; or all the letters, if several are offered."""
    line = text.partition("\n")[0][:300]
    if not (option := _OPTION.match(line)):
        return None
    rest = line[option.end() :]
    sentence = re.split(r"(?<=..)\.\s", rest, maxsplit=1)[0]
    if others := [one or other for one, other in _OTHER_OPTION.findall(sentence)]:
        return " , ".join([option[1], *others])
    value = sentence.strip(" *.:：。")
    return f"({option[1]}) {value}" if is_bare(value) else option[1]


def _asserted(sentence: str, values: _Values) -> re.Match[str]:
    """Of the values in an answer sentence, the one that it asserts rather than mentions."""
    if reason := _REASON.search(sentence, values[0].end()):
        values = [value for value in values if value.start() < reason.start()]
    equated = [value for value in values if _EQUALS.search(sentence[: value.start()][-30:])]
    if len(sentence[: values[0].start()].split()) <= 1 and not re.search("[\u4e00-\u9fff]", sentence):
        worked_out = [value for value in equated if "=" in sentence[: value.start()][-3:]]
        is_subject = len(values) > 1 and re.fullmatch(r"\W*(?:is|equals)\W*", _between(values[0], values[1]))
        if worked_out or not (is_subject or re.match(r"(?i)(?:after|in|for|on|at|the|all|if|when|with)\b", sentence)):
            return worked_out[-1] if worked_out else values[0]
    numbers = [value for value in values if re.search(r"\d", value[0])]
    central = [value for value in numbers if not _CIRCUMSTANCE.search(sentence[: value.start()][-12:])]
    return ([value for value in equated if value in numbers] or equated or central or numbers or values)[-1]


def find_values(text: str) -> _Values:
    return [one for one in _VALUE.finditer(text) if not one["plain"] or re.search(r"[\dπ∞]|\\pi|\\frac", one["plain"])]


def _affirmed(values: _Values) -> _Values:
    return [value for value in values if not is_denied(value.string, *value.span())]


def is_bare(text: str) -> bool:
    """Whether `text` is only an answer: one word, or one line of maths with no prose."""
    prose = re.sub(rf"\\text\w{{0,2}}\{{[^{{}}]{{0,100}}\}}|\\[a-zA-Z]+|(?<![a-zA-Z]){FUNCTION}|或", "", text)
    is_maths = re.search(r"\w", text) is not None and not re.search(r"[a-zA-Z]{2}|\n|\d\.\s|[\u4e00-\u9fff]", prose)
    return is_maths or re.fullmatch(r"[^\W\d]+\.?", text) is not None


def _is_joined(left: re.Match[str], right: re.Match[str]) -> bool:
    is_listed = _AND.fullmatch(_between(left, right)) and not re.match(
        r" (?:is|are|was)\b", right.string[right.end() :]
    )
    is_range = _between(left, right) == " to " and not left.string.endswith("from ", 0, left.start())
    return bool(is_listed) or is_range or _is_hedge(left, right)


def _is_hedge(left: re.Match[str], right: re.Match[str]) -> bool:
    between = _between(left, right)
    if unit := re.match(r" [a-z]+\b", right.string[right.end() : right.end() + 30]):
        between = between.removeprefix(unit[0])  # "48 apples or 49 apples"
    is_range = between == " and " and left.string.endswith("between ", 0, left.start())
    is_conceded = re.fullmatch(rf"(?i)\W{{0,3}}{BUT}?", between) and _ALSO_POSSIBLE.match(right.string, right.end())
    return is_range or bool(is_conceded or _OR.fullmatch(between))


def _between(left: re.Match[str], right: re.Match[str]) -> str:
    return left.string[left.end() : right.start()]


def _listed(values: _Values) -> str:
    texts = [_UNIT_LETTER.sub("", one["plain"]) if one["plain"] else one[one.lastgroup or 0] for one in values]
    return " , ".join(dict.fromkeys(text.strip() for text in texts))
