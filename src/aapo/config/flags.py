"""Settings as command-line flags."""

import argparse
import json
from collections.abc import Collection
from contextlib import suppress
from typing import Any, Literal, get_args, get_origin

from aapo.config.base import Settings
from aapo.utils.yaml_files import parse_yaml


def add_flags(parser: argparse._ActionsContainer, settings: type[Settings], skip: Collection[str] = ()) -> None:
    """Values stay text here: the settings' own types convert and check them."""
    for name, field in settings.model_fields.items():
        if name in skip:
            continue
        kind = field.annotation
        options: dict[str, Any] = {"metavar": "VALUE"}
        if kind is bool or bool in get_args(kind):
            words = [word for other in get_args(kind) for word in get_args(other)]
            options = {"nargs": "?", "const": True, "metavar": "|".join(["BOOL", *words])}
        elif get_origin(kind) is Literal:
            options["metavar"] = "|".join(get_args(kind))
        elif get_origin(kind) is dict:
            options = {"type": lambda text, name=name: parse_yaml(text, name), "metavar": "JSON"}
        elif name == "vary":  # its values hold commas of their own
            options = {"action": "append", "metavar": "NAME=A,B"}
        elif name == "stop":
            options = {"nargs": "+", "action": _WholeStrings, "metavar": "TEXT"}
        elif "list[" in str(kind):
            options = {"nargs": "+", "action": _JoinList, "metavar": "A,B"}
        elif type(None) in get_args(kind):
            options["type"] = lambda text: None if text in ("null", "None") else text
        has_default = not field.is_required() and field.default not in (None, [], {})
        default = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
        text = f"{field.description} [{default}]" if has_default else str(field.description)
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, dest=name, default=argparse.SUPPRESS, help=text.replace("%", "%%"), **options)


def spell_flags_with_dashes(arguments: list[str]) -> list[str]:
    """TRL's users type --max_steps."""
    spelled = []
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        spelled.append(flag.replace("_", "-") + equals + value if argument.startswith("--") else argument)
    return spelled


class _JoinList(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, ",".join(values))


class _WholeStrings(argparse.Action):
    """Each argument is one string, whatever it holds, unless it is a JSON list of strings."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        with suppress(ValueError):
            listed = json.loads(values[0], strict=False)
            if len(values) == 1 and isinstance(listed, list) and all(isinstance(one, str) for one in listed):
                values = listed
        setattr(namespace, self.dest, [*getattr(namespace, self.dest, []), *values])
