"""Extracting the answer that a reply commits to, from its boxes, its <answer> tags, a JSON field or its prose."""

import json
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from aapo.grading.compare.words import is_in_words
from aapo.grading.extract.hedges import add_value_guesses, add_word_guesses
from aapo.grading.extract.unboxed import extract_answer_after_boxes, extract_unboxed_answer
from aapo.grading.extract.wording import COULD_BE, is_denied
from aapo.grading.normalise.items import split_items
from aapo.grading.normalise.latex import MAX_ANSWER_CHARACTERS, normalise_latex

_MAX_BOXES = 200
_MAX_GAP_CHARACTERS = 80  # Boxes that are further apart than this are never offered together.

_BOX_OR_BRACE = re.compile(r"(?P<box>\\{1,2}(?:boxed|fbox|framebox)\s{0,5}\{)|\\[\\{}]|[{}]")
_BOX_WITHOUT_BRACES = re.compile(r"\\boxed {1,5}([^\s${]{1,100})")  # \boxed 5
_START_OF_NONEMPTY_BOX = re.compile(r"\\boxed\s{0,5}\{(?!\s{0,5}\})")
_ANSWER_TAGS = re.compile(
    r"(?:<answer>|<\|begin_of_box\|>)((?:(?!<answer>|<\|begin_of_box).)*?)(?:</answer>|<\|end_of_box\|>)",
    re.DOTALL | re.IGNORECASE,
)
# "answer": "Oslo" and "final_answer": 31
_JSON_FIELD = re.compile(
    r'"(?:final[_ ]?)?answer" {0,3}:\s{0,9}(?:"((?:\\.|[^"\\]){1,2000})"|([-+.\w]{1,200}))\s{0,20}[,}]', re.IGNORECASE
)
# The group matches a real JSON escape. Any other backslash, such as that of \frac or \neq, is LaTeX's.
_JSON_ESCAPE = re.compile(r'(\\(?:["\\/]|u[\da-fA-F]{4}|n(?!(?:eq?|u|ot|abla)\b)))|\\')
_OPTION_LETTER = re.compile(r"(?:\\(?:text|math)\w{0,4}\{)? ?\(?([A-J])\)? ?\}?")  # C and \textbf{(C)}

# These look at the text between two boxes.
_COULD_BE = re.compile(rf"(?i)\W{{0,6}}{COULD_BE}")
_ANSWER_HEADING = re.compile(r"final answer|^\W{0,9}answer\W{0,3}(?::|$)|答案", re.IGNORECASE | re.MULTILINE)
# This is an "or" near either box, or at the start of a clause, unlike that of "whether it is odd or even".
_OR_BETWEEN_BOXES = re.compile(r"(?i)^\W*(?:\w+\W+){0,2}or\b|\bor\W+(?:\w+\W+){0,1}$|[.,;(]\s*or\b|或")
_DOUBT_WORDS = {"also", "alternatively", "another", "could", "either", "else", "may", "maybe", "might", "or", "perhaps"}
_FILLER_WORDS = _DOUBT_WORDS | {
    "a", "an", "and", "answer", "be", "boxed", "even", "final", "is", "it", "possibly", "qquad", "quad", "s", "text",
    "the",
}  # fmt: skip


@dataclass(frozen=True)
class Box:
    r"""The content of a \boxed{} or of a pair of answer tags, and the span of the whole in the text."""

    content: str
    start: int
    end: int


def find_boxes(text: str) -> list[Box]:
    r"""Return every closed \boxed{}, \fbox{} or \framebox{} in the text, in order, even if it is empty.

    Of nested boxes, only the inner one counts. If there are none, boxes without braces, such as "\boxed 5", count.
    """
    if "box" not in text:
        return []
    closed: list[Box] = []
    open_braces: list[re.Match[str]] = []
    for match in _BOX_OR_BRACE.finditer(text):
        if match["box"] or (match[0] == "{" and open_braces):
            open_braces.append(match)
        elif match[0] == "}" and open_braces:
            opening = open_braces.pop()
            holds_a_box = bool(closed) and closed[-1].start > opening.start()
            if opening["box"] and not holds_a_box:
                closed.append(Box(text[opening.end() : match.start()], opening.start(), match.end()))
    return closed or [Box(match[1].rstrip(".,"), *match.span()) for match in _BOX_WITHOUT_BRACES.finditer(text)]


