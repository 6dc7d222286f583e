"""Tools, calls and replies as plain text, for a chat template that has no place for them."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aapo.data.messages import Messages, Schema

OPEN_CALL, CLOSE_CALL = "<tool_call>", "</tool_call>"


def spelt_out(messages: Messages, tools: Sequence[Schema]) -> Messages:
    plain: Messages = []
    for before, message in zip([{}, *messages], messages, strict=False):
        role, parts = message["role"], [message["content"], *map(_call, message.get("tool_calls") or ())]
        if role == "tool":
            role, parts = "user", [f"<tool_response>{message['content']}</tool_response>"]
            if before.get("role") == "tool":
                parts.insert(0, plain.pop()["content"])
        plain.append({"role": role, "content": "\n".join(filter(None, parts))})
    # Not in a system message of its own, which some templates refuse.
    parts = [plain[0]["content"], _described(tools)]
    plain[0]["content"] = "\n\n".join(filter(None, parts if plain[0]["role"] == "system" else reversed(parts)))
    return plain


def _described(tools: Sequence[Schema]) -> str:
    listed = "".join(f"{json.dumps(tool.get('function', tool), ensure_ascii=False)}\n" for tool in tools)
    return (
        f'You have these tools:\n{listed}To use one, write {OPEN_CALL}{{"name": ..., "arguments": {{...}}}}{CLOSE_CALL}'
    )


def _call(call: dict[str, Any]) -> str:
    function = call.get("function", call)
    arguments: Any = function.get("arguments") or {}
    with suppress(TypeError, ValueError):
        arguments = json.loads(arguments)  # OpenAI's logs hold them as text
    return (
        OPEN_CALL + json.dumps({"name": function.get("name"), "arguments": arguments}, ensure_ascii=False) + CLOSE_CALL
    )
