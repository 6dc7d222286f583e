"""The notations in which model families write a tool call.

A call is parsed from its start to its own end, not cut out between two tags, so its arguments may hold any tag.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from aapo.data.messages import ToolSchema
from aapo.prompts.tool_text import CLOSE_CALL, OPEN_CALL
from aapo.tools.arguments import parse_markup_value
from aapo.tools.calls import ToolCall, call_from_json

# This gives a parameter's schema, by the tool's name and then the parameter's.
ParameterSchemas = Mapping[str, Mapping[str, ToolSchema]]
# This parses the call at the start of a text, and returns it with the number of characters that it took.
_BodyParser = Callable[[str, ParameterSchemas], tuple[ToolCall, int]]

_BAD_TAGS = "its tags are not as they should be"
_JSON = json.JSONDecoder(strict=False)
_OPEN_TAG = re.compile(rf"{OPEN_CALL}\s*")
_CLOSE_TAG = re.compile(rf"(?:\s*{CLOSE_CALL})+|\s*(?={OPEN_CALL}|\Z)")
_OPEN_UNTAGGED = re.compile(
    r'<\|python_tag\|>\s*|(?=\{\s*"(?:name|type)"\s*:[^{}]*"(?:parameters|arguments|function)"\s*:)'
)
_CLOSE_UNTAGGED = re.compile(rf"[\s;,]*(?={_OPEN_UNTAGGED.pattern}|\Z)")


@dataclass(frozen=True)
class Notation:
    """One way of writing a call: an opening, a body with the tool's name and arguments, and a closing."""

    opening: re.Pattern[str]
    parse_body: _BodyParser
    closing: re.Pattern[str]
    example: str  # This is shown to a model that writes a call in another way.

    def parse_call(self, text: str, start: int, schemas: ParameterSchemas) -> tuple[ToolCall, int]:
        """Return the call that begins at `start` and the index where it ends, or raise ValueError."""
        if not (opening := self.opening.match(text, start)):
            raise ValueError(f"write it as {self.example}")
        try:
            call, length = self.parse_body(text[opening.end() :], schemas)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        if not (closing := self.closing.match(text, opening.end() + length)):
            raise ValueError("there is text after its arguments")
        return call, closing.end()


def _parse_json_body(text: str, _: ParameterSchemas) -> tuple[ToolCall, int]:
    """Return the call that the JSON at the start of the text describes, and that JSON's length, or raise ValueError."""
    value, length = _JSON.raw_decode(text)
    return call_from_json(value), length


@dataclass(frozen=True)
class _Markup:
    """The patterns of a body that puts each argument between XML-like tags."""

    head: re.Pattern[str]  # Its group is the tool's name.
    key: re.Pattern[str]  # Its group is a parameter's name, and it ends where the value begins.
    value_tags: re.Pattern[str]  # This matches the tags that open and close a value. Its group is the closing one.
    tail: re.Pattern[str]

    def parse_body(self, text: str, schemas: ParameterSchemas) -> tuple[ToolCall, int]:
        """Return the call at the start of the text and its length, or raise ValueError."""
        if not (head := self.head.match(text)):
            raise ValueError(_BAD_TAGS)
        tool_name = head[1].strip()
        arguments = {}
        position = head.end()
        while key := self.key.match(text, position):
            name = key[1].strip()
            if not (closing := self._find_closing_tag(text, key.end())):
                raise ValueError(f"the parameter '{name}' is not closed")
            schema = schemas.get(tool_name, {}).get(name, {})
            arguments[name] = parse_markup_value(text[key.end() : closing.start()], schema)
            position = closing.end()
        if not (tail := self.tail.match(text, position)):
            raise ValueError(_BAD_TAGS)
        return call_from_json({"name": tool_name, "arguments": arguments}), tail.end()

    def _find_closing_tag(self, text: str, start: int) -> re.Match[str] | None:
        """Return the tag that closes the value which begins at `start`, or None if that value is left open.

        Tags inside a value pair up, so a value that is left open never takes the closing tag of the next one.
        """
        depth = 0
        for tag in self.value_tags.finditer(text, start):
            is_opening = not tag[1]
            if is_opening:
                depth += 1
            elif depth:
                depth -= 1
            elif text[tag.end() :].lstrip()[:1] in ("<", ""):  # A closing tag among words is part of the value.
                return tag
        return None


_QWEN_MARKUP = _Markup(
    head=re.compile(r"<function=([^<>\n]+)>"),
    key=re.compile(r"\s*<parameter=([^<>\n]+)>\n?"),
    value_tags=re.compile(r"(\n?</parameter>)|<parameter="),
    tail=re.compile(r"\s*</function>"),
)
_GLM_MARKUP = _Markup(
    head=re.compile(r"([\w.-]+)"),
    key=re.compile(r"\s*<arg_key>([^<]*)</arg_key>\s*<arg_value>"),
    value_tags=re.compile(r"(</arg_value>)|<arg_value>"),
    tail=re.compile(rf"(?=\s*(?:{CLOSE_CALL}|{OPEN_CALL}|\Z))"),
)


def _tagged_notation(parse_body: _BodyParser, example_body: str) -> Notation:
    """Return a notation whose body is written between <tool_call> and </tool_call>."""
    return Notation(_OPEN_TAG, parse_body, _CLOSE_TAG, OPEN_CALL + example_body + CLOSE_CALL)


NOTATIONS = [
    # Hermes, Qwen2.5, Qwen3 and SmolLM3
    _tagged_notation(_parse_json_body, '{"name": ..., "arguments": {...}}'),
    # Qwen3.5, Qwen3-Coder and Nemotron
    _tagged_notation(_QWEN_MARKUP.parse_body, "<function=NAME><parameter=KEY>VALUE</parameter></function>"),
    # GLM
    _tagged_notation(_GLM_MARKUP.parse_body, "NAME<arg_key>KEY</arg_key><arg_value>VALUE</arg_value>"),
    # Llama 3
    Notation(_OPEN_UNTAGGED, _parse_json_body, _CLOSE_UNTAGGED, '{"name": ..., "parameters": {...}}'),
]
