"""Pointing out prompts and golds that look misread."""

import re

from aapo.data.problems import ProblemSet, describe_rows
from aapo.data.schema.columns import ACCEPTED_ANSWERS, is_empty
from aapo.data.schema.golds import is_program
from aapo.data.schema.solutions import is_prose
from aapo.utils.console import notice, warn

_LETTERS = set("ABCDE")
_ENOUGH_TO_TELL = 5  # rows


def point_out_prompts(found: ProblemSet) -> None:
    problems = found.problems
    if rows := [one.number for one in problems if not is_empty(one.row.get("image", one.row.get("images")))]:
        warn(f"{found.origin} has an image in {describe_rows(rows)}, and the model sees only the text.")
    if all(one.prompt == problems[0].prompt for one in problems) and len({one.golds for one in problems}) > 1:
        warn(
            f"every row of {found.origin} has the same prompt, though their answers differ. "
            "Set question_column, or prompt_template."
        )


def point_out_golds(found: ProblemSet) -> None:
    problems = found.problems
    is_list_expected = found.used.get("gold") == [(ACCEPTED_ANSWERS,)]
    if not is_list_expected and (rows := [one.number for one in problems if _are_different(one.golds)]):
        warn(
            f"in {describe_rows(rows)} of {found.origin} the answer is a list, and any one item is correct. "
            "For one answer with several parts, write the text 1, 2."
        )
    is_table = re.search(r"\.(csv|tsv|txt|xlsx)", found.origin.lower())
    if is_table and (rows := [one.number for one in problems if re.fullmatch(r"-?\d+,\d\d?", one.answer)]):
        notice(
            f"{found.origin}: in {describe_rows(rows)} the answer has the form 1,5, which is read "
            "as two numbers. If it is a decimal, write 1.5."
        )
    if rows := [one.number for one in problems if is_prose(one.answer)]:
        warn(
            f"in {describe_rows(rows)} of {found.origin} the answer reads as a sentence or a whole solution, "
            "which a completion is unlikely to equal. Box its final value, or set answer_column."
        )
    if rows := [one.number for one in problems if is_program(one.answer)]:
        warn(
            f"in {describe_rows(rows)} of {found.origin} the answer is a program, which only the same text "
            "will equal. Use a reward that runs code, or set answer_column."
        )
    if len(problems) >= _ENOUGH_TO_TELL and len({one.golds for one in problems}) == 1:
        warn(f"every answer of {found.origin} is {problems[0].answer:.40}, so always saying it is paid.")
    unlettered = [one.number for one in problems if one.answer in _LETTERS and not re.search(r"\b[Bb]\b", one.question)]
    if len(unlettered) > len(problems) / 2:
        warn(
            f"in {describe_rows(unlettered)} of {found.origin} the answer is a letter, but the prompt shows "
            "no choices. Add them with prompt_template."
        )
    is_quoted = (one.answer.isdigit() and one.answer in re.findall(r"\d+", one.question) for one in problems)
    if len(problems) >= _ENOUGH_TO_TELL and all(is_quoted):
        warn(f"every answer of {found.origin} stands in its question, so copying a number may be paid.")


def _are_different(golds: tuple[str, ...]) -> bool:
    """False of the further spellings that the reader itself adds."""
    return golds[1:] not in ((), ("yes",), ("no",), (f"[{golds[0]}]",), (golds[0].replace(", ", ""),))
