"""Finding the answer that a completion commits to. All of it runs in time linear in the text."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

from aapo.grading.compare.words import is_in_words
from aapo.grading.extract import prose, unboxed
from aapo.grading.extract.hedges import with_other_values, with_other_words
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise, parts

_MAX_BOXES = 200

_BOX_OR_BRACE = re.compile(r"(?P<box>\\{1,2}(?:boxed|fbox|framebox)\s{0,5}\{)|\\[\\{}]|[{}]")
_BARE_BOX = re.compile(r"\\boxed {1,5}([^\s${]{1,100})")
_FILLER = {"a", "also", "alternatively", "an", "and", "another", "answer", "be", "boxed", "could", "either"}
_FILLER |= {"else", "even", "final", "is", "it", "may", "maybe", "might", "or", "perhaps", "possibly"}
_FILLER |= {"qquad", "quad", "s", "text", "the"}
_DOUBT = {"also", "alternatively", "another", "could", "either", "else", "may", "maybe", "might", "or", "perhaps"}
_TAGS = re.compile(
    r"(?:<answer>|<\|begin_of_box\|>)((?:(?!<answer>|<\|begin_of_box).)*?)(?:</answer>|<\|end_of_box\|>)",
    re.DOTALL | re.IGNORECASE,
)
_JSON_FIELD = re.compile(
    r'"(?:final[_ ]?)?answer" {0,3}:\s{0,9}(?:"((?:\\.|[^"\\]){1,2000})"|([-+.\w]{1,200}))\s{0,20}[,}]', re.IGNORECASE
)
_JSON_ESCAPE = re.compile(r'(\\(?:["\\/]|u[\da-fA-F]{4}|n(?!(?:eq?|u|ot|abla)\b)))|\\')
_SPECIAL_TOKEN = re.compile(r"<\|\w{1,30}\|>|<\w{1,30}\|>|</s>|<eos>|</?answer>")
_HEADING = re.compile(r"final answer|^\W{0,9}answer\W{0,3}(?::|$)|答案", re.IGNORECASE | re.MULTILINE)
_OPTION = re.compile(r"(?:\\(?:text|math)\w{0,4}\{)? ?\(?([A-J])\)? ?\}?")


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


def final_answer(reply: str, gold: str = "", *, must_mark: bool = False) -> str:
    """The answer as written, or "" if there is none. The gold says what to look for: words, or how many values.

    With `must_mark`, only a box, tags or an answer line gives one.
    """
    if found := [box for box in boxes(reply) if box.content.strip()][-_MAX_BOXES:]:
        answer = unboxed.after_the_boxes(reply[found[-1].end :], gold) or _committed(reply, found, gold)
    elif re.search(r"\\boxed\s{0,5}\{(?!\s{0,5}\})", reply):
        answer = ""  # cut off inside the box
    elif tags := list(_TAGS.finditer(reply))[-_MAX_BOXES:]:
        answer = _committed(reply, [Box(_unboxed(tag[1], gold), *tag.span()) for tag in tags], gold)
    elif fields := list(_JSON_FIELD.finditer(reply))[-2:]:
        is_hedge = re.fullmatch(r"\W*or\W*", reply[fields[0].end() : fields[-1].start()])
        offered = fields if is_hedge else fields[-1:]
        answer = " , ".join(_unboxed(_unescaped(field[1] or field[2]), gold) for field in offered)
        if fields[-1][0].endswith("}"):  # else the object's other fields follow
            answer = _with_other_guesses(gold)(answer, "", reply[fields[-1].end() :])
    else:
        answer = _unboxed(reply, gold, must_mark)
    return answer.strip() if len(answer) <= MAX_ANSWER_CHARACTERS else ""


def _unboxed(text: str, gold: str, must_mark: bool = False) -> str:
    return unboxed.answer_in(_SPECIAL_TOKEN.sub("\n", text), gold, must_mark)


def _unescaped(text: str) -> str:
    """A JSON string's value. Models often leave LaTeX's backslashes single, and \\frac is then no form feed."""
    return json.loads('"' + _JSON_ESCAPE.sub(lambda one: one[1] or r"\\", text) + '"', strict=False)


def _committed(text: str, found: list[Box], gold: str) -> str:
    """What these boxes or tags commit to, given the words around them."""
    with_other_guesses = _with_other_guesses(gold)
    starts, ends = [0, *(box.end for box in found)], [*(box.start for box in found[1:]), len(text)]
    affirmed = [
        replace(box, content=with_other_guesses(box.content, text[start : box.start], text[box.end : end]))
        for box, start, end in zip(found, starts, ends, strict=False)
        if not prose.is_denied(text, box.start, box.end)
    ]
    return _last_boxes(text, affirmed, 1 if is_in_words(gold) else _size(gold))


def _with_other_guesses(gold: str) -> Callable[[str, str, str], str]:
    return with_other_words if is_in_words(gold) else with_other_values


@lru_cache(maxsize=4096)
def _size(gold: str) -> int:
    return len(parts(normalise(gold)))


def _last_boxes(text: str, found: list[Box], size: int) -> str:
    """The last box, with those offered along with it. So a hedge becomes a list, and is wrong."""
    if not found:
        return ""
    stands_alone = len(found) < 3 or not _are_offered_together(text, found[-3], found[-2])
    if stands_alone and (choice := _letter_and_value(text, found[-2:])):
        return choice
    chosen = {"".join(found[-1].content.split()): found[-1].content}
    wanted = 1 if "," in found[-1].content or "\\pm" in found[-1].content else size
    for earlier, later in zip(reversed(found[:-1]), reversed(found), strict=False):
        if len(chosen) >= wanted and not _are_offered_together(text, earlier, later):
            break
        chosen.setdefault("".join(earlier.content.split()), earlier.content)
    return " , ".join(reversed(chosen.values()))


def _letter_and_value(text: str, pair: list[Box]) -> str | None:
    """A value and its option's letter, boxed one after the other, are one answer."""
    letters = [option[1] for box in pair if (option := _OPTION.fullmatch(box.content.strip()))]
    values = [box.content for box in pair if not _OPTION.fullmatch(box.content.strip())]
    between = text[pair[0].end : pair[-1].start]
    if letters and values and len(between) <= 80 and not _words(between) & _DOUBT:
        return f"({letters[0]}) {values[0]}" if re.search(r"\d", values[0]) else None
    return None


def _are_offered_together(text: str, earlier: Box, later: Box) -> bool:
    between = text[earlier.end : later.start]
    if len(between) > 80:
        return False
    if prose.SECOND_GUESS.match(between):
        return True
    words = _words(between)
    if _HEADING.search(between) and not words & _DOUBT:
        # A heading sets the answer apart from the working, unless the earlier box has one too.
        return words <= _FILLER and _HEADING.search(text[max(0, earlier.start - 30) : earlier.start]) is not None
    if "=" in between and not words & {"or", "and"} and "," not in between:
        return False
    if words <= _FILLER or all(len(word) == 1 and word.isascii() for word in words - _FILLER):
        return True
    is_one_phrase = len(words - _FILLER) <= 2 and not re.search(r"[.!?]\s|\n", between)
    is_alternative = re.search(r"(?i)^\W*(?:\w+\W+){0,2}or\b|\bor\W+(?:\w+\W+){0,1}$|[.,;(]\s*or\b|或", between)
    return is_alternative is not None or (is_one_phrase and bool(words & {"and", "maybe", "perhaps"}))


def _words(text: str) -> set[str]:
    text = re.sub("或者?", " or ", re.sub("[和及]", " and ", text.lower()))
    return set(re.findall("[a-z]+|[\u4e00-\u9fff]", text))
