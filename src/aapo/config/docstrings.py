"""Listing the settings in a function's docstring, for `help()`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from pydantic.fields import FieldInfo

from aapo.algorithms.presets import PRESETS
from aapo.config.base import Settings

Function = TypeVar("Function", bound=Callable[..., object])


def with_settings_in_docstring(settings: type[Settings]) -> Callable[[Function], Function]:
    """Return a decorator that appends every setting, with its default and description, to the function's docstring."""

    def decorate(function: Function) -> Function:
        lines = []
        for section, fields in settings.fields_by_section().items():
            lines += ["", f"{section.value}:"]
            for name, field in fields.items():
                lines.append(f"    {name} ({describe_default(name, field)})")
                lines.append(textwrap.indent(textwrap.fill(str(field.description), 100), " " * 8))
        if function.__doc__:  # Python may have been told to drop docstrings.
            function.__doc__ = inspect.cleandoc(function.__doc__) + "\n" + "\n".join(lines)
        return function

    return decorate


def describe_default(name: str, field: FieldInfo) -> str:
    """Return a phrase such as "default: 8" or "required". If the algorithm decides, the default shown is aapo's."""
    preset = PRESETS["aapo"].as_settings()
    if name in preset:
        return f"default for aapo: {preset[name]!r}"
    return "required" if field.is_required() else f"default: {field.default!r}"
