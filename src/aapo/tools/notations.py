"""The ways in which models write a call.

A call is parsed from its start to its own end, not cut out between two tags, so its arguments may hold any tag.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from aapo.data.messages import Schema
from aapo.prompts.tool_text import CLOSE_CALL, OPEN_CALL
from aapo.tools.arguments import from_markup
from aapo.tools.calls import Call, as_call

Parameters = Mapping[str, Mapping[str, Schema]]  # by tool and parameter

_BAD_TAGS = "its tags are not as they should be"
_JSON = json.JSONDecoder(strict=False)
_OPEN_TAG = re.compile(rf"{OPEN_CALL}\s*")
_CLOSE_TAG = re.compile(rf"(?:\s*{CLOSE_CALL})+|\s*(?={OPEN_CALL}|\Z)")
_OPEN_BARE = re.compile(
    r'<\|python_tag\|>\s*|(?=\{\s*"(?:name|type)"\s*:[^{}]*"(?:parameters|arguments|function)"\s*:)'
)
_CLOSE_BARE = re.compile(rf"[\s;,]*(?={_OPEN_BARE.pattern}|\Z)")


@dataclass(frozen=True)
class Notation:
    opening: re.Pattern[str]
    body: Callable[[str, Parameters], tuple[Call, int]]  # reads a call from the start of a text, and gives its length
    closing: re.Pattern[str]
    form: str  # shown to a model that writes a call in another way

    def read(self, text: str, start: int, parameters: Parameters) -> tuple[Call, int]:
        """The call that begins at `start`, and where it ends. Raises ValueError."""
        if not (opening := self.opening.match(text, start)):
            raise ValueError(f"write it as {self.form}")
        try:
            call, length = self.body(text[opening.end() :], parameters)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        if not (closing := self.closing.match(text, opening.end() + length)):
            raise ValueError("there is text after its arguments")
        return call, closing.end()


@dataclass(frozen=True)
class _Markup:
    head: re.Pattern[str]  # holds the tool's name
    key: re.Pattern[str]  # holds a parameter's name, and ends where the value begins
    value_tags: re.Pattern[str]  # its group matches the tag that closes a value, and the rest the one that opens one
    tail: re.Pattern[str]


def _json(text: str, _: Parameters) -> tuple[Call, int]:
    value, length = _JSON.raw_decode(text)
    return as_call(value), length


def _markup(markup: _Markup, text: str, parameters: Parameters) -> tuple[Call, int]:
    if not (head := markup.head.match(text)):
        raise ValueError(_BAD_TAGS)
    tool, arguments, position = head[1].strip(), {}, head.end()
    while key := markup.key.match(text, position):
        name = key[1].strip()
        if not (closing := _closing_tag(markup, text, key.end())):
            raise ValueError(f"the parameter '{name}' is not closed")
        arguments[name] = from_markup(text[key.end() : closing.start()], parameters.get(tool, {}).get(name, {}))
        position = closing.end()
    if not (tail := markup.tail.match(text, position)):
        raise ValueError(_BAD_TAGS)
    return as_call({"name": tool, "arguments": arguments}), tail.end()


def _closing_tag(markup: _Markup, text: str, start: int) -> re.Match[str] | None:
    """Tags inside a value pair up, so a value that is left open never takes the closing tag of the next one."""
    depth = 0
    for tag in markup.value_tags.finditer(text, start):
        if not tag[1]:
            depth += 1
        elif depth:
            depth -= 1
        elif text[tag.end() :].lstrip()[:1] in ("<", ""):  # a closing tag amid words is part of the value
            return tag
    return None


_FUNCTION = _Markup(
    head=re.compile(r"<function=([^<>\n]+)>"),
    key=re.compile(r"\s*<parameter=([^<>\n]+)>\n?"),
    value_tags=re.compile(r"(\n?</parameter>)|<parameter="),
    tail=re.compile(r"\s*</function>"),
)
_KEYED = _Markup(
    head=re.compile(r"([\w.-]+)"),
    key=re.compile(r"\s*<arg_key>([^<]*)</arg_key>\s*<arg_value>"),
    value_tags=re.compile(r"(</arg_value>)|<arg_value>"),
    tail=re.compile(rf"(?=\s*(?:{CLOSE_CALL}|{OPEN_CALL}|\Z))"),
)


def _in_tags(body: Callable[[str, Parameters], tuple[Call, int]], form: str) -> Notation:
    return Notation(_OPEN_TAG, body, _CLOSE_TAG, OPEN_CALL + form + CLOSE_CALL)


NOTATIONS = [
    _in_tags(_json, '{"name": ..., "arguments": {...}}'),  # Hermes, Qwen2.5, Qwen3 and SmolLM3
    # Qwen3.5, Qwen3-Coder and Nemotron
    _in_tags(partial(_markup, _FUNCTION), "<function=NAME><parameter=KEY>VALUE</parameter></function>"),
    _in_tags(partial(_markup, _KEYED), "NAME<arg_key>KEY</arg_key><arg_value>VALUE</arg_value>"),  # GLM
    Notation(_OPEN_BARE, _json, _CLOSE_BARE, '{"name": ..., "parameters": {...}}'),  # Llama 3
]
