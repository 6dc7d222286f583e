"""Finding the worked solution in a row, for supervised training or for hints."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from aapo.data.messages import Prompt, content_text, read_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.data.rows import ArrowRow, Row, UnusableRowError, from_numpy, is_message
from aapo.data.schema.columns import LIST_OF_OBJECTS, Column, find_column, missing_column_error, parse_nested, read_cell
from aapo.data.schema.layouts import SOLUTION_NAMES
from aapo.data.schema.tool_history import normalise_messages


def with_hint_source(problem: Problem, column_name: str) -> tuple[Problem, Column | None]:
    """Return the problem with the solution in this column, if its row has one, and that column."""
    column = find_column(problem.row, [column_name])
    return replace(problem, solution=_read_solution(problem.row, column) if column else None), column


def with_completion(
    problem: Problem, final_turns: Sequence[dict[str, Any]], gold_column: Column | None, column_name: str | None
) -> tuple[Problem, Column | None]:
    """Return the problem with the completion to train on, and its column unless it is part of the prompt's chat.

    `final_turns` are the assistant's messages that ended that chat, which the prompt no longer has.
    """
    row, chat = problem.row, problem.prompt if isinstance(problem.prompt, list) else []
    column = find_column(row, [column_name or "completion"])
    if not (column or column_name or final_turns):
        column = find_column(row, SOLUTION_NAMES) or gold_column
    if column:
        if not (solution := _read_solution(row, column)):
            raise UnusableRowError("the completion is empty")
        return replace(problem, solution=solution), column
    chat = [*chat, *final_turns]
    roles = [message["role"] for message in chat]
    if column_name or "assistant" not in roles:
        raise missing_column_error(row, column_name, "completion")
    # An assistant's greeting before the first question is part of the prompt.
    first = next((at for at, role in enumerate(roles) if role == "assistant" and "user" in roles[:at]), None)
    if first is None or not any(turn["content"] or turn.get("tool_calls") for turn in final_turns or chat[first:]):
        raise UnusableRowError("the assistant gives no reply")
    prompt = with_tools_of(problem.prompt, chat[:first])
    return replace(problem, prompt=prompt, untrimmed_prompt=None, solution=chat[first:]), None


def _read_solution(row: Row, column: Column) -> Prompt | None:
    """Return a cell's text or messages, or None if it is empty. Any other list or object gives its JSON."""
    value = from_numpy(read_cell(row, column))
    parsed = parse_nested(value, LIST_OF_OBJECTS)
    messages = [parsed] if is_message(parsed) else parsed
    if isinstance(messages, list) and messages and all(map(is_message, messages)):
        messages = normalise_messages(read_messages(messages), is_from_arrow=isinstance(row, ArrowRow))
        return messages if any(message["role"] == "assistant" for message in messages) else None
    if isinstance(value, Mapping | list | tuple):
        return json.dumps(value, ensure_ascii=False, default=from_numpy)
    text = content_text(value)
    return text if text.strip() else None
