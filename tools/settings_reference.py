"""Write docs/reference/settings.md from the settings' own descriptions. With --check, only see that it is current."""

import json
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from aapo.algorithms.presets import PRESETS
from aapo.config.base import Settings
from aapo.config.comparison import CompareSettings
from aapo.config.evaluation import EvalSettings, GradeSettings
from aapo.config.training import ReferenceSettings, TrainSettings

PAGE = Path(__file__).parents[1] / "docs/reference/settings.md"
INTRODUCTION = """\
# Settings

<!-- `make docs` writes this page from the source. Edit the descriptions in src/aapo/config/ instead. -->

A setting has the same name in a YAML recipe, in Python and as a flag, where `max_steps` is `--max-steps`. Flags and
keywords override the recipe. Relative paths start from the working folder. `aapo COMMAND --help` prints the same
descriptions."""


def describe_default(name: str, field: FieldInfo) -> str:
    if name in PRESETS["aapo"].as_settings():
        return "[from the algorithm](algorithms.md)"
    if field.is_required():
        return "required"
    if field.default in (None, [], {}):
        return ""
    values = field.default if isinstance(field.default, list) else [field.default]
    return f"`{','.join(value if isinstance(value, str) else json.dumps(value) for value in values)}`"


def describe(field: FieldInfo) -> str:
    """Return the description, with any fixed choices that it does not name itself."""
    text = str(field.description).replace("|", "\\|").replace("<", "&lt;").replace("*", "\\*")
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    if any(choice not in text for choice in choices):
        text += f" The choices are {', '.join(f'`{choice}`' for choice in choices)}."
    return text


def table(fields: dict[str, FieldInfo]) -> str:
    rows = [f"| `{name}` | {describe_default(name, field)} | {describe(field)} |" for name, field in fields.items()]
    return "\n".join(["| Setting | Default | Description |", "|---|---|---|", *rows])


def beyond_training(settings: type[Settings]) -> list[str]:
    """Return a table of the settings that training lacks or has otherwise, and a list of those that are the same."""
    own, shared = {}, []
    for fields in settings.fields_by_section().values():
        for name, field in fields.items():
            other = TrainSettings.model_fields.get(name)
            if other and (other.default, other.description) == (field.default, field.description):
                shared.append(f"`{name}`")
            else:
                own[name] = field
    if issubclass(settings, TrainSettings) or settings is CompareSettings:
        return ["It takes every setting of `aapo train`, and these.", table(own)]
    return [table(own), f"These are the same as in training: {', '.join(shared)}."] if shared else [table(own)]


def page() -> str:
    parts = [INTRODUCTION, "## aapo train"]
    for section, fields in TrainSettings.fields_by_section().items():
        parts += [f"### {section.value}", table(fields)]
    others = {"eval": EvalSettings, "compare": CompareSettings, "reference": ReferenceSettings, "grade": GradeSettings}
    for command, settings in others.items():
        parts += [f"## aapo {command}", *beyond_training(settings)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit(f"{PAGE} is out of date. Run 'make docs'.")
