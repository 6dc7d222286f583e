"""Finding the worked solution in a row, for supervised training or for hints."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from aapo.data.messages import Prompt, as_messages, content_text, read_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.data.rows import ArrowRow, Row, UnusableRowError, from_numpy, is_message
from aapo.data.schema.columns import LIST_OF_OBJECTS, Column, find_column, missing_column_error, parse_nested, read_cell
from aapo.data.schema.layouts import SOLUTION_NAMES
from aapo.data.schema.tool_history import normalise_messages
from aapo.errors import AapoError


def with_hint_source(problem: Problem, column_name: str) -> tuple[Problem, Column | None]:
    """Return the problem with its `solution` read from the named column, and that column.

    The solution is None if the cell is empty. If the row lacks the column, both are None.
    """
    column = find_column(problem.row, [column_name])
    return replace(problem, solution=_read_solution(problem.row, column) if column else None), column


def with_completion(
    problem: Problem, final_turns: Sequence[dict[str, Any]], column_name: str | None
) -> tuple[Problem, Column | None] | None:
    """Return the problem with its `solution` set to the completion to train on, and the column that it came from.

    The completion comes from the column `column_name` (by default `completion`), or else from `final_turns`, or else
    from a column such as `solution`. `final_turns` are the assistant messages that were removed from the end of the
    prompt. With those, the chat is split at the assistant's first reply and the column is None. Return None if the row
    has no completion. Raise if the column `column_name` is missing, or if the completion is empty or labelled as bad.
    """
    if problem.row.get("label") is False and "completion" in problem.row:
        raise UnusableRowError("its label says that the completion is a bad one")
    column = find_column(problem.row, [column_name or "completion"])
    if column_name and not column:
        raise missing_column_error(problem.row, column_name, "completion")
    if not column and not final_turns:
        column = find_column(problem.row, SOLUTION_NAMES)
    if column:
        return _with_cell(problem, column), column
    return (_with_assistants_turns(problem, final_turns), None) if final_turns else None


def with_answer_as_completion(problem: Problem, gold_column: Column | None, has_choices: bool) -> Problem:
    """Return the problem with its answer as the completion to train on, for a row that has no worked solution.

    Without a `gold_column`, the assistant's turns inside the prompt are trained on instead. A multiple-choice problem
    is returned as it is, because its gold letter is trained on. Raise if there is nothing to train on, or if the answer
    is a list or an object.
    """
    if gold_column is None:
        return _with_assistants_turns(problem, ())
    if has_choices:  # The gold becomes the letter that the prompt asks for, and stands in for a solution.
        return problem
    if isinstance(from_numpy(read_cell(problem.row, gold_column)), Mapping | list | tuple):
        raise AapoError(
            "the answer is a list or an object. To train on it as it is, name it as completion_column. "
            "Otherwise name a column of text."
        )
    return _with_cell(problem, gold_column)


def _with_cell(problem: Problem, column: Column) -> Problem:
    """Return the problem with this column's cell as its `solution`. Raise `UnusableRowError` if the cell is empty."""
    if not (solution := _read_solution(problem.row, column)):
        raise UnusableRowError("the completion is empty")
    return replace(problem, solution=solution)


def _with_assistants_turns(problem: Problem, final_turns: Sequence[dict[str, Any]]) -> Problem:
    """Return the problem with its chat split at the assistant's first reply, into the prompt and the `solution`.

    The chat is the prompt followed by `final_turns`. A greeting before any user message stays in the prompt. Raise if
    the chat has no reply, or an empty one.
    """
    chat = [*as_messages(problem.prompt), *final_turns]
    roles = [message["role"] for message in chat]
    replies = [at for at, role in enumerate(roles) if role == "assistant" and "user" in roles[:at]]
    if not replies:
        raise missing_column_error(problem.row, None, "completion")
    if not all(chat[at]["content"].strip() or chat[at].get("tool_calls") for at in replies):
        raise UnusableRowError("one of the assistant's turns is empty")
    prompt = with_tools_of(problem.prompt, chat[: replies[0]])
    return replace(problem, prompt=prompt, untrimmed_prompt=None, solution=chat[replies[0] :])


def _read_solution(row: Row, column: Column) -> Prompt | None:
    """Return the solution in a cell as text or messages, or None if it is blank or is a chat with no assistant turn.

    A list of texts is joined into lines. Any other list or object is written as JSON.
    """
    value = from_numpy(read_cell(row, column))
    parsed = parse_nested(value, LIST_OF_OBJECTS)
    messages = [parsed] if is_message(parsed) else parsed
    if isinstance(messages, list) and messages and all(map(is_message, messages)):
        messages = normalise_messages(read_messages(messages), is_from_arrow=isinstance(row, ArrowRow))
        return messages if any(message["role"] == "assistant" for message in messages) else None
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = "\n".join(value)
    if isinstance(value, Mapping | list | tuple):
        return json.dumps(value, ensure_ascii=False, default=from_numpy)
    text = content_text(value)
    return text if text.strip() else None
