"""Extracting the final answer from a worked solution, and recognising golds that are not answers."""

import re
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from aapo.grading.extract.final_answer import Box, find_boxes
from aapo.grading.extract.reasoning import ReasoningParser

_ANSWER_LINE = re.compile(
    r"(?:\b(?:the|final|correct|our|my) answer(?: is\b ?:?|\**:)|(?:^|(?<=\. ))[*# ]{0,6}answer\**(?::| is\b:?)|^A:)"
    r"[\s*]{0,10}",
    re.IGNORECASE | re.MULTILINE,
)
_SOLUTION_TAG = re.compile(r"<\|(?:begin|end)_of_solution\|>")
_MATHS = re.compile(r"\$[^$]{0,500}\$|\\text\w{0,2}\{[^{}]{0,200}\}|\\[a-zA-Z]+(?:\{[a-z*]{3,12}\})?")
_MATHS_WORDS = {"or", "and", "sin", "cos", "tan", "log", "ln", "sqrt", "pi", "mod", "for", "all", "if"}
# This matches a number with its unit in brackets, such as "12 (pens)".
_NUMBER_WITH_UNIT = re.compile(r"(-?\$?\d[\d,.:/]*%?) +\(([^\W\d]{2,}(?:[ /.-]+[^\W\d]+){0,3})\.?\)")
_NOT_UNITS = re.compile(r"hundred|thousand|[mbr]illion|percent|\b(?:pi|mod|[ap]m)\b", re.IGNORECASE)
# This matches the text between two boxes that are parts of one answer, such as "$ or $x = ".
_BETWEEN_PARTS = re.compile(
    r"(?:\\text|\\q?quad|\\[\[\](),; ]|[\s${}.]|(?P<word>[,;]|\b(?:or|and)\b)){1,40}(?:[^=\n]{1,12}=[\s$]*)?"
)
_ASKS_FOR_PROOF = re.compile(r"(?:^|[.:,$)]\s+)(?:prove|show)(?: that\b|:)|^prove\b", re.IGNORECASE)
_ASKS_FOR_VALUE = re.compile(r"\b(?:find|compute|determine|calculate|evaluate|solve)\b|\?", re.IGNORECASE)
_PLACEHOLDERS = ("proof", "prove", "notfound", "not found", "qed", "证明见解析")


class FinalValue(NamedTuple):
    """The final answer of a solution."""

    text: str
    is_one_of_several: bool = False  # The solution also has boxes with other values.


def extract_final_value(text: str) -> FinalValue:
    """Return the final answer of a worked solution. If the text marks no answer, the whole text is taken as one.

    The answer is looked for in <answer> tags, after ####, in \\boxed{}, and after words such as "The answer is". An
    unboxed answer loses dollar signs around it and a unit in brackets, so "12 (pens)" gives "12". Reasoning such as
    <think>...</think> is skipped. Of several boxes the last counts, with those that "and", "or" or commas join to it.
    """
    if text.isalnum():
        return FinalValue(text)
    text = _SOLUTION_TAG.sub("", ReasoningParser().extract_reply(text)).strip() or text
    if "<answer>" in text and "</answer>" in text:
        text = text.rpartition("</answer>")[0].rpartition("<answer>")[2].strip()
    _, marker, last_line = text.rpartition("####")
    if marker and "\n" not in last_line and not find_boxes(last_line):
        return FinalValue(last_line.strip())
    if all_boxes := find_boxes(text):
        return _value_of_last_boxes(text, all_boxes)
    if phrases := list(_ANSWER_LINE.finditer(text)):
        phrase = phrases[-1]
        sentence = re.split(r"\n|(?<=[^A-Z])\. +(?=[A-Z])", text[phrase.end() :], maxsplit=1)[0]
        opens_whole_text = phrase.start() == 0 and phrase[0][:2].upper() == "A:"  # This introduces the solution.
        if not opens_whole_text:
            text = sentence.strip(" *").removesuffix(".").strip(" *") or text
    if re.fullmatch(r"\$+[^$]+\$+\.?", text):
        return FinalValue(text.removesuffix(".").strip("$").strip())
    if (measured := _NUMBER_WITH_UNIT.fullmatch(text)) and not _NOT_UNITS.search(measured[2]):
        return FinalValue(measured[1])
    return FinalValue(text)


