"""The answer within a worked solution, and golds that are no answer at all."""

import re
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from aapo.grading.extract.final_answer import Box, boxes
from aapo.grading.extract.reasoning import ReasoningParser

_ANSWER_LINE = re.compile(
    r"(?:\b(?:the|final|correct|our|my) answer(?: is\b ?:?|\**:)|(?:^|(?<=\. ))[*# ]{0,6}answer\**(?::| is\b:?)|^A:)"
    r"[\s*]{0,10}",
    re.IGNORECASE | re.MULTILINE,
)
_SOLUTION_TAG = re.compile(r"<\|(?:begin|end)_of_solution\|>")
_MATHS = re.compile(r"\$[^$]{0,500}\$|\\text\w{0,2}\{[^{}]{0,200}\}|\\[a-zA-Z]+(?:\{[a-z*]{3,12}\})?")
_NOT_PROSE = {"or", "and", "sin", "cos", "tan", "log", "ln", "sqrt", "pi", "mod", "for", "all", "if"}
_WITH_UNIT = re.compile(r"(-?\$?\d[\d,.:/]*%?) +\(([^\W\d]{2,}(?:[ /.-]+[^\W\d]+){0,3})\.?\)")
_NOT_UNITS = re.compile(r"hundred|thousand|[mbr]illion|percent|\b(?:pi|mod|[ap]m)\b", re.IGNORECASE)
# What stands between boxes that are parts of one answer: "$ or $x = ".
_JOINT = re.compile(
    r"(?:\\text|\\q?quad|\\[\[\](),; ]|[\s${}.]|(?P<word>[,;]|\b(?:or|and)\b)){1,40}(?:[^=\n]{1,12}=[\s$]*)?"
)
_PROOF = re.compile(r"(?:^|[.:,$)]\s+)(?:prove|show)(?: that\b|:)|^prove\b", re.IGNORECASE)
_ASKS_A_VALUE = re.compile(r"\b(?:find|compute|determine|calculate|evaluate|solve)\b|\?", re.IGNORECASE)


class FinalValue(NamedTuple):
    text: str
    is_one_of_several: bool = False  # other boxes hold other values


def final_value(text: str) -> FinalValue:
    """Of a worked solution; any other text is its own."""
    if text.isalnum():
        return FinalValue(text)
    text = _SOLUTION_TAG.sub("", ReasoningParser().reply(text)).strip() or text
    if "<answer>" in text and "</answer>" in text:
        text = text.rpartition("</answer>")[0].rpartition("<answer>")[2].strip()
    _, marked, last_line = text.rpartition("####")
    if marked and "\n" not in last_line and not boxes(last_line):
        return FinalValue(last_line.strip())
    if found := boxes(text):
        return _boxed_value(text, found)
    if stated := list(_ANSWER_LINE.finditer(text)):
        sentence = re.split(r"\n|(?<=[^A-Z])\. +(?=[A-Z])", text[stated[-1].end() :], maxsplit=1)[0]
        if stated[-1][0][:2].upper() != "A:" or stated[-1].start():
            text = sentence.strip(" *").removesuffix(".").strip(" *") or text
    if re.fullmatch(r"\$+[^$]+\$+\.?", text):
        return FinalValue(text.removesuffix(".").strip("$").strip())
    if (measured := _WITH_UNIT.fullmatch(text)) and not _NOT_UNITS.search(measured[2]):
        return FinalValue(measured[1])
    return FinalValue(text)


def _boxed_value(text: str, found: list[Box]) -> FinalValue:
    first = len(found) - 1
    for earlier, later in reversed(list(pairwise(found))):
        between = text[earlier.end : later.start]
        joint = _JOINT.fullmatch(between)
        is_adjacent = not between.strip(" ") and earlier.content.strip() and later.content.strip()
        if not (is_adjacent or (joint and joint["word"])):
            break
        first -= 1
    parts = {_identity(box.content): box.content.strip() for box in found[first:]}
    lead = text[found[first - 1].end : found[first].start] if first else ""
    is_summed_up = "final answer" in lead[-200:].lower()
    others = {_identity(box.content) for box in found[:first]} - parts.keys() - {""}
    return FinalValue(", ".join(parts.values()), bool(others) and not is_summed_up)


def _identity(value: str) -> object:
    """The same for two spellings of a number, so that "1/2 or 0.5" stays one answer."""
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
    """Whether no answer is likely to equal this gold. A name or a title is no prose, however long it is."""
    if not reads_as_solution(gold):
        return False
    words = re.findall(r"[^\W\d_]{4,}", gold)
    is_title = len(words) > 1 and all(word[0].isupper() for word in words) and not re.search(r"[=\n]", gold)
    return not is_title


def reads_as_solution(gold: str) -> bool:
    """Whether a gold reads as sentences or lines of working. This decides which rows are left out."""
    if " " not in gold and "\n" not in gold:
        return False
    words = [word for word in re.findall(r"[^\W\d_]{2,}", _MATHS.sub("", gold)) if word.lower() not in _NOT_PROSE]
    is_working = sum("=" in line for line in gold.splitlines()) > 1 and "\\begin" not in gold
    is_working = is_working or re.search(r"\d.{0,40} (?:is|are|equals|gives|makes) \$?-?\d", gold) is not None
    is_sentence = re.search(r"[.!]$|[=\n]", gold) is not None
    return is_working or len(words) >= (3 if is_sentence else 8) or re.search("[。，].*。", gold) is not None


def is_placeholder(gold: str) -> bool:
    """What NuminaMath and its kin put where a problem has no final answer."""
    return len(gold) < 20 and gold.lower().strip(". ") in (
        "proof",
        "prove",
        "notfound",
        "not found",
        "qed",
        "证明见解析",
    )


def asks_only_for_proof(question: str) -> bool:
    return _PROOF.search(question) is not None and _ASKS_A_VALUE.search(question) is None