def extract_final_answer(reply: str, gold: str = "", *, must_mark: bool = False) -> str:
    r"""Return the reply's final answer as it is written, or "" if there is none or it is too long.

    Boxes are tried first, then answer tags, a JSON field, an answer line, and last the rest of the prose, which
    `must_mark` rules out. A later "final answer is" overrides the boxes. A reply that denies all its boxes, or is cut
    off inside its only one, gives "". Guesses that are offered together are joined, so "\boxed{5} or 6" gives "5 , 6".
    The gold decides what to look for: words, or a certain number of values.
    """
    if boxed := [box for box in find_boxes(reply) if box.content.strip()][-_MAX_BOXES:]:
        answer = extract_answer_after_boxes(reply[boxed[-1].end :], gold) or _answer_from_boxes(reply, boxed, gold)
    elif _START_OF_NONEMPTY_BOX.search(reply):
        answer = ""  # The reply was cut off inside the box.
    elif tags := list(_ANSWER_TAGS.finditer(reply))[-_MAX_BOXES:]:
        tagged = [Box(extract_unboxed_answer(tag[1], gold), *tag.span()) for tag in tags]
        answer = _answer_from_boxes(reply, tagged, gold)
    elif fields := list(_JSON_FIELD.finditer(reply))[-2:]:
        answer = _answer_from_json(reply, fields, gold)
    else:
        answer = extract_unboxed_answer(reply, gold, must_mark)
    return answer.strip() if len(answer) <= MAX_ANSWER_CHARACTERS else ""


def _answer_from_json(reply: str, fields: list[re.Match[str]], gold: str) -> str:
    """Return the answer in the reply's last JSON answer field, joined by " , " with any other guess that is offered.

    `fields` holds the matches of the last one or two such fields. Another guess may be the earlier field, if "or" joins
    the two, or be in the text after the object. The gold decides whether to look for words or for a value.
    """
    last = fields[-1]
    is_hedge = re.fullmatch(r"\W*or\W*", reply[fields[0].end() : last.start()])
    offered = fields if is_hedge else [last]
    answer = " , ".join(extract_unboxed_answer(_unescape_json(field[1] or field[2]), gold) for field in offered)
    if not last[0].endswith("}"):
        return answer  # What follows is the object's other fields, which are no guesses.
    return _add_guesses(answer, "", reply[last.end() :], gold)


def _unescape_json(text: str) -> str:
    r"""Decode the inside of a JSON string, but keep the single backslashes of LaTeX commands such as \frac."""
    escaped = _JSON_ESCAPE.sub(lambda match: match[1] or r"\\", text)
    return json.loads(f'"{escaped}"', strict=False)


def _answer_from_boxes(reply: str, boxed: list[Box], gold: str) -> str:
    """Return the content of the last of the reply's boxes that it does not deny, or "" if it denies them all.

    Any boxes and unboxed guesses that are offered along with that box are joined to it by " , ". The gold decides
    whether guesses are words or values. If it lists several items, earlier boxes may make up the number.
    """
    affirmed = []
    for index, box in enumerate(boxed):
        if is_denied(reply, box.start, box.end):
            continue
        previous_end = boxed[index - 1].end if index > 0 else 0
        next_start = boxed[index + 1].start if index + 1 < len(boxed) else len(reply)
        content = _add_guesses(box.content, reply[previous_end : box.start], reply[box.end : next_start], gold)
        affirmed.append(replace(box, content=content))
    return _join_last_boxes(reply, affirmed, _count_items(gold))


def _add_guesses(answer: str, before: str, after: str, gold: str) -> str:
    """Return the answer, joined with any other guesses in the text before and after it: "5" and "or 6" give "5 , 6".

    The gold decides whether to look for words or for values.
    """
    return add_word_guesses(answer, before, after) if is_in_words(gold) else add_value_guesses(answer, before, after)