def _value_of_last_boxes(text: str, all_boxes: list[Box]) -> FinalValue:
    """Return the last box's content, with that of the boxes just before it if "and", "or" or commas join them.

    `all_boxes` are the boxes of `text`, in order. Distinct contents are joined as in "1, 2". The result is marked as
    one of several if an earlier box holds another value, unless the text calls the last the "final answer".
    """
    first = len(all_boxes) - 1  # This becomes the index of the first box that is part of the answer.
    for earlier, later in reversed(list(pairwise(all_boxes))):
        between = text[earlier.end : later.start]
        joint = _BETWEEN_PARTS.fullmatch(between)
        is_adjacent = not between.strip(" ") and earlier.content.strip() and later.content.strip()
        if not (is_adjacent or (joint and joint["word"])):
            break
        first -= 1
    parts = {_comparison_key(box.content): box.content.strip() for box in all_boxes[first:]}
    lead_in = text[all_boxes[first - 1].end : all_boxes[first].start] if first else ""
    is_called_final = "final answer" in lead_in[-200:].lower()
    other_values = {_comparison_key(box.content) for box in all_boxes[:first]} - parts.keys() - {""}
    return FinalValue(", ".join(parts.values()), bool(other_values) and not is_called_final)


def _comparison_key(value: str) -> Fraction | str:
    """Return a key that is equal for two spellings of a number, so that "1/2 or 0.5" counts as one answer."""
    plain = re.sub(r"\s|\\[!,]|(?<=\\)[dt](?=frac)", "", value).removesuffix(".")
    plain = re.sub(r"^\\(?:text|math)\w{0,2}\{\(?([^{}()]*)\)?\}$", r"\1", plain)
    with suppress(ValueError, ZeroDivisionError):
        if mixed := re.fullmatch(r"(-?)(\d*)\\frac(?:\{(\d+)\}|(\d))(?:\{(\d+)\}|(\d))", plain):
            size = int(mixed[2] or 0) + Fraction(int(mixed[3] or mixed[4]), int(mixed[5] or mixed[6]))
            return -size if mixed[1] else size
        if re.fullmatch(r"-?[\d./]+", plain):
            return Fraction(plain)
    return plain


def is_prose(gold: str) -> bool:
    """Return whether a gold reads as sentences or lines of working, and is not just a long name or title.

    "Tom has three pens." is prose, and "The Lord of the Rings: The Return of the King" is not.
    """
    if not reads_as_solution(gold):
        return False
    words = re.findall(r"[^\W\d_]{4,}", gold)
    is_title = len(words) > 1 and all(word[0].isupper() for word in words) and not re.search(r"[=\n]", gold)
    return not is_title


def reads_as_solution(gold: str) -> bool:
    """Return whether a gold reads as sentences or lines of working. Unlike in `is_prose`, a long title may count.

    "Tom has three pens." does, and so do several lines of equations. "New York City" does not.
    """
    if " " not in gold and "\n" not in gold:
        return False
    words = [word for word in re.findall(r"[^\W\d_]{2,}", _MATHS.sub("", gold)) if word.lower() not in _MATHS_WORDS]
    is_working = sum("=" in line for line in gold.splitlines()) > 1 and "\\begin" not in gold
    is_working = is_working or re.search(r"\d.{0,40} (?:is|are|equals|gives|makes) \$?-?\d", gold) is not None
    is_sentence = re.search(r"[.!]$|[=\n]", gold) is not None
    return is_working or len(words) >= (3 if is_sentence else 8) or re.search("[。，].*。", gold) is not None


def is_placeholder(gold: str) -> bool:
    """Return whether a gold is a word such as "proof", which NuminaMath stores where there is no final answer."""
    return len(gold) < 20 and gold.lower().strip(". ") in _PLACEHOLDERS


def asks_only_for_proof(question: str) -> bool:
    """Return whether a question says "prove that" or the like, and has no question mark or word such as "find"."""
    return _ASKS_FOR_PROOF.search(question) is not None and _ASKS_FOR_VALUE.search(question) is None
