"""`Reader`, which turns each row of a dataset into a problem: a prompt, and the golds that answer it."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping

from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.data.rows import Row, UnusableRowError, from_numpy, is_blank
from aapo.data.schema.choice_golds import ChoiceGoldResolver, ChoiceRow
from aapo.data.schema.choices import LETTERS, Choices, letters_from_mask, read_choices
from aapo.data.schema.columns import (
    LIST_OR_OBJECT,
    Column,
    column_name,
    distinct_golds,
    missing_column_error,
    parse_nested,
    read_answer_texts,
    read_cell,
)
from aapo.data.schema.golds import (
    add_yes_or_no,
    drop_wrong_candidates,
    extract_final_values,
    find_verdict_column,
    validate_gold,
)
from aapo.data.schema.layouts import ANSWER_KEY_NAMES, GOLD_NAMES, QUESTION_NAMES, STEM_NAMES, Layout, LayoutCache
from aapo.data.schema.prompt_template import fill_template
from aapo.data.schema.questions import PromptBuilder, Question, UsedColumns
from aapo.data.schema.worked_solutions import with_answer_as_completion, with_completion, with_hint_source
from aapo.errors import AapoError
from aapo.utils.console import notice, warn

_ASKS_FOR_ALL = re.compile(r"\b(?:select|choose|mark|check|pick) all\b|\ball that apply\b", re.IGNORECASE)


class BaseReader(ABC):
    """The interface through which `load_problems` reads one source: `read` for each row, and then `finish`."""

    truncates_endless_streams = True
    defers_large_sets = True  # Most rows of a large training set may be left to `read_deferred`.

    def __init__(self, options: ReaderOptions, needs_answer: bool) -> None:
        self.options = options
        self.needs_answer = needs_answer
        self.used_columns: UsedColumns = defaultdict(dict)

    @property
    @abstractmethod
    def column_names(self) -> list[str | None]:
        """The names of the question and answer columns that this reader knows. They help to find a table's header."""

    @abstractmethod
    def read(self, row: Row, number: int) -> Problem:
        """Return the problem of a row, whose `number` is its position in the source, from 1.

        Raise `UnusableRowError` or `MissingColumnError` to have the row left out. Any other error ends the loading.
        """

    def finish(self, data: ProblemSet) -> None:  # noqa: B027
        """Make the changes to `data` that depend on all its rows together. By default there are none."""

    def read_deferred(self, row: Row, number: int) -> Problem:
        """Return the problem of a row that is read after `finish`, with the changes that `finish` made to the others.

        Raise `AapoError` if the row cannot be used.
        """
        return self.read(row, number)

    def find_structured_target(self, row: Row) -> object:
        """Return the row's answer as it is stored if that is a list, an object or the JSON of one, and else None."""
        return None


