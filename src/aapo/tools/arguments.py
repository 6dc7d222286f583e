"""A call's arguments: typing the text of markup by the tool's schema, and validating by its signature."""

import ast
import copy
import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from aapo.data.messages import Schema

_JSON_TYPES: dict[type, set[str]] = {
    type(None): {"null"},
    bool: {"boolean"},
    int: {"integer", "number"},
    float: {"number"},
    list: {"array"},
    dict: {"object"},
}
_MOST_ERRORS = 3


class BadCall(ValueError):
    """The model's mistake, not the tool's."""


def from_markup(text: str, schema: Schema) -> Any:
    """Markup writes 5 and "5" alike. A parameter that takes text keeps it, unless it spells another of its types."""
    try:
        value = _literal(text.strip())
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
    types = _types(schema)
    takes_text = "string" in types or not types
    if not takes_text:
        return value
    is_other_type = bool(types & _JSON_TYPES.get(type(value), set()))
    return value if is_other_type and text not in schema.get("enum", ()) else text


def _literal(text: str) -> Any:
    """Templates write values as JSON or as Python prints them."""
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


def _types(schema: Schema) -> set[str]:
    declared = schema.get("type") or []
    types = {declared} if isinstance(declared, str) else set(declared)
    for choice in schema.get("anyOf", ()):
        types |= _types(choice)
    return types | {"null"} if schema.get("nullable") else types


def validated(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the arguments, converted to the types in the function's signature. Raises BadCall."""
    signature = inspect.signature(function)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise BadCall(f"Invalid arguments: {error}.") from None
    adapters = _adapters(getattr(function, "__func__", function))
    converted, faults = copy.deepcopy(dict(arguments)), []
    for name, parameter in signature.parameters.items():
        if name not in converted or name not in adapters:
            continue
        if converted[name] is None and parameter.default is None:  # as in `limit: int = None`
            continue
        try:
            converted[name] = adapters[name].validate_python(converted[name])
        except ValidationError as error:
            faults += [f"{'.'.join(map(str, (name, *one['loc'])))}: {one['msg']}" for one in error.errors()]
    if faults:
        raise BadCall(f"Invalid arguments: {'; '.join(faults[:_MOST_ERRORS])}.")
    return converted


@lru_cache(maxsize=1024)
def _adapters(function: Callable[..., Any]) -> dict[str, TypeAdapter[Any]]:
    """A parameter whose type pydantic does not know has none, and so gets its argument as it was written."""
    hints, adapters = get_type_hints(function, include_extras=True), {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in hints and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            with suppress(PydanticUserError):
                adapters[name] = TypeAdapter(hints[name])
    return adapters
