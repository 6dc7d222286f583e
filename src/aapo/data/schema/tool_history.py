"""Tool calls and schemas that a row brings with it, in one form however they were stored."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aapo.data.messages import Messages, Schema
from aapo.data.schema.columns import unpacked


def without_nulls(value: Any) -> Any:
    """Arrow gives an object every field that any object of its column has, and fills the absent ones with nulls."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: without_nulls(field) for key, field in value.items() if field is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list) else value


def normalise_messages(messages: Messages, is_padded: bool) -> Messages:
    """Without null fields, and with each call's arguments as an object. `is_padded` means that they come from Arrow."""
    if is_padded:
        messages = without_nulls(messages)
    else:
        messages = [{key: field for key, field in one.items() if field is not None} for one in messages]
    return map_arguments(messages, _parsed)


def map_arguments(messages: Messages, change: Callable[[Any], Any]) -> Messages:
    def changed(call: Any) -> Any:
        if not isinstance(call, Mapping):
            return call
        if "function" in call:
            return {**call, "function": changed(call["function"])}
        return {**call, "arguments": change(call["arguments"])} if "arguments" in call else call

    return [
        {**one, "tool_calls": list(map(changed, one["tool_calls"]))} if isinstance(one.get("tool_calls"), list) else one
        for one in messages
    ]


def _parsed(arguments: Any) -> Any:
    """OpenAI's logs hold them as JSON text, which is empty for a call with none."""
    with suppress(TypeError, ValueError, RecursionError):
        if isinstance(parsed := json.loads(arguments or "{}"), dict):
            return parsed
    return arguments


def read_schemas(cell: Any, is_padded: bool) -> list[Schema]:
    """The schemas in a `tools` cell. There are none if it holds something else, such as names."""
    listed = unpacked(without_nulls(cell) if is_padded else cell, r"\[\s*\{")
    schemas = [unpacked(one, r"\{") for one in listed] if isinstance(listed, list) else []
    # A provider's own tool, such as {"type": "web_search"}, has no name and may stand beside them.
    return schemas if any(map(_is_schema, schemas)) and all(isinstance(one, Mapping) for one in schemas) else []


def _is_schema(value: Any) -> bool:
    function = value.get("function", value) if isinstance(value, Mapping) else None
    return isinstance(function, Mapping) and isinstance(function.get("name"), str)
