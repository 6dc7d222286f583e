"""Turning settings into command-line flags."""

import argparse
import json
from collections.abc import Collection
from contextlib import suppress
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from aapo.config.base import Settings
from aapo.utils.yaml_files import parse_yaml


def add_flags(parser: argparse._ActionsContainer, settings: type[Settings], skip: Collection[str] = ()) -> None:
    """Add a flag for each setting that is not in `skip`. A flag that is not given is absent from the parsed result.

    Most values stay text here, since the settings' own types convert and check them.
    """
    for name, field in settings.model_fields.items():
        if name not in skip:
            flag, options = f"--{name.replace('_', '-')}", _argparse_options(name, field.annotation)
            parser.add_argument(flag, dest=name, default=argparse.SUPPRESS, help=_help_text(field), **options)


def _argparse_options(name: str, annotation: object) -> dict[str, Any]:
    """Return the arguments of `add_argument` that suit a setting of this type."""
    if annotation is bool or bool in get_args(annotation):
        words = [word for alternative in get_args(annotation) for word in get_args(alternative)]
        return {"nargs": "?", "const": True, "metavar": "|".join(["BOOL", *words])}
    if get_origin(annotation) is Literal:
        return {"metavar": "|".join(get_args(annotation))}
    if get_origin(annotation) is dict:
        return {"type": lambda text: parse_yaml(text, name), "metavar": "JSON"}
    if name == "vary":  # Its values hold commas of their own.
        return {"action": "append", "metavar": "NAME=A,B"}
    if name == "stop":
        return {"nargs": "+", "action": _AppendStrings, "metavar": "TEXT"}
    if "list[" in str(annotation):
        return {"nargs": "+", "action": _JoinWithCommas, "metavar": "A,B"}
    if type(None) in get_args(annotation):
        return {"type": lambda text: None if text in ("null", "None") else text, "metavar": "VALUE"}
    return {"metavar": "VALUE"}


def _help_text(field: FieldInfo) -> str:
    """Return a setting's description, followed by its default unless that is empty."""
    text = str(field.description)
    if not field.is_required() and field.default not in (None, [], {}):
        default = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
        text += f" [default: {default}]"
    return text.replace("%", "%%")


def normalise_flags(arguments: list[str]) -> list[str]:
    """Rewrite flags such as --max_steps, which TRL's users type, as --max-steps."""
    spelled = []
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        spelled.append(flag.replace("_", "-") + equals + value if argument.startswith("--") else argument)
    return spelled


class _JoinWithCommas(argparse.Action):
    """Stores `--flag a b` as "a,b", which the setting splits again."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, ",".join(values))


class _AppendStrings(argparse.Action):
    """Appends each argument as one string, commas and all. A lone JSON list of strings is unpacked."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        with suppress(ValueError):
            listed = json.loads(values[0], strict=False)
            if len(values) == 1 and isinstance(listed, list) and all(isinstance(one, str) for one in listed):
                values = listed
        setattr(namespace, self.dest, [*getattr(namespace, self.dest, []), *values])
