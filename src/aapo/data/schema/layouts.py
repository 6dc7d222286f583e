"""Deciding from a row's column names which columns may hold its question, passage, choices and gold."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from aapo.data.options import ReaderOptions
from aapo.data.rows import Row, column_key
from aapo.data.schema.choices import (
    CHOICE_LIST_NAMES,
    find_choice_columns,
    find_distractor_columns,
    is_whole_number,
    read_choices,
)
from aapo.data.schema.columns import ANSWER_NAMES, LIST, Column, find_column, is_empty, parse_nested, read_cell

# Each list is in order of preference.
QUESTION_NAMES = ["prompt", "problem", "question.stem", "question", "messages", "conversations", "conversation"]
QUESTION_NAMES += ["query", "input", "instruction", "extra_info.question", "question_stem", "question_text"]
QUESTION_NAMES += ["problem_statement", "inputs"]
_PROMPT_NAMES = ["prompt", "messages"]
STEM_NAMES = ["stem", "ctx", "goal", "sentence"]  # These hold a question only in a row with choices.
_PASSAGE_NAMES = ["background", "situation", "scenario", "passage", "context", "article", "story", "narrative"]
_PASSAGE_NAMES += ["paragraph", "document", "premise", "flores_passage", "passages", "contexts", "paragraphs"]
_PASSAGE_NAMES += ["documents", "premises", "dialogue", "dialog", "pre_text", "table_title", "table", "post_text"]
_PASSAGE_NAMES += ["para", "sentence", "puzzle", "given_info", "patient_note", "body"]
_CHOICE_PASSAGE_NAMES = ["text", "hint"]  # In a row without choices, these tend to give the solution away.
SOLUTION_NAMES = ["solution", "output", "response", "completion"]
_SHORT_ANSWER_NAMES = [name for name in ANSWER_NAMES if name not in SOLUTION_NAMES]
_SHORT_ANSWER_NAMES += ["answers_spans", "answer_text", "final_decision", "targets", "answer_number", "answer_value"]
_SHORT_ANSWER_NAMES += ["numeric_answer", "short_answer"]
GOLD_NAMES = [*_SHORT_ANSWER_NAMES, *SOLUTION_NAMES]
ANSWER_KEY_NAMES = ["answer_key", "answerkey"]
# These names, and those that the pattern matches, hold a gold only in a row with choices.
_CHOICE_KEY_NAMES = ["correct", "correct_option", "correct_choice", "answer_letter", "answer_idx", "answer_index"]
_CHOICE_KEY_NAMES += ["correct_index", "gold_index", "gold_label", "cop"]
_CHOICE_KEY_PATTERN = re.compile(
    r"(?:(?:correct|right|gold|true)_)?(?:correct|answer|option|choice|label)_(?:id|idx|index|num|no|number)"
)


class ColumnCandidates:
    """The columns that may play one role, such as the question, in order of preference.

    The names are matched once, against the columns of one row. The methods then take any row with the same columns.
    """

    def __init__(self, row: Row, names: list[str]) -> None:
        # Each entry is a name, its top-level column, and whether the name is a field nested in that column.
        self._entries: list[tuple[str, Column, bool]] = []
        for name in names:
            key = next((key for key in (name, *row) if key in row and column_key(key) == column_key(name)), None)
            if key is not None:
                self._entries.append((name, (key,), False))
            elif parent := find_column(row, [name.partition(".")[0]]):
                self._entries.append((name, parent, True))

    def columns(self, row: Row) -> Iterator[Column]:
        """Yield the candidates that this row has, whether or not they are empty."""
        for name, column, is_nested in self._entries:
            value = row[column[0]]
            if not is_nested:
                yield column
            elif (not isinstance(value, str) or "{" in value[:9]) and (field := find_column(row, [name])):
                yield field

    def filled_cells(self, row: Row) -> list[tuple[Column, Any]]:
        """Return each candidate column that is not empty in this row, with its value.

        A list or an object that holds only blanks counts as empty.
        """
        if not self._entries:  # This is the usual case, and returning early is faster.
            return []
        return [(column, value) for column in self.columns(row) if not is_empty(value := read_cell(row, column))]

    def first_cell(self, row: Row) -> tuple[Column | None, Any]:
        """Return the first candidate column that is not empty in this row, and its value.

        If all are empty, return the first column and None. If the row has no candidate, return (None, None).
        """
        if not self._entries:
            return None, None
        first_empty = None
        for column in self.columns(row):
            if not is_empty(value := read_cell(row, column)):
                return column, value
            first_empty = first_empty or column
        return first_empty, None


class FunctionCall(NamedTuple):
    """A function's code, and the call of it whose result a row asks for."""

    code_column: Column
    code: str
    name: str
    arguments: str


