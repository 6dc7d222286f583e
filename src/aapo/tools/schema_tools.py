"""Tools that come with a JSON schema of their own, in place of type hints and a docstring."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aapo.data.messages import ToolSchema
from aapo.errors import AapoError
from aapo.tools.arguments import InvalidCallError, describe_invalid_arguments

_EXAMPLE = '{"name": "add", "description": "...", "parameters": {"type": "object", "properties": {...}}}'
_PARAMETER_KEYS = ("parameters", "input_schema", "inputSchema")  # These are OpenAI's, Anthropic's and MCP's names.


def split_schema_entry(entry: object) -> tuple[object, object] | None:
    """Return the schema and the function of an entry of `tools` that gives both, or None for a function or a string.

    Raise AapoError for a mapping, list or tuple of any other form.
    """
    if isinstance(entry, Mapping) and entry.keys() == {"schema", "function"}:
        return entry["schema"], entry["function"]
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], Mapping):
        return entry[0], entry[1]
    if isinstance(entry, Mapping | tuple | list):
        raise AapoError(f"The tool {entry!r:.80} must be given as {{'schema': ..., 'function': ...}}.")
    return None


def normalise_schema(given: object) -> ToolSchema:
    """Return a tool's schema in the form that chat templates take, or raise if it is not one."""
    inner: Any = given.get("function", given) if isinstance(given, Mapping) else None
    if not (isinstance(inner, Mapping) and isinstance(inner.get("name"), str) and inner["name"]):
        raise AapoError(f"A tool's schema cannot be {given!r:.80}. Write it as {_EXAMPLE}.")
    parameters = next((inner[key] for key in _PARAMETER_KEYS if inner.get(key)), {"type": "object"})
    has_misnamed_key = inner.keys().isdisjoint(_PARAMETER_KEYS) and any(map(_is_json_schema, inner.values()))
    if _is_json_schema(parameters) and not has_misnamed_key:
        function = {"name": inner["name"], "description": inner.get("description") or "", "parameters": parameters}
        with suppress(TypeError, ValueError, AttributeError):
            function = json.loads(json.dumps(function))
            function["parameters"].setdefault("properties", {})
            return {"type": "function", "function": function}
    raise AapoError(f"The schema of the tool '{inner['name']}' is not JSON of the form {_EXAMPLE}.")


def _is_json_schema(value: object) -> bool:
    """Return whether the value looks like a JSON schema, by having a key such as "type". It is not validated."""
    return isinstance(value, Mapping) and not value.keys().isdisjoint(("type", "properties", "$ref", "anyOf", "oneOf"))


def with_validation(schema: ToolSchema, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a wrapper of the function that raises InvalidCallError if its arguments do not match the schema.

    Raise AapoError at once if the schema is invalid, or names a parameter that the function does not take.
    """
    from jsonschema import SchemaError
    from jsonschema.validators import validator_for
    from referencing import Registry

    name, parameters = schema["function"]["name"], schema["function"]["parameters"]
    validator_class = validator_for(parameters)
    try:
        validator_class.check_schema(parameters)
    except SchemaError as error:
        raise AapoError(f"The tool '{name}' has an invalid JSON schema at {error.json_path}: {error.message}") from None
    try:
        with suppress(ValueError):  # Some built-in functions have no signature.
            inspect.signature(function).bind_partial(**dict.fromkeys(parameters["properties"]))
    except TypeError as error:
        raise AapoError(f"The function of the tool '{name}' {error}. Make it match its schema.") from None
    validator = validator_class(parameters, registry=Registry())  # With an empty registry, no $ref is downloaded.

    def call(**arguments: Any) -> object:
        errors = validator.iter_errors(arguments)
        if complaints := [": ".join([*map(str, error.absolute_path), error.message]) for error in errors]:
            raise InvalidCallError(describe_invalid_arguments(complaints))
        return function(**arguments)

    return call
