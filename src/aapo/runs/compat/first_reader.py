"""Reading rows as `reader_version: 1` does, for the runs that the first release began.

This is part of the run folder's format: its results must not change, so it borrows nothing from the grader.
"""

import datetime
import re
from collections.abc import Mapping

from aapo.data.messages import Prompt, find_template_marker
from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem
from aapo.data.rows import Row, UnusableRowError, column_key, is_blank
from aapo.data.schema.columns import Column, find_column, parse_nested, read_cell, require_column
from aapo.data.schema.reader import BaseReader
from aapo.errors import AapoError

_QUESTIONS = ["prompt", "problem", "question", "messages", "query", "input", "instruction", "extra_info.question"]
_ANSWERS = ["reward_model.ground_truth", "final_answer", "ground_truth", "gt_answer", "gt", "gold", "gold_answer"]
_ANSWERS += ["expected_answer", "correct_answer", "answer", "answers", "target", "label", "extra_info.answer"]
_ANSWERS += ["solution", "output"]


class FirstReader(BaseReader):
    """The reader of version 1, which knows only a question column, SVAMP's `body`, and an answer column."""

    truncates_endless_streams = False
    defers_large_sets = False

    def __init__(self, options: ReaderOptions, needs_answer: bool) -> None:
        if options.prompt_template or options.continue_final_message:
            raise AapoError(
                "The first release's reader has no prompt_template and no continue_final_message. "
                "Leave them unset, or start a new output_dir without reader_version."
            )
        super().__init__(options, needs_answer)
        self._columns: dict[tuple[str, ...], tuple[Column, Column | None, Column | None]] = {}

    @property
    def column_names(self) -> list[str | None]:
        """The names that a question or an answer column may have, and then the user's two, which may be None."""
        return [*_QUESTIONS, *_ANSWERS, self.options.question_column, self.options.answer_column]

    def read(self, row: Row, number: int) -> Problem:
        """Return the problem of a row, whose `number` is its position in the source.

        Raise `UnusableRowError` if the question is empty, or if an answer is needed and is unusable.
        """
        if tuple(row) not in self._columns:
            self._columns[tuple(row)] = self._find_columns(row)
        question, body, answer = self._columns[tuple(row)]
        prompt = _read_prompt(read_cell(row, question), read_cell(row, body))
        try:
            golds = _read_golds(read_cell(row, answer))
        except AapoError:
            if self.needs_answer:
                raise
            golds = ("",)
        if not prompt:
            raise UnusableRowError("the question is empty")
        if self.needs_answer and not _is_usable_gold(golds[0]):
            raise UnusableRowError("the answer is empty or cannot be parsed")
        return Problem(prompt, golds, row, number)

    def _find_columns(self, row: Row) -> tuple[Column, Column | None, Column | None]:
        """Return the row's question, body and answer columns, and record them as used."""
        question = require_column(row, self.options.question_column, _QUESTIONS, "question")
        answer = find_column(row, _ANSWERS)
        if self.needs_answer or self.options.answer_column:
            answer = require_column(row, self.options.answer_column, _ANSWERS, "answer")
        may_have_body = self.options.question_column is None and column_key(question[0]) == "question"
        body = find_column(row, ["body"]) if may_have_body else None
        for role, column in {"passage": body, "question": question, "gold": answer}.items():
            if column:
                self.used_columns[role][column] = None
        return question, body, answer


def _read_prompt(value: object, body: object) -> Prompt:
    """Return the prompt in a question cell, or "" if it is empty.

    Messages lose a final assistant reply. Text gets `body`, which is SVAMP's story, put before it.
    """
    value = parse_nested(value, r"\[\s*\{")
    if isinstance(value, list):
        if not all(map(_is_message, value)):
            raise AapoError("the question is a list, but not of chat messages with a 'role' and a text 'content'.")
        messages = value[:-1] if value and value[-1]["role"] == "assistant" else value
        return messages if any(message["content"].strip() for message in messages) else ""
    if isinstance(value, Mapping):
        raise AapoError("the question is an object. Name its field, as in question_column: prompt.text.")
    question = "" if is_blank(value) else str(value)
    if find_template_marker(question):
        return question
    if is_blank(body) or not question:
        return question.strip()
    story = str(body).strip()
    separator = ". " if story[-1].isalnum() else " "
    return story + separator + question.strip()


def _is_message(value: object) -> bool:
    """Return whether the value is a dict with a `role`, and with a `content` that is text."""
    return isinstance(value, dict) and "role" in value and isinstance(value.get("content"), str)


def _read_golds(value: object) -> tuple[str, ...]:
    """Return the golds in an answer cell. Of a solution, the gold is what follows #### or is in the last box."""
    value = parse_nested(value, r"[\[{]")
    if isinstance(value, Mapping):
        column = find_column(dict(value), [*_ANSWERS, "value", "text"])
        if column is None:
            raise AapoError("the answer is an object. Name its field, as in answer_column: answer.value.")
        return _read_golds(read_cell(dict(value), column))
    if isinstance(value, list | tuple):
        return tuple(dict.fromkeys(gold for item in value for gold in _read_golds(item) if gold)) or ("",)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise AapoError(f"the answer is the date or time {value}. Format the column as text and type it again.")
    text = "" if is_blank(value) else str(value).strip()
    _, marker, last_line = text.rpartition("####")
    if marker and "\n" not in last_line:
        return (last_line.strip(),)
    if (box := _last_box(text)) is not None:
        return (box.strip(),)
    return (text.removesuffix(".").strip("$").strip() if re.fullmatch(r"\$+[^$]+\$+\.?", text) else text,)


def _last_box(text: str) -> str | None:
    """Return the content of the last \\boxed{} in the text, or None if there is none."""
    last, last_start = None, -1
    opened: list[re.Match[str]] = []
    for match in re.finditer(r"(\\(?:boxed|fbox|framebox)\s{0,5}\{)|\\[\\{}]|[{}]", text):
        if match[1] or (match[0] == "{" and opened):
            opened.append(match)
        elif match[0] == "}" and opened:
            opening = opened.pop()
            if opening[1] and last_start <= opening.start():  # Of nested boxes, the inner one counts.
                last = text[opening.end() : match.start()]
                last_start = opening.start()
    if last is None and (bare := re.findall(r"\\boxed {1,5}([^\s${]{1,100})", text)):
        return bare[-1].rstrip(".,")
    return last


def _is_usable_gold(gold: str) -> bool:
    """Return whether a gold is short enough, has balanced braces, and holds some value."""
    bare = re.sub(r"\\[\\{}]", "", gold)
    value = re.search(r"[^\W_]|[∞∅<>=]|\\\{", re.sub(r"\\(?:[dt]?frac|sqrt|text|boxed)\b", "", gold))
    return len(gold) <= 2000 and bare.count("{") == bare.count("}") and value is not None
