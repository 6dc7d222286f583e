"""From a row to its prompt: the question, and all that belongs with it."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from aapo.data.messages import (
    ChatWithTools,
    Messages,
    Prompt,
    RawText,
    as_messages,
    question_index,
    read_messages,
    ready_text,
    text_of,
    with_tools_of,
)
from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem
from aapo.data.rows import ArrowRow, Row, column_key, is_message
from aapo.data.schema.choices import Choices
from aapo.data.schema.columns import Column, missing_column, unpacked
from aapo.data.schema.layouts import Layout
from aapo.data.schema.passages import passage_text, table_text
from aapo.data.schema.tool_history import normalise_messages, read_schemas
from aapo.errors import AapoError

REPLY = ("the assistant's reply",)
_ASK_FOR_LETTER = "Answer with the letter of the correct choice."
_ASK_FOR_LETTERS = "Answer with the letter of every correct choice, separated by commas."


class Question(NamedTuple):
    prompt: Prompt
    as_stored: Prompt | None = None  # with the question's outer spaces, if it has any
    reply: tuple[Column, Any] | None = None  # what closed the chat, with its place


class Questions:
    def __init__(self, reading: ReaderOptions, used: defaultdict[str, dict[Column, None]]) -> None:
        self.reading, self.used = reading, used

    def read(self, row: Row, layout: Layout) -> Question:
        column, value = layout.questions.first(row)
        if column is None and not (self.reading.needs_question or self.reading.question_column):
            return Question("")
        if column is None:
            raise missing_column(row, self.reading.question_column, "question")
        if function := layout.called_function(row):
            self.used["question"].update(dict.fromkeys([function.column, column]))
            return Question(f"{function.code}\n\nWhat does {function.name}({function.arguments}) return?")
        if value is None:
            return Question("")
        self.used["question"][column] = None
        is_for_trl = self.reading.trl_prompts and layout.is_final and column_key(column[0]) == "prompt"
        if is_for_trl and isinstance(value, str):
            return Question(RawText(value))
        listed = unpacked(value, r"\[\s*\{")
        if layout.is_final and isinstance(value, str) and isinstance(listed, list) and not any(map(is_message, listed)):
            return Question(value)  # JSON that holds no messages is a prompt like any other text
        value = listed
        if is_message(value):
            value = [value]
        if isinstance(value, list | tuple) and not _is_parts(value):
            chat, reply = self._chat(self._normalised(read_messages(list(value)), row), keeps_reply=is_for_trl)
            if isinstance(chat, list) and not (layout.is_final or ready_text(chat)):
                said = "\n".join(message["content"] for message in chat)
                chat = _reworded(chat, lambda text: self._with_passages(text, said, column, row, layout))
            return Question(chat, reply=reply)
        if isinstance(value, Mapping):
            raise AapoError("the question is an object. Name its field, as in question_column: prompt.text.")
        text = text_of(value)
        if layout.is_final or ready_text(text):
            return Question(text)
        as_stored = self._whole(text, column, row, layout) if text != text.strip() else None
        return Question(self._whole(text.strip(), column, row, layout), as_stored)

    def with_choices(self, question: Question, choices: Choices, columns: list[Column]) -> Question:
        def add(text: str) -> str:
            return text if choices.are_lettered_in(text) else f"{text}\n\n{choices.render()}\n\n{_ASK_FOR_LETTER}"

        if not question.prompt or ready_text(question.prompt):
            return question
        self.used["choices"].update(dict.fromkeys(columns))
        as_stored = question.as_stored and _reworded(question.as_stored, add)
        return Question(_reworded(question.prompt, add), as_stored, question.reply)

    def with_earlier_messages(self, problem: Problem, layout: Layout) -> Problem:
        """The row's system message, and the turns before its question."""
        if layout.is_final or ready_text(problem.prompt) or not (earlier := self._earlier_messages(problem, layout)):
            return problem
        return _as_chat(problem, lambda messages: [*self._normalised(earlier, problem.row), *messages])

    def with_tools(self, problem: Problem, layout: Layout) -> Problem:
        """The row's own tool schemas, for the chat template."""
        column, value = layout.tools.first(problem.row)
        if column is None or isinstance(problem.prompt, RawText) or ready_text(problem.prompt):
            return problem
        if not (schemas := read_schemas(value, isinstance(problem.row, ArrowRow))):
            return problem
        self.used["tools"][column] = None
        return _as_chat(problem, lambda messages: ChatWithTools(messages, schemas))

    def _normalised(self, messages: Messages, row: Row) -> Messages:
        return normalise_messages(messages, isinstance(row, ArrowRow)) if self.reading.reader_version > 2 else messages

    def _earlier_messages(self, problem: Problem, layout: Layout) -> Messages:
        earlier: Messages = []
        column, value = layout.history.first(problem.row)
        is_text = isinstance(problem.prompt, str)
        if column and is_text and not self.reading.prompt_template and (earlier := _turns(value)):
            self.used["earlier turns"][column] = None
        column, value = layout.system.first(problem.row)
        if column is None or not isinstance(value, str) or column in self.used.get("prompt_template", ()):
            return earlier
        messages = earlier if isinstance(problem.prompt, str) else problem.prompt
        if messages and messages[0]["role"] == "system":
            return earlier
        self.used["system"][column] = None
        return [{"role": "system", "content": value.strip()}, *earlier]

    def _chat(self, messages: Messages, keeps_reply: bool) -> tuple[Prompt, tuple[Column, Any] | None]:
        reply = None
        is_prefill = self.reading.continue_final_message and messages and messages[-1]["content"].strip()
        while messages and messages[-1]["role"] == "assistant" and not (is_prefill or keeps_reply):
            last = messages.pop()  # a worked answer must not reach the model
            if last.get("ground_truth") is not None:
                reply = reply or (("ground_truth",), last["ground_truth"])
            elif last["content"].strip():
                reply = reply or (REPLY, last["content"])
        has_question = messages and messages[question_index(messages)]["content"].strip()
        return messages if has_question or (messages and not self.reading.needs_question) else "", reply

    def _whole(self, question: str, column: Column, row: Row, layout: Layout) -> str:
        def addition(role: str, other: Column | None, value: Any) -> str:
            text = "" if other is None or other == column else passage_text(value)
            if other is None or not text:
                return ""
            self.used[role][other] = None
            is_there = len(text) > 20 or re.search(rf"(?<!\w){re.escape(text)}\W*$", question) or role != "input"
            return "" if is_there and text in question else text

        whole = self._with_passages(question, question, column, row, layout)
        instruction = addition("instruction", *layout.instruction.first(row))
        other, value = layout.input.first(row)
        is_operand = value is not None and column_key(column[0]) != "prompt" and question.strip() not in str(value)
        given = addition("input", other, value) if is_operand else ""
        return "\n\n".join(filter(None, [instruction, whole, given]))

    def _with_passages(self, question: str, said: str, column: Column, row: Row, layout: Layout) -> str:
        """Less those that are in what is `said` already."""
        whole = question
        for other, value in reversed(layout.passages.filled(row)):
            name = column_key(other[0])
            text = table_text(value) if name == "table" else passage_text(value)
            if other == column or not text or (name == "text" and question.strip() in text):  # the whole row as text
                continue
            self.used["passage"][other] = None
            if " ".join(text.split()) in " ".join(said.split()):
                continue
            # SVAMP's story runs on into its question.
            whole = f"{text}{'.' * text[-1].isalnum()} {whole}" if name == "body" else f"{text}\n\n{whole}"
        return whole


