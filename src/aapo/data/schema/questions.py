"""Building a row's prompt from its question and from the passages, choices and earlier messages that go with it."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from aapo.data.messages import (
    ChatWithTools,
    Messages,
    Prompt,
    RawText,
    as_messages,
    content_text,
    question_index,
    read_messages,
    templated_text,
    with_question,
)
from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem
from aapo.data.rows import ArrowRow, Row, column_key, is_message
from aapo.data.schema.choices import Choices
from aapo.data.schema.columns import (
    LIST,
    LIST_OF_LISTS_OR_OBJECTS,
    LIST_OF_OBJECTS,
    Column,
    missing_column_error,
    parse_nested,
)
from aapo.data.schema.layouts import Layout
from aapo.data.schema.passages import render_passage, render_table
from aapo.data.schema.tool_history import normalise_messages, read_tool_schemas
from aapo.errors import AapoError

# This maps each role, such as "question", to the columns that played it. The inner dict is an ordered set.
UsedColumns = defaultdict[str, dict[Column, None]]

REPLY_COLUMN = ("the assistant's reply",)  # This is reported as the column of a gold that came from the chat itself.
_ASK_FOR_LETTER = "Answer with the letter of the correct choice."
_ASK_FOR_LETTERS = "Answer with the letter of every correct choice, separated by commas."


class Question(NamedTuple):
    """A row's prompt before its system message, earlier turns and tools are added."""

    prompt: Prompt
    untrimmed_prompt: Prompt | None = None  # This is the prompt before trimming, if that differs.
    reply: tuple[Column, object] | None = None  # This is the column and the answer of a removed assistant message.
    final_turns: Sequence[dict[str, Any]] = ()  # These are the removed messages themselves.


