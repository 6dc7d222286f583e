"""From a row to a problem: all that it asks, and the gold that answers it."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.data.rows import Row, UnusableRowError, is_blank
from aapo.data.schema.choice_golds import ChoiceGolds, Unsettled
from aapo.data.schema.choices import LETTERS, Choices, marked_letters, read_choices
from aapo.data.schema.columns import Column, answer_texts, cell, missing_column, unpacked
from aapo.data.schema.golds import checked_golds, drop_wrong_candidates, final_values, verdict_column
from aapo.data.schema.layouts import GOLD_NAMES, PLAIN_KEY_NAMES, QUESTION_NAMES, STEM_NAMES, Layout, Layouts
from aapo.data.schema.prompt_template import fill_template
from aapo.data.schema.questions import Question, Questions
from aapo.errors import AapoError
from aapo.utils.console import warn

_ASKS_FOR_ALL = re.compile(r"\b(?:select|choose|mark|check|pick) all\b|\ball that apply\b", re.IGNORECASE)


class Reader:
    def __init__(self, reading: ReaderOptions, needs_answer: bool) -> None:
        self.reading, self.needs_answer = reading, needs_answer
        self.names = [*QUESTION_NAMES, *STEM_NAMES, *GOLD_NAMES, *PLAIN_KEY_NAMES]
        self.names += [reading.question_column or "", reading.answer_column or ""]
        self.names += re.findall(r"\{\s*(\w[\w -]*)", reading.prompt_template or "")
        self.used: defaultdict[str, dict[Column, None]] = defaultdict(dict)
        self._verdict_column: str | None = None
        self._layouts = Layouts(reading)
        self._questions, self._choice_golds = Questions(reading, self.used), ChoiceGolds(reading, needs_answer)
        self._unfilled: dict[str, list[int]] = defaultdict(list)  # rows, by the template's field that they leave empty

    def read(self, row: Row, number: int) -> Problem:
        layout = self._layouts.of(row)
        column, answer = layout.golds.first(row)
        reads_choices = layout.has_choices and (self.needs_answer or not layout.is_final)
        choices, choice_columns = self._choices(row, layout, answer) if reads_choices else (None, [])
        if self.reading.prompt_template:
            shown = {choice_columns[0]: choices.render()} if choices and len(choice_columns) == 1 else {}
            question = Question(self._from_template(row, number, shown))
        else:
            question = self._questions.read(row, layout)
            if choices and not layout.is_final:
                question = self._questions.with_choices(question, choices, choice_columns)
        if choices:
            answer = marked_letters(answer, choices) or answer
        if answer is None and question.reply is not None and not self.reading.answer_column:
            column, answer = question.reply
        is_scored = False
        if choices and choices.correct and not self.reading.answer_column:
            column, answer, is_scored = column or choice_columns[0], [LETTERS[at] for at in choices.correct], True
        if column is None and (self.needs_answer or self.reading.answer_column):
            raise missing_column(row, self.reading.answer_column, "answer")
        if not question.prompt and self.reading.needs_question:
            raise UnusableRowError("the question is empty")
        problem = Problem(question.prompt, ("",), row, number, question.as_stored)
        if column:
            problem = problem.with_golds(self._golds(problem, layout, column, answer, choices is not None))
        problem = self._questions.with_earlier_messages(problem, layout)
        problem = self._questions.with_tools(problem, layout)
        if choices and column and problem.answer:
            is_lettered = choices.are_lettered_in(problem.question)
            is_number = not isinstance(answer, str) and not _holds_numbers(row, choice_columns)
            # Of choices with scores, as in BIG-bench, any that scores is right.
            needs_all = not is_scored or _ASKS_FOR_ALL.search(problem.question) is not None
            self._choice_golds.add(problem, Unsettled(choices, column, is_number, is_lettered, needs_all))
        return problem

    def finish(self, found: ProblemSet) -> None:
        """Settle what only all the rows together can tell."""
        self._choice_golds.settle(found)
        if self.needs_answer and not self.reading.answer_column:
            self._verdict_column = verdict_column(found)
        if self._verdict_column:
            drop_wrong_candidates(found, self._verdict_column)
        for field, rows in self._unfilled.items():
            warn(
                f"in {describe_rows(rows)} of {found.origin}, prompt_template's {{{field}}} is empty, "
                "so the prompt has nothing in its place. If the question needs it, fill or remove those rows."
            )

    def read_later(self, row: Row, number: int) -> Problem:
        """Read one more row, by what `finish` has settled. Raises if the row cannot be used."""
        alone = ProblemSet("the data", [self.read(row, number)])
        self._choice_golds.settle(alone)
        if self._verdict_column:
            drop_wrong_candidates(alone, self._verdict_column)
        if not alone.problems:
            raise UnusableRowError(next(iter(alone.left_out)))
        return alone.problems[0]

    def _from_template(self, row: Row, number: int, shown: Mapping[Column, str]) -> str:
        text, columns, unfilled = fill_template(str(self.reading.prompt_template), row, shown)
        self.used["prompt_template"].update(dict.fromkeys(columns))
        if all(is_blank(cell(row, column)) for column in columns):
            return ""
        for field in unfilled:
            self._unfilled[field].append(number)
        return text

    def _choices(self, row: Row, layout: Layout, answer: Any) -> tuple[Choices | None, list[Column]]:
        choices: Choices | None = None
        column, value = layout.choice_lists.first(row)
        if column and value is not None:
            choices, columns = read_choices(value), [column]
        elif layout.wrong_answers and answer is not None:
            wrong = [text for name in layout.wrong_answers for text in answer_texts(row[name])]
            columns = [(name,) for name in layout.wrong_answers]
            choices = Choices([*answer_texts(answer)[:1], *wrong], correct=[0]) if wrong else None
        else:
            names = layout.choice_columns
            choices = read_choices({label: row[name] for label, name in names.items()})
            columns = [(name,) for name in names.values()]
            # Columns called a and b are as likely to be a sum's terms.
            is_bare = all(len(str(name).strip()) == 1 for name in names.values())
            is_plain = len(names) > 2 and all(str(name).isupper() for name in names.values())
            if choices and is_bare and not is_plain and choices.by_letter(str(answer).strip()) is None:
                choices = None
        if choices is None:
            return None, []
        if len(choices.texts) > len(LETTERS):
            raise UnusableRowError(f"there are over {len(LETTERS)} choices")
        return choices.shuffled() if choices.correct else choices, columns

    def _golds(
        self, problem: Problem, layout: Layout, column: Column, answer: Any, has_choices: bool
    ) -> tuple[str, ...]:
        try:
            values = final_values(problem.row, layout, answer, has_choices)
        except AapoError:
            if self.needs_answer:
                raise
            return ("",)  # the user's own rewards read the column as it is
        golds = tuple(dict.fromkeys(value.text for value in values if value.text)) or ("",)
        if golds[0]:
            self.used["gold"][column] = None
        if not self.needs_answer or (has_choices and golds[0]):
            return golds
        is_one_of_several, is_named = bool(values) and values[0].is_one_of_several, bool(self.reading.answer_column)
        return checked_golds(problem.with_golds(golds), layout, column, answer, is_one_of_several, is_named)


def _holds_numbers(row: Row, columns: list[Column]) -> bool:
    value = unpacked(cell(row, columns[0]), "")
    return isinstance(value[0] if isinstance(value, list) else value, int | float)