class Layout:
    """The candidate columns for each role, in all rows that have the same column names as `row`."""

    def __init__(self, row: Row, options: ReaderOptions, answers_are_choices: bool) -> None:
        choice_list_names = [*CHOICE_LIST_NAMES, "answers"] if answers_are_choices else CHOICE_LIST_NAMES
        self.choice_lists = ColumnCandidates(row, choice_list_names)
        self.choice_columns = find_choice_columns(row)
        self.distractor_columns = find_distractor_columns(row)
        self.has_choices = bool(self.choice_columns or self.distractor_columns or find_column(row, choice_list_names))

        has_prompt = bool(options.question_column or find_column(row, _PROMPT_NAMES))
        keeps_prompt = has_prompt and options.keeps_prompt_column and not options.prompt_template
        # A final prompt is sent as it is stored, with no other column added to it.
        self.is_prompt_final = keeps_prompt or not (options.build_prompt or options.prompt_template)
        if options.question_column:
            question_names = [options.question_column]
        elif options.needs_solution and find_column(row, ["messages"]) and not find_column(row, ["completion"]):
            question_names = ["messages"]  # A prompt column beside them only repeats their first turn.
        elif keeps_prompt:
            question_names = _PROMPT_NAMES
        elif self.has_choices:
            question_names = [*QUESTION_NAMES, *STEM_NAMES, *_PASSAGE_NAMES]
        else:
            question_names = QUESTION_NAMES
        gold_names = [options.answer_column] if options.answer_column else self._gold_names(row, choice_list_names)
        passage_names = [*_CHOICE_PASSAGE_NAMES, *_PASSAGE_NAMES] if self.has_choices else _PASSAGE_NAMES

        self.questions = ColumnCandidates(row, question_names)
        self.golds = ColumnCandidates(row, gold_names)
        self.passages = ColumnCandidates(row, passage_names)
        self.instruction = ColumnCandidates(row, ["instruction"])
        self.input = ColumnCandidates(row, ["input"])
        self.system = ColumnCandidates(row, ["system", "system_prompt", "system_message"])
        self.history = ColumnCandidates(row, ["history", "chat_history"])
        self.tools = ColumnCandidates(row, ["tools"] if options.build_prompt else [])
        self.puzzle_numbers = ColumnCandidates(row, ["nums", "numbers", "reward_model.ground_truth.numbers"])
        self.multi_part_flag = ColumnCandidates(row, ["is_multiple_answer", "is_multiple_answers", "multiple_answers"])
        self.answer_type = ColumnCandidates(row, ["answer_type", "answer_format"])

        asks_in_words = find_column(row, [*QUESTION_NAMES[: QUESTION_NAMES.index("input")], "instruction"])
        may_be_call = not (asks_in_words or options.question_column or self.has_choices or self.is_prompt_final)
        self._code = ColumnCandidates(row, ["code", "function", "program"] if may_be_call else [])

    def _gold_names(self, row: Row, choice_list_names: list[str]) -> list[str]:
        """Return the names that this row's gold column may have, in order of preference.

        Names such as "answer" come before those such as "solution". `choice_list_names` are the names of columns that
        list the choices, which are not taken for the gold of a row with choices.
        """
        names = GOLD_NAMES
        if self.has_choices or find_column(row, ["question"]):
            key_names = _choice_key_names(row) if self.has_choices else ANSWER_KEY_NAMES
            names = [*_SHORT_ANSWER_NAMES, *key_names, *SOLUTION_NAMES]
            names = [name for name in names if name not in choice_list_names]
        if not self.has_choices and find_column(row, ["answer_number"]):  # In MGSM, `answer` holds the working.
            names = ["answer_number", *names]
        if isinstance(row.get("label"), bool) and "completion" in row:  # In KTO data, `label` judges the completion.
            names = [name for name in names if name != "label"]
        return names

    def find_function_call(self, row: Row) -> FunctionCall | None:
        """Return the function call whose result the row asks for, or None if it is not such a row.

        Such a row, as in CRUXEval, has no question, but a Python function's code and an `input` column with its
        arguments. The function is `f`, or else the last one defined. The result is also None if the input reads as
        prose, if the prompt is final, or if the user named a question column.
        """
        code_column, code = self._code.first_cell(row)
        names = re.findall(r"^def (\w+)\(", code, re.MULTILINE) if isinstance(code, str) else []
        input_column = next(self.input.columns(row), None) if names else None
        if code_column is None or input_column is None:
            return None
        given = read_cell(row, input_column)
        arguments = "" if given is None else str(given).strip()
        is_prose = re.match(r"[^\W\d]+ [^\W\d]+ ", arguments) and not arguments.startswith("lambda")
        if is_prose:
            return None
        return FunctionCall(code_column, code.strip(), "f" if "f" in names else names[-1], arguments)


