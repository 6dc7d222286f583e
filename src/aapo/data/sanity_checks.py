"""Warnings about prompts and golds that look misread. No row is left out here."""

import re
from collections.abc import Callable

from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.data.schema.columns import ACCEPTED_ANSWERS_NAME, is_empty
from aapo.data.schema.golds import is_program
from aapo.data.schema.solutions import is_prose
from aapo.utils.console import notice, warn

_CHOICE_LETTERS = set("ABCDE")
_MIN_ROWS_FOR_PATTERN = 5  # With fewer rows, a pattern in every answer may be chance.


def warn_of_suspect_prompts(data: ProblemSet) -> None:
    """Warn if rows have images, or if all rows have the same prompt although their answers differ."""
    problems = data.problems
    if rows := _rows_where(data, lambda problem: not is_empty(problem.row.get("image", problem.row.get("images")))):
        warn(f"{data.origin} has an image in {describe_rows(rows)}, and the model sees only the text.")
    has_one_prompt = all(problem.prompt == problems[0].prompt for problem in problems)
    if has_one_prompt and len({problem.golds for problem in problems}) > 1:
        warn(
            f"every row of {data.origin} has the same prompt, though their answers differ. "
            "Set question_column, or prompt_template."
        )


def warn_of_suspect_golds(data: ProblemSet) -> None:
    """Warn of golds that a completion is unlikely to match, or could match without solving the problem.

    Those are lists, decimal commas, sentences, programs, letters without choices, the same gold in every row, and golds
    that all appear in their questions.
    """
    problems = data.problems
    is_list_expected = data.used_columns.get("gold") == [(ACCEPTED_ANSWERS_NAME,)]
    if not is_list_expected and (rows := _rows_where(data, _has_several_golds)):
        warn(
            f"in {describe_rows(rows)} of {data.origin} the answer is a list, and any one item is correct. "
            "For one answer with several parts, write the text 1, 2."
        )
    is_table = re.search(r"\.(csv|tsv|txt|xlsx)", data.origin.lower())
    if is_table and (rows := _rows_where(data, lambda problem: re.fullmatch(r"-?\d+,\d\d?", problem.answer))):
        notice(
            f"{data.origin}: in {describe_rows(rows)} the answer has the form 1,5, which is read "
            "as two numbers. If it is a decimal, write 1.5."
        )
    if rows := _rows_where(data, lambda problem: is_prose(problem.answer)):
        warn(
            f"in {describe_rows(rows)} of {data.origin} the answer reads as a sentence or a whole solution, "
            "which a completion is unlikely to equal. Box its final value, or set answer_column."
        )
    if rows := _rows_where(data, lambda problem: is_program(problem.answer)):
        warn(
            f"in {describe_rows(rows)} of {data.origin} the answer is a program, which only the same text "
            "will equal. Use a reward that runs code, or set answer_column."
        )
    if len(problems) >= _MIN_ROWS_FOR_PATTERN and len({problem.golds for problem in problems}) == 1:
        warn(f"every answer of {data.origin} is {problems[0].answer:.40}, so always saying it earns the reward.")
    rows = _rows_where(data, _has_letter_without_choices)
    if len(rows) > len(problems) / 2:
        warn(
            f"in {describe_rows(rows)} of {data.origin} the answer is a letter, but the prompt shows "
            "no choices. Add them with prompt_template."
        )
    if len(problems) >= _MIN_ROWS_FOR_PATTERN and all(map(_has_answer_in_question, problems)):
        warn(f"every answer of {data.origin} appears in its question, so copying a number may earn the reward.")


def _rows_where(data: ProblemSet, condition: Callable[[Problem], object]) -> list[int]:
    """Return the row numbers of the problems that meet the condition."""
    return [problem.number for problem in data.problems if condition(problem)]


def _has_several_golds(problem: Problem) -> bool:
    """Return whether a problem has several golds, not counting the second spellings that the reader adds."""
    first = problem.answer
    return problem.golds[1:] not in ((), ("yes",), ("no",), (f"[{first}]",), (first.replace(", ", ""),))


def _has_letter_without_choices(problem: Problem) -> bool:
    """Return whether the gold is a letter from A to E, although the question shows no choice B."""
    return problem.answer in _CHOICE_LETTERS and not re.search(r"\b[Bb]\b", problem.question)


def _has_answer_in_question(problem: Problem) -> bool:
    """Return whether the gold consists only of digits, and the question holds the same run of digits."""
    return problem.answer.isdigit() and problem.answer in re.findall(r"\d+", problem.question)
