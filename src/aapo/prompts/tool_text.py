"""Writing tools, calls and replies as plain text, for a chat template that does not support tools."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aapo.data.messages import Messages, ToolSchema

OPEN_CALL = "<tool_call>"
CLOSE_CALL = "</tool_call>"


def inline_tools(messages: Messages, tools: Sequence[ToolSchema]) -> Messages:
    """Return the messages with the tools described in the first one, and with all calls and replies as tagged text."""
    inlined: Messages = []
    previous_role = None
    for message in messages:
        role = message["role"]
        parts = [message["content"], *map(_format_call, message.get("tool_calls") or ())]
        if role == "tool":
            parts = [f"<tool_response>{message['content']}</tool_response>"]
            if previous_role == "tool":  # Consecutive replies share one user message.
                parts.insert(0, inlined.pop()["content"])
        inlined.append({"role": "user" if role == "tool" else role, "content": "\n".join(filter(None, parts))})
        previous_role = role
    # The description gets no system message of its own, because some templates refuse one.
    first = inlined[0]
    description = _describe_tools(tools)
    parts = [first["content"], description] if first["role"] == "system" else [description, first["content"]]
    first["content"] = "\n\n".join(filter(None, parts))
    return inlined


def _describe_tools(tools: Sequence[ToolSchema]) -> str:
    """Return the text that lists the tools and tells the model how to call one."""
    listed = "".join(f"{json.dumps(tool.get('function', tool), ensure_ascii=False)}\n" for tool in tools)
    example = '{"name": ..., "arguments": {...}}'
    return f"You have these tools:\n{listed}To use one, write {OPEN_CALL}{example}{CLOSE_CALL}"


def _format_call(call: dict[str, Any]) -> str:
    """Return a tool call as JSON in <tool_call> tags."""
    function = call.get("function", call)
    arguments: Any = function.get("arguments") or {}
    with suppress(TypeError, ValueError):
        arguments = json.loads(arguments)  # OpenAI's logs hold the arguments as text.
    body = json.dumps({"name": function.get("name"), "arguments": arguments}, ensure_ascii=False)
    return f"{OPEN_CALL}{body}{CLOSE_CALL}"