def asking_for_every_letter(problem: Problem) -> Problem:
    def ask(text: str) -> str:
        return text.replace(_ASK_FOR_LETTER, _ASK_FOR_LETTERS)

    as_stored = problem.as_stored and _reworded(problem.as_stored, ask)
    return replace(problem, prompt=_reworded(problem.prompt, ask), as_stored=as_stored)


def _as_chat(problem: Problem, change: Callable[[Messages], Messages]) -> Problem:
    as_stored = problem.as_stored and change(as_messages(problem.as_stored))
    was_text = problem.was_text or isinstance(problem.prompt, str)
    return replace(problem, prompt=change(as_messages(problem.prompt)), as_stored=as_stored, was_text=was_text)


def _reworded(prompt: Prompt, change: Callable[[str], str]) -> Prompt:
    if isinstance(prompt, str):
        return type(prompt)(change(prompt))
    at = question_index(prompt)
    reworded = {**prompt[at], "content": change(prompt[at]["content"])}
    return with_tools_of(prompt, [*prompt[:at], reworded, *prompt[at + 1 :]])


def _turns(history: Any) -> Messages:
    """From messages, or from pairs of a question and its reply."""
    history = unpacked(history, r"\[\s*[\[{]")
    if not isinstance(history, list | tuple):
        return []
    if all(map(is_message, history)):
        return read_messages(list(history))
    pairs = [unpacked(pair, r"\[") for pair in history]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        return []
    roles = ("user", "assistant")
    return [{"role": role, "content": text_of(text)} for pair in pairs for role, text in zip(roles, pair, strict=True)]


def _is_parts(value: Any) -> bool:
    is_lone_text = len(value) == 1 and isinstance(value[0], str)
    return is_lone_text or all(isinstance(part, Mapping) and "type" in part and not is_message(part) for part in value)
