"""Finding the part of a worked solution that may be given as a hint."""

import re

from aapo.data.messages import Prompt
from aapo.data.problems import Problem
from aapo.data.schema.solutions import extract_final_value

_ANSWER_MARKER = r"\\boxed|<answer>|(?m:^####)(?!.*\n)"  # Before the last line, #### is a heading.
_DIGIT_SEPARATOR = r"(?:[, ]|\\[,!]|\{,\}|,\\!)?"


def longest_hint_text(problem: Problem) -> str:
    """Return the part of a problem's solution that comes before its final answer is first written or marked.

    If the answer is not found, the hint ends before the last line or sentence. Without a solution, it is empty.
    """
    text = solution_text(problem.solution or "").rstrip()
    # If a solution marks no final value, extract_final_value returns its whole text, which is not an answer.
    answers = {*problem.golds, extract_final_value(text).text} - {"", text.strip()}
    patterns = [_ANSWER_MARKER, *map(_pattern_of, answers)]
    starts = [match.start() for pattern in patterns if (match := re.search(pattern, text))]
    last_line_or_sentence = max(text.rfind("\n"), text.rfind(". ")) + 1
    return text[: min(starts, default=last_line_or_sentence)]


def solution_text(solution: Prompt) -> str:
    """Return a solution's text or, if it is a chat, that of its last message."""
    return solution if isinstance(solution, str) else solution[-1]["content"]


def _pattern_of(answer: str) -> str:
    """Return a pattern for an answer that is not part of a longer number or word. 1000 also matches 1,000.00."""
    answer = re.sub(r"\\text\w*\{([^{}]*)\}", r"\1", answer).strip()
    if number := re.fullmatch(r"(\d[\d,]*)(?:\.(\d+))?", answer):
        whole = _DIGIT_SEPARATOR.join(number[1].replace(",", "")) if number[1] != "0" or not number[2] else "0?"
        fraction = rf"\.{number[2].rstrip('0')}0*" if number[2] and int(number[2]) else ""
        return rf"(?<!\d){whole}{fraction}(?!\d)"
    ignoring_case = "(?i)" if len(answer) > 1 else ""  # The choice A is not the word "a".
    return rf"{ignoring_case}(?<![a-zA-Z0-9]){re.escape(answer)}(?![a-zA-Z0-9])"