class LayoutCache:
    """Builds one layout for each set of column names, since the rows of one file can differ in them."""

    def __init__(self, options: ReaderOptions, layout_class: type[Layout]) -> None:
        self.options = options
        self.layout_class = layout_class
        self._layouts: dict[tuple[tuple[str, ...], bool], Layout] = {}
        # For each set of column names, this holds the `answers` column, and the columns that may point into it.
        self._answers_and_keys: dict[tuple[str, ...], tuple[Column | None, ColumnCandidates]] = {}

    def get(self, row: Row) -> Layout:
        """Return the layout of this row, which is built once and shared by the rows with the same column names.

        Rows whose `answers` column lists choices get another layout than rows in which it lists accepted answers.
        """
        answers_are_choices = self._answers_are_choices(row)
        key = tuple(row), answers_are_choices
        if key not in self._layouts:
            self._layouts[key] = self.layout_class(row, self.options, answers_are_choices)
        return self._layouts[key]

    def _answers_are_choices(self, row: Row) -> bool:
        """Return whether the row's `answers` column lists choices, as in ReClor, and not accepted answers.

        It does if another column, such as `label`, is empty or picks one of its items by letter, number or text. A
        column called `answer` or `gold` counts only with a letter or a number that is not itself an item.
        """
        if tuple(row) not in self._answers_and_keys:
            chosen = self.options.answer_column
            key_names = [chosen] if chosen else ["label", *_choice_key_names(row), "answer", "gold"]
            self._answers_and_keys[tuple(row)] = find_column(row, ["answers"]), ColumnCandidates(row, key_names)
        answers_column, keys = self._answers_and_keys[tuple(row)]
        if answers_column is None:
            return False
        key_column, key = keys.first_cell(row)
        if key_column is None or key_column[:1] == answers_column:
            return False
        answers = read_cell(row, answers_column)
        is_plain_text = isinstance(answers, str) and answers.lstrip()[:1] not in ("[", "{")
        if is_plain_text or (choices := read_choices(answers)) is None:
            return False
        parsed_key = parse_nested(key, LIST)
        gold = str(parsed_key[0] if isinstance(parsed_key, list) else parsed_key).strip()
        is_letter = choices.index_by_letter(gold) is not None
        is_index = is_letter or (is_whole_number(gold) and abs(float(gold)) <= len(choices.texts))
        is_choice_text = choices.index_by_text(gold) is not None
        if column_key(key_column[0]) in ("answer", "gold"):  # Beside these, `answers` may list other spellings.
            return is_index and not is_choice_text
        return is_index or key is None or is_choice_text


def _choice_key_names(row: Row) -> list[str]:
    """Return the names that a column which says which choice is right may have.

    These are fixed names such as "answer_key", whether or not the row has them, and then the row's own columns with
    names such as "answer_id".
    """
    matching = [name for name in row if _CHOICE_KEY_PATTERN.fullmatch(column_key(name))]
    return [*ANSWER_KEY_NAMES, *_CHOICE_KEY_NAMES, *matching]
