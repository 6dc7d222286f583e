"""Loading problems, with a count and a reason for every row left out."""

import re
from dataclasses import dataclass, field
from typing import Any

from aapo.config.base import ReaderSettings
from aapo.console import notice
from aapo.data import columns
from aapo.data.columns import Prompt
from aapo.data.rows import Row, column_key
from aapo.data.sources import Location, read_source
from aapo.errors import AapoError
from aapo.grading.normalise import gold_fault

_COLUMNS_WITHIN = 100  # rows


@dataclass(frozen=True, slots=True)
class Problem:
    prompt: Prompt
    golds: tuple[str, ...]  # any one of them is correct
    row: Row
    number: int

    @property
    def answer(self) -> str:
        return self.golds[0]

    @property
    def question(self) -> str:
        if isinstance(self.prompt, str):
            return self.prompt
        return self.prompt[-1]["content"]


@dataclass
class ProblemSet:
    origin: str
    problems: list[Problem] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)
    longest_prompt: int = 0  # in tokens, once a tokenizer has seen them

    def leave_out(self, number: int, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(number)

    def describe_left_out(self) -> list[str]:
        return [f"{describe_rows(numbers)}: {reason}" for reason, numbers in self.left_out.items()]

    def report(self) -> None:
        """Say what was left out, and stop if that was everything."""
        reasons = self.describe_left_out()
        if not self.problems:
            cause = f"Left out {'; '.join(reasons)}." if reasons else "It has no rows."
            raise AapoError(f"{self.origin} has no usable problem. {cause}")
        for reason in reasons:
            notice(f"{self.origin}: left out {reason}.")


def describe_rows(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
    return f"1 row (row {shown})" if len(numbers) == 1 else f"{len(numbers):,} rows (rows {shown})"


def locate(source: Any, settings: ReaderSettings) -> Location:
    return Location(source, settings.dataset_config, settings.dataset_split, settings.encoding)


def load_problems(
    location: Location,
    question_column: str | None = None,
    answer_column: str | None = None,
    *,
    needs_answer: bool = True,
) -> ProblemSet:
    names = [*columns.QUESTION_NAMES, *columns.ANSWER_NAMES, question_column, answer_column]
    known = {column_key(name) for name in names if name} | {"reward_model"}
    found = ProblemSet(str(location))
    # Rows of one file can differ in their fields, so each set of fields is looked at once.
    layouts: dict[tuple[str, ...], columns.Columns] = {}
    first_failure = None
    for number, row in read_source(location, known):
        if tuple(row) not in layouts:
            try:
                layouts[tuple(row)] = columns.detect_columns(row, question_column, answer_column, needs_answer)
            except AapoError as error:
                first_failure = first_failure or AapoError(f"{location}, row {number}: {error}")
                if not layouts and number > _COLUMNS_WITHIN:
                    break
                found.leave_out(number, "the question or the answer is missing")
                continue
        layout = layouts[tuple(row)]
        try:
            prompt = columns.read_prompt(row, layout)
            golds = _read_golds(columns.cell(row, layout.answer), needs_answer)
        except AapoError as error:
            raise AapoError(f"{location}, row {number}: {error}") from None
        fault = "the question is empty" if not prompt else gold_fault(golds[0]) if needs_answer else None
        if fault:
            found.leave_out(number, fault)
            continue
        found.problems.append(Problem(prompt, golds, row, number))
    if first_failure and not layouts:
        raise first_failure
    if needs_answer:
        _point_out_lists(found)
    return found


def _point_out_lists(found: ProblemSet) -> None:
    if rows := [problem.number for problem in found.problems if len(problem.golds) > 1]:
        notice(
            f"{found.origin}: in {describe_rows(rows)} the answer is a list, and any one item is correct. "
            "For one answer with several parts, write the text 1, 2."
        )
    is_table = re.search(r"\.(csv|tsv|txt|xlsx)", found.origin.lower())
    if is_table and (rows := [one.number for one in found.problems if re.fullmatch(r"-?\d+,\d\d?", one.answer)]):
        notice(
            f"{found.origin}: in {describe_rows(rows)} the answer has the form 1,5, which is read "
            "as two numbers. If it is a decimal, write 1.5."
        )


def _read_golds(value: Any, needed: bool) -> tuple[str, ...]:
    try:
        return columns.read_golds(value)
    except AapoError:
        if needed:
            raise
        return ("",)  # the user's own rewards read the column as it is
