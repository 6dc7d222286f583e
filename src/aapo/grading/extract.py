"""Finding the answer that a completion commits to. All of it runs in time linear in the text."""

import re
from dataclasses import dataclass

MAX_ANSWER_CHARACTERS = 2000
_TAIL_CHARACTERS = 4000

_BOX_OR_BRACE = re.compile(r"(?P<box>\\(?:boxed|fbox|framebox)\s{0,5}\{)|\\[\\{}]|[{}]")
_BARE_BOX = re.compile(r"\\boxed {1,5}([^\s${]{1,100})")
_FILLER = {"a", "also", "alternatively", "an", "and", "another", "answer", "be", "boxed", "could", "either"}
_FILLER |= {"else", "even", "final", "is", "it", "may", "maybe", "might", "or", "perhaps", "possibly"}
_FILLER |= {"qquad", "quad", "s", "text", "the"}

_MATH = (
    r"\$\$(?P<display>[^$]{1,500})\$\$|\\\[(?P<bracket>.{1,500}?)\\\]|\\\((?P<inline>.{1,500}?)\\\)"
    r"|(?<![\\\d])\$(?!\d[\d,.]{0,20}\s+[a-zA-Z]{2})(?P<dollar>(?:\\\$|[^$\n]){1,500})\$(?!\d)"
)
_NUMBER = (
    r"(?P<number>\d{1,2}:\d\d(?::\d\d)?(?: ?[ap]\.?m\b)?|(?:(?<![\w)])[-−±]\$?)?"
    r"(?:\\[dt]?frac\{\d{1,30}\}\{\d{1,30}\}|\d{1,30} \d{1,30}/\d{1,30}"
    r"|(?<![\d.])(?:\d{1,3}(?:,\d{3}){1,30}(?!\d)|\d{1,200}|(?<!\w)(?=\.\d))(?:\.\d{1,200})?"
    r"(?:[eE][-+]?\d{1,4}|/\d{1,30}|\^-?\d{1,30}| ?[x×*] ?10\^-?\d{1,4})?)"
    r"(?: ?\\?%| percent\b| (?:thousand|million|billion|trillion)\b)?)"
)
_VALUE = re.compile(f"{_MATH}|{_NUMBER}", re.DOTALL)
_MARKER = re.compile(
    r"(?<!#)#### {0,3}(?=[^\sA-Za-z#*])(?!\d{1,2}[.)] \w)"
    r"|\banswer(?:\*\*)? {0,3}(?::|=|(?:to [^.\n]{1,60}? )?is\b:?)",
    re.IGNORECASE,
)
_JOINT = re.compile(r"[\s*]{0,5}(?:,|,? ?(?:or|and)(?: maybe| perhaps)?)[\s*$]{0,5}")


@dataclass(frozen=True)
class Box:
    content: str
    start: int
    end: int


def boxes(text: str) -> list[Box]:
    """Every closed box, in order. Of nested boxes, the inner one."""
    if "box" not in text:
        return []
    found: list[Box] = []
    opened: list[re.Match[str]] = []
    for match in _BOX_OR_BRACE.finditer(text):
        if match["box"] or (match[0] == "{" and opened):
            opened.append(match)
        elif match[0] == "}" and opened:
            opening = opened.pop()
            if opening["box"] and not (found and found[-1].start > opening.start()):
                found.append(Box(text[opening.end() : match.start()], opening.start(), match.end()))
    return found or [Box(match[1].rstrip(".,"), *match.span()) for match in _BARE_BOX.finditer(text)]


def visible_reply(completion: str, thinking: bool = False) -> str:
    """What follows the reasoning: nothing, if it never ends. `thinking` says that the prompt opened it."""
    _, closed, reply = completion.rpartition("</think>")
    return "" if thinking and not closed else reply.partition("<think>")[0]


