"""`aapo grade` and `aapo.grade`: verdicts on what users bring."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aapo.config.evaluation import GradeSettings
from aapo.data.io.sources import Location, read_source
from aapo.data.problems import describe_rows
from aapo.data.rows import Row, column_key, is_blank
from aapo.data.schema import columns
from aapo.errors import AapoError
from aapo.grading.anti_hack.copying import question_text
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.grading.grader import Attempt, Grader, Verdict
from aapo.grading.normalise.latex import gold_fault
from aapo.utils.console import notice, progress
from aapo.utils.paths import user_path
from aapo.utils.storage import json_lines, write_atomically

_COMPLETION_NAMES = ["completion", "response", "generation", "model_output"]
_ANSWER_NAMES = ["answer", *columns.ANSWER_NAMES]
_QUESTION_NAMES = ["question", "problem", "prompt"]
_CHUNK = 5000


def grade_values(
    completions: Sequence[Any], answers: Sequence[Any], questions: Sequence[Any], timeout: float
) -> list[Verdict]:
    if not timeout > 0:
        raise AapoError(f"timeout cannot be {timeout}: it should be a number of seconds above 0.")
    verdicts = Grader(timeout).grade(list(map(_attempt, completions, answers, questions)))
    if timeouts := sum(verdict.timed_out for verdict in verdicts):
        notice(f"{timeouts} verdicts timed out, and count as wrong.")
    return verdicts


def grade_file(source: str, settings: GradeSettings) -> None:
    output = user_path(settings.output) if settings.output else None
    if output and output.exists() and (output.is_dir() or (Path(source).exists() and output.samefile(source))):
        raise AapoError(f"{output} is the input or a folder. Set output to a new file.")
    numbers, rows, attempts = _read(source, settings)
    grader, verdicts = Grader(settings.grader_timeout), list[Verdict]()
    with progress("Grading", len(rows), "row", delay=2) as bar:
        for start in range(0, len(rows), _CHUNK):
            verdicts += grader.grade(attempts[start : start + _CHUNK])
            bar.update(len(verdicts) - start)
    graded = json_lines({**_finite(row), "correct": one.correct} for row, one in zip(rows, verdicts, strict=True))
    if output is None:
        print(graded, end="")
    elif output.exists() and not output.is_file():
        output.write_text(graded)  # a pipe or a device must not be renamed over
    else:
        write_atomically(output, graded)

    correct, timeouts = (sum(getattr(one, name) for one in verdicts) for name in ("correct", "timed_out"))
    notice(f"{correct:,} of {len(rows):,} correct ({correct / len(rows):.1%}); {timeouts} timed out.")
    faults: dict[str, list[int]] = {}
    for number, attempt, verdict in zip(numbers, attempts, verdicts, strict=True):
        if fault := gold_fault(attempt.golds[0]) or (verdict.timed_out and "the verdict timed out"):
            faults.setdefault(fault, []).append(number)
    for fault, where in faults.items():
        notice(f"{source}: {describe_rows(where)} marked wrong because {fault}.")


def _read(source: str, settings: GradeSettings) -> tuple[list[int], list[Row], list[Attempt]]:
    names = [*_COMPLETION_NAMES, *_ANSWER_NAMES, settings.completion_column, settings.answer_column]
    numbers, rows, attempts = [], [], []
    known = {column_key(name) for name in names if name}
    for number, row in read_source(Location(source, encoding=settings.encoding), known):
        try:
            completion = columns.require_column(row, settings.completion_column, _COMPLETION_NAMES, "completion")
            answer = columns.require_column(row, settings.answer_column, _ANSWER_NAMES, "answer")
            question = columns.find_column(row, _QUESTION_NAMES)
            if settings.question_column:
                question = columns.require_column(row, settings.question_column, _QUESTION_NAMES, "question")
            attempts.append(_attempt(*(columns.cell(row, column) for column in (completion, answer, question))))
        except AapoError as error:
            raise AapoError(f"{source}, row {number}: {error}") from None
        numbers.append(number)
        rows.append(row)
    if not rows:
        raise AapoError(f"{source} has no rows. It needs the columns completion and answer.")
    return numbers, rows, attempts


def _attempt(completion: Any, answer: Any, question: Any) -> Attempt:
    return Attempt(ReasoningParser().reply(_text(completion)), columns.read_golds(answer), question_text(question))


def _text(completion: Any) -> str:
    if isinstance(completion, list) and completion and (len(completion) == 1 or isinstance(completion[-1], dict)):
        completion = completion[-1]
    if isinstance(completion, dict) and "content" in completion:
        completion = completion["content"]
    if isinstance(completion, list | dict):
        raise AapoError("the completion is not one text. Give each completion a row of its own.")
    return "" if is_blank(completion) else str(completion)


def _finite(row: Row) -> Row:
    """Parquet's missing numbers are NaN, which JSON does not have."""
    return {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in row.items()}