class PromptBuilder:
    """Builds the prompt of each row, and records in `used_columns` which columns went into it."""

    def __init__(self, options: ReaderOptions, used_columns: UsedColumns) -> None:
        self.options = options
        self.used_columns = used_columns

    def read_question(self, row: Row, layout: Layout) -> Question:
        """Return the row's question, whose prompt is "" if the row has none.

        Unless `layout.is_prompt_final` or the question is already templated, the row's passages are added, and to a
        text question also its instruction and input. The assistant messages that end a chat usually move to
        `final_turns`. Raise `MissingColumnError` if a question column is needed and the row has none.
        """
        column, value = layout.questions.first_cell(row)
        if column is None:
            if self.options.needs_question or self.options.question_column:
                raise missing_column_error(row, self.options.question_column, "question")
            return Question("")
        if call := layout.find_function_call(row):
            self.used_columns["question"].update(dict.fromkeys([call.code_column, column]))
            return Question(f"{call.code}\n\nWhat does {call.name}({call.arguments}) return?")
        if value is None:
            return Question("")
        self.used_columns["question"][column] = None
        is_final = layout.is_prompt_final
        is_for_trl = self.options.trl_prompts and is_final and column_key(column[0]) == "prompt"
        if is_for_trl and isinstance(value, str):
            return Question(RawText(value))

        parsed = parse_nested(value, LIST_OF_OBJECTS)
        if is_final and isinstance(value, str) and isinstance(parsed, list) and not any(map(is_message, parsed)):
            return Question(value)  # JSON that holds no messages is a prompt like any other text.
        if is_message(parsed):
            parsed = [parsed]
        if isinstance(parsed, list | tuple) and not _is_content_parts(parsed):
            return self._read_chat(list(parsed), column, row, layout, keeps_reply=is_for_trl)
        if isinstance(parsed, Mapping):
            raise AapoError("the question is an object. Name its field, as in question_column: prompt.text.")
        text = content_text(parsed)
        if is_final or templated_text(text):
            return Question(text)
        untrimmed_prompt = self._add_context(text, column, row, layout) if text != text.strip() else None
        return Question(self._add_context(text.strip(), column, row, layout), untrimmed_prompt)

    def add_choices(self, question: Question, choices: Choices, columns: list[Column]) -> Question:
        """Return the question with the lettered choices and a request for a letter appended.

        It stays as it is if it is empty, is already templated, or already shows the lettered choices. `columns` are
        where the choices came from, and are only recorded as used.
        """

        def append(text: str) -> str:
            return text if choices.are_lettered_in(text) else f"{text}\n\n{choices.render()}\n\n{_ASK_FOR_LETTER}"

        if not question.prompt or templated_text(question.prompt):
            return question
        self.used_columns["choices"].update(dict.fromkeys(columns))
        untrimmed_prompt = question.untrimmed_prompt and _edit_question(question.untrimmed_prompt, append)
        return Question(_edit_question(question.prompt, append), untrimmed_prompt, question.reply, question.final_turns)

    def add_earlier_messages(self, problem: Problem, layout: Layout) -> Problem:
        """Return the problem with the row's system message and chat history before its question.

        A prompt that is final or already templated stays as it is. The history is added only to a question that is text
        and not from `prompt_template`, and the system message only if the prompt does not have it yet.
        """
        if layout.is_prompt_final or templated_text(problem.prompt):
            return problem
        if not (earlier := self._read_earlier_messages(problem, layout)):
            return problem
        earlier = self._normalise_messages(earlier, problem.row)
        return _edit_as_chat(problem, lambda messages: [*earlier, *messages])

    def add_tools(self, problem: Problem, layout: Layout) -> Problem:
        """Return the problem with the row's own tool schemas attached to its prompt, for the chat template to show.

        Raw text and a prompt that is already templated stay as they are.
        """
        column, value = layout.tools.first_cell(problem.row)
        if column is None or isinstance(problem.prompt, RawText) or templated_text(problem.prompt):
            return problem
        if not (schemas := read_tool_schemas(value, isinstance(problem.row, ArrowRow))):
            return problem
        self.used_columns["tools"][column] = None
        return _edit_as_chat(problem, lambda messages: ChatWithTools(messages, schemas))

    def _normalise_messages(self, messages: Messages, row: Row) -> Messages:
        """Return the messages without null fields, and with each tool call's arguments as an object.

        If `row`, which they came from, is an `ArrowRow`, nested null fields are removed too.
        """
        return normalise_messages(messages, is_from_arrow=isinstance(row, ArrowRow))

    def _read_earlier_messages(self, problem: Problem, layout: Layout) -> Messages:
        """Return the messages from the row's system and history columns that its prompt lacks.

        The system message comes first. History is read only if the prompt is text and not from `prompt_template`. The
        columns that are read are recorded as used.
        """
        history: Messages = []
        column, value = layout.history.first_cell(problem.row)
        if column and isinstance(problem.prompt, str) and not self.options.prompt_template:
            history = _read_history(value)
            if history:
                self.used_columns["earlier turns"][column] = None
        column, value = layout.system.first_cell(problem.row)
        if column is None or not isinstance(value, str) or column in self.used_columns.get("prompt_template", ()):
            return history
        messages = history if isinstance(problem.prompt, str) else problem.prompt
        if messages and messages[0]["role"] == "system":
            return history
        self.used_columns["system"][column] = None
        return [{"role": "system", "content": value.strip()}, *history]

    def _read_chat(self, value: list, column: Column, row: Row, layout: Layout, keeps_reply: bool) -> Question:
        """Return the question for a cell of chat messages, with the row's passages added unless the prompt is final.

        `value` is the cell in `column`. The assistant messages that end the chat are moved to the result's
        `final_turns`, and their answer to its `reply`, unless the last is a prefill (under `continue_final_message`) or
        `keeps_reply` is set. If the chat has no question, the result's prompt is "".
        """
        messages = self._normalise_messages(read_messages(value), row)
        is_prefill = self.options.continue_final_message and messages and messages[-1]["content"].strip()
        whole_chat = list(messages)
        reply = None if is_prefill or keeps_reply else _pop_reply(messages)
        final_turns = whole_chat[len(messages) :]
        if not messages or (self.options.needs_question and not messages[question_index(messages)]["content"].strip()):
            return Question("", reply=reply)
        if layout.is_prompt_final or templated_text(messages):
            return Question(messages, reply=reply, final_turns=final_turns)
        chat_text = "\n".join(message["content"] for message in messages)
        prompt = _edit_question(messages, lambda text: self._add_passages(text, chat_text, column, row, layout))
        return Question(prompt, reply=reply, final_turns=final_turns)

    def _add_context(self, question: str, question_column: Column, row: Row, layout: Layout) -> str:
        """Return a text question with the row's instruction and passages before it, and its input after it.

        `question_column`, which the question came from, is not added again, and neither is text that the question
        already holds. A question from the `prompt` column gets no input.
        """

        def new_text(role: str, column: Column | None, value: object) -> str:
            """Return a cell's text, or "" if the question already holds it, and record its column as used for `role`.

            An empty cell and the question's own column also give "", and are not recorded.
            """
            if column is None or column == question_column or not (text := render_passage(value)):
                return ""
            self.used_columns[role][column] = None
            # A short input, such as 6, may occur in the question by chance. It is a repeat only at the very end.
            is_repeat = role != "input" or len(text) > 20 or re.search(rf"(?<!\w){re.escape(text)}\W*$", question)
            return "" if is_repeat and text in question else text

        with_passages = self._add_passages(question, question, question_column, row, layout)
        instruction = new_text("instruction", *layout.instruction.first_cell(row))
        column, value = layout.input.first_cell(row)
        has_input = value is not None and column_key(question_column[0]) != "prompt"
        input_text = new_text("input", column, value) if has_input and question.strip() not in str(value) else ""
        return "\n\n".join(filter(None, [instruction, with_passages, input_text]))

    def _add_passages(self, question: str, prompt_text: str, question_column: Column, row: Row, layout: Layout) -> str:
        """Return the question with the row's passages before it, except those that `prompt_text` already holds.

        `prompt_text` is the whole prompt, which for a chat includes its other messages. `question_column`, which the
        question came from, is never taken for a passage. The passages' columns are recorded as used.
        """
        result = question
        for column, value in reversed(layout.passages.filled_cells(row)):
            name = column_key(column[0])
            text = render_table(value) if name == "table" else render_passage(value)
            is_whole_row = name == "text" and question.strip() in text  # Some sets store the whole row as `text`.
            if column == question_column or not text or is_whole_row:
                continue
            self.used_columns["passage"][column] = None
            if " ".join(text.split()) in " ".join(prompt_text.split()):
                continue
            if name == "body":  # SVAMP's story runs on into its question.
                result = f"{text}. {result}" if text[-1].isalnum() else f"{text} {result}"
            else:
                result = f"{text}\n\n{result}"
        return result


