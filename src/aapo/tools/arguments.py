"""Giving a call's arguments their types: from markup by the tool's schema, and then by the function's signature."""

import ast
import copy
import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from aapo.data.messages import ToolSchema
from aapo.errors import AapoError

_JSON_TYPES: dict[type, set[str]] = {
    type(None): {"null"},
    bool: {"boolean"},
    int: {"integer", "number"},
    float: {"number"},
    list: {"array"},
    dict: {"object"},
}
_MAX_ERRORS_SHOWN = 3


class ToolServerLostError(AapoError):
    """A server that provides tools has gone. Unlike a tool's other errors, this stops the job."""


class InvalidCallError(ValueError):
    """The model's call is malformed, names no tool or has wrong arguments. The tool itself is not at fault."""


def parse_markup_value(text: str, schema: ToolSchema) -> object:
    """Convert the text of an argument that is written between tags, where 5 and "5" look the same, by its schema.

    The text stays a string if it is no JSON or Python literal. If the parameter accepts strings, it also stays one,
    unless it spells a value of another accepted type.
    """
    try:
        value = _parse_literal(text.strip())
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
    types = _accepted_types(schema)
    accepts_strings = "string" in types or not types
    if not accepts_strings:
        return value
    is_other_type = bool(types & _JSON_TYPES.get(type(value), set()))
    return value if is_other_type and text not in schema.get("enum", ()) else text


def _parse_literal(text: str) -> object:
    """Parse JSON, or a bool, None, list, tuple or dict as Python prints it, into JSON's types. Raise for other text."""
    if text.lower() in ("true", "false", "null"):
        return json.loads(text.lower())
    if text == "None":
        return None
    try:
        return json.loads(text, strict=False)
    except ValueError:
        if not text.startswith(("[", "{", "(")):
            raise
        return json.loads(json.dumps(ast.literal_eval(text)))


def _accepted_types(schema: ToolSchema) -> set[str]:
    """Return the JSON types that a parameter's schema accepts, such as {"integer", "null"}."""
    declared = schema.get("type") or []
    types = {declared} if isinstance(declared, str) else set(declared)
    for choice in schema.get("anyOf", ()):
        types |= _accepted_types(choice)
    return types | {"null"} if schema.get("nullable") else types


def validate_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the arguments, converted to the types in the function's signature, or raise InvalidCallError."""
    signature = inspect.signature(function)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InvalidCallError(f"Invalid arguments: {error}.") from None
    adapters = _type_adapters(getattr(function, "__func__", function))
    converted = copy.deepcopy(dict(arguments))
    complaints = []
    for name, parameter in signature.parameters.items():
        if name not in converted or name not in adapters:
            continue
        if converted[name] is None and parameter.default is None:  # People write `limit: int = None`.
            continue
        try:
            converted[name] = adapters[name].validate_python(converted[name])
        except ValidationError as error:
            for detail in error.errors():
                location = ".".join(map(str, (name, *detail["loc"])))
                complaints.append(f"{location}: {detail['msg']}")
    if complaints:
        raise InvalidCallError(describe_invalid_arguments(complaints))
    return converted


def describe_invalid_arguments(complaints: list[str]) -> str:
    """Return the error message that the model reads, which lists the first few complaints."""
    return f"Invalid arguments: {'; '.join(complaints[:_MAX_ERRORS_SHOWN])}."


@lru_cache(maxsize=1024)
def _type_adapters(function: Callable[..., Any]) -> dict[str, TypeAdapter[Any]]:
    """Return a validator for each parameter whose type pydantic knows. The others get their argument as it is."""
    hints = get_type_hints(function, include_extras=True)
    adapters = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in hints and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            with suppress(PydanticUserError):
                adapters[name] = TypeAdapter(hints[name])
    return adapters
