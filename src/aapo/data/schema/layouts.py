"""Which columns may play which part in a problem."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from aapo.data.options import ReaderOptions
from aapo.data.rows import Row, column_key
from aapo.data.schema.choices import LIST_NAMES, is_whole_number, labelled_columns, read_choices, wrong_answer_columns
from aapo.data.schema.columns import ACCEPTED_ANSWERS, ANSWER_NAMES, Column, cell, find_column, is_empty, unpacked

# Each in order of preference.
QUESTION_NAMES = ["prompt", "problem", "question.stem", "question", "messages", "conversations", "conversation"]
QUESTION_NAMES += ["query", "input", "instruction", "extra_info.question", "question_stem", "question_text"]
QUESTION_NAMES += ["problem_statement", "inputs"]
PROMPT_NAMES = ["prompt", "messages"]
STEM_NAMES = ["stem", "ctx", "goal", "sentence"]  # a question only beside choices
PASSAGE_NAMES = ["background", "situation", "scenario", "passage", "context", "article", "story", "narrative"]
PASSAGE_NAMES += ["paragraph", "document", "premise", "flores_passage", "passages", "contexts", "paragraphs"]
PASSAGE_NAMES += ["documents", "premises", "dialogue", "dialog", "pre_text", "table_title", "table", "post_text"]
PASSAGE_NAMES += ["para", "sentence", "puzzle", "given_info", "patient_note", "body"]
_CHOICE_PASSAGE_NAMES = ["text", "hint"]  # where there are no choices, these tend to give the solution away
SYSTEM_NAMES = ["system", "system_prompt", "system_message"]
SOLUTION_NAMES = ["solution", "output", "response", "completion"]
PLAIN_KEY_NAMES = ["answer_key", "answerkey"]
# A gold only beside choices.
_KEY_NAMES = ["correct", "correct_option", "correct_choice", "answer_letter", "answer_idx", "answer_index"]
_KEY_NAMES += ["correct_index", "gold_index", "gold_label", "cop"]
_KEY = re.compile(
    r"(?:(?:correct|right|gold|true)_)?(?:correct|answer|option|choice|label)_(?:id|idx|index|num|no|number)"
)
_PLAIN_ANSWERS = [name for name in ANSWER_NAMES if name not in SOLUTION_NAMES]
_PLAIN_ANSWERS += ["answers_spans", "answer_text", "final_decision", "targets", "answer_number", "answer_value"]
_PLAIN_ANSWERS += ["numeric_answer", "short_answer"]
GOLD_NAMES = [*_PLAIN_ANSWERS, *SOLUTION_NAMES]


class Candidates:
    """Those of some names that rows with these fields may have."""

    def __init__(self, row: Row, names: list[str]) -> None:
        # Each with the column that it starts in, and whether it is a field within that.
        self._present: list[tuple[str, Column, bool]] = []
        for name in names:
            whole = next((key for key in (name, *row) if key in row and column_key(key) == column_key(name)), None)
            if column := find_column(row, [name.partition(".")[0]]) if whole is None else (whole,):
                self._present.append((name, column, whole is None))

    def columns(self, row: Row) -> Iterator[Column]:
        for name, column, is_nested in self._present:
            value = row[column[0]]
            if not is_nested:
                yield column
            elif (not isinstance(value, str) or "{" in value[:9]) and (field := find_column(row, [name])):
                yield field

    def filled(self, row: Row) -> list[tuple[Column, Any]]:
        cells = ((column, cell(row, column)) for column in self.columns(row))
        return [(column, value) for column, value in cells if not is_empty(value)] if self._present else []

    def first(self, row: Row) -> tuple[Column | None, Any]:
        """The first that holds something; else an empty one; else none."""
        empty = None
        for column in self.columns(row) if self._present else ():
            if not is_empty(value := cell(row, column)):
                return column, value
            empty = empty or column
        return empty, None


class Call(NamedTuple):
    column: Column
    code: str
    name: str
    arguments: str


class Layout:
    """Worked out once for each set of fields, as the rows of one file can differ in them."""

    def __init__(self, row: Row, reading: ReaderOptions, offers_answers: bool) -> None:
        question_column, answer_column = reading.question_column, reading.answer_column
        lists = [*LIST_NAMES, "answers"] if offers_answers else LIST_NAMES
        self.choice_lists = Candidates(row, lists)
        self.choice_columns, self.wrong_answers = labelled_columns(row), wrong_answer_columns(row)
        self.has_choices = bool(self.choice_columns or self.wrong_answers or find_column(row, lists))
        questions, golds = QUESTION_NAMES, GOLD_NAMES
        if self.has_choices or find_column(row, ["question"]):
            keys = _key_names(row) if self.has_choices else PLAIN_KEY_NAMES
            golds = [name for name in (*_PLAIN_ANSWERS, *keys, *SOLUTION_NAMES) if name not in lists]
        passages = PASSAGE_NAMES
        if self.has_choices:
            questions, passages = [*QUESTION_NAMES, *STEM_NAMES, *PASSAGE_NAMES], [*_CHOICE_PASSAGE_NAMES, *passages]
        elif find_column(row, ["answer_number"]):  # MGSM's answer, where there is one, is the working
            golds = ["answer_number", *golds]
        if isinstance(row.get("label"), bool) and "completion" in row:  # a verdict on the completion, as for KTO
            golds = [name for name in golds if name != "label"]
        if reading.reader_version < 3:
            golds = [name for name in golds if name != ACCEPTED_ANSWERS]
        has_prompt = bool(question_column or find_column(row, PROMPT_NAMES))
        keeps_prompt = has_prompt and reading.keeps_prompt_column and not reading.prompt_template
        if keeps_prompt:
            questions = PROMPT_NAMES
        may_build = reading.build_prompt or reading.prompt_template
        self.is_final = keeps_prompt or not may_build  # no other column is added to the question
        self.tools = Candidates(row, ["tools"] if reading.reader_version > 2 and reading.build_prompt else [])
        self.questions = Candidates(row, [question_column] if question_column else questions)
        self.golds = Candidates(row, [answer_column] if answer_column else golds)
        self.instruction, self.input = Candidates(row, ["instruction"]), Candidates(row, ["input"])
        self.passages, self.system = Candidates(row, passages), Candidates(row, SYSTEM_NAMES)
        self.numbers = Candidates(row, ["nums", "numbers", "reward_model.ground_truth.numbers"])
        self.history = Candidates(row, ["history", "chat_history"])
        self.has_parts = Candidates(row, ["is_multiple_answer", "is_multiple_answers", "multiple_answers"])
        self.answer_type = Candidates(row, ["answer_type", "answer_format"])
        is_call = find_column(row, [*QUESTION_NAMES[: QUESTION_NAMES.index("input")], "instruction"]) is None
        is_call = is_call and not (question_column or self.has_choices or self.is_final)
        self._code = Candidates(row, ["code", "function", "program"] if is_call else [])

    def called_function(self, row: Row) -> Call | None:
        """CRUXEval and its kin ask nothing in words: a row is a function, its input and its output."""
        column, code = self._code.first(row)
        names = re.findall(r"^def (\w+)\(", code, re.MULTILINE) if isinstance(code, str) else []
        given = next(self.input.columns(row), None) if names else None
        if column is None or given is None:
            return None
        arguments = "" if cell(row, given) is None else str(cell(row, given)).strip()
        is_prose = re.match(r"[^\W\d]+ [^\W\d]+ ", arguments) and not arguments.startswith("lambda")
        return None if is_prose else Call(column, code.strip(), "f" if "f" in names else names[-1], arguments)


class Layouts:
    def __init__(self, reading: ReaderOptions) -> None:
        self.reading, self.answer_column = reading, reading.answer_column
        self._known: dict[tuple[tuple[str, ...], bool], Layout] = {}
        self._answers_and_keys: dict[tuple[str, ...], tuple[Column | None, Candidates]] = {}

    def of(self, row: Row) -> Layout:
        key = tuple(row), self._offers_answers(row)
        if key not in self._known:
            self._known[key] = Layout(row, self.reading, offers_answers=key[1])
        return self._known[key]

    def _offers_answers(self, row: Row) -> bool:
        """Whether `answers` lists the choices, as in ReClor. It does if another column points into it."""
        if tuple(row) not in self._answers_and_keys:
            names = [self.answer_column] if self.answer_column else ["label", *_key_names(row), "answer", "gold"]
            self._answers_and_keys[tuple(row)] = find_column(row, ["answers"]), Candidates(row, names)
        answers, keys = self._answers_and_keys[tuple(row)]
        column, value = keys.first(row) if answers else (None, None)
        if column is None or column[:1] == answers or (choices := read_choices(cell(row, answers))) is None:
            return False
        if isinstance(cell(row, answers), str) and cell(row, answers).lstrip()[:1] not in ("[", "{"):
            return False
        named = unpacked(value, r"\[")
        gold = str(named[0] if isinstance(named, list) else named).strip()
        is_letter = choices.by_letter(gold) is not None
        is_index = is_letter or (is_whole_number(gold) and abs(float(gold)) <= len(choices.texts))
        if column_key(column[0]) in ("answer", "gold"):  # beside these, a list may be other spellings
            return is_index and choices.by_text(gold) is None
        return is_index or value is None or choices.by_text(gold) is not None


def _key_names(row: Row) -> list[str]:
    return [*PLAIN_KEY_NAMES, *_KEY_NAMES, *(name for name in row if _KEY.fullmatch(column_key(name)))]