class Reader(BaseReader):
    """The default reader, which knows the layouts of the common public datasets."""

    layout_class = Layout
    prompt_builder_class = PromptBuilder

    def __init__(self, options: ReaderOptions, needs_answer: bool) -> None:
        super().__init__(options, needs_answer)
        self._layouts = LayoutCache(options, self.layout_class)
        self._prompts = self.prompt_builder_class(options, self.used_columns)
        self._choice_golds = ChoiceGoldResolver(options.choice_numbering, needs_answer)
        self._verdict_column: str | None = None
        self._rows_by_empty_field: dict[str, list[int]] = defaultdict(list)  # The keys are fields of prompt_template.

    @property
    def column_names(self) -> list[str | None]:
        template_fields = re.findall(r"\{\s*(\w[\w -]*)", self.options.prompt_template or "")
        chosen = [
            self.options.question_column,
            self.options.answer_column,
            self.options.solution_column,
            *template_fields,
        ]
        return [*QUESTION_NAMES, *STEM_NAMES, *GOLD_NAMES, *ANSWER_KEY_NAMES, *chosen]

    def read(self, row: Row, number: int) -> Problem:
        layout = self._layouts.get(row)
        gold_column, answer = layout.golds.first_cell(row)
        choices, choice_columns = self._read_choices(row, layout, answer)
        question = self._read_question(row, number, layout, choices, choice_columns)

        if choices:
            answer = letters_from_mask(answer, choices) or answer
        is_answer_from_scores = False
        if not self.options.answer_column:
            if answer is None and question.reply is not None:
                gold_column, answer = question.reply
            if choices and choices.correct:
                gold_column = gold_column or choice_columns[0]
                answer = [LETTERS[index] for index in choices.correct]
                is_answer_from_scores = True
        expects_answer = self.needs_answer or (self.options.answer_column and not self.options.needs_solution)
        if gold_column is None and expects_answer:
            raise missing_column_error(row, self.options.answer_column, "answer")
        if not question.prompt and self.options.needs_question:
            raise UnusableRowError("the question is empty")

        problem = Problem(question.prompt, ("",), row, number, question.untrimmed_prompt, stored_gold=answer)
        if gold_column:
            problem = self._add_golds(problem, layout, gold_column, answer, has_choices=choices is not None)
        problem = self._prompts.add_earlier_messages(problem, layout)
        problem = self._prompts.add_tools(problem, layout)
        problem = self._add_solution(problem, question, gold_column, has_choices=choices is not None)

        if choices and gold_column and problem.answer:
            choice_row = ChoiceRow(
                choices,
                gold_column,
                is_gold_numeric=not isinstance(answer, str) and not _holds_numbers(row, choice_columns[0]),
                is_lettered=choices.are_lettered_in(problem.question),
                # Where choices have scores, as in BIG-bench, any one that scores is right.
                needs_all=not is_answer_from_scores or _ASKS_FOR_ALL.search(problem.question) is not None,
            )
            self._choice_golds.add(problem, choice_row)
        return problem

    def finish(self, data: ProblemSet) -> None:
        """Convert multiple-choice golds into letters, and leave out the problems whose answer is marked as wrong.

        This also warns of empty fields in prompt_template, and says which other columns were added to the questions.
        """
        self._choice_golds.resolve(data)
        if self.needs_answer and not self.options.answer_column:
            self._verdict_column = find_verdict_column(data)
        if self._verdict_column:
            drop_wrong_candidates(data, self._verdict_column)
        for field, rows in self._rows_by_empty_field.items():
            warn(
                f"in {describe_rows(rows)} of {data.origin}, prompt_template's {{{field}}} is empty, "
                "so the prompt has nothing in its place. If the question needs it, fill or remove those rows."
            )
        _report_added_columns(data)

    def read_deferred(self, row: Row, number: int) -> Problem:
        single = ProblemSet("the data", [self.read(row, number)])
        self._choice_golds.resolve(single)
        if self._verdict_column:
            drop_wrong_candidates(single, self._verdict_column)
        if not single.problems:
            raise UnusableRowError(next(iter(single.left_out)))
        return single.problems[0]

    def find_structured_target(self, row: Row) -> object:
        layout = self._layouts.get(row)
        _, answer = layout.golds.first_cell(row)
        if answer is None and not (self.options.answer_column or self.options.prompt_template):
            _, answer = self._prompts.read_question(row, layout).reply or (None, None)
        return answer if isinstance(parse_nested(answer, LIST_OR_OBJECT), Mapping | list | tuple) else None

    def _read_question(
        self, row: Row, number: int, layout: Layout, choices: Choices | None, choice_columns: list[Column]
    ) -> Question:
        """Return the row's question with its choices, from prompt_template if that is set.

        `choices` come from `choice_columns`. They are appended unless the prompt is final, and a template shows them
        only where it names their column. `number` is the row's number, for the warning about empty template fields.
        """
        if self.options.prompt_template:
            overrides = {choice_columns[0]: choices.render()} if choices and len(choice_columns) == 1 else {}
            return Question(self._fill_template(self.options.prompt_template, row, number, overrides))
        question = self._prompts.read_question(row, layout)
        if choices and not layout.is_prompt_final:
            return self._prompts.add_choices(question, choices, choice_columns)
        return question

    def _add_solution(
        self, problem: Problem, question: Question, gold_column: Column | None, has_choices: bool
    ) -> Problem:
        """Return the problem with its `solution` set, if the job trains on completions or takes hints from them.

        A row with no worked solution and no assistant turns in `question.final_turns` is trained on its answer in
        `gold_column`, or on its gold letter if it `has_choices`. Raise if the job needs a completion and the row has no
        usable one.
        """
        name, column = self.options.solution_column, None
        if not self.options.needs_solution:
            problem, column = with_hint_source(problem, name) if name else (problem, None)
        elif found := with_completion(problem, question.final_turns, name):
            problem, column = found
        else:
            problem, column = with_answer_as_completion(problem, gold_column, has_choices), gold_column
        if column:
            self.used_columns["completion" if self.options.needs_solution else "hints"][column] = None
        return problem

    def _fill_template(self, template: str, row: Row, number: int, overrides: Mapping[Column, str]) -> str:
        """Return the template filled from the row, or "" if every column that it names is blank.

        `overrides` holds texts that replace the cells of some columns. This also records the columns as used, and notes
        any empty field under the row's `number` for the warning in `finish`.
        """
        filled = fill_template(template, row, overrides)
        self.used_columns["prompt_template"].update(dict.fromkeys(filled.columns))
        if all(is_blank(read_cell(row, column)) for column in filled.columns):
            return ""
        for field in filled.empty_fields:
            self._rows_by_empty_field[field].append(number)
        return filled.text

    def _read_choices(self, row: Row, layout: Layout, answer: object) -> tuple[Choices | None, list[Column]]:
        """Return the row's choices and the columns that hold them, or (None, []) if there are none or none are needed.

        They are not needed if the prompt is final and the job needs no answer. `answer` is the row's gold cell, which
        becomes the right choice if the row lists only wrong ones. Choices that mark the right one are shuffled. Raise
        `UnusableRowError` if there are over 26.
        """
        if not layout.has_choices or (layout.is_prompt_final and not self.needs_answer):
            return None, []
        list_column, listed = layout.choice_lists.first_cell(row)
        if list_column and listed is not None:
            choices = read_choices(listed)
            columns = [list_column]
        elif layout.distractor_columns and answer is not None:
            distractors = [text for name in layout.distractor_columns for text in read_answer_texts(row[name])]
            choices = Choices([*read_answer_texts(answer)[:1], *distractors], correct=[0]) if distractors else None
            columns = [(name,) for name in layout.distractor_columns]
        else:
            choices = _read_choice_columns(row, layout.choice_columns, answer)
            columns = [(name,) for name in layout.choice_columns.values()]
        if choices is None:
            return None, []
        if len(choices.texts) > len(LETTERS):
            raise UnusableRowError(f"there are over {len(LETTERS)} choices")
        if choices.correct:
            choices = choices.shuffled()
        return choices, columns

    def _add_golds(
        self, problem: Problem, layout: Layout, column: Column, answer: object, has_choices: bool
    ) -> Problem:
        """Return the problem with its golds set to the final values in `answer`, which is the cell in `column`.

        If an answer is needed, raise if this one cannot be graded, and accept "yes" for "true" and "no" for "false".
        Both steps are skipped for a gold that is not empty in a row that `has_choices`.
        """
        try:
            values = extract_final_values(problem.row, layout, answer, has_choices)
        except AapoError:
            if self.needs_answer:
                raise
            return problem  # The user's own rewards read the column as it is.
        problem = problem.with_golds(distinct_golds(value.text for value in values))
        if problem.answer:
            self.used_columns["gold"][column] = None
        if not self.needs_answer or (has_choices and problem.answer):
            return problem
        validate_gold(
            problem,
            layout,
            column,
            answer,
            is_one_of_several=bool(values) and values[0].is_one_of_several,
            is_column_chosen=bool(self.options.answer_column),
        )
        return problem.with_golds(add_yes_or_no(problem.golds))


