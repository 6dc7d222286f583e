"""Converting the tool calls and tool schemas in a row into one form, however they were stored."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aapo.data.messages import Messages, ToolSchema
from aapo.data.rows import from_numpy
from aapo.data.schema.columns import LIST_OF_OBJECTS, OBJECT, parse_nested


def normalise_messages(messages: Messages, is_from_arrow: bool) -> Messages:
    """Return the messages without null fields, and with each tool call's arguments as an object.

    With `is_from_arrow`, null fields are removed at every depth, since Arrow pads objects with them. Otherwise only a
    message's own are. Arguments that are not a JSON object stay as they are.
    """
    if is_from_arrow:
        messages = _drop_arrow_padding(messages)
    else:
        messages = [{key: field for key, field in message.items() if field is not None} for message in messages]
    return map_call_arguments(messages, _parse_arguments)


def _drop_arrow_padding(value: object) -> Any:
    """Remove null fields at every depth. Arrow pads each object with nulls for the other fields of its column."""
    value = from_numpy(value)
    if isinstance(value, Mapping):
        return {key: _drop_arrow_padding(field) for key, field in value.items() if field is not None}
    return [_drop_arrow_padding(item) for item in value] if isinstance(value, list) else value


def map_call_arguments(messages: Messages, convert: Callable[[Any], object]) -> Messages:
    """Return the messages with `convert` applied to the arguments of each tool call."""

    def convert_call(call: object) -> object:
        if not isinstance(call, Mapping):
            return call
        if "function" in call:
            return {**call, "function": convert_call(call["function"])}
        return {**call, "arguments": convert(call["arguments"])} if "arguments" in call else call

    converted = []
    for message in messages:
        if isinstance(calls := message.get("tool_calls"), list):
            message = {**message, "tool_calls": [convert_call(call) for call in calls]}
        converted.append(message)
    return converted


def _parse_arguments(arguments: Any) -> object:
    """Return a tool call's arguments as a dict if they are a JSON object as text, and otherwise as they are.

    OpenAI's logs store them as text. Empty text and None give an empty dict.
    """
    with suppress(TypeError, ValueError, RecursionError):
        if isinstance(parsed := json.loads(arguments or "{}"), dict):
            return parsed
    return arguments


def read_tool_schemas(cell: object, is_from_arrow: bool) -> list[ToolSchema]:
    """Return the schemas in a `tools` cell, or an empty list if it holds something else, such as names.

    At least one schema must have a name. With `is_from_arrow`, the null fields that Arrow pads objects with are
    removed.
    """
    items = parse_nested(_drop_arrow_padding(cell) if is_from_arrow else cell, LIST_OF_OBJECTS)
    if not isinstance(items, list):
        return []
    tools = [parse_nested(item, OBJECT) for item in items]
    # One named tool is enough, because a provider's own tool, such as {"type": "web_search"}, has no name.
    return tools if all(isinstance(tool, Mapping) for tool in tools) and any(map(_has_name, tools)) else []


def _has_name(tool: ToolSchema) -> bool:
    """Return whether a tool's schema has a text `name`, inside its `function` field if it has one."""
    function = tool.get("function", tool)
    return isinstance(function, Mapping) and isinstance(function.get("name"), str)