def ask_for_every_letter(problem: Problem) -> Problem:
    """Return the problem with its multiple-choice prompt reworded to ask for all the right letters instead of one.

    Only the request that `add_choices` appended is reworded, so a prompt without it stays as it is.
    """

    def reword(text: str) -> str:
        return text.replace(_ASK_FOR_LETTER, _ASK_FOR_LETTERS)

    untrimmed_prompt = problem.untrimmed_prompt and _edit_question(problem.untrimmed_prompt, reword)
    return replace(problem, prompt=_edit_question(problem.prompt, reword), untrimmed_prompt=untrimmed_prompt)


def _pop_reply(messages: Messages) -> tuple[Column, object] | None:
    """Remove the assistant messages from the end of `messages`, in place, so that no worked answer reaches the model.

    Return the column to report and the answer of the last removed message that has one, or None if none has. A
    message's answer is its `ground_truth` field, or else its content.
    """
    reply = None
    while messages and messages[-1]["role"] == "assistant":
        message = messages.pop()
        if message.get("ground_truth") is not None:
            reply = reply or (("ground_truth",), message["ground_truth"])
        elif message["content"].strip():
            reply = reply or (REPLY_COLUMN, message["content"])
    return reply


def _edit_as_chat(problem: Problem, edit: Callable[[Messages], Messages]) -> Problem:
    """Return the problem with its prompt converted into messages and passed through `edit`."""
    untrimmed_prompt = problem.untrimmed_prompt and edit(as_messages(problem.untrimmed_prompt))
    was_text = problem.was_text or isinstance(problem.prompt, str)
    return replace(
        problem, prompt=edit(as_messages(problem.prompt)), untrimmed_prompt=untrimmed_prompt, was_text=was_text
    )


def _edit_question(prompt: Prompt, edit: Callable[[str], str]) -> Prompt:
    """Return the prompt with its text, or that of its last user message, passed through `edit`."""
    text = prompt if isinstance(prompt, str) else prompt[question_index(prompt)]["content"]
    return with_question(prompt, edit(text))


def _read_history(value: object) -> Messages:
    """Return the messages in a history cell, or an empty list unless it holds messages or (question, reply) pairs."""
    history = parse_nested(value, LIST_OF_LISTS_OR_OBJECTS)
    if not isinstance(history, list | tuple):
        return []
    if all(map(is_message, history)):
        return read_messages(list(history))
    pairs = [parse_nested(pair, LIST) for pair in history]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        return []
    roles = ("user", "assistant")
    return [
        {"role": role, "content": content_text(text)} for pair in pairs for role, text in zip(roles, pair, strict=True)
    ]


def _is_content_parts(items: Sequence[object]) -> bool:
    """Return whether a list is the content of one message, such as [{"type": "text", ...}], and not a chat."""
    if len(items) == 1 and isinstance(items[0], str):
        return True
    return all(isinstance(item, Mapping) and "type" in item and not is_message(item) for item in items)
