"""A model's turn and its calls, once they are read."""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

_DEEPEST = 50
# The tags with which the known model families open or close a call.
_CALL_TAG = (
    r"<[|｜]?/?(?:\w+:)?(?:(?:tool|function)[_▁]?call|TOOL_?CALL)|\[TOOL_CALLS\]"
    r"|<function=|<invoke name=|<arg_key>|<\|python_tag\|>|\bto=functions\."
)


@dataclass(frozen=True)
class Call:
    name: str
    arguments: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why it cannot be read
    text: str = ""  # as written, if it cannot


@dataclass(frozen=True)
class Turn:
    content: str  # less its reasoning and its calls
    calls: list[Call]
    reasoning: str = ""

    @property
    def answer(self) -> str:
        """A turn with a call that cannot be read is never a final answer."""
        return "" if any(call.fault for call in self.calls) else self.content


def as_call(value: Any) -> Call:
    """From parsed JSON. Raises ValueError."""
    value = value.get("function", value) if isinstance(value, dict) else value
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        raise ValueError('it needs a "name" and "arguments"')
    arguments = value.get("arguments", value.get("parameters"))
    arguments = json.loads(arguments) if isinstance(arguments, str) else {} if arguments is None else arguments
    if not isinstance(arguments, dict):
        raise ValueError('"arguments" must be an object')
    _check_loggable(arguments)
    return Call(value["name"], arguments)


def _check_loggable(value: Any, depth: int = 0) -> None:
    if depth > _DEEPEST or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("an argument is nested too deeply, or is not finite")
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check_loggable(part, depth + 1)


def malformed(text: str, reason: BaseException | str) -> Call:
    first_line = str(reason).partition("\n")[0]
    return Call("unknown", fault=f"The call is malformed: {first_line[:200]}", text=text)


def call_signs(tools: Collection[str]) -> re.Pattern[str]:
    """Matches where something that looks like a call begins.

    That is any family's tag, JSON that names one of the tools or has a call's two fields, or Llama's `[tool(...)]`.
    """
    names = "|".join(map(re.escape, tools))
    name = rf"""["'](?:name|function|tool|tool_name)["']\s*:\s*["'](?:{names})["']"""
    name_first = rf"""\{{[^{{}}]*?{name}(?!\s*,\s*["'](?!arg|param))"""
    arguments = r"""\{\s*["'](?:arguments|parameters)["']"""
    name_last = f"{arguments}(?:(?!{arguments}).)*?{name}"
    any_name = r"""\{\s*"name"\s*:\s*"[\w.-]{1,64}"\s*,\s*"arguments"\s*:"""
    return re.compile(rf"{_CALL_TAG}|{name_first}|{name_last}|{any_name}|\[(?:{names})\((?:\w+=|\)\])", re.DOTALL)
