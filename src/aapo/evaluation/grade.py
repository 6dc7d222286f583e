"""`aapo grade` and `aapo.grade`: grading completions that users bring, in a file or in lists."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from aapo.config.evaluation import GradeSettings
from aapo.data.io.sources import Location, read_source
from aapo.data.problems import describe_rows
from aapo.data.rows import Row, column_key, is_blank
from aapo.data.schema import columns
from aapo.errors import AapoError
from aapo.grading.anti_hack.copying import get_question_text
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.grading.grader import Attempt, Grader, Verdict
from aapo.grading.normalise.latex import find_gold_fault
from aapo.utils.console import notice, progress_bar
from aapo.utils.paths import user_path
from aapo.utils.storage import to_jsonl, write_atomically

_COMPLETION_NAMES = ["completion", "response", "generation", "model_output"]
_ANSWER_NAMES = ["answer", *columns.ANSWER_NAMES]
_QUESTION_NAMES = ["question", "problem", "prompt"]
_ROWS_PER_BATCH = 5000


class _InputRow(NamedTuple):
    """A row of the user's file, and what the grader is asked about it."""

    number: int
    values: Row
    attempt: Attempt


def grade_values(
    completions: Sequence[object], answers: Sequence[object], questions: Sequence[object], timeout: float
) -> list[Verdict]:
    """Grade each completion against its gold answer, and print a notice if any verdict timed out.

    The three sequences run in parallel, and a question may be None. `timeout` is in seconds for each verdict.
    """
    if not timeout > 0:
        raise AapoError(f"timeout cannot be {timeout}: it should be a number of seconds above 0.")
    verdicts = Grader(timeout).grade(list(map(_make_attempt, completions, answers, questions)))
    if timeouts := sum(verdict.timed_out for verdict in verdicts):
        notice(f"{timeouts} verdicts timed out, and count as wrong.")
    return verdicts


def grade_file(source: str, settings: GradeSettings) -> None:
    """Grade each row of a file, write the rows as JSONL with a `correct` column, and print the totals to stderr.

    The rows go to `settings.output`, or to stdout if that is not set.
    """
    output = user_path(settings.output) if settings.output else None
    input_path = user_path(source)
    if output and output.exists() and (output.is_dir() or (input_path.exists() and output.samefile(input_path))):
        raise AapoError(f"{output} is the input or a folder. Set output to a new file.")
    rows = _read_rows(source, settings)
    grader = Grader(settings.grader_timeout)
    verdicts: list[Verdict] = []
    with progress_bar("Grading", len(rows), "row", delay=2) as bar:
        for start in range(0, len(rows), _ROWS_PER_BATCH):
            batch = rows[start : start + _ROWS_PER_BATCH]
            verdicts += grader.grade([row.attempt for row in batch])
            bar.update(len(batch))
    text = to_jsonl(
        {**_without_nans(row.values), "correct": verdict.correct} for row, verdict in zip(rows, verdicts, strict=True)
    )
    if output is None:
        print(text, end="")
    elif output.exists() and not output.is_file():
        output.write_text(text)  # An atomic write would replace the pipe or device with a file.
    else:
        write_atomically(output, text)
    _print_totals(source, rows, verdicts)


def _print_totals(source: str, rows: Sequence[_InputRow], verdicts: Sequence[Verdict]) -> None:
    """Print the share that is correct, and the rows that count as wrong only because they could not be graded.

    `source` is the name of the input file, for the messages.
    """
    correct = sum(verdict.correct for verdict in verdicts)
    timeouts = sum(verdict.timed_out for verdict in verdicts)
    notice(f"{correct:,} of {len(rows):,} correct ({correct / len(rows):.1%}); {timeouts} timed out.")
    numbers_by_reason = defaultdict(list)
    for row, verdict in zip(rows, verdicts, strict=True):
        if fault := find_gold_fault(row.attempt.golds[0]):
            numbers_by_reason[fault].append(row.number)
        elif verdict.timed_out:
            numbers_by_reason["the verdict timed out"].append(row.number)
    for reason, numbers in numbers_by_reason.items():
        notice(f"{source}: {describe_rows(numbers)} marked wrong because {reason}.")


def _read_rows(source: str, settings: GradeSettings) -> list[_InputRow]:
    """Read all rows, or raise if there are none or one lacks a completion or an answer."""
    names = [*_COMPLETION_NAMES, *_ANSWER_NAMES, settings.completion_column, settings.answer_column]
    known_columns = {column_key(name) for name in names if name}
    rows = []
    for number, row in read_source(Location(source, encoding=settings.encoding), known_columns):
        try:
            rows.append(_InputRow(number, row, _attempt_from_row(row, settings)))
        except AapoError as error:
            raise AapoError(f"{source}, row {number}: {error}") from None
    if not rows:
        raise AapoError(f"{source} has no rows. It needs the columns completion and answer.")
    return rows


def _attempt_from_row(row: Row, settings: GradeSettings) -> Attempt:
    """Find a row's completion, answer and question. The question is optional unless its column was named."""
    completion = columns.require_column(row, settings.completion_column, _COMPLETION_NAMES, "completion")
    answer = columns.require_column(row, settings.answer_column, _ANSWER_NAMES, "answer")
    question = columns.find_column(row, _QUESTION_NAMES)
    if settings.question_column:
        question = columns.require_column(row, settings.question_column, _QUESTION_NAMES, "question")
    return _make_attempt(
        columns.read_cell(row, completion), columns.read_cell(row, answer), columns.read_cell(row, question)
    )


def _make_attempt(completion: object, answer: object, question: object) -> Attempt:
    """Turn a completion, its gold `answer` and its question into the grader's input, without the reasoning."""
    reply = ReasoningParser().extract_reply(_completion_text(completion))
    return Attempt(reply, columns.read_golds(answer), get_question_text(question))


def _completion_text(completion: object) -> str:
    """Return the text of a completion that is a string, a chat message, a list of messages or a list of one text.

    Of several messages, only the last counts. Raise for any other list or dict.
    """
    if isinstance(completion, list) and completion and (len(completion) == 1 or isinstance(completion[-1], dict)):
        completion = completion[-1]
    if isinstance(completion, dict) and "content" in completion:
        completion = completion["content"]
    if isinstance(completion, list | dict):
        raise AapoError("the completion is not one text. Give each completion a row of its own.")
    return "" if is_blank(completion) else str(completion)


def _without_nans(row: Row) -> Row:
    """Replace each NaN with None. Parquet's missing numbers are NaN, which JSON cannot hold."""
    return {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in row.items()}