def final_answer(completion: str, *, thinking: bool = False, parts: int = 1) -> str:
    """The answer as written, or "" if there is none. The gold has `parts` comma-separated parts."""
    reply = visible_reply(completion, thinking)
    found = [box for box in boxes(reply) if box.content.strip()]
    if found:
        answer = _last_boxes(reply, found, parts)
    elif re.search(r"\\boxed\s{0,5}\{(?!\s{0,5}\})", reply):
        answer = ""  # cut off inside the box
    else:
        answer = _unboxed(reply)
    return answer.strip() if len(answer) <= MAX_ANSWER_CHARACTERS else ""


def _last_boxes(text: str, found: list[Box], parts: int) -> str:
    """The last box, with those offered along with it. So a hedge becomes a list, and is wrong."""
    chosen = {"".join(found[-1].content.split()): found[-1].content}
    wanted = 1 if "," in found[-1].content or "\\pm" in found[-1].content else parts
    for earlier, later in zip(reversed(found[:-1]), reversed(found), strict=False):
        if len(chosen) >= wanted and not _joins(text[earlier.end : later.start]):
            break
        chosen.setdefault("".join(earlier.content.split()), earlier.content)
    return " , ".join(reversed(chosen.values()))


def _joins(between: str) -> bool:
    if len(between) > 80:
        return False
    words = set(re.findall("[a-z]+", between.lower()))
    if "=" in between and not words & {"or", "and"} and "," not in between:
        return False
    if words <= _FILLER or all(len(word) == 1 for word in words - _FILLER):
        return True
    is_one_phrase = len(words - _FILLER) <= 2 and not re.search(r"[.!?]\s|\n", between)
    return "or" in words or (is_one_phrase and bool(words & {"and", "maybe", "perhaps"}))


def _unboxed(reply: str) -> str:
    before, closed, _ = reply.rpartition("</answer>")
    if closed and "<answer>" in before:
        reply = before.rpartition("<answer>")[2]
    markers = [match.end() for match in _MARKER.finditer(reply)]
    for start in reversed(markers[-5:]):
        if stated := _stated(reply[start : start + _TAIL_CHARACTERS].lstrip(" \t\r\n*:")):
            return stated
    if len(reply) <= 200 and _is_bare(reply.strip()):
        return reply
    values = list(_VALUE.finditer(reply[-_TAIL_CHARACTERS:]))
    if not values:
        return ""
    last = len(values) - 1
    while last and re.fullmatch(r"\W{0,3}or(?: maybe| perhaps)?\W{1,3}", _between(values[last - 1], values[last])):
        last -= 1
    return _listed(values[last:])


def _stated(text: str) -> str:
    """The answer that follows "the answer is"."""
    sentence = re.split(r"\.\s|\n", text, maxsplit=1)[0]
    values, words = list(_VALUE.finditer(text)), sentence.strip(" *.")
    if values and len(words) > 3 and words.isalpha() and words.islower():
        return ""  # "The answer is simple. ..."
    if _is_bare(words):
        return words
    if not values or values[0].start() >= len(sentence):
        return words if len(words.split()) <= 2 else ""
    if "=" in _VALUE.sub("", sentence):  # "6 * 7 = 42 apples"
        values = [value for value in values if value.start() > sentence.rindex("=")] or values
    count = 1
    while count < len(values) and _JOINT.fullmatch(_between(values[count - 1], values[count])):
        count += 1
    return _listed(values[:count])


def _is_bare(text: str) -> bool:
    """Whether `text` is only an answer: one word, or one line of maths with no prose."""
    prose = re.sub(r"\\text\w{0,2}\{[^{}]{0,100}\}|\\[a-zA-Z]+|\b(?:sqrt|pi|sin|cos|tan|log|ln)\b", "", text)
    is_maths = re.search(r"\w", text) is not None and not re.search(r"[a-zA-Z]{2}|\n|\d\.\s", prose)
    return is_maths or re.fullmatch(r"[^\W\d]+\.?", text) is not None


def _between(left: re.Match[str], right: re.Match[str]) -> str:
    return left.string[left.end() : right.start()]


def _listed(values: list[re.Match[str]]) -> str:
    return " , ".join(dict.fromkeys(value[value.lastgroup or 0].strip() for value in values))