def _read_choice_columns(row: Row, names_by_label: dict[str, str], answer: object) -> Choices | None:
    """Return the choices of a row that has a column for each, such as A, B, C or option1, option2.

    `names_by_label` maps each label to its column. Return None if fewer than two choices are filled in. Columns with
    one-letter names count only if `answer`, the row's gold cell, is one of their letters, or if they are three or more
    capitals.
    """
    choices = read_choices({label: row[name] for label, name in names_by_label.items()})
    # Columns called a and b are as likely to be the terms of a sum. They count only if the answer is a letter.
    names = [str(name) for name in names_by_label.values()]
    are_single_letters = all(len(name.strip()) == 1 for name in names)
    are_clearly_labels = len(names) > 2 and all(name.isupper() for name in names)
    if choices and are_single_letters and not are_clearly_labels:
        return None if choices.index_by_letter(str(answer).strip()) is None else choices
    return choices


def _holds_numbers(row: Row, column: Column) -> bool:
    """Return whether the cell is a number, or a list that begins with one."""
    value = from_numpy(read_cell(row, column))
    return isinstance(value[0] if isinstance(value, list) and value else value, int | float)


def _report_added_columns(data: ProblemSet) -> None:
    """Print a notice if columns other than the question went into the prompts."""
    question = [column_name(column) for column in data.used_columns.get("question", ())]
    added = [
        column_name(column)
        for role, columns in data.used_columns.items()
        if role not in ("question", "gold", "prompt_template", "tools", "completion", "hints")
        for column in columns
    ]
    if question and added:
        notice(
            f"{data.origin}: the prompt is built from {', '.join(dict.fromkeys(question + added))}. "
            f"To send {question[0]} alone, set build_prompt to false."
        )