@lru_cache(maxsize=4096)
def _count_items(gold: str) -> int:
    """Return how many values the gold lists. A gold in words counts as one."""
    return 1 if is_in_words(gold) else len(split_items(normalise_latex(gold)))


def _join_last_boxes(reply: str, boxed: list[Box], gold_items: int) -> str:
    """Return the last box's content, joined by " , " with the boxes offered along with it, so that a hedge is wrong.

    `gold_items` is how many values the gold lists. If the last box holds only one, earlier boxes make up that number.
    Repeats are dropped, and no boxes give "". A boxed option's letter and a boxed value are merged, as in "(C) 31".
    """
    if not boxed:
        return ""
    is_last_pair_apart = len(boxed) < 3 or not _are_offered_together(reply, boxed[-3], boxed[-2])
    if is_last_pair_apart and (option := _merge_letter_and_value(reply, boxed[-2:])):
        return option
    last = boxed[-1].content
    wanted = 1 if "," in last or "\\pm" in last else gold_items
    contents = {"".join(last.split()): last}  # The keys have no spaces, so that repeats fall together.
    for later, earlier in pairwise(reversed(boxed)):
        if len(contents) >= wanted and not _are_offered_together(reply, earlier, later):
            break
        contents.setdefault("".join(earlier.content.split()), earlier.content)
    return " , ".join(reversed(contents.values()))


def _merge_letter_and_value(reply: str, pair: list[Box]) -> str | None:
    r"""Return "(C) 31" if the two boxes hold an option's letter and a value with a digit, in any order, or else None.

    They must be close together in the reply, with no word of doubt such as "or" between them. An example is
    "\boxed{31}, which is option \boxed{C}".
    """
    letters = [option[1] for box in pair if (option := _OPTION_LETTER.fullmatch(box.content.strip()))]
    values = [box.content for box in pair if not _OPTION_LETTER.fullmatch(box.content.strip())]
    between = reply[pair[0].end : pair[-1].start]
    if not letters or not values or len(between) > _MAX_GAP_CHARACTERS or _words_in(between) & _DOUBT_WORDS:
        return None
    return f"({letters[0]}) {values[0]}" if re.search(r"\d", values[0]) else None


def _are_offered_together(reply: str, earlier: Box, later: Box) -> bool:
    """Return whether two boxes form a list or a hedge, as opposed to the later one superseding the earlier.

    The reply's text between them decides. It must be short, and be like "or", "and", "it could be", a label or mere
    punctuation. A lone = sign, or a heading such as "Final answer" that only the later box has, sets them apart.
    """
    between = reply[earlier.end : later.start]
    if len(between) > _MAX_GAP_CHARACTERS:
        return False
    if _COULD_BE.match(between):
        return True
    words = _words_in(between)
    content_words = words - _FILLER_WORDS
    if _ANSWER_HEADING.search(between) and not words & _DOUBT_WORDS:
        # A heading sets the answer apart from the working, unless the earlier box has one too.
        before_earlier = reply[max(0, earlier.start - 30) : earlier.start]
        return not content_words and _ANSWER_HEADING.search(before_earlier) is not None
    if "=" in between and not words & {"or", "and"} and "," not in between:
        return False
    if all(len(word) == 1 and word.isascii() for word in content_words):
        return True  # There is at most a label such as "(b)" between them.
    if _OR_BETWEEN_BOXES.search(between):
        return True
    is_one_phrase = len(content_words) <= 2 and not re.search(r"[.!?]\s|\n", between)
    return is_one_phrase and bool(words & {"and", "maybe", "perhaps"})


def _words_in(text: str) -> set[str]:
    """Return the text's words in lower case, and its Chinese characters, with those for "or" and "and" translated."""
    text = re.sub("或者?", " or ", re.sub("[和及]", " and ", text.lower()))
    return set(re.findall("[a-z]+|[\u4e00-\u9fff]", text))
