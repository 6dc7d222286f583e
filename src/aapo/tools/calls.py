"""The types for a parsed turn and its tool calls, and helpers that all parsers share."""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

_MAX_NESTING = 50
# The known model families open or close a call with these tags.
_CALL_TAG = (
    r"<[|｜]?/?(?:\w+:)?(?:(?:tool|function)[_▁]?call|TOOL_?CALL)|\[TOOL_CALLS\]"
    r"|<function=|<invoke name=|<arg_key>|<\|python_tag\|>|\bto=functions\."
)


@dataclass(frozen=True)
class ToolCall:
    """One call that the model made. If it is malformed, `error` says why, and `raw_text` is what the model wrote."""

    name: str
    arguments: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    raw_text: str = ""


@dataclass(frozen=True)
class ParsedTurn:
    """One turn of the model, split into its tool calls, its reasoning and the remaining content."""

    content: str
    calls: list[ToolCall]
    reasoning: str = ""

    @property
    def answer(self) -> str:
        """The text to grade: the content, or nothing if a call is malformed, since such a turn is no final answer."""
        return "" if any(call.error for call in self.calls) else self.content

    def as_message(self) -> dict[str, Any]:
        """Return the turn as a chat message. A malformed call stays in the content, as the model wrote it."""
        texts = [self.content, *(call.raw_text for call in self.calls)]
        message: dict[str, Any] = {"role": "assistant", "content": "\n".join(text for text in texts if text)}
        if self.reasoning:
            message["reasoning_content"] = self.reasoning
        tool_calls = [
            {"type": "function", "function": {"name": call.name, "arguments": call.arguments}}
            for call in self.calls
            if not call.error
        ]
        if tool_calls:
            message["tool_calls"] = tool_calls
        return message


def call_from_json(value: object) -> ToolCall:
    """Return the call that parsed JSON describes, as in {"name": "add", "arguments": {...}}, or raise ValueError."""
    if isinstance(value, dict):
        value = value.get("function", value)
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        raise ValueError('it needs a "name" and "arguments"')
    arguments = value.get("arguments", value.get("parameters"))
    if arguments is None:
        arguments = {}
    elif isinstance(arguments, str):
        arguments = json.loads(arguments)
    if not isinstance(arguments, dict):
        raise ValueError('"arguments" must be an object')
    _check_loggable(arguments)
    return ToolCall(value["name"], arguments)


def _check_loggable(value: object, depth: int = 0) -> None:
    """Raise ValueError if the value could not be logged as JSON: it is nested too deeply, or holds NaN or infinity."""
    if depth > _MAX_NESTING or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("an argument is nested too deeply, or is not finite")
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        for item in items:
            _check_loggable(item, depth + 1)


def malformed_call(text: str, reason: BaseException | str) -> ToolCall:
    """Return a `ToolCall` that stands for text which cannot be parsed. The model gets its error as the reply."""
    first_line = str(reason).partition("\n")[0]
    return ToolCall("unknown", error=f"The call is malformed: {first_line[:200]}", raw_text=text)


def call_like_pattern(tool_names: Collection[str]) -> re.Pattern[str]:
    """Return a pattern that matches the start of anything that looks like a tool call, in any notation.

    That is any family's tag, JSON that names one of the tools or has a call's two fields, or Llama's `[tool(...)]`.
    """
    names = "|".join(map(re.escape, tool_names))
    name = rf"""["'](?:name|function|tool|tool_name)["']\s*:\s*["'](?:{names})["']"""
    name_first = rf"""\{{[^{{}}]*?{name}(?!\s*,\s*["'](?!arg|param))"""
    arguments = r"""\{\s*["'](?:arguments|parameters)["']"""
    name_last = f"{arguments}(?:(?!{arguments}).)*?{name}"
    any_name = r"""\{\s*"name"\s*:\s*"[\w.-]{1,64}"\s*,\s*"arguments"\s*:"""
    return re.compile(rf"{_CALL_TAG}|{name_first}|{name_last}|{any_name}|\[(?:{names})\((?:\w+=|\)\])", re.DOTALL)
