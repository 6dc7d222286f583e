"""Finding the question and the gold answer in a row."""

import ast
import datetime
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aapo.data.rows import Row, column_key, is_blank
from aapo.errors import AapoError, did_you_mean
from aapo.grading.extract import boxes

Prompt = str | list[dict[str, Any]]
Column = tuple[str, ...]

# In order of preference.
QUESTION_NAMES = ["prompt", "problem", "question", "messages", "query", "input", "instruction"]
QUESTION_NAMES += ["extra_info.question"]
ANSWER_NAMES = ["reward_model.ground_truth", "final_answer", "ground_truth", "gt_answer", "gt", "gold"]
ANSWER_NAMES += ["gold_answer", "expected_answer", "correct_answer", "answer", "answers", "target", "label"]
ANSWER_NAMES += ["extra_info.answer", "solution", "output"]


@dataclass(frozen=True)
class Columns:
    question: Column
    answer: Column | None
    body: Column | None = None  # SVAMP keeps the story apart from the question


def find_column(row: Row, names: Iterable[str]) -> Column | None:
    for name in names:
        if name in row:
            return (name,)
        for parts in ([name], name.split(".")):
            column, value = [], row
            for part in parts:
                keys = [key for key in _fields(value) if column_key(key) == column_key(part)]
                if not keys:
                    break
                column.append(keys[0])
                value = _fields(value)[keys[0]]
            else:
                return tuple(column)
    return None


def require_column(row: Row, chosen: str | None, usual: list[str], role: str) -> Column:
    column = find_column(row, [chosen] if chosen else usual)
    if column is None:
        present = ", ".join(f"{name!s:.40}" for name in list(row)[:30])
        if chosen:
            raise AapoError(f"no column '{chosen}'.{did_you_mean(chosen, map(str, row))} Found: {present}.")
        raise AapoError(f"no {role} column among: {present}. Name it with {role}_column, or add a header row.")
    return column


def detect_columns(row: Row, question: str | None, answer: str | None, needs_answer: bool) -> Columns:
    question_column = require_column(row, question, QUESTION_NAMES, "question")
    if needs_answer or answer:
        answer_column: Column | None = require_column(row, answer, ANSWER_NAMES, "answer")
    else:
        answer_column = find_column(row, ANSWER_NAMES)
    is_split = question is None and column_key(question_column[0]) == "question"
    return Columns(question_column, answer_column, find_column(row, ["body"]) if is_split else None)


def cell(row: Row, column: Column | None) -> Any:
    if column is None:
        return None
    value: Any = row
    for key in column:
        value = _fields(value).get(key)
    return value


def _fields(value: Any) -> Mapping[str, Any]:
    value = _unpacked(value, "{")
    return value if isinstance(value, Mapping) else {}


def _unpacked(value: Any, opening: str) -> Any:
    """Spreadsheets hold nested values as text: JSON, or from pandas, Python's own notation."""
    if not isinstance(value, str):
        return value.tolist() if hasattr(value, "tolist") else value
    if nested := re.match(rf"""\s*{opening}\s*(["'])""", value):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return json.loads(value) if nested[1] == '"' else ast.literal_eval(value.strip())
    return value


def read_prompt(row: Row, columns: Columns) -> Prompt:
    value = _unpacked(cell(row, columns.question), r"\[\s*\{")
    if isinstance(value, list):
        return _read_messages(value)
    if isinstance(value, Mapping):
        raise AapoError("the question is an object. Name its field, as in question_column: prompt.text.")
    question = "" if is_blank(value) else str(value)
    if template_mark(question):
        return question
    body = cell(row, columns.body)
    if is_blank(body) or not question:
        return question.strip()
    story = str(body).strip()
    return f"{story}{'.' if story[-1].isalnum() else ''} {question.strip()}"


def _read_messages(messages: list[Any]) -> Prompt:
    if not all(isinstance(one, dict) and isinstance(one.get("content"), str) and "role" in one for one in messages):
        raise AapoError("the question is a list, but not of chat messages. Give each a 'role' and a text 'content'.")
    if messages and messages[-1]["role"] == "assistant":
        messages = messages[:-1]  # a worked answer must not reach the model
    return messages if any(one["content"].strip() for one in messages) else ""


# Only at the start, so that a question about templates is still a question.
_TEMPLATE_MARK = re.compile(
    r"\s*(?:<s>|<bos>)?\s*(<\|(?:im_start|begin_of_text|start_header_id|system|user)\|>"
    r"|<｜(?:begin▁of▁sentence|User)｜>|<start_of_turn>|\[INST\])"
)


def template_mark(text: str) -> str | None:
    match = _TEMPLATE_MARK.match(text)
    return match[1] if match else None


def ready_text(prompt: Prompt) -> str | None:
    """The prompt's text, if a chat template has already been applied to it."""
    text = prompt if isinstance(prompt, str) else prompt[0]["content"] if len(prompt) == 1 else ""
    return text if template_mark(text) else None


def read_golds(value: Any) -> tuple[str, ...]:
    """The accepted answers as text; at least one, which may be empty. A list holds alternatives, as in verl."""
    value = _unpacked(value, r"[\[{]")
    if isinstance(value, Mapping):
        column = find_column(dict(value), [*ANSWER_NAMES, "value", "text"])
        if column is None:
            raise AapoError("the answer is an object. Name its field, as in answer_column: answer.value.")
        return read_golds(cell(dict(value), column))
    if isinstance(value, list | tuple):
        return tuple(dict.fromkeys(gold for item in value for gold in read_golds(item) if gold)) or ("",)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise AapoError(
            f"the answer is the date or time {value}, which is what a spreadsheet makes of 1/2 or 3:4. "
            "Format the column as text and type it again."
        )
    return ("" if is_blank(value) else _final_value(str(value).strip()),)


def _final_value(text: str) -> str:
    """Of a worked solution; any other text is its own."""
    _, marked, last_line = text.rpartition("####")
    if marked and "\n" not in last_line:
        return last_line.strip()
    if found := boxes(text):
        return found[-1].content.strip()
    if re.fullmatch(r"\$+[^$]+\$+\.?", text):
        return text.removesuffix(".").strip("$").strip()
    return text
