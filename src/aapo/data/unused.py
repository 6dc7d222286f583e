"""Columns that the prompt leaves out, though they look like part of the question."""

import re
from collections import Counter
from typing import Any

from aapo.data.problems import Problem, ProblemSet
from aapo.data.rows import column_key
from aapo.data.schema.choices import is_whole_number
from aapo.data.schema.columns import unpacked
from aapo.data.schema.passages import passage_text
from aapo.utils.console import warn

_SAMPLE = 200  # rows
_SHORT_PROMPT, _LONG_TEXT = 200, 40  # characters

_ABOUT_THE_ROW = re.compile(
    r"(?:^|_)(?:solution|rationale|explanation|exp|reasoning|cot|thought|thinking|trace|proof|answer|response|output"
    r"|completion|generation|pred|prediction|chosen|rejected|reward|gt|gold|truth|target|label|support|evidence|\w*fact"
    r"|lecture|equation|formula|decomposition|id|uid|uuid|url|link|source|title|name|type|category|subject|topic|tag"
    r"|level|meta|metadata|extra|comment|license|original|test|image|path|file)s?\d*(?:$|_)"
)
_ASKING_NAME = re.compile(r"(?:^|_)(?:passage|context|choice|option|hypothesis|conclusion|table|history)s?\d*$")
_WORKED = re.compile(r"\\boxed|####|\banswer is\b", re.IGNORECASE)
_POINTS_ELSEWHERE = re.compile(
    r"\b(?:the|this|these|following|given|above) (?:passage|text|article|story|paragraph|excerpt|document|report|table"
    r"|code|program|snippet|dialogue|conversation|options|choices|author|speaker)\b|\bwhich of (?:these|the following)",
    re.IGNORECASE,
)


def point_out_unused(found: ProblemSet) -> None:
    """No list of names is complete, so this goes mostly by what the columns hold."""
    sample = found.problems[:: len(found.problems) // _SAMPLE + 1]
    used = {column[0] for columns in found.used.values() for column in columns}
    unused = [name for name in dict.fromkeys(name for one in sample for name in one.row) if name not in used]
    runs = Counter(map(_stem, unused))
    names = [f"{name!s:.40}" for name in unused if _is_asked(name, sample, runs[_stem(name)] > 1)]
    if names:
        warn(
            f"the prompts of {found.origin} leave out what looks like part of the question: "
            f"{', '.join(names[:10])}. If the model needs it, write the prompt with prompt_template, "
            f"which takes {{{names[0]}}}."
        )


def _stem(name: object) -> str:
    return re.sub(r"_?\d$|_[a-j]$", "", column_key(name))


def _is_asked(name: Any, sample: list[Problem], is_in_run: bool) -> bool:
    texts = ((one, passage_text(one.row.get(name))) for one in sample)
    filled = [(one, text) for one, text in texts if text]
    missing = [(one, text) for one, text in filled if _is_missing(one, text)]
    if len(missing) <= len(filled) / 2 or (len(filled) > 2 and len({text for _, text in filled}) == 1):
        return False
    key = column_key(name)
    if _ASKING_NAME.search(key) and not re.search("answer|correct|gold", key):
        return True
    if all(_may_be_choice(one, one.row[name], is_in_run) for one, _ in missing):
        return is_in_run or not _ABOUT_THE_ROW.search(key.replace("answers", ""))
    if _ABOUT_THE_ROW.search(key):
        return False
    return sum(_outweighs(one.question, text) for one, text in missing) > len(missing) / 4


def _is_missing(problem: Problem, text: str) -> bool:
    """Whether `text` is neither in the prompt, nor a copy of the question, nor a solution."""
    prompt = problem.prompt
    shown = " ".join((prompt if isinstance(prompt, str) else " ".join(one["content"] for one in prompt)).split())
    is_shown = all(" ".join(line.split()) in shown for line in text.splitlines()[:20])
    is_copy = len(problem.question) > 8 and problem.question[:80] in text
    return not (is_shown or is_copy or _WORKED.search(text))


def _may_be_choice(problem: Problem, value: Any, is_in_run: bool) -> bool:
    """Whether the gold may point into this list, or into a run of columns such as pick1, pick2."""
    items = unpacked(value, r"\[")
    count = len(items) if isinstance(items, list | tuple) else 5 * (is_in_run and isinstance(items, str))
    gold = problem.answer
    is_key = 0 <= float(gold) <= count if is_whole_number(gold) else re.fullmatch("[A-J]", gold) is not None
    return count > 1 and is_key and not re.search(r"^\(?B[.)]", problem.question, re.MULTILINE)


def _outweighs(question: str, text: str) -> bool:
    if len(text.split()) < 3 and len(text.encode()) < 2 * len(text):  # some scripts have no spaces
        return False
    question = question.partition("\n\nA. ")[0]  # the choices that we added
    is_short = len(question) < _SHORT_PROMPT and len(text) >= max(_LONG_TEXT, len(question))
    is_bare = len(question.split()) < 4 and len(text) > len(question)
    return is_short or is_bare or _POINTS_ELSEWHERE.search(question) is not None
