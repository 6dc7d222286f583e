"""Prompts and golds as the first release made them, for the runs that it began.

This is part of the run folder's format: its results must not change, so it borrows nothing from the grader.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any

from aapo.data.messages import Prompt, template_mark
from aapo.data.problems import Problem
from aapo.data.rows import Row, UnusableRowError, column_key, is_blank
from aapo.data.schema.columns import Column, cell, find_column, require_column, unpacked
from aapo.errors import AapoError

_QUESTIONS = ["prompt", "problem", "question", "messages", "query", "input", "instruction", "extra_info.question"]
_ANSWERS = ["reward_model.ground_truth", "final_answer", "ground_truth", "gt_answer", "gt", "gold", "gold_answer"]
_ANSWERS += ["expected_answer", "correct_answer", "answer", "answers", "target", "label", "extra_info.answer"]
_ANSWERS += ["solution", "output"]


class FirstReader:
    def __init__(self, question_column: str | None, answer_column: str | None, needs_answer: bool) -> None:
        self.question_column, self.answer_column, self.needs_answer = question_column, answer_column, needs_answer
        self.names = [*_QUESTIONS, *_ANSWERS, question_column, answer_column]
        self.used: dict[str, dict[Column, None]] = {}
        self._layouts: dict[tuple[str, ...], tuple[Column, Column | None, Column | None]] = {}

    def read(self, row: Row, number: int) -> Problem:
        if tuple(row) not in self._layouts:
            self._layouts[tuple(row)] = self._layout(row)
        question, body, answer = self._layouts[tuple(row)]
        prompt = _prompt(cell(row, question), cell(row, body))
        try:
            golds = _golds(cell(row, answer))
        except AapoError:
            if self.needs_answer:
                raise
            golds = ("",)
        if not prompt:
            raise UnusableRowError("the question is empty")
        if self.needs_answer and not _is_usable(golds[0]):
            raise UnusableRowError("the answer is empty or cannot be parsed")
        return Problem(prompt, golds, row, number)

    def _layout(self, row: Row) -> tuple[Column, Column | None, Column | None]:
        question = require_column(row, self.question_column, _QUESTIONS, "question")
        answer = find_column(row, _ANSWERS)
        if self.needs_answer or self.answer_column:
            answer = require_column(row, self.answer_column, _ANSWERS, "answer")
        is_split = self.question_column is None and column_key(question[0]) == "question"
        body = find_column(row, ["body"]) if is_split else None
        for role, column in {"passage": body, "question": question, "gold": answer}.items():
            if column:
                self.used.setdefault(role, {})[column] = None
        return question, body, answer


def _prompt(value: Any, body: Any) -> Prompt:
    value = unpacked(value, r"\[\s*\{")
    if isinstance(value, list):
        if not all(isinstance(one, dict) and isinstance(one.get("content"), str) and "role" in one for one in value):
            raise AapoError("the question is a list, but not of chat messages with a 'role' and a text 'content'.")
        messages = value[:-1] if value and value[-1]["role"] == "assistant" else value
        return messages if any(one["content"].strip() for one in messages) else ""
    if isinstance(value, Mapping):
        raise AapoError("the question is an object. Name its field, as in question_column: prompt.text.")
    question = "" if is_blank(value) else str(value)
    if template_mark(question):
        return question
    if is_blank(body) or not question:
        return question.strip()
    story = str(body).strip()
    return f"{story}{'.' if story[-1].isalnum() else ''} {question.strip()}"


def _golds(value: Any) -> tuple[str, ...]:
    value = unpacked(value, r"[\[{]")
    if isinstance(value, Mapping):
        column = find_column(dict(value), [*_ANSWERS, "value", "text"])
        if column is None:
            raise AapoError("the answer is an object. Name its field, as in answer_column: answer.value.")
        return _golds(cell(dict(value), column))
    if isinstance(value, list | tuple):
        return tuple(dict.fromkeys(gold for item in value for gold in _golds(item) if gold)) or ("",)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise AapoError(f"the answer is the date or time {value}. Format the column as text and type it again.")
    text = "" if is_blank(value) else str(value).strip()
    _, marked, last_line = text.rpartition("####")
    if marked and "\n" not in last_line:
        return (last_line.strip(),)
    if (box := _last_box(text)) is not None:
        return (box.strip(),)
    return (text.removesuffix(".").strip("$").strip() if re.fullmatch(r"\$+[^$]+\$+\.?", text) else text,)


def _last_box(text: str) -> str | None:
    last, last_start = None, -1
    opened: list[re.Match[str]] = []
    for match in re.finditer(r"(\\(?:boxed|fbox|framebox)\s{0,5}\{)|\\[\\{}]|[{}]", text):
        if match[1] or (match[0] == "{" and opened):
            opened.append(match)
        elif match[0] == "}" and opened and (opening := opened.pop())[1] and last_start <= opening.start():
            last, last_start = text[opening.end() : match.start()], opening.start()
    if last is None and (bare := re.findall(r"\\boxed {1,5}([^\s${]{1,100})", text)):
        return bare[-1].rstrip(".,")
    return last


def _is_usable(gold: str) -> bool:
    bare = re.sub(r"\\[\\{}]", "", gold)
    value = re.search(r"[^\W_]|[∞∅<>=]|\\\{", re.sub(r"\\(?:[dt]?frac|sqrt|text|boxed)\b", "", gold))
    return len(gold) <= 2000 and bare.count("{") == bare.count("}") and value is not None
